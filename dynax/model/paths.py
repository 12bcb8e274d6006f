"""Straight lines through parameter space, so that one compiled solve serves every direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynax.model.model import Model, at

PLACE = "<place>"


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
