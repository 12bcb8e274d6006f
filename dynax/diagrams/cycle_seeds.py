"""Where branches of cycles start: beside special points, and on simulated attractors."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import Loop, circle, first_return
from dynax.diagrams.cycle_tracer import (
    INTERVALS,
    LEAK,
    CycleSeed,
    CycleTracer,
    distance_to_tip,
    seed_of,
)
from dynax.diagrams.one_parameter import slice_values
from dynax.model.model import Model, at
from dynax.numerics.arclength import Sample
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvectors
from dynax.orbits.coordinates import LogCoordinates


@quick_jit()
def _circle(model: Model, centre: Array, frequency: Array) -> tuple[LogCoordinates, Array, Array]:
    """The chart, the equilibrium as an orbit, and its change for a unit radius."""
    system = CycleSystem(model, LogCoordinates.around(model, centre))
    right = eigenvectors(model.jacobian(centre), 1j * frequency)[0]
    still, unit = (
        circle(system, centre, r * right, 2 * np.pi / frequency, INTERVALS[0]).x for r in (0, 1)
    )
    return system.chart, still, unit - still


@quick_jit(2, optimise=True)
def _next_loop(model: Model, state: Array, stiff: bool) -> tuple[LogCoordinates, Loop]:
    system = CycleSystem(model, LogCoordinates.around(model, state))
    loop = first_return(system, system.chart.encode(state), np.float64(np.nan), INTERVALS[0], stiff)
    return system.chart, loop._replace(end=system.chart.decode(loop.end))


def _along_parameter(x: np.ndarray) -> np.ndarray:
    return np.eye(1, len(x), len(x) - 1)[0]


def small_cycles(cycles: CycleTracer, point: Any) -> Iterator[CycleSeed]:
    """Beside a Hopf point, or on the curve of folds beside a Bautin point, by the normal form."""
    tracer = cycles.tracer
    values = tracer.coordinates(point)[tracer.size :]
    model = at(cycles.model, tracer.free, values)
    chart, still, unit = jax.device_get(_circle(model, point.state, point.frequency))
    size = np.where(chart.logarithmic, 1, abs(point.state) + 0.01 * cycles.scale)
    radius = 1 / abs(unit[:-1].reshape(-1, len(size)) / size).max()

    def shift(r: float) -> np.ndarray:
        if point.kind == "hopf":
            return np.array([-point.frequency * point.l1 * r**2 / point.transversality])
        unfolded = [point.frequency * point.l2 * r**4, -2 * point.l2 * r**2]
        return np.linalg.solve(point.unfolding, unfolded)

    radius *= 4e-3 if point.kind == "hopf" else 2e-2
    radius /= max(1, np.sqrt((abs(shift(radius)) / np.ptp(tracer.ranges, axis=1)).max() / 2e-3))
    mesh, direction = np.full(INTERVALS[0], 1 / INTERVALS[0]), np.append(unit, 0 * values)
    for r in radius * np.array([1, 0.2, 4]):
        seed = CycleSeed(chart, np.append(still + r * unit, values + shift(r)), direction, mesh)
        # The fold condition is of order r⁴, and means nothing until the orbit is a cycle.
        yield seed if point.kind == "hopf" else cycles.onto_cycle(seed, point.unfolding[1])


def beside(
    cycles: CycleTracer, chart: LogCoordinates, sample: Sample, repeats: int, side: float
) -> Iterator[CycleSeed]:
    """On the branch that leaves a period doubling, or a branch point."""
    seed = seed_of(chart, sample)
    if repeats > 1:
        # Twice the length on as many intervals makes the leak 500 times as large.
        crowded = 500 * sample.record["leak"] > LEAK
        count = INTERVALS[min(INTERVALS.index(len(seed.mesh)) + crowded, len(INTERVALS) - 1)]
        seed = cycles.remeshed(seed, count, repeats)
    direction = side * cycles.sideways(seed)
    for offset in (2e-3, 3e-4, 4e-5):
        moved = seed._replace(x=seed.x + offset * direction, direction=direction)
        yield _in_own_chart(moved, cycles.scale)


def _in_own_chart(seed: CycleSeed, scale: np.ndarray) -> CycleSeed:
    """Take the logarithm of a population that has just invaded."""
    x, direction = seed.x.copy(), seed.direction.copy()
    nodes, moves = (v[:-2].reshape(-1, len(scale)) for v in (x, direction))
    plain = seed.chart.invariant & ~seed.chart.logarithmic
    noise = plain & (abs(nodes).max(axis=0) < 1e-11 * scale)
    nodes[:, noise] = moves[:, noise] = 0
    invaded = plain & (nodes > 0).all(axis=0)
    moves[:, invaded] /= nodes[:, invaded]
    nodes[:, invaded] = np.log(nodes[:, invaded])
    chart = LogCoordinates(seed.chart.logarithmic | invaded, seed.chart.invariant)
    return CycleSeed(chart, x, direction, seed.mesh)


def on_trunk(cycles: CycleTracer, chart: LogCoordinates, samples: list[Sample]) -> CycleSeed:
    """Just beyond the pitchfork that these samples of a side branch run into."""
    last = samples[-1]
    tip = last.x + distance_to_tip(samples[-2], last) * last.tangent
    beyond = 5e-3 * np.sign(last.tangent[-1]) * np.ptp(cycles.tracer.ranges)
    along = _along_parameter(tip)
    return CycleSeed(chart, tip + beyond * along, along, last.record["mesh"])


def simulated(cycles: CycleTracer, is_known: Callable[[Any], bool]) -> Iterator[CycleSeed]:
    """The new stable cycles that orbits settle on, at a few values of the parameter."""
    random = np.random.default_rng(0)
    for value in slice_values(cycles.tracer.ranges[0], 11)[1::2]:
        for state in _starting_states(cycles, value, random):
            if seed := _attractor(cycles, value, state, is_known):
                yield seed


def _starting_states(
    cycles: CycleTracer, value: float, random: np.random.Generator
) -> Iterator[np.ndarray]:
    tracer, size = cycles.tracer, cycles.tracer.size
    lower, upper = tracer.lower[:size], tracer.upper[:size]
    states = [] if tracer.model.initial is None else [tracer.model.initial]
    for curve in tracer.curves:
        x, stable = curve.samples.x, curve.samples.record["stable"]
        for index in np.flatnonzero((x[:-1, -1] < value) != (x[1:, -1] < value)):
            if not stable[index] and x[index, :size][tracer.faces].all():
                states.append(x[index, :size])
    blur = np.where(tracer.faces, 0, 1e-3 * cycles.scale)
    for state in states[:5]:
        near = state * random.uniform(0.97, 1.03, size) + blur * random.uniform(-1, 1, size)
        yield np.maximum(near, lower)
    if np.isfinite(upper - lower).all():
        yield random.uniform(lower, upper)


def _attractor(
    cycles: CycleTracer, value: float, state: np.ndarray, is_known: Callable[[Any], bool]
) -> CycleSeed | None:
    model = at(cycles.model, cycles.tracer.free, [np.float64(value)])
    stiff = False
    for attempt in range(6):
        chart, (start, miss, state, unfinished) = jax.device_get(_next_loop(model, state, stiff))
        if unfinished:
            stiff |= attempt > 0  # A first stretch may be a mere transient.
            continue
        x = np.append(start.x, value)
        if not np.isfinite(x).all() or not np.isfinite(state).all():
            return None
        orbit = cycles.orbit(chart, x)
        low, high = orbit.min(axis=0), orbit.max(axis=0)
        if (high - low < 1e-5 * (abs(orbit).max(axis=0) + 1e-3 * cycles.scale)).all():
            return None
        if miss > 0.01:
            continue
        if is_known({"free": x[-1:], "period": np.exp(x[-2]), "minimum": low, "maximum": high}):
            return None
        sample = cycles.correct(CycleSeed(chart, x, _along_parameter(x), start.mesh))
        if sample is not None and sample.record["stable"] and sample.record["gap"] > 2e-3:
            return None if is_known(sample.record) else seed_of(chart, sample)
    return None
