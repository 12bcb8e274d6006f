"""All branches of cycles: from Hopf points, from simulated orbits, and from one another."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.bautin import Bautin
from dynax.bifurcations.hopf import Hopf
from dynax.cycles.cycle import Cycle, CycleBranchPoint, Measures, PeriodDoubling
from dynax.diagrams.cycles.attractors import simulated
from dynax.diagrams.cycles.curves import CycleCurve, CycleFoldCurve, CycleSample
from dynax.diagrams.cycles.ends import follow
from dynax.diagrams.cycles.events import cycle_events
from dynax.diagrams.cycles.seeds import beside, on_trunk, small_cycles
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, Outline, Outlined, outlines
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.results import BranchData, End
from dynax.equilibria.point import Point
from dynax.kinds import Kind
from dynax.numerics.arrays import stacked
from dynax.orbits.coordinates import LogCoordinates

_MOST_STATES = 30
_MOST_BRANCHES = 80
_SHOWN = ("period", "minimum", "maximum", "multipliers", "multiplier_error")
# By `CycleTracer.distance`: a simulated cycle from its branch, a branch from its copy, two finds of
# one point, and the last sample of a branch from the doubling or the pitchfork that it ends at.
_ON_BRANCH, _SAME_BRANCH, _SAME_POINT, _AT_DOUBLING, _AT_PITCHFORK = 0.03, 3e-3, 1e-5, 0.02, 0.2
_SHRUNK = 0.01  # in arclength: the size of a cycle at a Hopf point, and its distance from it
_CRITICAL = 0.999  # On a curve of folds, one multiplier has at least this size.


class _Departure(NamedTuple):
    """Seeds for a branch, in order of preference, and the special point that it leaves."""

    seeds: Iterator[CycleSeed]
    origin: Point
    depth: int  # how many doublings lie behind it


class _Half(NamedTuple):
    """A branch from a seed to one end."""

    samples: list[CycleSample]
    end: End
    points: list[Point]


def _scale_of_cycles(tracer: Tracer) -> np.ndarray:
    """For a state with no bounds, its size along the curves of equilibria."""
    survey, curves = tracer.survey, tracer.curves
    if not curves:
        return survey.scale
    seen = np.median([np.abs(c.samples.x[:, : survey.size]).max(axis=0) for c in curves], axis=0)
    bounded = np.isfinite(survey.upper - survey.lower)[: survey.size]
    own = np.minimum(seen, np.max([curve.scale for curve in curves], axis=0))
    return np.where(bounded | (seen == 0), survey.scale, own)


class CycleBranches:
    """The branches of cycles found so far, and those that wait to be followed."""

    def __init__(self, tracer: Tracer) -> None:
        self.survey = survey = tracer.survey
        curve_type = CycleCurve if len(survey.free) == 1 else CycleFoldCurve
        self.cycles = CycleTracer(survey, curve_type, _scale_of_cycles(tracer))
        self.branches: list[BranchData] = []
        self.waiting: deque[_Departure] = deque()
        self._chains: list[Outline] = []
        self._arrivals: list[Point] = []  # special points where a branch has ended
        self._trunks: list[CycleSeed] = []  # of pitchforks that were reached from the side

    def is_known(self, cycle: Outlined, tolerance: float = _ON_BRANCH) -> bool:
        return any(self.cycles.distance(cycle, chain) < tolerance for chain in self._chains)

    def _recorded(self, kind: Kind, cycle: Outlined, tolerance: float) -> Cycle | None:
        def gap(point: Cycle) -> float:
            values = self.survey.place(point)[self.survey.size :]
            other = Outline(values, point.period, point.minimum, point.maximum)
            return self.cycles.distance(cycle, outlines([other]))

        alike = [p for p in self.survey.points if p.kind is kind and isinstance(p, Cycle)]
        nearest = min(alike, key=gap, default=None)
        return nearest if nearest is not None and gap(nearest) < tolerance else None

    def _collapse(self, cycle: Measures) -> tuple[End, Point | None]:
        """The end where a cycle shrinks to a point or to half its period, and the point there."""
        survey, scale = self.survey, self.cycles.scale
        middle = (cycle.maximum + cycle.minimum) / 2
        place = np.append(middle, cycle.free)
        reach = _SHRUNK * survey.metric(place, scale)
        if not (cycle.maximum - cycle.minimum < reach[: survey.size]).all():
            single = cycle._replace(period=cycle.period / 2)
            return End.PERIOD_DOUBLING, self._recorded(Kind.PERIOD_DOUBLING, single, _AT_DOUBLING)
        kind = Kind.HOPF if len(survey.free) == 1 else Kind.BAUTIN

        def gap(point: Point) -> float:
            return abs((survey.place(point) - place) / reach).max()

        point = min((p for p in survey.points if p.kind is kind), key=gap, default=None)
        if point is None or gap(point) >= 1:
            point = survey.refined(kind, place, reach, survey.faces & (middle != 0), scale)
            survey.points.extend(filter(None, [point]))
        return End(kind), point

    def _special(
        self, kind: type[Cycle], chart: LogCoordinates, sample: CycleSample, depth: int
    ) -> Cycle:
        """The point, recorded, and with the branches that leave it put in line."""
        if known := self._recorded(kind.kind, sample.record.cycle, _SAME_POINT):
            return known
        point = self.cycles.result(kind, chart, sample)
        self.survey.points.append(point)
        if kind is PeriodDoubling and depth < self.survey.settings.doublings:
            self.waiting.append(
                _Departure(beside(self.cycles, chart, sample, 2, 1), point, depth + 1)
            )
        for side in (1, -1) if kind is CycleBranchPoint else ():
            self.waiting.append(
                _Departure(beside(self.cycles, chart, sample, 1, side), point, depth)
            )
        return point

    def _half(self, seed: CycleSeed, depth: int) -> _Half:
        samples, end, last = follow(self.cycles, seed)
        events = cycle_events(self.cycles, seed.chart, samples) if samples else ()
        points: list[Point] = [self._special(k, seed.chart, sample, depth) for k, sample in events]
        meeting: Point | None = last
        self.survey.points.extend(filter(None, [last]))
        if end is None:
            end, meeting = self._collapse(samples[-1].record.cycle)
            self._arrivals.extend(filter(None, [meeting]))
        elif end is End.CYCLE_BRANCH_POINT:
            cycle = samples[-1].record.cycle
            if not (meeting := self._recorded(Kind.CYCLE_BRANCH_POINT, cycle, _AT_PITCHFORK)):
                self._trunks.append(on_trunk(self.cycles, seed.chart, samples))
        return _Half(samples, end, [*points, *filter(None, [meeting])])

    def _keep(self, samples: list[CycleSample], ends: tuple[End, End], points: list[Point]) -> None:
        along = Measures(*map(np.asarray, stacked([sample.record.cycle for sample in samples])))
        stable, kind = np.asarray(along.stable), self.cycles.curve_type.kind
        if kind is Kind.CYCLE_FOLD:
            stable = (np.abs(along.multipliers) > _CRITICAL).sum(axis=1) == 1
        values, names = {name: getattr(along, name) for name in _SHOWN}, self.survey.model.states
        params = self.survey.parameters_along(along.free)
        self._chains.append(Outline(along.free, along.period, along.minimum, along.maximum))
        self.branches.append(
            BranchData(kind, names, np.asarray(along.state), params, stable, ends, values, points)
        )

    def _depart(self) -> None:
        """Follow every branch that waits, and those that they lead to."""
        while self.waiting and len(self.branches) < _MOST_BRANCHES:
            self.survey.report(len(self.branches) / (len(self.branches) + len(self.waiting)))
            seeds, origin, depth = self.waiting.popleft()
            if arrived := [k for k, point in enumerate(self._arrivals) if point is origin]:
                del self._arrivals[arrived[0]]
                continue
            for seed in seeds:
                samples, end, points = self._half(seed, depth)
                if len(samples) > 1:
                    late = samples[len(samples) * 3 // 4].record.cycle
                    if not (
                        isinstance(origin, CycleBranchPoint) and self.is_known(late, _SAME_BRANCH)
                    ):
                        self._keep(samples, (End(origin.kind), end), [origin, *points])
                if len(samples) > 1 or end is End.BOUNDS:
                    break
            else:
                where = self.survey.where(self.survey.place(origin))
                self.survey.doubts.append(
                    f"No cycle could be started from the {origin.kind} point at {where}."
                )

    def from_points(self) -> None:
        """Follow the cycles that are born at Hopf points, or the folds born at Bautin points."""
        for point in sorted(self.survey.points, key=lambda p: tuple(self.survey.place(p)[::-1])):
            if isinstance(point, Hopf | Bautin):
                self.waiting.append(_Departure(small_cycles(self.cycles, point), point, 0))
        self._depart()

    def from_cycle(self, seed: CycleSeed) -> None:
        """Follow the branch through a cycle both ways, and those that it leads to."""
        self._trunks.append(seed)
        while self._trunks and len(self.branches) < _MOST_BRANCHES:
            seed = self._trunks.pop()
            ahead, behind = self._half(seed, 0), _Half([], End.CLOSED, [])
            if ahead.end is not End.CLOSED:
                behind = self._half(seed._replace(direction=-seed.direction), 0)
            if ahead.samples:
                samples, ends = behind.samples[:0:-1] + ahead.samples, (behind.end, ahead.end)
                self._keep(samples, ends, behind.points[::-1] + ahead.points)
            self._depart()


def cycle_branches(tracer: Tracer) -> list[BranchData]:
    """The cycles of a diagram of equilibria. Their special points join the survey's."""
    survey = tracer.survey
    if survey.size > _MOST_STATES:
        survey.doubts.append(
            f"Cycles are not followed for more than {_MOST_STATES} states. Pass cycles=False."
        )
        return []
    found = CycleBranches(tracer)
    found.from_points()
    for seed in (
        simulated(found.cycles, tracer.curves, found.is_known) if len(survey.free) == 1 else ()
    ):
        found.from_cycle(seed)
    if found.waiting:
        survey.doubts.append(
            f"Stopped after {_MOST_BRANCHES} branches of cycles. Lower `doublings`."
        )
    return found.branches
