"""Where branches of cycles start: beside special points, and from other cycles."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from dynax.bifurcations.bautin import Bautin
from dynax.bifurcations.hopf import Hopf
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import circle
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS, CycleSample, intervals_for
from dynax.diagrams.cycles.following import distance_to_tip
from dynax.diagrams.cycles.outlines import Outline
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of, states_of
from dynax.diagrams.equilibria.multiple import null_space
from dynax.equilibria.point import Point
from dynax.numerics.arrays import Array
from dynax.orbits.coordinates import LogCoordinates

# The first cycle's amplitude, relative to its centre. Near a Bautin point all is of higher order.
_HOPF_RADIUS, _BAUTIN_RADIUS = 4e-3, 2e-2
_LONGEST_SHIFT = 2e-3  # of a range, from the point to the first cycle
_RETRIES = (1, 0.2, 4)  # times that amplitude
_OFFSETS = (2e-3, 3e-4, 4e-5)  # from a bifurcation of cycles to a seed, in arclength
_BEYOND_TIP = (5e-3, 5e-4, 5e-5)  # of the range
_SIZE_AT_ZERO = 0.3  # of its scale, for a state that the cycles circle zero in
_SYMMETRIC_RADII, _MOST_WAVES = (0.1, 0.5), 6
_ABSENT = 1e-11  # of its scale; a state that is smaller all round a cycle is rounding noise


def along_parameter(x: Array) -> np.ndarray:
    return np.eye(1, len(x), len(x) - 1)[0]


def _onto_cycle(seed: CycleSeed, held: Array) -> CycleSeed:
    """Newton's method on a cycle alone, holding its amplitude and one combination of parameters."""
    curve, x = seed.curve, seed.x
    amplitude = seed.direction / curve.size(x, seed.mesh) ** 2
    rows, system = np.stack([np.pad(held, (len(x) - len(held), 0)), amplitude]), curve.system
    for _ in range(6):
        x = x + system.solve_with(system.linearised(x, seed.mesh), x, rows, np.zeros(2))[0]
    return seed._replace(x=x)


def _circles(
    cycles: CycleTracer, point: Point, period: Any, vector: Array, scale: np.ndarray
) -> tuple[CycleSeed, float]:
    """The circle of radius 0, heading along an eigenvector; and the radius of relative size 1."""
    survey, centre = cycles.survey, point.state
    values = survey.place(point)[survey.size :]
    model = survey.model_at(values, scale)
    chart = LogCoordinates.around(model, centre).beyond_faces(np.asarray(centre))
    (still, mesh), (wide, _) = (
        circle(CycleSystem(model, chart), centre, r * vector, period, FEWEST_INTERVALS)
        for r in (0, 1)
    )
    unit, size = (
        wide - still,
        np.where(chart.logarithmic, 1, np.abs(centre) + _SIZE_AT_ZERO * scale),
    )
    seed = CycleSeed(
        cycles.curve(chart, scale), np.append(still, values), np.append(unit, 0 * values), mesh
    )
    return seed, 1 / float(np.abs(unit[:-1].reshape(-1, len(size)) / size).max())


def small_cycles(cycles: CycleTracer, point: Hopf | Bautin) -> Iterator[CycleSeed]:
    """Beside a Hopf point, or on the curve of folds beside a Bautin point, by the normal form."""
    survey, place = cycles.survey, cycles.survey.place(point)
    right = survey.pencil(place).vectors(1j * point.frequency)[0][: survey.size]
    centre, radius = _circles(cycles, point, point.period, right, survey.scale_at(place))

    def shift(r: float) -> np.ndarray:
        if isinstance(point, Hopf):
            return np.array([-point.frequency * point.l1 * r**2 / point.transversality])
        unfolded = [point.frequency * point.l2 * r**4, -2 * point.l2 * r**2]
        return np.linalg.solve(point.unfolding, unfolded)

    radius *= _HOPF_RADIUS if isinstance(point, Hopf) else _BAUTIN_RADIUS
    widths = survey.widths(place[survey.size :])
    radius /= max(1, np.sqrt((abs(shift(radius)) / widths).max() / _LONGEST_SHIFT))
    for r in radius * np.array(_RETRIES):
        moved = np.pad(shift(r), (len(centre.x) - len(widths), 0))
        seed = centre._replace(x=centre.x + r * centre.direction + moved)
        # The fold condition is of order r⁴, and means nothing until the orbit is a cycle.
        yield seed if isinstance(point, Hopf) else _onto_cycle(seed, point.unfolding[1])


def small_tori(cycles: CycleTracer, point: Point, frequency: float) -> Iterator[CycleSeed]:
    """Circles round a zero-Hopf or a double Hopf point. At their size, Newton finds the rest."""
    survey, place = cycles.survey, cycles.survey.place(point)
    right, period = survey.pencil(place).vectors(1j * frequency)[0], 2 * np.pi / frequency
    right = right[: survey.size]
    centre, radius = _circles(cycles, point, period, right, survey.scale_at(place))
    for share in _RETRIES:
        yield centre._replace(x=centre.x + share * _BAUTIN_RADIUS * radius * centre.direction)


def symmetric_cycles(cycles: CycleTracer, point: Hopf) -> Iterator[CycleSeed]:
    """Guesses beside a multiple pair of eigenvalues: standing waves, and running ones."""
    survey, random = cycles.survey, np.random.default_rng(0)
    scale = survey.scale_at(survey.place(point))
    null = null_space(survey, point, 1j * float(point.frequency), scale)
    # Each state's own eigenvector stands, and two of them out of phase run.
    own = null.conj().T @ null
    own = own[np.argsort(-np.linalg.norm(own, axis=1), kind="stable")[:_MOST_WAVES]]
    standing = [*own, *(own - np.roll(own, 1, axis=0))]
    drawn = (random.normal(size=(_MOST_WAVES, len(null), 2)) @ [1, 1j]) @ null
    for share, vector in product(_SYMMETRIC_RADII, [*standing, *drawn]):
        if np.linalg.norm(vector) > 0.01:
            centre, radius = _circles(cycles, point, point.period, vector * scale, scale)
            yield centre._replace(x=centre.x + share * radius * centre.direction)


def _sideways(seed: CycleSeed) -> Array:
    """At a branch point, the other null direction of the equations, with arclength 1."""
    curve, x = seed.curve, seed.x
    size, linear = curve.size(x, seed.mesh), curve.system.linearised(x, seed.mesh)
    # In two parameters, the other one is held too.
    rows = np.vstack([seed.direction / size**2, np.eye(len(curve.ranges) - 1, len(x), len(x) - 1)])
    matrix, expansion, _ = curve.system.reduced(linear, x, rows)
    lengths = np.linalg.norm(expansion[:, :-1] / size[:, None], axis=0)
    matrix = matrix[:, :-1] / lengths
    matrix = np.nan_to_num(matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1))
    direction = expansion[:, :-1] @ (np.linalg.svd(matrix)[2][-1] / lengths)
    return direction / np.linalg.norm(direction / size)


def beside(
    cycles: CycleTracer, sample: CycleSample, repeats: int, side: float
) -> Iterator[CycleSeed]:
    """On the branch that leaves a period doubling, or a branch point."""
    seed = seed_of(sample)
    if repeats > 1:
        count = intervals_for(repeats * len(seed.mesh), repeats * sample.record.cycle.leak)
        seed = seed.remeshed(count + count % 2, repeats)
    direction = side * _sideways(seed)
    for offset in _OFFSETS:
        yield _in_own_chart(seed._replace(x=seed.x + offset * direction, direction=direction))


def _in_own_chart(seed: CycleSeed) -> CycleSeed:
    """Take the logarithm of a population that has just invaded."""
    x, direction, system = np.array(seed.x), np.array(seed.direction), seed.curve.system
    nodes, moves = (
        np.asarray(system.split(v)[0]).reshape(-1, len(system.model.states)) for v in (x, direction)
    )
    plain = system.chart.invariant & ~system.chart.logarithmic
    noise = plain & (abs(nodes).max(axis=0) < _ABSENT * system.state_scale)
    nodes[:, noise] = moves[:, noise] = 0
    return seed._replace(x=x, direction=direction).with_logarithms(plain & (nodes > 0).all(axis=0))


def on_trunk(cycles: CycleTracer, samples: list[CycleSample]) -> Iterator[CycleSeed]:
    """Just beyond the pitchfork that these samples of a side branch run into."""
    last = samples[-1]
    tip = last.x + distance_to_tip(samples[-2], last) * last.tangent
    beyond, along = np.sign(last.tangent[-1]) * cycles.survey.widths(tip[-1:]), along_parameter(tip)
    for share in _BEYOND_TIP:
        yield seed_of(last)._replace(x=tip + share * beyond * along, direction=along)


def halved(sample: CycleSample) -> Iterator[CycleSeed]:
    """The cycle of half the period, on which a doubled one has collapsed."""
    seed = seed_of(sample).remeshed(max(len(sample.record.mesh) // 2, FEWEST_INTERVALS), 0.5)
    yield seed._replace(direction=along_parameter(seed.x))


def mirrored(
    cycles: CycleTracer, samples: list[CycleSample], is_known: Callable[[Outline], bool]
) -> Iterator[CycleSeed]:
    """On each mirror image of a branch that is not known."""
    sample = samples[len(samples) // 2]
    system, outline = sample.record.curve.system, sample.record.outline
    for mirror in cycles.survey.mirrors:
        states = mirror(states_of(sample))
        low, high = np.sort([mirror(outline.minimum), mirror(outline.maximum)], axis=0)
        scale = abs(mirror(system.state_scale))
        if is_known(Outline.of(outline.free, outline.period, states, (low, high), scale)):
            continue
        invariant = system.chart.invariant
        chart = LogCoordinates(invariant & (states > 0).all(axis=0), invariant).beyond_faces(high)
        x = np.append(chart.encode(states), sample.x[-2:])
        yield CycleSeed(cycles.curve(chart, scale), x, along_parameter(x), sample.record.mesh)
