"""Where branches of cycles start on what simulated orbits settle on."""

from collections.abc import Callable, Iterator

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import first_return
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS
from dynax.diagrams.cycles.ends import SMALLEST_GAP
from dynax.diagrams.cycles.seeds import along_parameter
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, Outline, Outlined, seed_of
from dynax.diagrams.equilibria.tracer import Traced
from dynax.diagrams.survey import slice_values
from dynax.model.model import at
from dynax.orbits.coordinates import LogCoordinates

_MOST_STARTS = 5  # at one value of the parameter
# Steps of the integrator. The first stretches are short, since most orbits soon show where they go.
_STRETCHES = (1000, 1000, 2000, 3000, 4000, 4000, 4000)
_AT_REST = 1e-5  # a loop's extent, relative to its size
_CLOSED = 0.01  # how far a loop's end may be from its start, relative to its extent


def simulated(
    cycles: CycleTracer, curves: list[Traced], is_known: Callable[[Outlined], bool]
) -> Iterator[CycleSeed]:
    """The new stable cycles that orbits settle on, at a few values of the parameter."""
    random, values = np.random.default_rng(0), slice_values(cycles.survey.ranges[0], 11)[1::2]
    for done, value in enumerate(values):
        cycles.survey.report(done / len(values), "Simulating")
        for state in _starting_states(cycles, curves, value, random):
            if seed := _attractor(cycles, value, state, is_known):
                yield seed


def _starting_states(
    cycles: CycleTracer, curves: list[Traced], value: float, random: np.random.Generator
) -> Iterator[np.ndarray]:
    """Near `initial`, near each unstable equilibrium, and anywhere in the bounds."""
    survey, size = cycles.survey, cycles.survey.size
    lower, upper = survey.lower[:size], survey.upper[:size]
    states = [] if survey.model.initial is None else [survey.model.initial]
    for curve in curves:
        for index, state in curve.crossings(value):
            if not curve.samples.record.stable[index] and state[survey.faces].all():
                states.append(state)
    blur = np.where(survey.faces, 0, 1e-3 * cycles.scale)
    for state in states[:_MOST_STARTS]:
        near = state * random.uniform(0.97, 1.03, size) + blur * random.uniform(-1, 1, size)
        yield np.maximum(near, lower)
    if np.isfinite(upper - lower).all():
        yield random.uniform(lower, upper)


def _attractor(
    cycles: CycleTracer, value: float, state: np.ndarray, is_known: Callable[[Outlined], bool]
) -> CycleSeed | None:
    model = at(cycles.model, cycles.survey.free, [np.float64(value)])
    for steps in _STRETCHES:
        chart = LogCoordinates.around(model, state)
        system, y = CycleSystem(model, chart), chart.encode(state)
        loop = first_return(system, y, np.nan, FEWEST_INTERVALS, steps=steps)
        x, state = np.append(loop.start.x, value), np.asarray(chart.decode(loop.end))
        if loop.over or not np.isfinite(state).all():
            return None
        if loop.unfinished or not np.isfinite(x).all():
            continue
        orbit = cycles.orbit(chart, x)
        low, high = orbit.min(axis=0), orbit.max(axis=0)
        if (high - low < _AT_REST * (abs(orbit).max(axis=0) + 1e-3 * cycles.scale)).all():
            return None
        if loop.miss > _CLOSED:
            continue
        if is_known(Outline(x[-1:], np.exp(x[-2]), low, high)):
            return None
        sample = cycles.correct(CycleSeed(chart, x, along_parameter(x), loop.start.mesh))
        if sample is not None and sample.record.cycle.stable and sample.record.gap > SMALLEST_GAP:
            return None if is_known(sample.record.cycle) else seed_of(chart, sample)
    return None
