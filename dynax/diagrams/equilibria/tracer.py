"""Trace whole curves from seeds, and remember them so that none is traced twice."""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from dynax.bifurcations.locate import SpecialPoint
from dynax.diagrams.equilibria.curve import EVENT_REACH, Crossings, EquilibriumCurve, Spectrum
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.equilibria.spectral import shown_spectrum
from dynax.kinds import Kind
from dynax.model.model import iterates
from dynax.numerics.arclength import Sample, Stop, Walk
from dynax.numerics.arrays import Array, stacked

# All in arclength.
SAME_CURVE = 3e-5  # farther than interpolation errs
_SAME_POINT = 1e-7
_NEAR_SAMPLE = 0.1  # Only steps that begin or end this near a place can pass through it.
_ROUNDING = 1e-12  # A state this small, on a curve that is not per head, is zero.
_OUTSIDE = 1e-9  # A special point farther out of the box is not in it.
STEADY = (Kind.FOLD, Kind.BRANCH_POINT)  # the kinds at which nothing turns or alternates

CurveType = type[EquilibriumCurve]


class Seed(NamedTuple):
    """A place, and a direction that crosses the plane to correct it in."""

    x: np.ndarray
    direction: np.ndarray
    eigenvalue: complex = 0j
    scale: np.ndarray | None = None  # of the states, if it is not the survey's


class Start(NamedTuple):
    """A seed on its curve."""

    curve: EquilibriumCurve
    sample: Sample[Spectrum]
    scale: np.ndarray


@dataclass(eq=False)
class Traced:
    """A whole curve, from one end to the other."""

    curve: EquilibriumCurve
    samples: Sample[Spectrum]
    sizes: np.ndarray  # sample × coordinate, for the state, the parameters and any frequency
    ends: list[End]
    scale: np.ndarray
    origin: int  # the sample from which the curve was walked both ways
    points: list[SpecialPoint] = field(default_factory=list)

    @property
    def divided(self) -> np.ndarray:
        return self.curve.system.divided

    def step(self, index: int) -> tuple[Sample[Spectrum], Sample[Spectrum]]:
        """The samples at both ends of the step that led to this one."""
        before = index - 1 if index > self.origin else index + 1
        first, last = (jax.tree.map(itemgetter(k), self.samples) for k in (before, index))
        return first, last

    def events(self) -> list[tuple[Kind, int]]:
        found = self.curve.events(Crossings.of(self.samples))
        return [(kind, int(k)) for kind, where in found.items() for k in np.flatnonzero(where)]

    def crossings(self, value: float) -> list[tuple[int, np.ndarray]]:
        """Where the one parameter passes a value: the sample before, and roughly the state."""
        x = np.asarray(self.samples.x)
        return [
            (k, (x[k] + (value - x[k, -1]) / (x[k + 1, -1] - x[k, -1]) * (x[k + 1] - x[k]))[:-1])
            for k in np.flatnonzero((x[:-1, -1] < value) != (x[1:, -1] < value)).tolist()
        ]

    def is_stable_near(self, x: np.ndarray) -> bool:
        """At the nearest sample, or at one of its neighbours."""
        index = int(
            np.linalg.norm(self.curve.offset(x, self.samples.x) / self.sizes, axis=1).argmin()
        )
        return bool(self.samples.record.stable[max(index - 1, 0) : index + 2].any())

    def distance(self, x: np.ndarray) -> float:
        """From x to the cubic interpolant of the samples, in arclength."""
        count = min(len(x), self.sizes.shape[1])
        x, nodes, tangents = x[:count], self.samples.x[:, :count], self.samples.tangent[:, :count]
        offsets = self.curve.offset(x, nodes)
        gaps = np.linalg.norm(offsets / self.sizes[:, :count], axis=1)
        (near,) = np.nonzero(np.minimum(gaps[:-1], gaps[1:]) < _NEAR_SAMPLE)
        if not len(near):
            return float(gaps.min())
        size = self.sizes[near, :count]
        chord, offset = (nodes[near + 1] - nodes[near]) / size, offsets[near] / size

        def along(vectors: Array) -> np.ndarray:
            return np.vecdot(vectors, chord)[:, None] / np.vecdot(chord, chord)[:, None]

        # Slopes scaled to advance evenly along the chord, so that t is the projection.
        start, end = (
            slope / along(slope) for slope in (tangents[near] / size, tangents[near + 1] / size)
        )
        t = along(offset)
        bulge = t * (1 - t) * ((1 - t) * (start - chord) - t * (end - chord))
        misses = np.linalg.norm(offset - t * chord - bulge, axis=1)[((t >= 0) & (t <= 1))[:, 0]]
        return float(np.fmin.reduce(misses, initial=gaps.min()))


class Tracer:
    """The curves of equilibria, or of their bifurcations, in one survey."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.curves = survey, list[Traced]()
        self.switched = set[int]()  # the ids of the points whose other branches have been sought
        self.singular: list[tuple[np.ndarray, np.ndarray]] = []  # multiple points, with a reach

    def start(self, curve_type: CurveType, seed: Seed) -> Start | None:
        survey = self.survey
        divided = survey.faces & (seed.x[: survey.size] != 0) & curve_type.per_head
        scale = survey.scale if seed.scale is None else seed.scale
        model = survey.scaled_model(scale)
        typical = np.append(scale, survey.typical)
        curve = curve_type.within(model, divided, survey.free, survey.ranges, typical)
        curve, x, frame = curve.begin(seed.x, seed.eigenvalue)
        direction = np.append(seed.direction, np.zeros(len(x) - len(seed.direction)))
        sample = next(iter(Walk(curve, x, frame, direction, survey.settings.max_step, 1)), None)
        return None if sample is None else Start(curve, sample, scale)

    def sample_near(self, traced: Traced, x: Array, direction: Array) -> Sample[Spectrum] | None:
        """On a curve of equilibria."""
        return next(iter(Walk(traced.curve, x, None, direction, 1.0, 1)), None)

    def curve_through(self, x: np.ndarray) -> Traced | None:
        """The curve of equilibria on which an exact place lies, if it is known."""
        divided = self.survey.faces & (x[: self.survey.size] != 0)
        alike = (curve for curve in self.curves if (curve.divided == divided).all())
        return next((curve for curve in alike if curve.distance(x) < SAME_CURVE), None)

    def _arrival(
        self, before: Sample[Spectrum], sample: Sample[Spectrum]
    ) -> Sample[Spectrum] | None:
        """A last sample at the multiple point that a curve runs into, where it would be lost."""
        for place, reach in self.singular:
            old, new = (
                np.linalg.norm(self.survey.offset(place, s.x) / reach) for s in (before, sample)
            )
            if new < old and new < 1:
                x = sample.x + self.survey.offset(place, sample.x)
                return replace(sample, x=x, crossed=np.zeros_like(sample.crossed))
        return None

    def ending(self, samples: list[Sample[Spectrum]], scale: np.ndarray) -> End | None:
        """Why a curve is to stop at the last of these samples, if it is."""
        return End.BUDGET if self.survey.budget.is_late else None

    def _half(self, start: Start, sense: int) -> tuple[list[Sample[Spectrum]], End | None]:
        """The samples to one end, and that end; None if the curve turns out not to be one."""
        (curve, sample, _), settings, known = start, self.survey.settings, len(start.curve.scale)
        whole = replace(curve, lower=curve.lower[:known], upper=curve.upper[:known])
        curve, x, frame = whole.begin(sample.x[:known], 1j * float(sample.x[-1]))
        walk = Walk(curve, x, frame, sense * sample.tangent, settings.max_step, settings.max_steps)
        samples = []
        for sample in walk:
            samples.append(sample)
            if end := self.ending(samples, start.scale):
                return samples, end
            if len(samples) > 1 and (arrival := self._arrival(*samples[-2:])):
                return [*samples, arrival], End.BRANCH_POINT
        if walk.stop is not Stop.BOUND:
            return samples, None if walk.stop is Stop.FINISHED else End[walk.stop.name]
        if walk.bound >= known:
            return samples, End.ZERO_FREQUENCY
        return samples, End.BOUNDS if walk.bound < self.survey.size else End.RANGE

    def add(self, start: Start | None) -> Traced | None:
        """Trace the curve from a start, unless it is known or there is none."""
        if start is None:
            return None
        curve, alike = start.curve, self._alike(start.curve)
        if any(other.distance(np.asarray(start.sample.x)) < SAME_CURVE for other in alike):
            return None
        ahead, last = self._half(start, 1)
        if not ahead or last is None:
            return None
        behind, first = ([], last) if last is End.CLOSED else self._half(start, -1)
        if first is None:
            return None
        samples = stacked([replace(s, tangent=-s.tangent) for s in behind[:0:-1]] + ahead)
        middle = np.asarray(samples.x).mean(axis=0)
        samples = replace(samples, x=samples.x + (self.survey.in_window(middle) - middle))
        sizes = self.survey.metric(samples.x, start.scale)
        if curve.oscillates:
            sizes = np.array([curve.size(x, None) for x in samples.x])
        # Interpolation can miss a seed beside a known curve's end or sharp turn; this cannot.
        probes = np.asarray(samples.x[np.linspace(0, len(sizes) - 1, 9).astype(int)])
        if any(sum(other.distance(x) < 10 * SAME_CURVE for x in probes) >= 8 for other in alike):
            return None
        ends = [first, last]
        self.curves.append(
            Traced(curve, samples, sizes, ends, start.scale, max(len(behind) - 1, 0))
        )
        return self.curves[-1]

    def _alike(self, curve: EquilibriumCurve) -> list[Traced]:
        same_kind = [other for other in self.curves if other.curve.kind is curve.kind]
        return [other for other in same_kind if (other.divided == curve.system.divided).all()]

    def special_point(
        self, kind: Kind, traced: Traced, x: Array, reach: float = EVENT_REACH, rank: int = 0
    ) -> SpecialPoint | None:
        """The point near a sample's x, refined and recorded; None if there is none of this kind."""
        survey, x = self.survey, x[: len(self.survey.lower)]
        size = survey.metric(x, traced.scale)
        point = survey.refined(kind, x, reach * size, traced.divided, traced.scale, rank)
        if point is None or not survey.contains(survey.place(point), _OUTSIDE * size):
            return None
        return self.record(point, traced)

    def _points_near(self, x: Array, scale: np.ndarray, reach: float) -> list[SpecialPoint]:
        survey, size = self.survey, reach * self.survey.metric(x, scale)
        points = [point for point in survey.points if isinstance(point, SpecialPoint)]
        return [p for p in points if (abs(survey.offset(survey.place(p), x)) <= size).all()]

    def record(self, point: SpecialPoint, traced: Traced) -> SpecialPoint:
        """The point, or its earlier find, as one of the survey's and of the curve's."""
        frequency = getattr(point, "frequency", 0.0)
        for known in self._points_near(self.survey.place(point), traced.scale, _SAME_POINT):
            if (known.kind, known.steps) == (point.kind, point.steps) and np.isclose(
                getattr(known, "frequency", 0), frequency, 1e-5, 0
            ):
                point = known
                break
        else:
            self.survey.points.append(point)
        if not any(point is other for other in traced.points):
            traced.points.append(point)
        return point

    def known_multiple(self, traced: Traced, x: Array) -> bool:
        """Whether a multiple zero eigenvalue is known near x. If so, it is one of the curve's."""
        near = self._points_near(x, traced.scale, EVENT_REACH)
        multiple = [point for point in near if point.multiplicity > 1 and point.kind in STEADY]
        return any(self.record(point, traced) for point in multiple)

    def branch(self, traced: Traced) -> BranchData:
        """The public form of a curve."""
        survey, x, record = self.survey, np.asarray(traced.samples.x), traced.samples.record
        spectra = shown_spectrum(survey.model, np.sort(record.eigenvalues, axis=1)[:, ::-1])
        values = {"eigenvalues": np.asarray(spectra)}
        if steps := iterates(survey.model):
            values |= {"multipliers": values["eigenvalues"], "period": np.full(len(x), steps)}
        values |= {name: np.asarray(column) for name, column in record.shown.items()}
        states = x[:, : survey.size]
        if not traced.curve.per_head:
            states = np.where(abs(states) < _ROUNDING * traced.sizes[:, : survey.size], 0, states)
        params, (first, last) = survey.parameters_along(x[:, survey.size :]), traced.ends
        stable, kind, names = np.asarray(record.stable), traced.curve.kind, survey.model.states
        return BranchData(
            kind, names, states, params, stable, (first, last), values, [*traced.points]
        )
