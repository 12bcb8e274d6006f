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
from dynax.diagrams.cycle_curves import TESTS
from dynax.diagrams.cycle_tracer import CycleTracer, seed_of
from dynax.numerics.arclength import Sample
from dynax.orbits.coordinates import LogCoordinates


def _located(
    cycles: CycleTracer, chart: LogCoordinates, before: Sample, after: Sample, test: int
) -> Sample:
    """The zero of a test between two samples, along the later one's tangent."""
    from scipy.optimize import brentq  # Slow to import, and most runs never need it.

    seed = seed_of(chart, after)
    tried = {-max(float(after.length), 1e-7): before, 0.0: after}

    def value(place: float) -> float:
        if place not in tried:
            sample = cycles.correct(seed._replace(x=seed.x + place * seed.direction))
            if sample is None:
                return 0.0  # So near a branch point that the equations are singular: stop here.
            tried[place] = sample
        found = float(tried[place].tests[test])
        return found if abs(found) > 1e-9 else 0.0

    brentq(value, *tried, xtol=1e-12, maxiter=25, disp=False)
    return min(tried.values(), key=lambda sample: abs(sample.tests[test]))


def _kind(test: str, sample: Sample, neighbours: list[Sample]) -> type[Cycle] | None:
    multipliers = sample.record["multipliers"]
    if test == "torus":  # A real pair whose product is 1 is no bifurcation.
        return (
            Torus
            if ((multipliers.imag > 1e-6) & (abs(abs(multipliers) - 1) < 1e-3)).any()
            else None
        )
    if abs(multipliers - (-1 if test == "period_doubling" else 1)).min() > 1e-2:
        return None
    if test == "period_doubling":
        return PeriodDoubling
    slopes = np.array([s.record["heading"][1] for s in neighbours])
    onward = abs(slopes).min() > 0.5 * abs(slopes).max() and abs(slopes.mean()) > 1e-4
    return CycleBranchPoint if onward else CycleFold


def cycle_events(
    cycles: CycleTracer, chart: LogCoordinates, samples: list[Sample]
) -> Iterator[tuple[type[Cycle], Sample]]:
    errors = np.array([max(s.record["multiplier_error"], s.record["leak"]) for s in samples])
    for test, name in enumerate(TESTS):
        values = np.array([s.tests[test] for s in samples])
        clear = np.flatnonzero(abs(values) > multiplier_margin(errors) + 1e-9).tolist()
        # One event between each two samples whose signs are certain, and differ.
        for early, late in zip(clear, clear[1:]):
            if values[early] * values[late] < 0:
                index = early + 1 + int(np.argmax(values[early + 1 :] * values[early] <= 0))
                sample = _located(cycles, chart, samples[index - 1], samples[index], test)
                if kind := _kind(name, sample, samples[max(index - 2, 0) : index + 2]):
                    yield kind, sample
