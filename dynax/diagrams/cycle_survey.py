"""All branches of cycles: from Hopf points, from simulated orbits, and from one another."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import CycleBranchPoint, PeriodDoubling
from dynax.cycles.starts import circle, first_return
from dynax.diagrams.cycle_curves import CycleCurve, CycleFoldCurve
from dynax.diagrams.cycle_events import cycle_events
from dynax.diagrams.cycle_tracer import INTERVALS, LEAK, CycleSeed, CycleTracer, distance_to_tip, seed_of
from dynax.diagrams.events import refine
from dynax.diagrams.one_parameter import slice_values
from dynax.diagrams.results import Branch
from dynax.diagrams.tracer import Tracer
from dynax.model.model import Model, at
from dynax.numerics.arclength import Sample
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvectors
from dynax.orbits.coordinates import LogCoordinates

_MOST_STATES = 30
_MOST_BRANCHES = 80
_STORED = ("period", "minimum", "maximum", "multipliers", "multiplier_error")


class _Departure(NamedTuple):
    """Seeds for a branch, in order of preference, and the special point that it leaves."""

    seeds: Iterator[CycleSeed]
    origin: Any
    depth: int


@quick_jit()
def _circle(model: Model, centre: Array, frequency: Array) -> tuple[LogCoordinates, Array, Array]:
    """The chart, the equilibrium as an orbit, and its change for a unit radius."""
    system = CycleSystem(model, LogCoordinates.around(model, centre))
    right = eigenvectors(model.jacobian(centre), 1j * frequency)[0]
    still, unit = (
        circle(system, centre, r * right, 2 * np.pi / frequency, INTERVALS[0]).x for r in (0, 1)
    )
    return system.chart, still, unit - still


@quick_jit(optimise=True)
def _next_loop(model: Model, state: Array) -> Any:
    system = CycleSystem(model, LogCoordinates.around(model, state))
    start, miss, end = first_return(
        system, system.chart.encode(state), np.float64(np.nan), INTERVALS[0], False
    )  # type: ignore[arg-type]
    return system.chart, start, miss, system.chart.decode(end)


def _on_host(chart: LogCoordinates) -> LogCoordinates:
    return LogCoordinates(np.asarray(chart.logarithmic), np.asarray(chart.invariant))  # type: ignore[arg-type]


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
        self.chains: list[list[Sample]] = []
        self.branches: list[Branch] = []
        self.arrivals: list[Any] = []  # special points where a branch has ended
        self.trunks: list[CycleSeed] = []  # of pitchforks that were reached from the side
        self.waiting: deque[_Departure] = deque()

    def small_cycles(self, point: Any) -> Iterator[CycleSeed]:
        """Beside a Hopf point, or on the curve of folds beside a Bautin point, by the normal form."""
        values = self.tracer.coordinates(point)[self.tracer.size :]
        model = at(self.cycles.model, self.tracer.free, values)
        chart, still, unit = _circle(model, point.state, point.frequency)
        chart, still, unit = _on_host(chart), np.asarray(still), np.asarray(unit)
        size = np.where(chart.logarithmic, 1, abs(point.state) + 0.01 * self.cycles.scale)
        radius = 1 / abs(unit[:-1].reshape(-1, len(size)) / size).max()

        def shift(r: float) -> np.ndarray:
            if point.kind == "hopf":
                return np.array([-point.frequency * point.l1 * r**2 / point.transversality])
            return np.linalg.solve(
                point.unfolding, [point.frequency * point.l2 * r**4, -2 * point.l2 * r**2]
            )

        radius *= 4e-3 if point.kind == "hopf" else 2e-2
        radius /= max(
            1, np.sqrt((abs(shift(radius)) / np.ptp(self.tracer.ranges, axis=1)).max() / 2e-3)
        )
        mesh, direction = np.full(INTERVALS[0], 1 / INTERVALS[0]), np.append(unit, 0 * values)
        for r in radius * np.array([1, 0.2, 4]):
            seed = CycleSeed(chart, np.append(still + r * unit, values + shift(r)), direction, mesh)
            # The fold condition is of order r⁴, and means nothing until the orbit is a cycle.
            yield seed if point.kind == "hopf" else self.cycles.onto_cycle(seed, point.unfolding[1])

    def beside(
        self, chart: LogCoordinates, sample: Sample, repeats: int, side: float
    ) -> Iterator[CycleSeed]:
        """On the branch that leaves a period doubling, or a branch point."""
        seed = seed_of(chart, sample)
        if repeats > 1:
            # Twice the length on as many intervals makes the leak 500 times as large.
            crowded = 500 * sample.record["leak"] > LEAK
            count = INTERVALS[min(INTERVALS.index(len(seed.mesh)) + crowded, len(INTERVALS) - 1)]
            seed = self.cycles.remeshed(seed, count, repeats)
        direction = side * self.cycles.sideways(seed)
        for offset in (2e-3, 3e-4, 4e-5):
            yield self._in_own_chart(
                seed._replace(x=seed.x + offset * direction, direction=direction)
            )

    def _in_own_chart(self, seed: CycleSeed) -> CycleSeed:
        """Take the logarithm of a population that has just invaded."""
        x, direction = seed.x.copy(), seed.direction.copy()
        nodes, moves = (v[:-2].reshape(-1, self.tracer.size) for v in (x, direction))
        plain = seed.chart.invariant & ~seed.chart.logarithmic
        noise = plain & (abs(nodes).max(axis=0) < 1e-11 * self.cycles.scale)
        nodes[:, noise] = moves[:, noise] = 0
        invaded = plain & (nodes > 0).all(axis=0)
        moves[:, invaded] /= nodes[:, invaded]
        nodes[:, invaded] = np.log(nodes[:, invaded])
        return CycleSeed(
            LogCoordinates(seed.chart.logarithmic | invaded, seed.chart.invariant),
            x,
            direction,
            seed.mesh,
        )

    def _starting_states(self, value: float, random: np.random.Generator) -> Iterator[np.ndarray]:
        size = self.tracer.size
        lower, upper = self.tracer.lower[:size], self.tracer.upper[:size]
        states = [] if self.tracer.model.initial is None else [self.tracer.model.initial]
        for curve in self.tracer.curves:
            x = curve.samples.x
            for index in np.flatnonzero((x[:-1, -1] < value) != (x[1:, -1] < value)):
                if (
                    not curve.samples.record["stable"][index]
                    and x[index, :size][self.tracer.faces].all()
                ):
                    states.append(x[index, :size])
        for state in states[:5]:
            blur = np.where(self.tracer.faces, 0, 1e-3 * self.cycles.scale)
            yield np.clip(
                state * random.uniform(0.97, 1.03, size) + blur * random.uniform(-1, 1, size),
                lower,
                np.inf,
            )
        if np.isfinite(upper - lower).all():
            yield random.uniform(lower, upper)

    def _attractor(self, value: float, state: np.ndarray) -> CycleSeed | None:
        """The stable cycle that an orbit settles on, unless it is on a known branch."""
        model = at(self.cycles.model, self.tracer.free, [np.float64(value)])
        for _ in range(5):
            chart, start, miss, state = _next_loop(model, state)
            chart, x, state = _on_host(chart), np.append(start.x, value), np.asarray(state)
            if not np.isfinite(x).all() or not np.isfinite(state).all():
                return None
            orbit = self.cycles.orbit(chart, x)
            if (
                np.ptp(orbit, axis=0) < 1e-5 * (abs(orbit).max(axis=0) + 1e-3 * self.cycles.scale)
            ).all():
                return None
            if float(miss) > 0.01:
                continue
            seed: CycleSeed | None = CycleSeed(
                chart, x, np.eye(1, len(x), len(x) - 1)[0], np.asarray(start.mesh)
            )
            rough = {
                "free": x[-1:],
                "period": np.exp(x[-2]),
                "minimum": orbit.min(axis=0),
                "maximum": orbit.max(axis=0),
            }
            if seed is None or self._is_known(rough):
                return None
            sample = self.cycles.correct(seed)
            if sample is not None and sample.record["stable"] and sample.record["gap"] > 2e-3:
                return None if self._is_known(sample.record) else seed_of(chart, sample)
        return None

    def _is_known(self, record: Any, tolerance: float = 0.03) -> bool:
        return any(self.cycles.distance(record, chain) < tolerance for chain in self.chains)

    def simulated(self) -> Iterator[CycleSeed]:
        random = np.random.default_rng(0)
        for value in slice_values(*self.tracer.ranges[0], 11)[1::2]:
            for state in self._starting_states(value, random):
                if seed := self._attractor(value, state):
                    yield seed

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
            return self.cycles.distance(record, [Sample(*[None] * 3, other, None, None)])  # type: ignore[arg-type]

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
                        _Departure(self.beside(seed.chart, sample, 2, 1), point, depth + 1)
                    )
                for side in (1, -1) if kind is CycleBranchPoint else ():
                    self.waiting.append(
                        _Departure(self.beside(seed.chart, sample, 1, side), point, depth)
                    )
            points.append(point)
        if homoclinic is not None:
            self.tracer.points.append(homoclinic)
            points.append(homoclinic)
        if end in ("collapsed", "cycle_branch_point"):
            end, point = self._arrival(seed.chart, samples[-1], end)
            if end == "cycle_branch_point":
                self.trunks += [] if point else [self._trunk(seed.chart, samples)]
            else:
                self.arrivals.append(point)
            points += [] if point is None else [point]
        return samples, end, points

    def _trunk(self, chart: LogCoordinates, samples: list[Sample]) -> CycleSeed:
        tip = samples[-1].x + distance_to_tip(*samples[-2:]) * samples[-1].tangent
        along = np.eye(1, len(tip), len(tip) - 1)[0]
        beyond = 5e-3 * np.sign(samples[-1].tangent[-1]) * np.ptp(self.tracer.ranges)
        return CycleSeed(chart, tip + beyond * along, along, samples[-1].record["mesh"])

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
        self.chains.append(samples)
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
                repeated = origin.kind == "cycle_branch_point" and samples and self._is_known(samples[len(samples) * 3 // 4].record, 3e-3)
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
        for point in sorted(self.tracer.points, key=lambda p: tuple(self.tracer.coordinates(p)[::-1])):
            if point.kind in ("hopf", "bautin"):
                self.waiting.append(_Departure(self.small_cycles(point), point, 0))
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
    """The branches of cycles in a diagram of equilibria. Their special points join `tracer.points`."""
    if tracer.size > _MOST_STATES:
        tracer.doubts.append(
            f"Cycles are not followed for more than {_MOST_STATES} states. Pass cycles=False."
        )
        return []
    survey = CycleSurvey(tracer, doublings)
    survey.from_points()
    for seed in survey.simulated() if len(tracer.free) == 1 else ():
        survey.trunks.append(seed)
        while survey.trunks and len(survey.branches) < _MOST_BRANCHES:
            survey.both_ways(survey.trunks.pop())
            survey.depart()
    if survey.waiting:
        tracer.doubts.append(
            f"Stopped after {_MOST_BRANCHES} branches of cycles. Lower `doublings`."
        )
    return survey.branches
