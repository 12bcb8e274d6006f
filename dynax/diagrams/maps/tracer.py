"""Curves of the orbits of one period, on which any point of an orbit stands for all of it."""

from dataclasses import replace

import numpy as np

from dynax.bifurcations.locate import SpecialPoint
from dynax.cycles.of_maps import leading_point
from dynax.diagrams.equilibria.curve import EVENT_REACH, Spectrum
from dynax.diagrams.equilibria.tracer import SAME_CURVE, Start, Traced, Tracer
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.model.iterates import iterated, orbit_of, step_kernel
from dynax.numerics.arclength import Sample
from dynax.numerics.arrays import Array

# In arclength: how near an orbit is to one of a shorter period when it has collapsed onto that, and
# when a curve that stalls is at the tip of a tongue.
_COLLAPSED, _AT_TIP = 2e-4, 0.02
_THINNEST = (
    1e-9  # A tongue is as wide as its orbit to the power period - 2; rounding blurs its tip.
)
_WORK_OF_SAMPLE = 0.01  # in a plane, with its share of slices and special points
_MOST_UNSTABLE = 120  # samples in a row, on a curve that then bounds nothing stable
_SAME_ORBIT = 1e-5  # a point with two nearly equal leading points, in arclength


class OrbitTracer(Tracer):
    def __init__(self, survey: Survey, period: int) -> None:
        """It shares the points and the gaps of the survey."""
        super().__init__(replace(survey, model=iterated(survey.model, period)))
        self.period, self._step = period, step_kernel(survey.model, survey.free)

    def images(self, x: Array) -> np.ndarray:
        """The places of an orbit, along the last axis but one."""
        size, known = self.survey.size, len(self.survey.lower)
        orbit = orbit_of(self._step.at(x[..., size:known]), x[..., :size], self.period)
        rest = np.broadcast_to(x[..., None, size:], (*orbit.shape[:-1], x.shape[-1] - size))
        return np.concatenate([orbit, rest], axis=-1)

    def _distances(self, x: Array, scale: np.ndarray) -> np.ndarray:
        """From a point to the others of its orbit, in arclength."""
        x = x[: len(self.survey.lower)]
        offsets = self.survey.offset(self.images(x)[1:], x) / self.survey.metric(x, scale)
        return np.linalg.norm(offsets, axis=1)

    def spread(self, x: Array, scale: np.ndarray) -> float:
        return float(self._distances(x, scale).min())

    def curve_through(self, x: np.ndarray) -> Traced | None:
        return next(filter(None, (Tracer.curve_through(self, y) for y in self.images(x))), None)

    def add(self, start: Start | None) -> Traced | None:
        if start is None or self.spread(start.sample.x, start.scale) < _COLLAPSED:
            return None
        alike, images = self._alike(start.curve), self.images(start.sample.x)
        if any(other.distance(x) < SAME_CURVE for other in alike for x in images):
            return None
        curve = super().add(start)
        for side, index in enumerate((0, -1)) if curve and len(self.survey.free) > 1 else ():
            assert curve is not None
            near = self.spread(curve.samples.x[index], curve.scale) < _AT_TIP
            if near and curve.ends[side] in (End.STALLED, End.PERIOD_DOUBLING):
                curve.ends[side] = End.SHORTER_PERIOD
        return curve

    def ending(self, samples: list[Sample[Spectrum]], scale: np.ndarray) -> End | None:
        if self.spread(samples[-1].x, scale) < _COLLAPSED:
            return End.PERIOD_DOUBLING
        if len(self.survey.free) > 1 and self.period > 4 and len(samples) > 1:
            before, now = (self._distances(sample.x, scale).max() for sample in samples[-2:])
            if now < before and (now / 2) ** (self.period - 2) < _THINNEST:
                return End.SHORTER_PERIOD
        if len(self.survey.free) > 1:
            self.survey.budget.spent += _WORK_OF_SAMPLE
            latest = samples[-_MOST_UNSTABLE:]
            is_idle = len(latest) == _MOST_UNSTABLE and not any(s.record.stable for s in latest)
            if self.survey.budget.is_spent or (
                is_idle and self.survey.settings.max_seconds is None
            ):
                return End.BUDGET
        return super().ending(samples, scale)

    def special_point(
        self, kind: Kind, traced: Traced, x: Array, reach: float = EVENT_REACH, rank: int = 0
    ) -> SpecialPoint | None:
        """At the leading point of its orbit."""
        survey, x = self.survey, x[: len(self.survey.lower)]
        size = reach * survey.metric(x, traced.scale)
        if (point := survey.refined(kind, x, size, traced.divided, traced.scale, rank)) is None:
            return None
        values = survey.place(point)[survey.size :]
        leading = np.append(leading_point(survey.model_at(values), point.state), values)
        # Where the orbit's points crowd, as beside a critical value, rounding may hide it there.
        places = [leading] * survey.contains(leading) + [survey.place(point)]
        found = (Tracer.special_point(self, kind, traced, x, reach, rank) for x in places)
        return next((each for each in found if each is not None), None)

    def record(self, point: SpecialPoint, traced: Traced) -> SpecialPoint:
        images = self.images(self.survey.place(point))[1:]
        near = (p for x in images for p in self._points_near(x, traced.scale, _SAME_ORBIT))
        same = (p for p in near if p.kind is point.kind and p.steps == point.steps)
        return super().record(next(same, point), traced)

    def branch(self, traced: Traced) -> BranchData:
        branch = super().branch(traced)
        orbit = self.images(np.asarray(traced.samples.x))[..., : self.survey.size]
        added = {"minimum": orbit.min(axis=1), "maximum": orbit.max(axis=1), "orbit": orbit}
        kind = Kind.CYCLE if branch.kind is Kind.EQUILIBRIUM else branch.kind
        return replace(branch, kind=kind, values=branch.values | added)
