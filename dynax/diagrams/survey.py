"""What all parts of one diagram share: the model in its box, and what has been found so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import SpecialPoint, refine
from dynax.diagrams.budget import Budget
from dynax.diagrams.equilibria.curve import GENERIC, arclength_units
from dynax.diagrams.gaps import Gap, GapKind
from dynax.equilibria.pencils import Pencil
from dynax.equilibria.point import Point
from dynax.equilibria.survey import root_near
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.angles import shortest
from dynax.model.evaluation import at
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import angle_lengths, box, into_window
from dynax.model.scales import natural_scale
from dynax.model.symmetry import Mirror, mirrors
from dynax.numerics.arrays import Array
from dynax.progress import Report, silent


class Settings(NamedTuple):
    max_steps: int
    max_step: float
    slices: int
    doublings: int
    log: tuple[str, ...]  # the parameters that are followed on a log scale
    max_seconds: float | None


@dataclass(frozen=True, eq=False)
class Survey:
    """A place is a state followed by the values of the free parameters."""

    model: Model
    free: tuple[str, ...]
    ranges: np.ndarray  # parameter × (low, high)
    faces: np.ndarray  # which states stay at zero once there
    scale: np.ndarray  # of the states, until a branch shows better
    settings: Settings
    budget: Budget
    report: Report = silent
    points: list[Point] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)

    def along(self, model: Model, ranges: Mapping[str, Sequence[float]], log: bool) -> "Survey":
        """A survey of the same states over other parameters, with findings of its own."""
        spans = np.array(list(ranges.values()), float)
        settings = self.settings._replace(log=tuple(ranges) if log else ())
        changed = replace(self, model=model, free=tuple(ranges), ranges=spans, settings=settings)
        return replace(changed, points=[], gaps=[], report=silent)

    @property
    def size(self) -> int:
        return len(self.model.states)

    @property
    def may_rest(self) -> bool:
        """Whether there can be an equilibrium at all."""
        return dynamics(self.model) is not Dynamics.CLOCKED

    @cached_property
    def is_log(self) -> np.ndarray:
        return np.array([name in self.settings.log for name in self.free])

    @cached_property
    def typical(self) -> np.ndarray:
        """Of each parameter: the width of its range or, on a log scale, its least value."""
        return np.where(self.is_log, self.ranges[:, 0], np.ptp(self.ranges, axis=1))

    def widths(self, values: Array) -> np.ndarray:
        """Of the ranges, as they seem from these values."""
        whole = np.ptp(self.ranges, axis=1)
        return np.where(self.is_log, np.minimum(whole, 3 * np.abs(values)), whole)

    def slice_values(self, count: int, axis: int = 0) -> np.ndarray:
        """Values across a range that avoid round numbers, where models tend to be degenerate."""
        fractions = np.append(1.13e-3, (np.arange(1, count - 1) + 0.0381) / (count - 1))
        fractions, (low, high) = np.append(fractions, 1 - 1.37e-3)[:count], self.ranges[axis]
        return (
            low * (high / low) ** fractions if self.is_log[axis] else low + (high - low) * fractions
        )

    @cached_property
    def lower(self) -> np.ndarray:
        return np.append(box(self.model)[0], self.ranges[:, 0])

    @cached_property
    def upper(self) -> np.ndarray:
        return np.append(box(self.model)[1], self.ranges[:, 1])

    @cached_property
    def angles(self) -> np.ndarray:
        return angle_lengths(self.model)

    @cached_property
    def mirrors(self) -> list[Mirror]:
        return mirrors(self.model_at(self.ranges @ GENERIC))

    def offset(self, to: Array, place: Array) -> np.ndarray:
        return np.asarray(shortest(self.angles, to - place))

    def in_window(self, place: Array) -> np.ndarray:
        """The same place or state, with its angles within their bounds."""
        if not self.angles.any():
            return np.asarray(place)
        return np.asarray(
            place + np.pad(into_window(self.model, place), (0, len(place) - self.size))
        )

    def contains(self, place: Array, slack: Array | float = 0.0) -> bool:
        place, count = self.in_window(place), len(place)
        return bool(
            (np.maximum(self.lower[:count] - place, place - self.upper[:count]) <= slack).all()
        )

    def scaled_model(self, scale: np.ndarray) -> Model:
        """The solvers take the scale of a state without bounds from `initial`."""
        return self.model.with_initial(scale)

    def model_at(self, values: Array | Sequence[float], scale: np.ndarray | None = None) -> Model:
        scaled = self.scaled_model(self.scale if scale is None else scale)
        return at(scaled, self.free, np.asarray(values, float))

    def scale_at(self, place: Array) -> np.ndarray:
        state, values = np.asarray(place[: self.size]), place[self.size : len(self.lower)]
        return natural_scale(self.model_at(values), state, self.scale)

    def root_near(self, place: Array, scale: np.ndarray | None = None) -> np.ndarray | None:
        """The equilibrium that Newton's method reaches at the same parameters."""
        return root_near(self.model_at(place[self.size :], scale), np.asarray(place[: self.size]))

    def pencil(self, place: Array) -> Pencil:
        return EquilibriumSystem(self.model, np.zeros(self.size, bool), self.free).pencil(place)

    def metric(self, places: Array, scale: np.ndarray) -> np.ndarray:
        """The change in each coordinate that counts as arclength 1."""
        typical = np.append(scale, self.typical)
        return np.asarray(
            arclength_units(places[..., : len(typical)], self.upper - self.lower, typical)
        )

    def place(self, point: Point) -> np.ndarray:
        return np.append(point.state, [point.params[name] for name in self.free])

    def refined(
        self,
        kind: Kind,
        place: Array,
        reach: Array,
        divided: Array,
        scale: np.ndarray,
        rank: int = 0,
    ) -> SpecialPoint | None:
        """The special point of equilibria within `reach` of a place."""
        model, place = self.scaled_model(scale), self.in_window(place)
        point = refine(SYSTEMS[kind], model, self.free, divided, place, reach, rank)
        return point if point.ok else None

    def admit(
        self,
        kind: GapKind,
        place: Array,
        advice: str,
        extremes: tuple[Array, Array] | None = None,
    ) -> None:
        """Record a gap. Its extremes are by default the state in `place`."""
        state, values = self.in_window(place)[: self.size], place[self.size :]
        params = dict(self.model.params) | dict(zip(self.free, values))
        low, high = map(np.asarray, extremes or (state, state))
        self.gaps.append(Gap(kind, params, advice, self.free, low, high))

    def parameters_along(self, values: Array) -> dict[str, np.ndarray]:
        """All parameters by sample, given the free ones as columns."""
        fixed = self.model.params.items()
        params = {name: np.broadcast_to(v, (len(values), *np.shape(v))) for name, v in fixed}
        return params | dict(zip(self.free, values.T))
