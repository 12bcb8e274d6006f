"""Checks of what an analysis is given with a model: a start, and parameters to vary."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from dynax.model import checks
from dynax.model.model import Model, dynamics, require_lags
from dynax.model.nature import Dynamics
from dynax.model.origins import derived_constants
from dynax.model.states import read_state
from dynax.numerics.status import is_concrete


def require_model(model: Any, timed: bool = False) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a dynax.Model, not {type(model).__name__}. "
            "Wrap a function in dynax.Model, and call a catalog entry: catalog.lorenz()."
        )
    require_lags(model)
    if model.time is not None and not timed and dynamics(model) is not Dynamics.FORCED:
        raise ValueError(
            f"The model depends on time {model.time!r}, and this analysis needs an autonomous one. "
            "Give it a period= if it is periodically forced. Or simulate it, or freeze time with "
            f"reparametrise(lambda p: {{{model.time!r}: 0}})."
        )


def require_concrete(model: Any, what: str) -> Model:
    """The model with its numbers in NumPy, as a survey needs them."""
    require_model(model)
    if not is_plain(model):
        raise TypeError(
            f"{what} cannot run under jit, vmap or grad, because it works outside compiled code. "
            "Use the find_* functions there."
        )
    return jax.device_get(model)


def require_model_of(found: Any, model: Any, what: str) -> Model:
    """The model that a diagram is of."""
    model = require_concrete(model, what)
    if model.states != found.state_names or set(model.params) != set(found.params):
        raise ValueError("The model has other states or parameters than the diagram was drawn for.")
    return model


def is_plain(*trees: object) -> bool:
    """Whether nothing in them is traced."""
    return all(map(is_concrete, jax.tree.leaves(trees)))


def suits_numpy(model: Model, *more: object) -> bool:
    """Only NumPy resolves a long delay, and each iterate of a map would be compiled anew."""
    return dynamics(model) in (Dynamics.MAP, Dynamics.DELAY) and is_plain(model, *more)


def start_state(model: Model, given: Any, what: str = "guess", timed: bool = False) -> Any:
    """The state that an analysis starts from: the one given, or else the model's `initial`."""
    require_model(model, timed)
    if given is not None:
        return read_state(model.states, given, what)
    if model.initial is None:
        raise ValueError(f"No {what} was given and the model has no initial state. Give either.")
    return model.initial


def parameter_names(model: Model, names: Any) -> tuple[str, ...]:
    """The names of the parameters that an analysis varies."""
    require_model(model)
    if not isinstance(names, str | Sequence | Mapping):
        raise TypeError(f"Name the parameters to vary with strings, not {names!r}.")
    names = (names,) if isinstance(names, str) else tuple(names)
    trees = {name: each.names for name, each in model._field.skeletons.items()}
    names = sum((trees.get(k, (k,)) if isinstance(k, str) else (k,) for k in names), ())
    for name in (name for name in derived_constants(model) if name in names):
        raise ValueError(
            f"The file derives {name!r} from other constants. To vary it here, first give it a "
            "value of its own with with_params."
        )
    checks.require_known(names, model.params, "parameter")
    checks.require_distinct(names, "parameters to vary")
    return names


def scalar_parameters(model: Model, names: Any, count: int | None = None) -> tuple[str, ...]:
    names = parameter_names(model, names)
    params = model.params
    if count is not None and len(names) != count:
        raise ValueError(f"This analysis varies {count} parameter(s), but got {names}.")
    for name in names:
        if np.ndim(params[name]):
            raise ValueError(
                f"Parameter {name!r} is an array, and only scalars can be varied. "
                "Use Model.reparametrise to make it depend on a scalar."
            )
    return names
