"""The rates of a model, and the other parts of its kind, at given numbers."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from dynax.model.nature import Part
from dynax.model.origins import from_origin
from dynax.numerics import arrays
from dynax.numerics.compiling import plain_jit
from dynax.numerics.kernels import Kernel

if TYPE_CHECKING:
    from dynax.model.model import Model


def at(model: "Model", names: Sequence[str], values: Any) -> "Model":
    """`with_params` for names that are already checked, and values that may be NaN."""
    if not len(names):
        return model
    params = model.params | {name: values[index] for index, name in enumerate(names)}
    return model._replace("_values", tuple(params.values()))


def numbers(model: "Model") -> tuple[Any, ...]:
    """The inputs of the model's formula that follow the state."""
    return (*model._values, *model._closed[0])


def free_rates(
    model: "Model", state: Array, values: Mapping[str, Any], part: Part | None = None
) -> Array:
    """The rates or a part, pinned to no level set, given at least the model's parameters."""
    field = model._field if part is None else model._field.nature.parts[part]
    closed = model._closed[0 if part is None else 1 + part]
    return field(state, [*(values[name] for name in field.parameters), *closed])


def _pinning(model: "Model", state: Array) -> arrays.Array | float:
    level = model._level
    if level is None or (laws := level.laws or model._field.laws) is None:
        return 0.0
    anchor = from_origin(model, model.params) if level.follows else level.anchor
    offset = state[: len(model.states)] - anchor
    placing = np.eye(len(state))[:, laws.dependent]
    return placing @ (level.rate * (laws.matrix(numbers(model)) @ offset))


@plain_jit(0)
def _evaluated(part: Part | None, model: "Model", state: Array) -> Array:
    values = free_rates(model, state, dict(zip(model._field.parameters, model._values)), part)
    is_pinned = part in (None, Part.LAW) and model._level is not None
    return values - _pinning(model, state) if is_pinned else values


@plain_jit(0)
def _jacobian(part: Part | None, model: "Model", state: Array) -> Array:
    return jax.jacfwd(lambda state: _evaluated(part, model, state))(state)


def rates(model: "Model", state: Any, part: Part | None = None) -> Array:
    """Those that vanish at an equilibrium, whatever the kind of model; or a part."""
    return _evaluated(part, model, state)


def rates_jacobian(model: "Model", state: Array, part: Part | None) -> Array:
    return _jacobian(part, model, state)


def _rates_at(
    static: tuple[tuple[str, ...], Part | None], model: "Model", state: Array, values: Array
) -> Array:
    return rates(at(model, static[0], values), state, static[1])


def rates_kernel(model: "Model", free: tuple[str, ...] = ()) -> Kernel:
    """The rates with their derivatives. Its values are those of the free parameters."""
    return Kernel(_rates_at, (free, None), model)


def part_kernel(model: "Model", part: Part, free: tuple[str, ...] = ()) -> Kernel:
    return Kernel(_rates_at, (free, part), model)
