"""What all parts of one diagram share: the model in its box, and what has been found so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import SpecialPoint, refine
from dynax.diagrams.equilibria.curve import arclength_units
from dynax.equilibria.point import Point, assignments
from dynax.kinds import Kind
from dynax.model.model import Model, at, box
from dynax.numerics.arrays import Array
from dynax.progress import Report, silent


class Settings(NamedTuple):
    max_steps: int
    max_step: float
    slices: int
    doublings: int


@dataclass(frozen=True, eq=False)
class Survey:
    """A place is a state followed by the values of the free parameters."""

    model: Model
    free: tuple[str, ...]
    ranges: np.ndarray  # parameter × (low, high)
    faces: np.ndarray  # which states stay at zero once there
    scale: np.ndarray  # of the states, until a branch shows better
    settings: Settings
    points: list[Point]
    doubts: list[str]
    report: Report = silent

    def along(self, model: Model, ranges: Mapping[str, Sequence[float]]) -> "Survey":
        """A survey of the same states over other parameters, with findings of its own."""
        spans = np.array(list(ranges.values()), float)
        changed = replace(self, model=model, free=tuple(ranges), ranges=spans)
        return replace(changed, points=[], doubts=[], report=silent)

    @property
    def size(self) -> int:
        return len(self.model.states)

    @property
    def widths(self) -> np.ndarray:
        return self.ranges[:, 1] - self.ranges[:, 0]

    @property
    def lower(self) -> np.ndarray:
        return np.append(box(self.model)[0], self.ranges[:, 0])

    @property
    def upper(self) -> np.ndarray:
        return np.append(box(self.model)[1], self.ranges[:, 1])

    def model_at(self, values: Array | Sequence[float]) -> Model:
        return at(self.model, self.free, np.asarray(values, float))

    def scaled_model(self, scale: np.ndarray) -> Model:
        """The solvers take the scale of a state without bounds from `initial`."""
        return self.model.with_initial(scale)

    def metric(self, places: Array, scale: np.ndarray) -> np.ndarray:
        """The change in each coordinate that counts as arclength 1."""
        typical = np.append(scale, self.widths)
        return np.asarray(
            arclength_units(places[..., : len(typical)], self.upper - self.lower, typical)
        )

    def place(self, point: Point) -> np.ndarray:
        return np.append(point.state, [point.params[name] for name in self.free])

    def refined(
        self, kind: Kind, place: Array, reach: Array, divided: Array, scale: np.ndarray
    ) -> SpecialPoint | None:
        """The special point of equilibria within `reach` of a place."""
        point = refine(SYSTEMS[kind], self.scaled_model(scale), self.free, divided, place, reach)
        return point if point.ok else None

    def where(self, place: Array) -> str:
        values = place[self.size : self.size + len(self.free)]
        return assignments(dict(zip(self.free, values)) | dict(zip(self.model.states, place)))

    def parameters_along(self, values: Array) -> dict[str, np.ndarray]:
        """All parameters by sample, given the free ones as columns."""
        fixed = self.model.params.items()
        params = {name: np.broadcast_to(v, (len(values), *np.shape(v))) for name, v in fixed}
        return params | dict(zip(self.free, values.T))


def slice_values(span: Array | Sequence[float], count: int) -> np.ndarray:
    """Values across a range that avoid round numbers, where models tend to be degenerate."""
    fractions = np.append(1.13e-3, (np.arange(1, count - 1) + 0.0381) / (count - 1))
    return float(span[0]) + float(span[1] - span[0]) * np.append(fractions, 1 - 1.37e-3)[:count]
