"""All branches of periodic orbits of a map in one parameter: from doublings, and from orbits."""

from collections.abc import Iterable

import numpy as np

from dynax.bifurcations.locate import SpecialPoint
from dynax.diagrams.equilibria.branches import explore, retrace
from dynax.diagrams.equilibria.seeds import seed_at
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.gaps import DEEPER, GapKind
from dynax.diagrams.maps.tracer import OrbitTracer
from dynax.diagrams.results import BranchData, End
from dynax.kinds import Kind
from dynax.model.evaluation import part_kernel
from dynax.model.iterates import step_kernel
from dynax.model.nature import Part
from dynax.numerics.eigenvalues import eigenvectors

LONGEST_FOLLOWED = 64
SHORT = 8  # the longest period whose windows are sought, and whose curves are followed in a plane
_OFFSETS = (2e-3, 6e-4, 1e-2)  # from a doubling to a seed, in arclength
_AT_DOUBLING = 2e-3  # from the end of a doubled branch to its point


def doublings_in(period: int) -> int:
    return (period & -period).bit_length() - 1


class PeriodicOrbits:
    def __init__(self, tracer: Tracer, wanted: bool) -> None:
        self.survey, self.wanted, self.tracers = tracer.survey, wanted, {1: tracer}
        self._seen = set[int]()  # the ids of doublings and of curves

    def of_period(self, period: int) -> Tracer:
        if period not in self.tracers:
            self.tracers[period] = OrbitTracer(self.survey, period)
        return self.tracers[period]

    def follows(self, period: int) -> bool:
        return period <= LONGEST_FOLLOWED and doublings_in(period) <= self.survey.settings.doublings

    @property
    def branches(self) -> list[BranchData]:
        tracers = (self.tracers[period] for period in sorted(self.tracers) if period > 1)
        return [tracer.branch(curve) for tracer in tracers for curve in tracer.curves]

    def stable_orbits(self, value: float) -> list[tuple[int, np.ndarray]]:
        """Their periods and states, at one value of the parameter. Fixed points are among them."""
        return [
            (period, state)
            for period, tracer in self.tracers.items()
            for curve in tracer.curves
            for index, state in curve.crossings(value)
            if curve.samples.record.stable[index : index + 2].all()
        ]

    def _beside(self, point: SpecialPoint, curve: Traced) -> Iterable[Seed]:
        """At that point of the orbit which splits most."""
        survey, place, orbit = self.survey, self.survey.place(point), np.asarray(point.orbit)
        model = self.of_period(point.steps).survey.model_at(place[-1:])
        ways = [eigenvectors(part_kernel(model, Part.LAW).jacobian(orbit[0]), -1.0)[0]]
        for state in orbit[:-1]:
            ways.append(step_kernel(model).along(state, ways[-1]))
        places = np.column_stack([orbit, np.full(len(orbit), place[-1])])
        moves = np.pad(ways, [(0, 0), (0, 1)]) * ((places != 0) | ~np.append(survey.faces, False))
        lengths = np.linalg.norm(moves / survey.metric(places, curve.scale), axis=1)
        inside = [survey.contains(x) for x in places]
        best = (lengths * inside).argmax()
        x, way = places[best], moves[best] / lengths[best]
        return (Seed(x + offset * way, way, scale=curve.scale) for offset in _OFFSETS)

    def _double(self, point: SpecialPoint, curve: Traced) -> None:
        survey, place = self.survey, self.survey.place(point)
        # The windows of longer periods are thinner, and their cascades soon reach rounding.
        if not self.follows(2 * point.steps) or point.steps > 2 << survey.settings.doublings:
            if curve.is_stable_near(place) or abs(point.multipliers[0]) < 1 + 1e-6:
                survey.admit(GapKind.CASCADE, place, DEEPER)
            return
        tracer = self.of_period(2 * point.steps)
        for seed in self._beside(point, curve):
            if any(point is other for each in tracer.curves for other in each.points):
                return
            explore(tracer, [seed], guessed=True)
            self._join(tracer)
        started = any(point is other for each in tracer.curves for other in each.points)
        if not (started or survey.budget.is_late) and (place[-1] != survey.ranges[0]).all():
            survey.admit(GapKind.START, place, "No orbit could be started from this doubling.")

    def _join(self, tracer: Tracer) -> None:
        """Give each new branch the doublings that it ends at, tracing their branches if need be."""
        assert isinstance(tracer, OrbitTracer)
        for curve in [curve for curve in tracer.curves if id(curve) not in self._seen]:
            self._seen.add(id(curve))
            for end, x in zip(curve.ends, curve.samples.x[[0, -1]]):
                if end is End.PERIOD_DOUBLING and tracer.period % 2 == 0:
                    middle = (x + tracer.images(x)[tracer.period // 2]) / 2
                    if (point := self._doubling_at(tracer, middle, curve)) is None:
                        seed = seed_at(middle[:-1], middle[-1])._replace(scale=curve.scale)
                        explore(self.of_period(tracer.period // 2), [seed], guessed=True)
                        point = self._doubling_at(tracer, middle, curve)
                    curve.points += filter(None, [point])

    def _doubling_at(
        self, tracer: OrbitTracer, x: np.ndarray, curve: Traced
    ) -> SpecialPoint | None:
        survey, images = self.survey, tracer.images(x)
        size = survey.metric(images, curve.scale)
        gaps = {
            abs(survey.offset(survey.place(point), images) / size).max(axis=1).min(): point
            for point in survey.points
            if isinstance(point, SpecialPoint) and point.kind is Kind.PERIOD_DOUBLING
            if 2 * point.steps == tracer.period
        }
        return gaps[min(gaps)] if min(gaps, default=np.inf) < _AT_DOUBLING else None

    def follow_waiting(self) -> None:
        """The doubled orbits, of short periods first."""
        while self.wanted and not self.survey.budget.is_late:
            for period in [period for period in self.tracers if period > 1]:
                self._join(self.tracers[period])
            waiting = [
                (point, curve)
                for period in sorted(self.tracers)
                for curve in self.tracers[period].curves
                for point in curve.points
                if point.kind is Kind.PERIOD_DOUBLING and point.steps == period
                if id(point) not in self._seen and point.multiplicity == 1
            ]
            if not waiting:
                return
            self._seen.add(id(waiting[0][0]))
            self._double(*waiting[0])

    def from_orbit(self, period: int, state: np.ndarray, value: float) -> bool:
        """Trace the branch through a stable orbit, and tell whether one then shows it."""
        tracer = self.of_period(period)
        places = tracer.images(np.append(state, value)) if isinstance(tracer, OrbitTracer) else None
        if (
            places is not None
        ):  # The point that is farthest from all others is the safest to follow.
            scale = self.survey.scale_at(places[0])
            inside = [x for x in places if self.survey.contains(x)] or [places[0]]
            state = max(inside, key=lambda x: tracer.spread(x, scale))[:-1]  # type: ignore[attr-defined]
        seed = seed_at(self.survey.in_window(state), value)
        if (curve := tracer.curve_through(seed.x)) is None:
            explore(tracer, [seed], guessed=True)
        elif not self._shows(period, seed.x):
            retrace(tracer, curve, seed)
        self.follow_waiting()
        return self._shows(period, seed.x)

    def _shows(self, period: int, x: np.ndarray) -> bool:
        tracer = self.tracers[period]
        places = tracer.images(x) if isinstance(tracer, OrbitTracer) else [x]
        curves = ((Tracer.curve_through(tracer, y), y) for y in places)
        return any(curve and curve.is_stable_near(y) for curve, y in curves)
