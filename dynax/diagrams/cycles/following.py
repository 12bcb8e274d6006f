"""Follow a branch of cycles from a seed until one of the ways in which such branches end."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynax.connections.results import Homoclinic
from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.diagrams.cycles.curves import (
    LEAK,
    MOST_INTERVALS,
    CycleSample,
    Test,
    intervals_for,
)
from dynax.diagrams.cycles.ends import AT_SADDLE, at_saddle
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of, states_of
from dynax.diagrams.results import End
from dynax.equilibria.single import classified
from dynax.kinds import Kind
from dynax.numerics.arclength import Stop
from dynax.numerics.arrays import Array

SMALLEST_GAP = 2e-3  # between a cycle's halves; below it the cycle has collapsed
_WORST_LEAK = 0.1  # on the finest mesh; beyond it the multipliers mean nothing
_REVERSED = -0.7  # the cosine between two asymmetries, when a step has gone through their zero
_LONGEST = 1000  # times the first period
# Near a homoclinic orbit, the period grows while the parameter stands still. A branch is looked at
# when the ratio of their speeds falls below the first figure, and may be one below the second.
_STEEP, _STEEP_ENOUGH = 6e-6, 2e-4
_CANARD = 1.3  # A steep stretch that is no homoclinic orbit is looked at again at this period.
_AT_FOLD = 0.05  # of a cycle's extent: how near it passes the fold that it ends on
_FOLD_SHIFT = 1e-3  # of the range, from the last cycle to that fold
_UNRESOLVED_FOLD = 1e-4  # Any nearer to a saddle, a fold's multiplier cannot be resolved.
_LINGERING = 0.1  # extents per period
_CRAWL, _CRAWLED = 40, 2e-3  # In so many steps, a curve in two parameters gets this far at least.
_EXTINCT, _NEGATIVE = 1e-10, -1e-6  # of a state's scale
_SETTLING_SAMPLES = 8  # A branch is not yet looked at for ends that its start would resemble.
_CAUTION, _CAREFUL_SAMPLES = 6, 30  # how much smaller the steps of a retry are, and how many
_REFITTING = 6  # samples between two looks at whether the cycles have become stiff
_SURELY_UNSTABLE = 1.001
_TWICE_ROUND = 1e-6  # Halves that differ by less, beside its swing, are one cycle run twice.
_AT_TIP = 0.02  # in arclength, from a pitchfork
_BACK_HOME, _FAR_FROM_HOME = 2e-3, 0.05  # by `CycleTracer.distance`


class Followed(NamedTuple):
    samples: list[CycleSample]
    end: End | None  # None if the cycle has collapsed: into a point, or onto half its period
    homoclinic: Homoclinic | None = None


def distance_to_tip(old: CycleSample, new: CycleSample) -> float:
    """How far ahead a pitchfork's side branch meets its trunk; infinite if it is not about to.

    There, as at a fold, the parameter turns. But a multiplier touches 1 and does not cross it.
    """
    slopes = old.record.heading[1], new.record.heading[1]
    touches = np.sqrt(np.abs(old.tests[Test.PLUS_ONE])), np.sqrt(np.abs(new.tests[Test.PLUS_ONE]))
    if not (0.2 < slopes[1] / slopes[0] < 0.9 and touches[1] < touches[0]):
        return np.inf
    turn, touch = (new.length * after / (before - after) for before, after in (slopes, touches))
    near_one = np.abs(new.record.cycle.multipliers - 1).min(initial=1) < 0.05
    return float(turn) if near_one and 0.8 < touch / turn < 1.25 else np.inf


def _is_at_pitchfork(old: CycleSample, new: CycleSample) -> bool:
    """A Hopf point and a doubling are such tips too, but there the cycle's halves become alike."""
    ahead, (before, after) = distance_to_tip(old, new), (old.record.gap, new.record.gap)
    return ahead < _AT_TIP and bool((before - after) * ahead / new.length < 0.5 * after)


def _is_steep(sample: CycleSample, ratio: float) -> bool:
    heading = sample.record.heading
    return bool(np.abs(heading[1:]).max() < ratio * heading[0])


class _Follower:
    def __init__(self, cycles: CycleTracer, optional: bool, kept: Sequence[CycleSample]) -> None:
        self.cycles, self.survey, self.samples = cycles, cycles.survey, list(kept)
        self._optional, self._steep_period, self._unstable_work = optional, 0.0, 0.0
        self._spent = self._spent_before = self.survey.budget.spent
        self._careful_until = len(kept) and len(kept) + _CAREFUL_SAMPLES

    @property
    def _system(self) -> CycleSystem:
        return self.samples[-1].record.curve.system

    def follow(self, seed: CycleSeed) -> Followed:
        """In stretches, each on the collocation points and the mesh that the last one asked for."""
        samples, step = self.samples, None
        while room := self.survey.settings.max_steps - len(samples):
            seed, caution = (
                seed.fitted(self.cycles.amounts),
                _CAUTION if len(samples) < self._careful_until else 1,
            )
            walk, count, leak = self.cycles.walk(seed, room + 1, step, caution), len(seed.mesh), 0.0
            for index, sample in enumerate(walk):
                count, leak = len(sample.record.mesh), float(sample.record.cycle.leak)
                seed = seed if samples else seed_of(sample)
                if not leak <= (LEAK if count < MOST_INTERVALS else _WORST_LEAK):
                    break
                leak = 0.0
                if samples and not index:  # The same cycle again, in a new stretch.
                    if sample.record.curve is samples[-1].record.curve:
                        samples[-1] = replace(sample, length=samples[-1].length)
                elif ended := self._added(sample):
                    return ended
                elif self._needs_new_stretch():
                    count = 0
                    break
            else:
                if walk.stop is Stop.BOUND:
                    return Followed(samples, End.RANGE)
                if walk.stop is Stop.FINISHED:
                    return Followed(samples, End.RESONANCE)
                if walk.stop not in (Stop.STALLED, Stop.NO_START) or not samples:
                    return Followed(samples, End[walk.stop.name])
            if count >= MOST_INTERVALS:
                ended = self._at_homoclinic() if samples else None
                return ended or Followed(samples, End.INACCURATE if leak else End.STALLED)
            if samples:
                seed, step = seed_of(samples[-1]), float(samples[-1].length)
            if count:
                # A long step, on a mesh that has not yet moved, is as likely to blame as too few.
                finer = np.clip(intervals_for(count, leak or np.inf), 1.25 * count, 1.7 * count)
                seed, step = seed.remeshed(min(int(finer), MOST_INTERVALS)), step and step / 2
        return Followed(samples, End.TOO_MANY_STEPS)

    def _needs_new_stretch(self) -> bool:
        count, seed = len(self.samples), seed_of(self.samples[-1])
        if count in (self._careful_until, self.survey.settings.max_steps):
            return True
        return count % _REFITTING == 0 and seed.fitted(self.cycles.amounts) is not seed

    def _added(self, sample: CycleSample) -> Followed | None:
        budget = self.survey.budget
        self.samples.append(sample)
        self.survey.report(None, f"Cycles: {self._where(sample)}")
        stable = not (np.abs(sample.record.cycle.multipliers) > _SURELY_UNSTABLE).any()
        cost, self._spent = budget.spent - self._spent, budget.spent
        budget.optional += cost * (self._optional and not stable)
        self._unstable_work = 0 if stable else self._unstable_work + cost
        if ended := self._ended():
            return ended
        allowed = budget.allows(self._optional, self._unstable_work)
        if len(self.survey.free) > 1:
            allowed = budget.allows_curve(budget.spent - self._spent_before)
        return None if allowed else Followed(self.samples, End.BUDGET)

    def _where(self, sample: CycleSample) -> str:
        return ", ".join(
            f"{k} = {v:.6g}" for k, v in zip(self.survey.free, sample.record.cycle.free)
        )

    def _ended(self) -> Followed | None:
        samples, scale = self.samples, self._system.state_scale
        first, new = samples[0].record, samples[-1].record
        never_negative = self.survey.lower[: self.survey.size] == 0
        if (never_negative & (new.cycle.minimum < _NEGATIVE * scale)).any():
            return Followed(samples[:-1], End.BOUNDS)
        swing = (new.cycle.maximum - new.cycle.minimum) / (np.abs(new.cycle.maximum) + scale)
        if len(samples) == 1:
            return Followed([], End.NO_START) if new.gap < _TWICE_ROUND * swing.max() else None
        if len(samples) >= _SETTLING_SAMPLES and (end := self._late_end()):
            return Followed(samples, end)
        old = samples[-2].record
        through_zero = old.asymmetry @ new.asymmetry < _REVERSED * old.gap * new.gap
        if through_zero or new.gap < min(SMALLEST_GAP, first.gap / 2, old.gap):
            return Followed(samples, None)
        peaks = [np.maximum(-each.cycle.minimum, each.cycle.maximum) for each in (old, new)]
        fading = peaks[1] < np.minimum(_EXTINCT * scale, peaks[0])
        if (self._system.chart.logarithmic & self._system.chart.invariant & fading).any():
            return Followed(samples, End.BOUNDS)
        if new.cycle.period > _LONGEST * first.cycle.period:
            return self._at_homoclinic() or Followed(samples, End.LONG_PERIOD)
        if new.cycle.period > self._steep_period and all(
            _is_steep(s, _STEEP) for s in samples[-2:]
        ):
            self._steep_period = _CANARD * float(new.cycle.period)
            return self._at_homoclinic()
        return None

    def _is_alike_beyond_tip(self) -> bool:
        """A sharp fold can look like a tip, but has no mirror image on its far side."""
        last, seed = self.samples[-1], seed_of(self.samples[-1])
        ahead = 2 * distance_to_tip(*self.samples[-2:])
        beyond = self.cycles.correct(seed._replace(x=seed.x + ahead * seed.direction))
        return bool(beyond and beyond.tests[Test.PLUS_ONE] * last.tests[Test.PLUS_ONE] > 0)

    def _late_end(self) -> End | None:
        samples, cycles = self.samples, self.cycles
        first, new = samples[0].record, samples[-1].record
        if len(self.survey.free) > 1:
            if self._lingers() and self._saddle(_UNRESOLVED_FOLD) is not None:
                return End.NEAR_HOMOCLINIC
            if sum(sample.length for sample in samples[-_CRAWL:]) < _CRAWLED * (
                len(samples) > _CRAWL
            ):
                return End.STALLED
        elif _is_at_pitchfork(*samples[-2:]) and self._is_alike_beyond_tip():
            return End.CYCLE_BRANCH_POINT

        def distance(some: list[CycleSample]) -> float:
            return cycles.distance(samples[0], some)

        alike = new.heading @ first.heading > 0.5 * (first.heading @ first.heading)
        if alike and distance(samples[-2:]) <= _BACK_HOME:
            farthest = max(distance([sample]) for sample in samples[:: len(samples) // 4])
            return End.CLOSED if farthest > _FAR_FROM_HOME else None
        return None

    def _speeds(self) -> np.ndarray:
        """Of the last cycle by interval, in extents per period."""
        record, states = self.samples[-1].record, states_of(self.samples[-1])[:: meshes.DEGREE]
        return (
            np.abs(np.diff(states, axis=0) / record.outline.extent).max(axis=1) / record.mesh[:-1]
        )

    def _lingers(self) -> bool:
        return bool(self._speeds().min() < _LINGERING)

    def _slowest(self) -> tuple[np.ndarray, np.ndarray]:
        """The state at which the last cycle lingers, and that cycle's extent."""
        state = states_of(self.samples[-1])[meshes.DEGREE * self._speeds().argmin()]
        return self.survey.in_window(state), self.samples[-1].record.outline.extent

    def _saddle(self, reach: float) -> np.ndarray | None:
        """The saddle that the last cycle passes within `reach` of its extent."""
        (slowest, extent), values = self._slowest(), self.samples[-1].record.cycle.free
        scale = np.asarray(self._system.state_scale)
        state = self.survey.root_near(np.append(slowest, values), scale)
        if state is None or not (abs(state - slowest) < reach * extent).all():
            return None
        # A canard lingers beside a focus or a node.
        point = classified(self.survey.model_at(values, scale), state)
        return state if point.classification in ("saddle", "non-hyperbolic") else None

    def _limit(self) -> Array:
        """The parameters at infinite period, if the last cycles approach them exponentially."""
        records, last = [sample.record for sample in self.samples[-3:]], self.samples[-1]
        if len(records) < 3:
            return last.record.cycle.free
        periods = np.array([record.cycle.period for record in records])
        slopes = np.array([s.tangent[-1] / s.tangent[-2] for s in self.samples[-3:]]) / periods
        early, late = -np.diff(np.log(slopes / slopes[-1])) / np.diff(periods)
        return last.record.cycle.free + (slopes[-1] / late if abs(early - late) < 0.1 * late else 0)

    def _at_homoclinic(self) -> Followed | None:
        """The end, if the last cycle is next to a homoclinic orbit."""
        survey, sample = self.survey, self.samples[-1]
        if not _is_steep(sample, _STEEP_ENOUGH):
            return None
        saddle = self._saddle(AT_SADDLE)
        if len(survey.free) > 1 or (saddle is not None and survey.model.delays):
            return None if saddle is None else Followed(self.samples, End.NEAR_HOMOCLINIC)
        if saddle is not None:
            point = at_saddle(self.cycles, self.samples, saddle, self._limit())
            return Followed(self.samples, End(point.kind), point)
        (slowest, extent), values = self._slowest(), sample.record.cycle.free
        reach = np.append(_AT_FOLD * extent, _FOLD_SHIFT * survey.widths(values))
        divided, scale = survey.faces & (slowest != 0), np.asarray(self._system.state_scale)
        fold = survey.refined(Kind.FOLD, np.append(slowest, values), reach, divided, scale)
        if fold is None:
            return None
        fields: dict[str, Any] = {
            "equilibrium": fold.state,
            "eigenvalues": fold.eigenvalues,
            "focus": np.False_,
        }
        fields |= {"saddle_quantity": np.float64(np.nan), "free": survey.place(fold)[-1:]}
        point = self.cycles.result(Homoclinic, sample, meets="saddle-node", **fields)
        return Followed(self.samples, End.HOMOCLINIC, point)


def follow(
    cycles: CycleTracer, seed: CycleSeed, optional: bool, kept: Sequence[CycleSample] = ()
) -> Followed:
    """The mesh grows as it must. After samples that are `kept`, it goes on with small steps."""
    return _Follower(cycles, optional, kept).follow(seed)
