"""Bifurcations of cycles along a branch: located, named, and kept if they exceed the error."""

from collections.abc import Iterator

import numpy as np

from dynax.cycles.cycle import (
    Cycle,
    CycleBranchPoint,
    CycleFold,
    PeriodDoubling,
    Torus,
    multiplier_margin,
)
from dynax.diagrams.cycles.curves import MOST_INTERVALS, CycleSample, Test, factors
from dynax.diagrams.cycles.tracer import CycleTracer, seed_of
from dynax.orbits.coordinates import LogCoordinates

_ZERO = 1e-9  # A test function below this has vanished.
_PLACE_ERROR = 1e-11  # in arclength
_PRECISE_LEAK = 1e-8  # A point with a larger leak is located on twice as many intervals.
_ON_CIRCLE, _AT_VALUE = 1e-3, 1e-2  # how near a located multiplier is to where its test put it
_COMPLEX = 1e-6  # A smaller imaginary part is a real pair that rounding has split.


def _located(
    cycles: CycleTracer, chart: LogCoordinates, before: CycleSample, after: CycleSample, test: Test
) -> CycleSample:
    """The zero of a test between two samples, along the later one's tangent."""
    from scipy.optimize import brentq  # Slow to import, and most runs never need it.

    seed, count = seed_of(chart, after), len(after.record.mesh)
    if after.record.cycle.leak > _PRECISE_LEAK and count < MOST_INTERVALS:
        seed = cycles.remeshed(seed, min(2 * count, MOST_INTERVALS))
    ends = {-max(float(after.length), 1e-7): before, 0.0: after}
    tried: dict[float, CycleSample] = {}
    unit = np.log(factors(test, after.record.cycle.multipliers)[1]).sum()

    def value(place: float) -> float:
        if place not in ends:
            # From the nearest cycle so far, Newton's method needs only one step.
            known = min(tried, key=lambda other: abs(other - place), default=0.0)
            x, direction = (tried[known].x, tried[known].tangent) if tried else seed[1:3]
            sample = cycles.correct(seed._replace(x=x + (place - known) * direction))
            if sample is None:
                return 0.0  # So near a branch point that the equations are singular: stop here.
            tried[place] = sample
        # The test is bounded, and so as steep as a step where multipliers change fast.
        sample = (ends | tried)[place]
        steepness = np.log(factors(test, sample.record.cycle.multipliers)[1]).sum() - unit
        found = float(sample.tests[test])
        return found * np.exp(np.clip(steepness, -200, 200)) if abs(found) > _ZERO else 0.0

    brentq(value, *ends, xtol=_PLACE_ERROR, maxiter=25, disp=False)
    return min((ends | tried).values(), key=lambda sample: abs(sample.tests[test]))


def _kind(test: Test, sample: CycleSample, neighbours: list[CycleSample]) -> type[Cycle] | None:
    multipliers = sample.record.cycle.multipliers
    if test is Test.PRODUCT:  # A real pair whose product is 1 is no bifurcation.
        crossing = (multipliers.imag > _COMPLEX) & (np.abs(np.abs(multipliers) - 1) < _ON_CIRCLE)
        return Torus if crossing.any() else None
    if np.abs(multipliers - (-1 if test is Test.MINUS_ONE else 1)).min() > _AT_VALUE:
        return None
    if test is Test.MINUS_ONE:
        return PeriodDoubling
    slopes = np.array([each.record.heading[1] for each in neighbours])
    onward = np.abs(slopes).min() > 0.5 * np.abs(slopes).max() and np.abs(slopes.mean()) > 1e-4
    return CycleBranchPoint if onward else CycleFold


def cycle_events(
    cycles: CycleTracer, chart: LogCoordinates, samples: list[CycleSample]
) -> Iterator[tuple[type[Cycle], CycleSample]]:
    errors = np.array([max(s.record.cycle.multiplier_error, s.record.cycle.leak) for s in samples])
    for test in Test:
        values = np.array([sample.tests[test] for sample in samples])
        clear = np.flatnonzero(abs(values) > multiplier_margin(errors) + _ZERO).tolist()
        # One event between each two samples whose signs are certain, and differ.
        for early, late in zip(clear, clear[1:]):
            if values[early] * values[late] < 0:
                index = early + 1 + int(np.argmax(values[early + 1 :] * values[early] <= 0))
                before, after = samples[index - 1 : index + 1]
                rotating = any(s.record.cycle.multipliers.imag.any() for s in (before, after))
                if test is Test.PRODUCT and not rotating:
                    continue
                sample = _located(cycles, chart, before, after, test)
                if kind := _kind(test, sample, samples[max(index - 2, 0) : index + 2]):
                    yield kind, sample
