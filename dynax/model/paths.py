"""Directions in parameter space and in time as parameters, so that one compilation serves all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynax.model.field import Field
from dynax.model.model import Model, at

PLACE, SENSE = "<place>", "<sense>"


@dataclass(frozen=True)
class _Line:
    names: tuple[str, ...]

    def __call__(self, p: Any) -> dict[str, Any]:
        return dict(zip(self.names, p["<origin>"] + p[PLACE] * p["<step>"]))


def along_lines(model: Model, names: tuple[str, ...]) -> Model:
    """The model with these parameters at origin + PLACE·step."""
    blank = np.zeros(len(names))
    return model.reparametrise(_Line(names), {PLACE: 1.0, "<origin>": blank, "<step>": blank})


def on_line(lines: Model, origin: np.ndarray, step: np.ndarray) -> Model:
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
