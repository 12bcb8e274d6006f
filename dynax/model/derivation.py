"""Models that are built from another, and traced once for all its numbers."""

from collections.abc import Callable, Hashable
from functools import lru_cache

import jax
import numpy as np

from dynax.model.field import Field
from dynax.model.model import Model
from dynax.numerics import arrays

_KEPT_DERIVED = 64


def derived(model: Model, build: Callable[..., Model], *fixed: Hashable) -> Model:
    """build(model, *fixed), with the same parameters and bounds.

    It is left without `initial` and unpinned.
    """
    if any(model._closed):
        return build(model, *fixed)
    blank = _derived(model._field, build, fixed, *map(np.shape, model._values))
    xp, added = arrays.namespace(model._box), blank._box[len(model.states) :]
    return blank._replace("_values", model._values)._replace("_box", xp.vstack([model._box, added]))


@lru_cache(maxsize=_KEPT_DERIVED)
def _derived(
    field: Field, build: Callable[..., Model], fixed: tuple[Hashable, ...], *shapes: tuple[int, ...]
) -> Model:
    everything = np.tile([-np.inf, np.inf], (len(field.states), 1))
    closed = ((),) * (1 + len(field.nature.parts) + (field.origin is not None))
    leaves = tuple(map(np.ones, shapes)), everything, None, None, closed
    with jax.core.eval_context():
        return jax.device_get(build(Model.tree_unflatten(field, leaves), *fixed))
