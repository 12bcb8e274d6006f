"""What follows from a model's parameters: its initial state, and the constants of a file."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from dynax.model.field import Field
from dynax.model.tracing import RightHandSide
from dynax.numerics import arrays
from dynax.numerics.kernels import Kernel
from dynax.numerics.status import is_concrete

if TYPE_CHECKING:
    from dynax.model.model import Model


def blank(model: "Model", size: int) -> arrays.Array:
    """Zeros, in NumPy unless the model is traced."""
    return (np if all(map(is_concrete, jax.tree.leaves(model))) else jax.numpy).zeros(size)


def with_origin(model: "Model", function: RightHandSide, follows: bool = True) -> "Model":
    """The function gives the initial state, whatever state it is given."""
    field, size = model._field, 1 + len(model._field.nature.parts)
    origin, closed = Field.prepared(function, field.states, field.named(model._values), field.time)
    model = model._replace("_field", field.changed(origin=origin, follows=follows))
    return model._replace("_closed", (*model._closed[:size], closed))


def from_origin(model: "Model", values: Mapping[str, Any]) -> Array:
    origin = model._field.origin
    assert origin is not None
    numbers = [*(values[name] for name in origin.parameters), *model._closed[-1]]
    return origin(jax.numpy.zeros(len(origin.states)), numbers)


def origin_of(model: "Model", values: Mapping[str, Any]) -> Array:
    """The initial state, if the model's parameters had these values."""
    return from_origin(model, values) if model._field.follows else model.initial


def _origin_at(free: tuple[str, ...], model: "Model", _: Array, values: Array) -> Array:
    return from_origin(model, model.params | dict(zip(free, values)))


def origin_kernel(model: "Model", free: tuple[str, ...] = ()) -> Kernel:
    return Kernel(_origin_at, free, model)


def at_origin(model: "Model") -> "Model":
    if not model._field.follows:
        return model
    return model._replace("initial", origin_kernel(model)(blank(model, len(model.states))))


def derived_constants(model: "Model") -> list[str]:
    """Those that a file derives from the parameters."""
    return [name for name in getattr(model._field.file, "derived", ()) if name not in model.params]


def freed(model: "Model", names: Collection[str]) -> "Model":
    """The model in which those of these that are derived constants are parameters."""
    if not (wanted := [name for name in derived_constants(model) if name in names]):
        return model
    listing: Any = model._field.file
    params = {name: value for name, value in model.params.items() if name != model.time}
    values = listing.numbers([listing.derived[name] for name in wanted], params)
    other = listing.model(params | dict(zip(wanted, values)), model.bounds).with_angles(
        model.angles
    )
    return other if model._field.follows else other.with_initial(model.initial)
