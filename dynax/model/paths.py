"""Models derived from a model: along a line of parameters, backwards, or with a clock."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from dynax.model.evaluation import at, free_rates
from dynax.model.model import Model
from dynax.numerics.arrays import namespace

PLACE = "<place>"
LINE_PARAMETERS = PLACE, "<origin>", "<step>"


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


def backwards(model: Model) -> Model:
    """The model in reversed time."""

    def field(state: Any, p: Any) -> Any:
        return -free_rates(model, state, vars(p))

    return Model(
        field, model.states, model.params, model.bounds, model.initial, angles=model.angles
    )


def with_drifting(model: Model, name: str, speed: float) -> Model:
    """The model with a last state that is added to a parameter, and grows at this speed."""

    def field(state: Any, p: Any) -> Any:
        values = vars(p) | {name: p[name] + state[-1]}
        return jnp.append(free_rates(model, state[:-1], values), speed)

    initial = None if model.initial is None else namespace(model.initial).append(model.initial, 0)
    return Model(field, (*model.states, "<drift>"), model.params, model.bounds, initial)
