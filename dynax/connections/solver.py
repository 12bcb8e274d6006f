"""Newton's method for a connecting orbit, and the window of time that it is solved on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynax.connections.system import ConnectionSystem, Parts, split_rates
from dynax.cycles import mesh as meshes
from dynax.cycles.iteration import LONGEST_STEP, iterated
from dynax.cycles.starts import Start
from dynax.model.angles import whole_turns
from dynax.numerics.arrays import Array, modulus, namespace, stop_gradient, while_loop
from dynax.numerics.eigenvalues import spectrum
from dynax.numerics.linear import solve
from dynax.numerics.newton import Root
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code

# Distances from a saddle, in swings. Beyond the first lies the core of the orbit, and it is
# followed to the second.
CORE, _END = 0.02, 2e-6
# Or only for so many times the gap between growth and decay, which damps any error at that end.
_DAMPING = 32
_MOST_EXTENSION = 5  # at once, in the logarithm of the distance
_REWINDOWINGS = 5
_MOST_SADDLE_STEPS = 30


class Saddles(NamedTuple):
    """At the start and at the end."""

    places: Array  # in the chart
    eigenvalues: Array  # by falling real part
    found: Array


def _equilibrium(
    system: ConnectionSystem, y: Array, tail: Array, unit: Array
) -> tuple[Array, Array]:
    xp, field = namespace(y), system.flow.field.at(tail[1:])

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rates, slopes = field.linearise(state[0])
        step = solve(slopes, -rates)
        return state[0] + step, modulus(step / unit).max(), state[2] + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > epsilon() ** 0.6) & (state[2] < _MOST_SADDLE_STEPS)

    first = stop_gradient(y), xp.ones((), y.dtype), xp.int32(0)
    place, length, _ = stop_gradient(while_loop(xp, going, iterate, first))
    # Two more steps give the derivatives, up to the third.
    place = place if xp is np else iterate(iterate((place, length, 0)))[0]  # type: ignore[arg-type]
    return place, length < epsilon() ** 0.4


def saddles(system: ConnectionSystem, x: Array) -> Saddles:
    xp, parts, flow = namespace(x), system.split(x), system.flow
    unit, ends = flow.swing(parts.orbit), parts.ends()
    if system.is_loop:  # Beside a fold, the farther end may lead to the other equilibrium.
        jump = 0 * unit if flow.angles is None else whole_turns(flow.angles, parts.gap)
        speeds = modulus(flow.rates(ends, parts.tail) / unit).max(axis=1)
        nearer = xp.where(speeds[0] < speeds[1], ends[0], ends[1] - jump)
        place, found = _equilibrium(system, nearer, parts.tail, unit)
        places = xp.stack([place, place + jump])
    else:
        (first, early), (last, late) = (_equilibrium(system, y, parts.tail, unit) for y in ends)
        places, found = xp.stack([first, last]), early & late
    slopes = flow.field.at(parts.tail[1:]).jacobian(places)
    return Saddles(places, xp.stack([*map(spectrum, slopes)]), found)


def _window(
    system: ConnectionSystem, parts: Parts, times: Array, ends: Saddles, most: float
) -> tuple[Array, Array]:
    """For each end, how much longer it should be, and the rate at which it nears its saddle."""
    xp, unit, edges = namespace(times), system.flow.swing(parts.orbit), parts.edges()
    extensions, rates = [], []
    for side, way in enumerate((1, -1)):
        growth, decay = (x.real for x in split_rates(ends.eigenvalues[side], system.unstable))
        distances = abs((edges[::way] - ends.places[side]) / unit).max(axis=1)
        inside = xp.argmax(distances > CORE)
        spent, gap = abs(times[::way][inside] - times[::way][0]), growth - decay
        rate = xp.maximum(decay * way if side else growth, 1e-3 * gap)
        wanted = xp.minimum(xp.log(distances[inside] / _END) / rate, _DAMPING / gap)
        extensions.append(xp.minimum(wanted - spent, most / rate))
        rates.append(rate)
    return xp.stack(extensions), xp.stack(rates)


def rewindowed(
    system: ConnectionSystem,
    vectors: Sequence[Array],
    mesh: Array,
    count: int,
    most: float = _MOST_EXTENSION,
) -> tuple[list[Array], Array]:
    """x, and any changes of it, on the window that suits it and a new mesh of `count` intervals."""
    xp, x = namespace(*vectors), vectors[0]
    parts, ends, (opened, own) = system.split(x), saddles(system, x), system.opened(x)
    duration, edges = xp.exp(parts.tail[0]), xp.append(0, xp.cumsum(mesh))
    extensions, rates = _window(system, parts, duration * edges, ends, most)
    extensions = xp.where(ends.found, extensions, 0) / duration
    rates = xp.where(ends.found, rates, 0)
    low, high = -extensions[0], 1 + extensions[1]
    loads = opened.loads(own, mesh)
    # Beyond its ends, the mesh goes on a little coarser than it was.
    beyond = 0.7 * xp.stack([loads[0] / mesh[0], loads[-1] / mesh[-1]]) * (1 + abs(extensions))
    totals = xp.append(0, xp.cumsum(loads))
    totals = xp.concatenate([-beyond[:1], totals, totals[-1:] + beyond[1:]])
    edges = xp.concatenate([-1 - abs(extensions[:1]), edges, 2 + abs(extensions[1:])])
    shares = xp.linspace(*xp.interp(xp.stack([low, high]), edges, totals), count + 1)
    new_mesh = xp.diff(xp.interp(shares, totals, edges)) / (high - low)
    times = low + (high - low) * xp.append(meshes.node_times(new_mesh), 1)
    within = times.clip(0, 1 - 4 * epsilon())
    early = (times < 0.5)[:, None]
    fading = xp.exp(-duration * xp.where(early, rates[0], rates[1]) * abs(times - within)[:, None])

    def moved(vector: Array, is_change: bool) -> Array:
        orbit, gap, tail = system.split(vector)
        values = meshes.evaluate(mesh, orbit, within, gap)
        if not is_change:
            home = xp.where(ends.found, xp.where(early, *ends.places), values)
            values = home + fading * (values - home)
            tail = tail + np.eye(1, len(tail))[0] * xp.log(high - low)
        return Parts(values[:-1], values[-1] - values[0], tail).joined()

    return [moved(vector, index > 0) for index, vector in enumerate(vectors)], new_mesh


def solve_connection(system: ConnectionSystem, start: Start, patience: int = 40) -> Root:
    """In one free parameter. Each time that it converges, the ends move on towards the saddles."""
    xp = namespace(start.x)

    def advance(state: Start) -> tuple[Start, Any]:
        step, orbit = system.steps(*state)[0], system.split(state.x).orbit
        length = modulus(system.split(step).orbit / system.flow.swing(orbit)).max()
        x = state.x + step * xp.minimum(1, LONGEST_STEP / length)
        return Start(x, state.mesh), xp.maximum(length, abs(step[-1]) / (1 + abs(x[-1])))

    def remesh(state: Start) -> Start:
        (x,), mesh = rewindowed(system, [state.x], state.mesh, len(state.mesh))
        return Start(x, mesh)

    end, code = iterated(advance, remesh, start, patience, Code.NO_CONNECTION, _REWINDOWINGS)
    return Root(*end, xp.where(code == Code.OK, code, Code.NO_CONNECTION).astype(xp.int32))
