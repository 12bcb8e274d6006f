"""Bifurcations of cycles along a branch: located, named, and kept if they exceed the error.

Events come from the test functions. The count of growing multipliers checks them by other means.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynax.cycles.cycle import Cycle, multiplier_margin
from dynax.cycles.special import CycleBranchPoint, CycleFold, PeriodDoubling, Torus
from dynax.diagrams.cycles.curves import MOST_INTERVALS, SLOPING, CycleSample, Test, factors
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of
from dynax.diagrams.locating import zero_between

_ZERO = 1e-9  # A test function below this has vanished.
_PRECISE_LEAK = 1e-8  # A point with a larger leak is located on twice as many intervals.
_ON_CIRCLE, _AT_VALUE = 1e-3, 1e-2  # how near a located multiplier is to where its test put it
_COMPLEX = 1e-6  # A smaller imaginary part is a real pair that rounding has split.
_SAME_MULTIPLIER = 1e-4
_DROWNING = 1e12  # Beside a larger multiplier, the others are not counted.
_SWEPT = 1e-6  # of its size at the ends of its step; a determinant this small has vanished
_HALVINGS = 8
_NODES = np.array([-3, -2, -1, 1, 2, 3]) * 1.5e-3  # in arclength, either side of a branch point

Zero = Callable[[CycleSample], float]  # a function along a branch that vanishes at an event
Side = Callable[[CycleSample], int]  # tells on which side of a change a sample lies


class Event(NamedTuple):
    kind: type[Cycle]
    sample: CycleSample
    index: int  # type: ignore[assignment]  # of the sample after it

    @property
    def crossing(self) -> int:
        """How many multipliers are on the unit circle."""
        gaps = np.abs(np.abs(self.sample.record.cycle.multipliers) - 1)
        return int((gaps <= gaps.min() + _SAME_MULTIPLIER).sum())


def _margin(sample: CycleSample) -> float:
    cycle = sample.record.cycle
    return float(multiplier_margin(max(cycle.multiplier_error, cycle.leak))) + _ZERO


def _determinant(test: Test, reference: CycleSample) -> Zero:
    """Unlike the bounded test, it stays nearly linear where a multiplier changes fast."""
    unit = np.log(factors(test, reference.record.cycle.multipliers)[1]).sum()

    def value(sample: CycleSample) -> float:
        size = np.log(np.abs(factors(test, sample.record.cycle.multipliers)[0])).sum() - unit
        found = float(sample.tests[test])
        return np.sign(found) * np.exp(np.clip(size, -200, 200)) if abs(found) > _ZERO else 0.0

    return value


def _precise(sample: CycleSample) -> CycleSeed:
    seed, count = seed_of(sample), len(sample.record.mesh)
    coarse = sample.record.cycle.leak > _PRECISE_LEAK and count < MOST_INTERVALS
    return seed.remeshed(min(2 * count, MOST_INTERVALS)) if coarse else seed


def located(
    cycles: CycleTracer, before: CycleSample, after: CycleSample, zero: Zero
) -> CycleSample:
    seed = _precise(after)

    def moved(sample: CycleSample | None, length: float) -> CycleSample | None:
        near = seed_of(sample) if sample else seed
        x = near.x + length * near.direction
        return cycles.correct(near._replace(x=x, direction=seed.direction))

    return zero_between(before, after, zero, moved)


def _interpolated(
    cycles: CycleTracer, before: CycleSample, after: CycleSample, zero: Zero
) -> CycleSample:
    """At a branch point the equations are singular, so it is found from cycles either side."""
    seed, centre = _precise(after), after.length * zero(after) / (zero(before) - zero(after))
    tried = [cycles.correct(seed._replace(x=seed.x + s * seed.direction)) for s in centre + _NODES]
    samples = [sample for sample in tried if sample is not None]
    if len(samples) == len(_NODES):
        places = _NODES / _NODES.max()
        roots = np.roots(np.polyfit(places, [*map(zero, samples)], len(places) - 1))
        if len(inside := roots[(roots.imag == 0) & (abs(roots) < 0.7)]):
            powers = min(inside.real, key=abs) ** np.arange(len(places))
            weights = np.linalg.solve(np.vander(places, increasing=True).T, powers)
            rows = zip(*((s.x, s.record.mesh) for s in samples))
            (x, mesh), tangent = (weights @ np.array(each) for each in rows), seed.direction
            tests, record = seed.curve.observe(x, mesh, tangent)
            return replace(after, x=x, tangent=tangent, bend=0 * x, tests=tests, record=record)
    return located(cycles, before, after, zero)


def _goes_on(samples: list[CycleSample], index: int) -> bool:
    """Whether the parameter keeps its way through this step. At a fold, it turns back."""
    signs = [sample.tests[Test.PLUS_ONE] > 0 for sample in samples[max(index - 2, 0) : index + 2]]
    first = index - 2 if index > 1 and signs[0] == signs[1] else index - 1
    last = index + 1 if index + 1 < len(samples) and signs[-1] == signs[-2] else index
    slopes = np.array([sample.record.heading[1] for sample in samples[first : last + 1]])
    return bool((slopes * np.sign(slopes[0]) > SLOPING).all())


def _event(
    cycles: CycleTracer, samples: list[CycleSample], index: int, zero: Zero, test: Test | None
) -> Event | None:
    """What lies at a zero: where one `test` expects it, or else any crossing of the unit circle."""
    before, after = samples[index - 1 : index + 1]
    onward = _goes_on(samples, index)
    locate = _interpolated if onward and test is Test.PLUS_ONE else located
    sample = locate(cycles, before, after, zero)
    multipliers = np.asarray(sample.record.cycle.multipliers)
    # A multiplier that sweeps through a huge range is no nearer than rounding lets it be.
    swept = abs(zero(sample)) < _SWEPT * min(abs(zero(before)), abs(zero(after)))
    rotating = (multipliers.imag > _COMPLEX) & (abs(abs(multipliers) - 1) < _ON_CIRCLE)
    found: list[type[Cycle]] = []
    if test in (Test.PRODUCT, None) and rotating.any():  # A real pair's product of 1 is no event.
        found.append(Torus)
    for own, value, kind in (
        (Test.MINUS_ONE, -1, PeriodDoubling),
        (Test.PLUS_ONE, 1, CycleBranchPoint if onward else CycleFold),
    ):
        near = abs(multipliers - value).min() < _AT_VALUE
        found += [kind] if (test is own and swept) or (test in (own, None) and near) else []
    if found[:1] == [CycleBranchPoint] and sample is not before and sample is not after:
        # There both branches' directions solve the equations, and rounding picks any mixture.
        sample = replace(sample, tangent=_precise(after).direction)
    return Event(found[0], sample, index) if found else None


def sign_changes(values: np.ndarray, clear: np.ndarray) -> Iterator[int]:
    """One between each two samples whose signs are certain, and differ."""
    for early, late in pairwise(np.flatnonzero(clear).tolist()):
        if values[early] * values[late] < 0:
            yield early + 1 + int(np.argmax(values[early + 1 :] * values[early] <= 0))


def _growth(rank: int) -> Zero:
    return lambda sample: float(np.log(np.abs(sample.record.cycle.multipliers[rank]) + 1e-300))


def _count(sample: CycleSample) -> int:
    return int((np.abs(sample.record.cycle.multipliers) > 1).sum())


def _way(sample: CycleSample) -> bool:
    return bool(sample.record.heading[1] > 0)


def _zero_of(test: Test, before: CycleSample, after: CycleSample) -> Zero:
    """Through a canard, a positive multiplier grows exponentially, so its logarithm serves best."""
    few, many = sorted(map(_count, (before, after)))
    if test is Test.PLUS_ONE and many == few + 1:
        ends = np.array([sample.record.cycle.multipliers[few] for sample in (before, after)])
        if (ends.imag == 0).all() and (ends.real > 0).all():
            return _growth(few)
    return _determinant(test, after)


class Events:
    """Those of one branch. It adds samples to the branch where they explain too little."""

    def __init__(self, cycles: CycleTracer) -> None:
        self._cycles = cycles
        self._known: dict[tuple[CycleSample, Test | str], Event | None] = {}

    def _at(
        self, samples: list[CycleSample], index: int, zero: Zero, key: Test | str
    ) -> list[Event]:
        if (samples[index], key) not in self._known:
            test = key if isinstance(key, Test) else None
            self._known[samples[index], key] = _event(self._cycles, samples, index, zero, test)
        event = self._known[samples[index], key]
        return [] if event is None else [event._replace(index=index)]

    def _tested(self, samples: list[CycleSample], margins: np.ndarray) -> Iterator[Event]:
        for test in Test:
            values = np.array([sample.tests[test] for sample in samples])
            for index in sign_changes(values, abs(values) > margins):
                step = samples[index - 1 : index + 1]
                if test is not Test.PRODUCT or any(
                    s.record.cycle.multipliers.imag.any() for s in step
                ):
                    yield from self._at(samples, index, _zero_of(test, *step), test)

    def _review(self, samples: list[CycleSample]) -> tuple[list[Event], dict[int, Side]]:
        """The events; and the samples before which something changes with none to explain it."""
        margins = np.array([*map(_margin, samples)])
        events, unexplained = list(self._tested(samples, margins)), dict[int, Side]()
        sizes = np.abs([sample.record.cycle.multipliers for sample in samples])
        clear = np.all((abs(sizes - 1) > margins[:, None]) & (sizes < _DROWNING), axis=1)
        counts = (sizes > 1).sum(axis=1)

        def is_explained(early: int, late: int) -> bool:
            crossed = sum(event.crossing for event in events if early < event.index <= late)
            spare = crossed - abs(counts[late] - counts[early])
            return spare >= 0 and spare % 2 == 0

        for early, late in pairwise(np.flatnonzero(clear).tolist()):
            index = late
            for rank in range(*sorted(counts[[early, late]])):
                if not is_explained(early, late):
                    index = early + 1 + int(np.diff(counts[early : late + 1] > rank).argmax())
                    events += self._at(samples, index, _growth(rank), f"multiplier {rank}")
            unexplained |= {} if is_explained(early, late) else {index: _count}
        # Where the parameter turns back, a multiplier must be 1. The last step may end on a tip.
        slopes = np.array([sample.record.heading[1] for sample in samples])
        folds = [event.index for event in events if event.kind in (CycleFold, CycleBranchPoint)]
        for early, late in pairwise(
            np.flatnonzero((clear & (abs(slopes) > SLOPING))[:-1]).tolist()
        ):
            if slopes[early] * slopes[late] < 0 and not any(early <= k <= late + 1 for k in folds):
                unexplained[early + 1 + int(np.diff(slopes[early : late + 1] > 0).argmax())] = _way
        return sorted(events, key=lambda event: event.index), unexplained

    def _halve(self, samples: list[CycleSample], index: int, side: Side) -> None:
        """Go back over a step by halves towards a change, until a test function shows it."""
        for _ in range(_HALVINGS):
            before, after = samples[index - 1 : index + 1]
            seed, half = seed_of(after), after.length / 2
            middle = self._cycles.correct(seed._replace(x=seed.x - half * seed.direction))
            if middle is None:
                return
            samples[index : index + 1] = (replace(each, length=half) for each in (middle, after))
            signs = [each.tests[: len(Test)] > 0 for each in (before, middle, after)]
            if ((signs[0] != signs[1]) & (signs[1] != signs[2])).any():
                return
            index += side(middle) == side(before)

    def along(self, samples: list[CycleSample]) -> tuple[list[Event], list[int]]:
        """The events, and the samples after which something still changes without one."""
        events, unexplained = self._review(samples)
        if unexplained and not self._cycles.survey.budget.is_spent:
            for index in sorted(unexplained, reverse=True):
                self._halve(samples, index, unexplained[index])
            events, unexplained = self._review(samples)
        return events, [index - 1 for index in sorted(unexplained)]
