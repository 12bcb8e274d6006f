"""The steps that all work on a diagram's cycles needs: correct, remesh, compare, report."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle, cycle_fields
from dynax.diagrams.cycles.curves import CycleCurve, CycleRecord, CycleSample
from dynax.diagrams.survey import Survey
from dynax.numerics.arclength import Walk
from dynax.numerics.arrays import Array
from dynax.numerics.status import Code
from dynax.orbits.coordinates import LogCoordinates

_LONGER_STEPS = 2.5  # than along equilibria, since a cycle's size has more parts
Result = TypeVar("Result", bound=Cycle)


class CycleSeed(NamedTuple):
    chart: LogCoordinates
    x: Array
    direction: Array
    mesh: Array


def seed_of(chart: LogCoordinates, sample: CycleSample) -> CycleSeed:
    return CycleSeed(chart, sample.x, sample.tangent, sample.record.mesh)


class Outline(NamedTuple):
    """What tells cycles apart, whatever their phase or mesh."""

    free: Array
    period: Array
    minimum: Array
    maximum: Array


class Outlined(Protocol):
    @property
    def free(self) -> Array: ...
    @property
    def period(self) -> Array: ...
    @property
    def minimum(self) -> Array: ...
    @property
    def maximum(self) -> Array: ...


def outlines(cycles: Sequence[Outlined]) -> Outline:
    """Of a chain of cycles, along a first axis."""
    return Outline(*(np.array([getattr(c, name) for c in cycles]) for name in Outline._fields))


class CycleTracer:
    """For one kind of curve of cycles in one survey."""

    def __init__(self, survey: Survey, curve_type: type[CycleCurve], scale: np.ndarray) -> None:
        self.survey, self.curve_type, self.scale = survey, curve_type, scale
        self.model = survey.scaled_model(scale)
        self._curves: dict[bytes, CycleCurve] = {}

    def curve(self, chart: LogCoordinates) -> CycleCurve:
        key = np.append(chart.logarithmic, chart.invariant).tobytes()
        if key not in self._curves:
            system = CycleSystem(self.model, chart, self.survey.free)
            self._curves[key] = self.curve_type(system, self.survey.ranges)
        return self._curves[key]

    def walk(
        self, seed: CycleSeed, most: int, first_step: float | None = None
    ) -> Walk[CycleRecord]:
        longest, curve = _LONGER_STEPS * self.survey.settings.max_step, self.curve(seed.chart)
        return Walk(curve, seed.x, seed.mesh, seed.direction, longest, most, first_step)

    def correct(self, seed: CycleSeed) -> CycleSample | None:
        return next(iter(self.walk(seed, 1)), None)

    def remeshed(self, seed: CycleSeed, count: int, repeats: int = 1) -> CycleSeed:
        """On so many intervals, and run through so many times."""
        widths, system = np.tile(seed.mesh, repeats) / repeats, self.curve(seed.chart).system
        mesh = meshes.equidistributed(widths, np.ones(len(widths)), count)
        x, direction = map(np.array, system.moved(seed[1:3], seed.mesh, mesh, repeats))
        x[-1 - len(self.survey.free)] += np.log(repeats)
        return CycleSeed(seed.chart, x, direction, mesh)

    def distance(self, cycle: Outlined, chain: Outline) -> float:
        """From a cycle to the line through a chain of others, relative to its own extent."""
        extent = cycle.maximum - cycle.minimum + 1e-3 * np.abs(cycle.maximum) + 1e-12 * self.scale
        parts = [
            (chain.free - cycle.free) / self.survey.widths,
            np.log(chain.period / cycle.period),
        ]
        parts += [
            (chain.minimum - cycle.minimum) / extent,
            (chain.maximum - cycle.maximum) / extent,
        ]
        offsets = np.column_stack(parts)
        steps = np.diff(offsets, axis=0, append=offsets[-1:])
        along = np.clip(np.nan_to_num(-np.vecdot(offsets, steps) / np.vecdot(steps, steps)), 0, 1)
        return float(np.linalg.norm(offsets + along[:, None] * steps, axis=1).min())

    def orbit(self, chart: LogCoordinates, x: Array) -> np.ndarray:
        """The states at the nodes, time × state."""
        nodes = x[: -1 - len(self.survey.free)].reshape(-1, self.survey.size)
        return np.asarray(chart.decode(nodes))

    def result(
        self, kind: type[Result], chart: LogCoordinates, sample: CycleSample, **extra: object
    ) -> Result:
        record = sample.record
        fields = cycle_fields(self.curve(chart).system, sample.x, record.mesh, record.cycle)
        code = np.array(Code.OK, np.int32)
        return kind.build(self.survey.model, self.survey.free, fields | extra, code)
