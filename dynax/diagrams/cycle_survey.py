"""All branches of cycles: from Hopf points, from simulated orbits, and from one another."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynax.cycles.cycle import CycleBranchPoint, PeriodDoubling
from dynax.diagrams.cycle_curves import CycleCurve, CycleFoldCurve
from dynax.diagrams.cycle_events import cycle_events
from dynax.diagrams.cycle_seeds import beside, on_trunk, simulated, small_cycles
from dynax.diagrams.cycle_tracer import (
    CycleSeed,
    CycleTracer,
)
from dynax.diagrams.events import refine
from dynax.diagrams.results import Branch
from dynax.diagrams.tracer import Tracer
from dynax.numerics.arclength import Sample
from dynax.orbits.coordinates import LogCoordinates

_MOST_STATES = 30
_MOST_BRANCHES = 80
_STORED = ("period", "minimum", "maximum", "multipliers", "multiplier_error")


class _Departure(NamedTuple):
    """Seeds for a branch, in order of preference, and the special point that it leaves."""

    seeds: Iterator[CycleSeed]
    origin: Any
    depth: int


class CycleSurvey:
    """The branches of cycles found so far, and those that wait to be followed."""

    def __init__(self, tracer: Tracer, doublings: int) -> None:
        self.tracer, self.doublings = tracer, doublings
        extents = [abs(curve.samples.x[:, : tracer.size]).max(axis=0) for curve in tracer.curves]
        seen = np.median(extents, axis=0) if extents else tracer.scale
        bounded = np.isfinite(tracer.upper - tracer.lower)[: tracer.size]
        scale = np.where(
            bounded | (seen == 0),
            tracer.scale,
            np.minimum(seen, np.max([c.scale for c in tracer.curves] or [seen], axis=0)),
        )
        self.cycles = CycleTracer(
            tracer, CycleCurve if len(tracer.free) == 1 else CycleFoldCurve, scale
        )
        self.chains: list[list[Any]] = []  # the records along each branch
        self.branches: list[Branch] = []
        self.arrivals: list[Any] = []  # special points where a branch has ended
        self.trunks: list[CycleSeed] = []  # of pitchforks that were reached from the side
        self.waiting: deque[_Departure] = deque()

    def is_known(self, record: Any, tolerance: float = 0.03) -> bool:
        return any(self.cycles.distance(record, chain) < tolerance for chain in self.chains)

    def _arrival(self, chart: LogCoordinates, sample: Sample, reason: str) -> tuple[str, Any]:
        """The name of an end where the branch meets another, and the special point there."""
        record, tracer = sample.record, self.tracer
        middle, extent = (
            (record["maximum"] + record["minimum"]) / 2,
            record["maximum"] - record["minimum"],
        )
        size = tracer.metric(np.append(middle, record["free"]), self.cycles.scale)
        if reason == "collapsed" and (extent < 0.01 * size[: tracer.size]).all():
            kind, x = (
                "hopf" if len(tracer.free) == 1 else "bautin",
                np.append(middle, record["free"]),
            )
            gaps = [
                abs((tracer.coordinates(p) - x) / size).max() if p.kind == kind else 1
                for p in tracer.points
            ]
            if min(gaps, default=1) < 0.01:
                return kind, tracer.points[int(np.argmin(gaps))]
            point = refine(
                kind, self.cycles.model, tracer.free, tracer.faces & (middle != 0), x, 0.01 * size
            )
            if point.ok:
                tracer.points.append(point)
            return kind, point if point.ok else None
        kind, repeats = ("period_doubling", 2) if reason == "collapsed" else (reason, 1)
        single = record | {"period": record["period"] / repeats}
        return kind, self._recorded(kind, single, 0.02 if repeats > 1 else 0.2)

    def _recorded(self, kind: str, record: Any, tolerance: float) -> Any:
        def gap(point: Any) -> float:
            fields = {name: getattr(point, name) for name in _STORED[:3]}
            other = fields | {"free": self.tracer.coordinates(point)[self.tracer.size :]}
            return self.cycles.distance(record, [other])

        nearest = min((p for p in self.tracer.points if p.kind == kind), key=gap, default=None)
        return nearest if nearest is not None and gap(nearest) < tolerance else None

    def _half(self, seed: CycleSeed, depth: int) -> tuple[list[Sample], str, list[Any]]:
        """From a seed to one end: the samples, that end, and the special points."""
        samples, end, homoclinic = self.cycles.follow(seed)
        points = []
        for kind, sample in cycle_events(self.cycles, seed.chart, samples) if samples else ():
            point = self._recorded(kind.kind, sample.record, 1e-5)
            if point is None:
                point = self.cycles.result(kind, seed.chart, sample)
                self.tracer.points.append(point)
                if kind is PeriodDoubling and depth < self.doublings:
                    self.waiting.append(
                        _Departure(beside(self.cycles, seed.chart, sample, 2, 1), point, depth + 1)
                    )
                for side in (1, -1) if kind is CycleBranchPoint else ():
                    self.waiting.append(
                        _Departure(beside(self.cycles, seed.chart, sample, 1, side), point, depth)
                    )
            points.append(point)
        if homoclinic is not None:
            self.tracer.points.append(homoclinic)
            points.append(homoclinic)
        if end in ("collapsed", "cycle_branch_point"):
            end, point = self._arrival(seed.chart, samples[-1], end)
            if end == "cycle_branch_point":
                self.trunks += [] if point else [on_trunk(self.cycles, seed.chart, samples)]
            else:
                self.arrivals.append(point)
            points += [] if point is None else [point]
        return samples, end, points

    def _keep(self, samples: list[Sample], ends: tuple[str, str], points: list[Any]) -> None:
        def column(name: str) -> np.ndarray:
            return np.array([sample.record[name] for sample in samples])

        stable = column("stable")
        if self.cycles.curve_type is CycleFoldCurve:
            stable = (abs(column("multipliers")) > 0.999).sum(axis=1) == 1
        params, values = (
            self.tracer.parameters_along(column("free")),
            {k: column(k) for k in _STORED},
        )
        names, kind = self.tracer.model.states, self.cycles.curve_type.kind
        self.chains.append([sample.record for sample in samples])
        self.branches.append(
            Branch(kind, names, column("state"), params, stable, ends, values, points)
        )

    def depart(self) -> None:
        """Follow every branch that waits, and those that they lead to."""
        while self.waiting and len(self.branches) < _MOST_BRANCHES:
            seeds, origin, depth = self.waiting.popleft()
            arrived = [index for index, point in enumerate(self.arrivals) if point is origin]
            if arrived:
                del self.arrivals[arrived[0]]
                continue
            for seed in seeds:
                samples, end, points = self._half(seed, depth)
                repeated = (
                    origin.kind == "cycle_branch_point"
                    and samples
                    and self.is_known(samples[len(samples) * 3 // 4].record, 3e-3)
                )
                if len(samples) > 1 and not repeated:
                    self._keep(samples, (origin.kind, end), [origin, *points])
                if len(samples) > 1 or end == "bounds":
                    break
            else:
                where = self.tracer.where(self.tracer.coordinates(origin))
                self.tracer.doubts.append(
                    f"No cycle could be started from the {origin.kind} point at {where}."
                )

    def from_points(self) -> None:
        """Follow the cycles that are born at Hopf points, or the folds born at Bautin points."""
        for point in sorted(
            self.tracer.points, key=lambda p: tuple(self.tracer.coordinates(p)[::-1])
        ):
            if point.kind in ("hopf", "bautin"):
                self.waiting.append(_Departure(small_cycles(self.cycles, point), point, 0))
        self.depart()

    def both_ways(self, seed: CycleSeed) -> None:
        ahead, last, points = self._half(seed, 0)
        behind, first, more = (
            ([], last, [])
            if last == "closed"
            else self._half(seed._replace(direction=-seed.direction), 0)
        )
        if ahead:
            self._keep(behind[:0:-1] + ahead, (first, last), more[::-1] + points)


def cycle_branches(tracer: Tracer, doublings: int) -> list[Branch]:
    """The cycles of a diagram of equilibria. Their special points join `tracer.points`."""
    if tracer.size > _MOST_STATES:
        tracer.doubts.append(
            f"Cycles are not followed for more than {_MOST_STATES} states. Pass cycles=False."
        )
        return []
    survey = CycleSurvey(tracer, doublings)
    survey.from_points()
    for seed in simulated(survey.cycles, survey.is_known) if len(tracer.free) == 1 else ():
        survey.trunks.append(seed)
        while survey.trunks and len(survey.branches) < _MOST_BRANCHES:
            survey.both_ways(survey.trunks.pop())
            survey.depart()
    if survey.waiting:
        tracer.doubts.append(
            f"Stopped after {_MOST_BRANCHES} branches of cycles. Lower `doublings`."
        )
    return survey.branches
