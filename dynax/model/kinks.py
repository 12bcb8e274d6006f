"""Whether a state lies where the model has a corner or a jump."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.model.model import Model, box, state_scale
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import generic_vector
from dynax.numerics.rounding import epsilon
from dynax.numerics.taylor import taylor


def lies_on_kink(model: Model, state: Any, order: int = 3) -> Any:
    """Whether a derivative up to this order jumps at the state, or within rounding of it."""
    if not model._field.traits(model._values).may_kink:
        return np.False_
    return _jumps(order, *lax.stop_gradient((model, state)))


@quick_jit(0)
def _jumps(order: int, model: Model, state: Array) -> Array:
    way = generic_vector(len(state), 3) * (abs(state) + 1e-3 * state_scale(model))
    one_sided = (state == 0) & (box(model)[0] == 0)

    def series(steps: Array) -> Array:
        point = state + epsilon() ** 0.45 * way * jnp.where(one_sided, abs(steps), steps)
        return jnp.stack(taylor(model, [point, way, *[None] * (order - 1)]))

    terms = jax.vmap(series)(jnp.arange(-2.0, 3.0))
    # A smooth function changes as much over the inner steps as over the outer ones.
    changes = abs(jnp.diff(terms, axis=0))
    inner, outer = jnp.maximum(changes[1], changes[2]), jnp.maximum(changes[0], changes[3])
    floor = epsilon() ** 0.55 * abs(terms[0]).max(axis=0)
    if order > 3:  # Along a short way, each further term is smaller by the way's length.
        length = (abs(way) / (abs(state) + state_scale(model))).max()
        floor = floor * jnp.minimum(length, 1) ** np.maximum(np.arange(order + 1) - 3, 0)[:, None]
    return (jnp.isfinite(inner) & (inner > 100 * outer + floor)).any()
