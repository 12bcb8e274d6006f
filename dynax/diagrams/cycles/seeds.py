"""Where branches of cycles start beside special points."""

from collections.abc import Iterator

import numpy as np

from dynax.bifurcations.bautin import Bautin
from dynax.bifurcations.hopf import Hopf
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import circle
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS, CycleSample, intervals_for
from dynax.diagrams.cycles.ends import distance_to_tip
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of
from dynax.model.model import at, rates_kernel
from dynax.numerics.arrays import Array
from dynax.numerics.eigenvalues import eigenvectors
from dynax.orbits.coordinates import LogCoordinates

# The first cycle's amplitude, relative to its centre. Near a Bautin point all is of higher order.
_HOPF_RADIUS, _BAUTIN_RADIUS = 4e-3, 2e-2
_LONGEST_SHIFT = 2e-3  # of a range, from the point to the first cycle
_RETRIES = (1, 0.2, 4)  # times that amplitude
_OFFSETS = (2e-3, 3e-4, 4e-5)  # from a bifurcation of cycles to a seed, in arclength
_BEYOND_TIP = 5e-3  # of the range
_ABSENT = 1e-11  # of its scale; a state that is smaller all round a cycle is rounding noise


def along_parameter(x: Array) -> np.ndarray:
    return np.eye(1, len(x), len(x) - 1)[0]


def _onto_cycle(cycles: CycleTracer, seed: CycleSeed, held: Array) -> CycleSeed:
    """Newton's method on a cycle alone, holding its amplitude and one combination of parameters."""
    curve, x = cycles.curve(seed.chart), seed.x
    amplitude = seed.direction / curve.size(x, seed.mesh) ** 2
    rows, system = np.stack([np.pad(held, (len(x) - len(held), 0)), amplitude]), curve.system
    for _ in range(6):
        x = x + system.solve_with(system.linearised(x, seed.mesh), x, rows, np.zeros(2))[0]
    return seed._replace(x=x)


def small_cycles(cycles: CycleTracer, point: Hopf | Bautin) -> Iterator[CycleSeed]:
    """Beside a Hopf point, or on the curve of folds beside a Bautin point, by the normal form."""
    survey, centre = cycles.survey, point.state
    values = survey.place(point)[survey.size :]
    model = at(cycles.model, survey.free, values)
    chart = LogCoordinates.around(model, centre)
    right = eigenvectors(rates_kernel(model).jacobian(centre), 1j * point.frequency)[0]
    (still, mesh), (wide, _) = (
        circle(CycleSystem(model, chart), centre, r * right, point.period, FEWEST_INTERVALS)
        for r in (0, 1)
    )
    unit, size = wide - still, np.where(chart.logarithmic, 1, abs(centre) + 0.01 * cycles.scale)

    def shift(r: float) -> np.ndarray:
        if isinstance(point, Hopf):
            return np.array([-point.frequency * point.l1 * r**2 / point.transversality])
        unfolded = [point.frequency * point.l2 * r**4, -2 * point.l2 * r**2]
        return np.linalg.solve(point.unfolding, unfolded)

    radius = _HOPF_RADIUS if isinstance(point, Hopf) else _BAUTIN_RADIUS
    radius /= float(abs(unit[:-1].reshape(-1, len(size)) / size).max())
    radius /= max(1, np.sqrt((abs(shift(radius)) / survey.widths).max() / _LONGEST_SHIFT))
    for r in radius * np.array(_RETRIES):
        x = np.append(still + r * unit, values + shift(r))
        seed = CycleSeed(chart, x, np.append(unit, 0 * values), mesh)
        # The fold condition is of order r⁴, and means nothing until the orbit is a cycle.
        yield seed if isinstance(point, Hopf) else _onto_cycle(cycles, seed, point.unfolding[1])


def _sideways(cycles: CycleTracer, seed: CycleSeed) -> Array:
    """At a branch point, the other null direction of the equations, with arclength 1."""
    curve, x = cycles.curve(seed.chart), seed.x
    size, linear = curve.size(x, seed.mesh), curve.system.linearised(x, seed.mesh)
    matrix, expansion, _ = curve.system.reduced(linear, x, (seed.direction / size**2)[None])
    lengths = np.linalg.norm(expansion[:, :-1] / size[:, None], axis=0)
    matrix = matrix[:, :-1] / lengths
    matrix = np.nan_to_num(matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1))
    direction = expansion[:, :-1] @ (np.linalg.svd(matrix)[2][-1] / lengths)
    return direction / np.linalg.norm(direction / size)


def beside(
    cycles: CycleTracer, chart: LogCoordinates, sample: CycleSample, repeats: int, side: float
) -> Iterator[CycleSeed]:
    """On the branch that leaves a period doubling, or a branch point."""
    seed = seed_of(chart, sample)
    if repeats > 1:
        count = intervals_for(repeats * len(seed.mesh), repeats * sample.record.cycle.leak)
        seed = cycles.remeshed(seed, count + count % 2, repeats)
    direction = side * _sideways(cycles, seed)
    for offset in _OFFSETS:
        moved = seed._replace(x=seed.x + offset * direction, direction=direction)
        yield _in_own_chart(moved, cycles.scale)


def _in_own_chart(seed: CycleSeed, scale: np.ndarray) -> CycleSeed:
    """Take the logarithm of a population that has just invaded."""
    x, direction = np.array(seed.x), np.array(seed.direction)
    nodes, moves = (v[:-2].reshape(-1, len(scale)) for v in (x, direction))
    plain = seed.chart.invariant & ~seed.chart.logarithmic
    noise = plain & (abs(nodes).max(axis=0) < _ABSENT * scale)
    nodes[:, noise] = moves[:, noise] = 0
    invaded = plain & (nodes > 0).all(axis=0)
    moves[:, invaded] /= nodes[:, invaded]
    nodes[:, invaded] = np.log(nodes[:, invaded])
    chart = LogCoordinates(seed.chart.logarithmic | invaded, seed.chart.invariant)
    return CycleSeed(chart, x, direction, seed.mesh)


def on_trunk(cycles: CycleTracer, chart: LogCoordinates, samples: list[CycleSample]) -> CycleSeed:
    """Just beyond the pitchfork that these samples of a side branch run into."""
    last = samples[-1]
    tip = last.x + distance_to_tip(samples[-2], last) * last.tangent
    beyond, along = (
        _BEYOND_TIP * np.sign(last.tangent[-1]) * cycles.survey.widths,
        along_parameter(tip),
    )
    return CycleSeed(chart, tip + beyond * along, along, last.record.mesh)
