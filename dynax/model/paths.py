"""Directions in parameter space and in time as parameters, so that one compilation serves all."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from dynax.model.field import Field
from dynax.model.model import Model, at

PLACE, SENSE = "<place>", "<sense>"


@dataclass(frozen=True)
class Packing:
    """Some parameters, arrays among them, as one vector."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, names: tuple[str, ...]) -> "Packing":
        if not names:
            raise ValueError("Name at least one parameter to vary.")
        return cls(names, tuple(np.shape(model.params[name]) for name in names))

    def join(self, values: Mapping[str, Any]) -> np.ndarray:
        parts = [np.broadcast_to(values[k], shape) for k, shape in zip(self.names, self.shapes)]
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    def split(self, vector: Any) -> list[Any]:
        """The values in the order of `names`, from the last axis."""
        edges = np.cumsum([0, *map(math.prod, self.shapes)])
        return [
            vector[..., start:stop].reshape((*vector.shape[:-1], *shape))[()]
            for start, stop, shape in zip(edges, edges[1:], self.shapes)
        ]


@dataclass(frozen=True)
class _Line:
    packing: Packing

    def __call__(self, p: Any) -> dict[str, Any]:
        values = self.packing.split(p["<origin>"] + p[PLACE] * p["<step>"])
        return dict(zip(self.packing.names, values))


def along_lines(model: Model, names: tuple[str, ...]) -> Model:
    """The model with these parameters at origin + PLACE·step."""
    packing = Packing.of(model, names)
    blank = 0 * packing.join(model.params)
    return model.reparametrise(_Line(packing), {PLACE: 1.0, "<origin>": blank, "<step>": blank})


def on_line(lines: Model, origin: Any, step: Any) -> Model:
    return at(lines, ["<origin>", "<step>"], [origin, step])


@dataclass(frozen=True)
class _Directed:
    base: Field

    def __call__(self, state: Any, p: Any) -> Any:
        return p[SENSE] * self.base.with_named(state, vars(p))


def in_direction(model: Model, sense: float) -> Model:
    """The model in forward time for a sense of 1, and in reversed time for -1."""
    params = model.params | {SENSE: sense}
    return Model(_Directed(model._field), model.states, params, model.bounds, model.initial)


@dataclass(frozen=True)
class _ParameterAsState:
    base: Field
    name: str
    speed: float

    def __call__(self, state: Any, p: Any) -> Any:
        values = vars(p) | {self.name: p[self.name] + state[-1]}
        return jnp.append(self.base.with_named(state[:-1], values), self.speed)


def with_drifting(model: Model, name: str, speed: float) -> Model:
    """The model with a last state that is added to a parameter, and grows at this speed."""
    field, states = _ParameterAsState(model._field, name, speed), (*model.states, "<drift>")
    initial = None if model.initial is None else jnp.append(model.initial, 0)
    return Model(field, states, model.params, model.bounds, initial)
