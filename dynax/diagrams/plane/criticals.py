"""All curves of folds, doublings and torus points of cycles, with the points on them."""

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.bautin import Bautin
from dynax.bifurcations.double_hopf import DoubleHopf
from dynax.bifurcations.zero_hopf import ZeroHopf
from dynax.cycles.cycle import Cycle
from dynax.cycles.delayed import cycle_system
from dynax.cycles.mesh import DEGREE
from dynax.cycles.special import CycleMark
from dynax.cycles.starts import through
from dynax.diagrams.cycles.branches import ON_BRANCH
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS, CycleSample
from dynax.diagrams.cycles.family import Family
from dynax.diagrams.cycles.following import follow
from dynax.diagrams.cycles.outlines import Outline, chained, distance
from dynax.diagrams.cycles.seeds import beside, small_cycles, small_tori
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.plane.critical_curves import CURVES, cosine
from dynax.diagrams.plane.critical_marks import cubic, marks
from dynax.diagrams.plane.lines import Drawn, line_of_half, refined, shortened
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.equilibria.point import Point
from dynax.kinds import Kind
from dynax.model.level_set import freedom
from dynax.orbits.coordinates import LogCoordinates

_SAME_MARK = 2e-3  # by `distance`
_AT_BIRTH = 0.02  # in arclength, from a cycle that has shrunk to the point where it is born
_SURELY_INSIDE = 0.999
_BIRTHS = {
    Kind.CYCLE_FOLD: (Kind.BAUTIN,),
    Kind.CYCLE_BRANCH_POINT: (Kind.ZERO_HOPF,),
    Kind.TORUS: (Kind.ZERO_HOPF, Kind.DOUBLE_HOPF),
}
_MEETING = {Kind.RESONANCE_1_1: Kind.CYCLE_FOLD, Kind.RESONANCE_1_2: Kind.PERIOD_DOUBLING}


class _Lead(NamedTuple):
    """Seeds in order of preference. From a birth, the curve is followed one way only."""

    kind: Kind
    seeds: Iterable[CycleSeed]
    birth: Point | None = None


class _Half(NamedTuple):
    samples: list[CycleSample]
    end: End
    points: list[Point]
    last: Point | None  # the point at its end


class CriticalCurves:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._cycles = survey, CycleTracer(survey)
        self.drawn: list[Drawn] = []
        self._chains: list[tuple[Kind, Outline]] = []
        self._marks: list[tuple[CycleMark, Outline]] = []
        self._waiting, self._seen = deque[_Lead](), set[int]()

    def add_births(self) -> None:
        """At the points of the survey that are new."""
        for point in (p for p in self._survey.points if id(p) not in self._seen):
            self._seen.add(id(point))
            if isinstance(point, Bautin) and point.multiplicity == 1:
                self._waiting.append(
                    _Lead(Kind.CYCLE_FOLD, small_cycles(self._cycles, point), point)
                )
            if isinstance(point, ZeroHopf | DoubleHopf) and freedom(self._survey.model) > 2:
                for frequency in getattr(point, "frequencies", [getattr(point, "frequency", 0)]):
                    seeds = small_tori(self._cycles, point, float(frequency))
                    self._waiting.append(_Lead(Kind.TORUS, seeds, point))

    def add_crossing(self, point: Cycle, values: np.ndarray, across: np.ndarray) -> None:
        """From a point of a slice, at these parameters. `across` leads off that slice."""
        scale = self._survey.scale_at(np.append(np.maximum(-point.minimum, point.maximum), values))
        model = self._survey.model_at(values, scale)
        chart = LogCoordinates.around(model, point.minimum).beyond_faces(np.asarray(point.maximum))
        ts, count = point.ts, max(FEWEST_INTERVALS, 2 * len(point.ts) // (3 * DEGREE))
        x, mesh = through(
            cycle_system(model, chart), ts, chart.encode(point.states), len(ts) - 1, count
        )
        curve = self._cycles.curve(chart, scale)
        seed = CycleSeed(curve, np.append(x, values), np.append(0 * x, across), mesh)
        self._waiting.append(_Lead(point.kind, [seed]))

    def follow_waiting(self) -> None:
        while self._waiting:
            kind, seeds, birth = self._waiting.popleft()
            for seed in seeds:
                curve = CURVES[kind](
                    **{k: getattr(seed.curve, k) for k in seed.curve.__match_args__}
                )
                start = self._cycles.correct(seed._replace(curve=curve).fitted())
                if start is None or (
                    kind is Kind.TORUS and abs(cosine(start.record.cycle)) > 1.001
                ):
                    continue
                if not self._is_known(kind, start.record.outline):
                    self._trace(start, birth)
                break
            else:
                self._admit_no_start(kind, birth)

    def _admit_no_start(self, kind: Kind, birth: Point | None) -> None:
        if isinstance(birth, Bautin):  # At the others, there need be no torus.
            advice = f"No curve of kind {kind} could be started from this point."
            self._survey.admit(GapKind.START, self._survey.place(birth), advice)

    def _is_known(self, kind: Kind, outline: Outline) -> bool:
        alike = (chain for own, chain in self._chains if own is kind)
        return any(distance(self._survey, outline, chain) < ON_BRANCH for chain in alike)

    def _marked(self, kind: Kind, sample: CycleSample) -> Point:
        """The point, recorded, and with the curves that leave it put in line."""
        outline, own = sample.record.outline, sample.record.curve.kind
        for known, other in self._marks:
            if (
                known.kind is kind
                and distance(self._survey, outline, chained([other])) < _SAME_MARK
            ):
                return known
        point = self._cycles.result(CycleMark, sample, mark=str(kind))
        self._marks.append((point, outline))
        self._survey.points.append(point)
        if kind in _MEETING:
            crossing = _MEETING[kind] if own is Kind.TORUS else Kind.TORUS
            # Some direction crosses that curve; which, only trying tells.
            seed, axes = seed_of(sample), np.eye(2, len(sample.x), len(sample.x) - 2)
            seeds = [*(seed._replace(direction=axis) for axis in axes), seed]
            self._waiting.append(_Lead(crossing, seeds))
        if kind is Kind.GENERALISED_DOUBLING:
            self._waiting.append(_Lead(Kind.CYCLE_FOLD, beside(self._cycles, sample, 2, 1), point))
        return point

    def _shrunk(self, sample: CycleSample) -> tuple[End, Point | None]:
        """The end where a cycle has collapsed: to a point, or onto half its period."""
        survey, cycle, kind = self._survey, sample.record.outline, sample.record.curve.kind
        place = np.append((cycle.maximum + cycle.minimum) / 2, cycle.free)
        size = survey.metric(place, np.asarray(sample.record.curve.system.state_scale))
        if not (cycle.maximum - cycle.minimum < _AT_BIRTH * size[:-2]).all():
            return End.PERIOD_DOUBLING, None
        for point in survey.points:
            gap = abs(survey.offset(survey.place(point), place) / size).max()
            if point.kind in _BIRTHS.get(kind, ()) and gap < _AT_BIRTH:
                return End(point.kind), point
        return End.HOPF, None

    def _moved(self, sample: CycleSample, length: float) -> CycleSample | None:
        return self._cycles.correct(seed_of(sample)._replace(x=sample.x + length * sample.tangent))

    def _half(self, seed: CycleSeed) -> _Half:
        samples, end, _ = follow(self._cycles, seed, False)
        samples, points, last = refined(self._survey, samples, self._moved), list[Point](), None
        for kind, sample, index in marks(self._cycles, samples) if len(samples) > 1 else ():
            points.append(self._marked(kind, sample))
            if end is End.RESONANCE and kind in _MEETING and index == len(samples) - 1:
                samples[-1], last = shortened(samples[-2], samples[-1], sample), points[-1]
        if end is End.RESONANCE and last is None:
            samples = samples[:-1]
        if end is None:
            end, last = self._shrunk(samples[-1])
            points += filter(None, [last])
        return _Half(samples, end, points, last)

    def _trace(self, start: CycleSample, birth: Point | None) -> None:
        survey, seed, kind = self._survey, seed_of(start), start.record.curve.kind
        if survey.budget.is_spent:
            advice = f"A curve of kind {kind} was left at the limit on work. Set max_seconds."
            survey.admit(GapKind.BUDGET, np.append(start.record.cycle.state, start.x[-2:]), advice)
            return
        ahead, behind = self._half(seed), _Half([], End.CLOSED, [], None)
        if birth is not None:
            behind = _Half([], End(birth.kind), [birth], birth)
        elif ahead.end is not End.CLOSED:
            behind = self._half(seed._replace(direction=-seed.direction))
        ahead = ahead if ahead.samples else ahead._replace(samples=behind.samples[:1])
        if len(samples := behind.samples[:0:-1] + ahead.samples) < 2:
            return
        family = Family(samples, (behind.end, ahead.end), behind.points[::-1] + ahead.points)
        probes = (samples[len(samples) * k // 6].record.outline for k in range(1, 6))
        if all(self._is_known(kind, probe) for probe in probes):
            return
        self._chains.append((kind, family.chain))
        early = line_of_half(survey, behind.samples or ahead.samples[:1], behind.last)
        line = np.vstack([early[::-1], line_of_half(survey, ahead.samples, ahead.last)])
        self.drawn.append(Drawn(_with_normal_form(family, survey), line))


def _with_normal_form(family: Family, survey: Survey) -> BranchData:
    branch, records = family.branch(survey), [sample.record for sample in family.samples]
    others = [record.curve.others(record.cycle) for record in records]  # type: ignore[attr-defined]
    stable, values = np.array([(abs(x) < _SURELY_INSIDE).all() for x in others]), branch.values
    if branch.kind in (Kind.PERIOD_DOUBLING, Kind.TORUS):
        values = values | {"cubic": np.array([cubic(sample)[0] for sample in family.samples])}
    if branch.kind is Kind.TORUS:
        values["angle"] = np.arccos(np.clip([cosine(record.cycle) for record in records], -1, 1))
    return replace(branch, stable=stable, values=values)
