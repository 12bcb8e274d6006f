"""All curves of connecting orbits, with the points on them."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.bogdanov_takens import BogdanovTakens
from dynax.connections.results import ConnectionMark, Homoclinic
from dynax.connections.system import split_rates
from dynax.diagrams.cycles.branches import ON_BRANCH
from dynax.diagrams.cycles.events import sign_changes
from dynax.diagrams.cycles.outlines import Outline, chained, distance
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.locating import zero_between
from dynax.diagrams.plane.connection_curves import ConnectionRecord, ConnectionSample
from dynax.diagrams.plane.connection_seeds import ConnectionSeed, small_loops
from dynax.diagrams.plane.lines import Drawn, line_of_half, refined, shortened
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.equilibria.point import Point
from dynax.kinds import Kind
from dynax.numerics.arclength import Stop, Walk
from dynax.numerics.status import Code

_LONGER_STEPS = 2.5  # than along equilibria
_SHRUNK, _AT_BIRTH = 0.02, 2e-3  # a loop's swing, and its distance from a Bogdanov-Takens point
_STILL, _STILL_SAMPLES = 1e-6, 12  # of the box. An orbit that changes while they do grows for ever.
_BACK_HOME, _FAR_FROM_HOME = 2e-3, 0.05  # by `distance`
_AT_FOLD, _NEGATIVE, _NOISE = 1e-2, 1e-6, 1e-9
_WORST_ERROR = 1e-2
_SHOWN = ("minimum", "maximum", "equilibrium", "eigenvalues", "saddle_quantity", "focus")
Zero = Callable[[ConnectionSample], float]


class _Half(NamedTuple):
    samples: list[ConnectionSample]
    end: End
    points: list[Point]
    last: Point | None = None  # the point at its end


def _neutrality(sample: ConnectionSample) -> float:
    return float(sample.record.fields["saddle_quantity"]) / _gap(sample)


def _gap(sample: ConnectionSample) -> float:
    values = sample.record.fields["eigenvalues"]
    growth, decay = split_rates(values, sample.record.curve.system.unstable)
    return float((growth - decay).real)


def _discriminant(side: int) -> Zero:
    """Of the slowest two growing eigenvalues, or decaying ones: negative if they are a pair."""

    def value(sample: ConnectionSample) -> float:
        values, count = sample.record.fields["eigenvalues"], sample.record.curve.system.unstable
        pair = values[count : count + 2] if side else values[max(count - 2, 0) : count]
        is_pair = len(pair) == 2 and pair.imag.sum() == 0
        return float((np.diff(pair)[0] ** 2).real / _gap(sample) ** 2) if is_pair else np.nan

    return value


class Connections:
    def __init__(self, survey: Survey) -> None:
        self._survey, self.drawn = survey, list[Drawn]()
        self._chains: list[tuple[Kind, Outline]] = []
        self._seen = set[int]()  # the points that a curve has left or reached

    def _walk(self, seed: ConnectionSeed, most: int) -> Walk[ConnectionRecord]:
        longest = _LONGER_STEPS * self._survey.settings.max_step
        return Walk(seed.curve, seed.x, seed.mesh, seed.direction, longest, most)

    def _is_known(self, sample: ConnectionSample) -> bool:
        alike = (chain for kind, chain in self._chains if kind is sample.record.curve.kind)
        return any(
            distance(self._survey, sample.record.outline, each) < ON_BRANCH for each in alike
        )

    def from_births(self) -> None:
        """From the Bogdanov-Takens points of the survey that no curve has reached."""
        for point in [*self._survey.points]:
            if isinstance(point, BogdanovTakens) and id(point) not in self._seen:
                self._seen.add(id(point))
                self.follow(small_loops(self._survey, point), point)

    def admit_missing(self) -> None:
        """The Bogdanov-Takens points that no curve leaves."""
        reached = {id(point) for each in self.drawn for point in each.branch.points}
        for point in self._survey.points:
            if isinstance(point, BogdanovTakens) and not (point.degenerate or id(point) in reached):
                advice = "No homoclinic orbit could be started from this point."
                self._survey.admit(GapKind.START, self._survey.place(point), advice)

    def follow(self, seeds: Iterable[ConnectionSeed], birth: Point | None = None) -> bool:
        """From the first seed that leads to an orbit, if any does. From a birth, one way only."""
        starts = (next(iter(self._walk(seed, 1)), None) for seed in seeds)
        start = next((s for s in starts if s is not None and (s.tests > 0).all()), None)
        if start is None or self._is_known(start):
            return start is not None
        seed = ConnectionSeed(start.record.curve, start.x, start.tangent, start.record.mesh)
        ahead, behind = self._half(seed), _Half([], End.CLOSED, [])
        if birth is not None:
            behind = _Half([], End(birth.kind), [birth], birth)
        elif ahead.end is not End.CLOSED:
            behind = self._half(seed._replace(direction=-seed.direction))
        if ahead.samples and len(samples := behind.samples[:0:-1] + ahead.samples) > 1:
            self._keep(samples, behind, ahead)
        return bool(ahead.samples)

    def _end(self, samples: list[ConnectionSample]) -> tuple[End, Point | None] | None:
        survey, new = self._survey, samples[-1].record
        place, extent = np.append(new.fields["equilibrium"], new.outline.free), new.outline.extent
        widths = survey.widths(new.outline.free)
        if not new.fields["error"] < _WORST_ERROR:
            return End.INACCURATE, None
        if ((survey.lower[:-2] == 0) & (new.fields["minimum"] < -_NEGATIVE * extent)).any():
            return End.BOUNDS, None
        if len(samples) > 1 and new.swing < min(samples[-2].record.swing, 10 * _SHRUNK):
            for point in (p for p in survey.points if isinstance(p, BogdanovTakens)):
                if (abs(survey.place(point) - place)[-2:] < _AT_BIRTH * widths).all():
                    self._seen.add(id(point))
                    return End.BOGDANOV_TAKENS, point
            if new.swing < _SHRUNK / 20:
                return End.NON_HYPERBOLIC, None
        if len(samples) <= _STILL_SAMPLES:
            return None
        recent = chained([sample.record.outline for sample in samples[-_STILL_SAMPLES:]])
        if (np.ptp(recent.free, axis=0) < _STILL * widths).all():
            return End.LONG_PERIOD, None
        home = samples[0].record.outline
        if distance(survey, home, chained([s.record.outline for s in samples[-2:]])) < _BACK_HOME:
            middle = chained([samples[len(samples) // 2].record.outline])
            return (End.CLOSED, None) if distance(survey, home, middle) > _FAR_FROM_HOME else None
        return None

    def _half(self, seed: ConnectionSeed) -> _Half:
        walk, samples, ending = self._walk(seed, self._survey.settings.max_steps), [], None
        budget, spent = self._survey.budget, self._survey.budget.spent
        for sample in walk:
            samples.append(sample)
            self._survey.report(None, "Curves of connecting orbits")
            allowed = budget.allows_curve(budget.spent - spent)
            if ending := self._end(samples) or (None if allowed else (End.BUDGET, None)):
                break
        samples = refined(self._survey, samples, self._moved)
        points = [*self._marks(samples)] if seed.curve.system.is_loop else []
        if ending is None and walk.stop is Stop.FINISHED:
            ending = self._at_fold(samples)
        end, last = ending or (End.RANGE if walk.stop is Stop.BOUND else End[walk.stop.name], None)
        return _Half(samples, end, [*points, *filter(None, [last])], last)

    def _moved(self, sample: ConnectionSample, length: float) -> ConnectionSample | None:
        x, record = sample.x + length * sample.tangent, sample.record
        return next(
            iter(self._walk(ConnectionSeed(record.curve, x, sample.tangent, record.mesh), 1)), None
        )

    def _located(self, step: list[ConnectionSample], zero: Zero) -> ConnectionSample:
        before, after = step
        return zero_between(before, after, zero, lambda near, s: self._moved(near or after, s))

    def _point(self, kind: type[Homoclinic], sample: ConnectionSample, **extra: object) -> Point:
        survey, code = self._survey, np.array(Code.OK, np.int32)
        point = kind.build(survey.model, survey.free, sample.record.fields | extra, code)
        survey.points.append(point)
        return point

    def _marks(self, samples: list[ConnectionSample]) -> Iterator[Point]:
        tests = [(Kind.NEUTRAL_SADDLE, _neutrality)]
        for kind, zero in tests + [(Kind.SADDLE_TO_FOCUS, _discriminant(k)) for k in (0, 1)]:
            values = np.array([*map(zero, samples)])
            for index in sign_changes(values, abs(values) > _NOISE):
                if np.isfinite(values[index - 1 : index + 1]).all():
                    sample = self._located(samples[index - 1 : index + 1], zero)
                    yield self._point(ConnectionMark, sample, mark=str(kind))

    def _at_fold(self, samples: list[ConnectionSample]) -> tuple[End, Point | None]:
        """The last sample is moved to where its saddle ceases to be one."""
        survey, which = self._survey, int(samples[-1].tests.argmin())
        sample = self._located(samples[-2:], lambda sample: float(sample.tests[which]))
        samples[-1], fields = shortened(samples[-2], samples[-1], sample), sample.record.fields
        if not sample.record.curve.system.is_loop:
            return End.NON_HYPERBOLIC, None
        scale, values = np.asarray(sample.record.curve.system.flow.state_scale), fields["free"]
        state, model = fields["equilibrium"], survey.model_at(values, scale)
        for name, value, width in zip(survey.free, values, survey.widths(values)):
            line = survey.along(model, {name: (value - width, value + width)}, False)
            place, divided = np.append(state, value), survey.faces & (state != 0)
            if line.refined(Kind.FOLD, place, _AT_FOLD * line.metric(place, scale), divided, scale):
                return End.FOLD, self._point(Homoclinic, sample, meets="saddle-node")
        return End.NON_HYPERBOLIC, None

    def _keep(self, samples: list[ConnectionSample], behind: _Half, ahead: _Half) -> None:
        survey, kind = self._survey, samples[0].record.curve.kind
        self._chains.append((kind, chained([sample.record.outline for sample in samples])))

        def column(name: str) -> np.ndarray:
            return np.array([sample.record.fields[name] for sample in samples])

        names = [*_SHOWN, *["target"] * (kind is Kind.HETEROCLINIC)]
        values, params = (
            {name: column(name) for name in names},
            survey.parameters_along(column("free")),
        )
        # Then the cycle that a loop gives birth to is stable.
        stable = (values["saddle_quantity"] < 0) & (samples[0].record.curve.system.unstable == 1)
        if kind is Kind.HETEROCLINIC:
            stable = np.zeros(len(samples), bool)
        ends, points = (behind.end, ahead.end), behind.points[::-1] + ahead.points
        branch = BranchData(
            kind, survey.model.states, column("state"), params, stable, ends, values, points
        )
        early = line_of_half(survey, behind.samples or ahead.samples[:1], behind.last)
        line = np.vstack([early[::-1], line_of_half(survey, ahead.samples, ahead.last)])
        self.drawn.append(Drawn(branch, line))
