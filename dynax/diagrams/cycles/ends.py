"""Follow a branch of cycles from a seed until one of the ways in which such branches end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.cycle import Homoclinic
from dynax.diagrams.cycles.curves import (
    LEAK,
    MOST_INTERVALS,
    CycleCurve,
    CycleSample,
    Test,
    intervals_for,
)
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, outlines, seed_of
from dynax.diagrams.results import End
from dynax.equilibria.survey import root_near
from dynax.kinds import Kind
from dynax.model.model import at
from dynax.numerics.arclength import Stop
from dynax.orbits.coordinates import LogCoordinates

SMALLEST_GAP = 2e-3  # between a cycle's halves; below it the cycle has collapsed
_WORST_LEAK = 0.1  # on the finest mesh; beyond it the multipliers mean nothing
_REVERSED = -0.7  # the cosine between two asymmetries, when a step has gone through their zero
_LONGEST = 1000  # times the first period
# Near a homoclinic orbit, the period grows while the parameter stands still. A branch is looked at
# when the ratio of their speeds falls below the first figure, and may be one below the second.
_STEEP, _STEEP_ENOUGH = 6e-6, 2e-4
_CANARD = 1.3  # A steep stretch that is no homoclinic orbit is looked at again at this period.
# Of a cycle's extent: how near it passes the saddle or the fold that it ends on.
_AT_SADDLE, _AT_FOLD = 0.02, 0.05
_UNRESOLVED_FOLD = 1e-4  # Any nearer to a saddle, a fold's multiplier cannot be resolved.
_EXTINCT, _NEGATIVE = 1e-10, -1e-6  # of a state's scale
_SETTLING_SAMPLES = 8  # A branch is not yet looked at for ends that its start would resemble.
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
    near_one = np.abs(new.record.cycle.multipliers - 1).min() < 0.05
    return float(turn) if near_one and 0.8 < touch / turn < 1.25 else np.inf


def _is_steep(sample: CycleSample, ratio: float) -> bool:
    heading = sample.record.heading
    return bool(np.abs(heading[1:]).max() < ratio * heading[0])


class _Follower:
    def __init__(self, cycles: CycleTracer, chart: LogCoordinates) -> None:
        self.cycles, self.chart, self.survey = cycles, chart, cycles.survey
        self.samples: list[CycleSample] = []
        self._steep_period = 0.0

    def follow(self, seed: CycleSeed) -> Followed:
        samples, step = self.samples, None
        while room := self.survey.settings.max_steps - len(samples):
            walk, count, leak = self.cycles.walk(seed, room, step), len(seed.mesh), 0.0
            for index, sample in enumerate(walk):
                count, leak = len(sample.record.mesh), float(sample.record.cycle.leak)
                seed = seed if samples else seed_of(self.chart, sample)
                if not leak <= (LEAK if count < MOST_INTERVALS else _WORST_LEAK):
                    break
                leak = 0.0
                if samples and not index:  # The same cycle again, on a finer mesh.
                    samples[-1] = replace(sample, length=samples[-1].length)
                    continue
                samples.append(sample)
                self.survey.report(None, f"Cycles: {self._where(sample)}")
                if ended := self._ended():
                    return ended
            else:
                if walk.stop is Stop.BOUND:
                    return Followed(samples, End.RANGE)
                if walk.stop not in (Stop.STALLED, Stop.NO_START) or not samples:
                    return Followed(samples, End[walk.stop.name])
            if count >= MOST_INTERVALS:
                ended = self._at_homoclinic() if samples else None
                return ended or Followed(samples, End.INACCURATE if leak else End.STALLED)
            finer = max(intervals_for(count, leak or np.inf), min(count * 5 // 4, MOST_INTERVALS))
            if samples:
                seed, step = seed_of(self.chart, samples[-1]), float(samples[-1].length)
            seed = self.cycles.remeshed(seed, finer)
        return Followed(samples, End.TOO_MANY_STEPS)

    def _where(self, sample: CycleSample) -> str:
        return ", ".join(
            f"{k} = {v:.6g}" for k, v in zip(self.survey.free, sample.record.cycle.free)
        )

    def _ended(self) -> Followed | None:
        samples, scale = self.samples, self.cycles.scale
        first, new = samples[0].record, samples[-1].record
        never_negative = self.survey.lower[: self.survey.size] == 0
        if (never_negative & (new.cycle.minimum < _NEGATIVE * scale)).any():
            return Followed(samples[:-1], End.BOUNDS)
        if len(samples) == 1:
            return None
        if len(samples) >= _SETTLING_SAMPLES and (end := self._late_end()):
            return Followed(samples, end)
        old = samples[-2].record
        through_zero = old.asymmetry @ new.asymmetry < _REVERSED * old.gap * new.gap
        if through_zero or new.gap < min(SMALLEST_GAP, first.gap / 2, old.gap):
            return Followed(samples, None)
        fading = new.cycle.maximum < np.minimum(_EXTINCT * scale, old.cycle.maximum)
        if (self.chart.logarithmic & fading).any():
            return Followed(samples, End.BOUNDS)
        if new.cycle.period > _LONGEST * first.cycle.period:
            return self._at_homoclinic() or Followed(samples, End.LONG_PERIOD)
        if new.cycle.period > self._steep_period and all(
            _is_steep(s, _STEEP) for s in samples[-2:]
        ):
            self._steep_period = _CANARD * float(new.cycle.period)
            return self._at_homoclinic()
        return None

    def _late_end(self) -> End | None:
        samples, cycles = self.samples, self.cycles
        first, new = samples[0].record, samples[-1].record
        if cycles.curve_type is not CycleCurve:
            if self._saddle(_UNRESOLVED_FOLD) is not None:
                return End.NEAR_HOMOCLINIC
        elif distance_to_tip(samples[-2], samples[-1]) < _AT_TIP and new.gap > 0.05:
            return End.CYCLE_BRANCH_POINT

        def distance(some: list[CycleSample]) -> float:
            return cycles.distance(first.cycle, outlines([s.record.cycle for s in some]))

        alike = new.heading @ first.heading > 0.5 * (first.heading @ first.heading)
        if alike and distance(samples[-2:]) <= _BACK_HOME:
            farthest = max(distance([sample]) for sample in samples[:: len(samples) // 4])
            return End.CLOSED if farthest > _FAR_FROM_HOME else None
        return None

    def _slowest(self) -> tuple[np.ndarray, np.ndarray]:
        """The state at which the last cycle lingers, and that cycle's extent."""
        sample = self.samples[-1]
        cycle, states = (
            sample.record.cycle,
            self.cycles.orbit(self.chart, sample.x)[:: meshes.DEGREE],
        )
        extent = np.asarray(cycle.maximum - cycle.minimum + 1e-9 * self.cycles.scale)
        speeds = abs(np.diff(states, axis=0) / extent).max(axis=1) / sample.record.mesh[:-1]
        return states[np.argmin(speeds)], extent

    def _saddle(self, reach: float) -> np.ndarray | None:
        """The equilibrium that the last cycle passes within `reach` of its extent."""
        (slowest, extent), values = self._slowest(), self.samples[-1].record.cycle.free
        state = root_near(at(self.cycles.model, self.survey.free, values), slowest)
        return (
            state if state is not None and (abs(state - slowest) < reach * extent).all() else None
        )

    def _at_homoclinic(self) -> Followed | None:
        """The end, if the last cycle is next to a homoclinic orbit."""
        survey, sample = self.survey, self.samples[-1]

        def ending(**fields: object) -> Followed:
            point = self.cycles.result(Homoclinic, self.chart, sample, **fields)
            return Followed(self.samples, End.HOMOCLINIC, point)

        if not _is_steep(sample, _STEEP_ENOUGH):
            return None
        if (saddle := self._saddle(_AT_SADDLE)) is not None:
            return ending(equilibrium=saddle, meets="saddle")
        if len(survey.free) > 1:
            return None
        slowest, extent = self._slowest()
        place = np.append(slowest, sample.record.cycle.free)
        reach = np.append(_AT_FOLD * extent, 1e-3 * survey.widths)
        fold = survey.refined(
            Kind.FOLD, place, reach, survey.faces & (slowest != 0), self.cycles.scale
        )
        if fold is None:
            return None
        return ending(equilibrium=fold.state, meets="saddle-node", free=survey.place(fold)[-1:])


def follow(cycles: CycleTracer, seed: CycleSeed) -> Followed:
    """The mesh grows as it must."""
    return _Follower(cycles, seed.chart).follow(seed)
