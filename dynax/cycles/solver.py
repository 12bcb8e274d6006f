"""Newton's method for one cycle, which also copes with multipliers very near 1."""

from functools import partial
from typing import Any

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.iteration import LONGEST_STEP, iterated
from dynax.cycles.starts import Start
from dynax.model.angles import shortest, whole_turns
from dynax.model.model import dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import angle_lengths
from dynax.numerics.arrays import (
    Array,
    assigned,
    cond,
    namespace,
)
from dynax.numerics.newton import Root
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

_Iterate = tuple[Array, Array, Array]  # x, the drift and the mesh


def _repeats(system: CycleSystem, x: Array, mesh: Array) -> Array:
    """How many times the orbit is run through, up to 12."""
    xp = namespace(x)
    orbit, counts = system.split(x)[0], np.arange(1, 13)
    times = np.arange(1, 8) * 0.13719 + np.append(0, 1 / counts)[:, None]
    values = meshes.evaluate(mesh, orbit, xp.asarray(times), system.jump(orbit))
    misses = shortest(angle_lengths(system.model), values[1:] - values[0]) / system.swing(orbit)
    return xp.where(xp.abs(misses).max(axis=(1, 2)) < 1e-4, counts, 1).max()


def has_collapsed(system: CycleSystem, x: Array) -> Array:
    orbit = system.split(x)[0]
    size = system.state_size(orbit, 1e-3)
    return ~((namespace(x).ptp(orbit, axis=(0, 1)) / size).max() > 10 * epsilon() ** 0.5)


class _Swelling(CycleSystem):
    """With an added outward drift as one more unknown, a loop of any amplitude is a cycle."""

    centre: Any = None

    def split(self, x: Array) -> tuple[Array, Array]:
        return super().split(x[:-1])[0], x[-2:]

    def jacobians(self, points: Array, tail: Array) -> tuple[Array, Array, Array]:
        (rates, slopes, push), outward = super().jacobians(points, tail[:1]), points - self.centre
        push = namespace(points).concatenate([push, outward[..., None]], axis=-1)
        return rates + tail[1] * outward, slopes + tail[1] * np.eye(points.shape[-1]), push


def _step(system: CycleSystem, x: Array, drift: Array, mesh: Array) -> tuple[Array, Array]:
    """The next x with its drift, and the length of the full Newton step."""
    xp, orbit = namespace(x), system.split(x)[0]

    def rotating() -> tuple[Array, Array]:
        step = system.step(x, mesh)
        length = xp.maximum(
            xp.abs(system.split(step)[0] / system.swing(orbit)).max(), abs(step[-1])
        )
        return xp.append(x + step * xp.minimum(1, LONGEST_STEP / length), drift), length

    looping, jump = partial(_swelling_step, system, x, drift, mesh), system.jump(orbit)
    if dynamics(system.model) is not Dynamics.FLOW:
        return rotating()
    return looping() if jump is None else cond(jump.any(), rotating, looping)


def _swelling_step(system: CycleSystem, x: Array, drift: Array, mesh: Array) -> tuple[Array, Array]:
    """Near a centre, the way to a better amplitude is only known once the loop is a cycle at its
    present one. Until then the amplitude is held, which also keeps the loop from collapsing.
    """
    xp = namespace(x)
    orbit, swollen = system.split(x)[0], xp.append(x, drift)
    centre, swing = meshes.mean(mesh, orbit), system.swing(orbit)
    swelling = _Swelling(system.model, system.chart, damped=system.damped, centre=centre)
    amplitude = xp.pad(((orbit - centre) / swing**2).ravel(), (0, 2))
    linear = swelling.linearised(swollen, mesh)
    held, tangent = swelling.solve_with(linear, swollen, amplitude[None], xp.zeros(1))
    full = held - (drift + held[-1]) / tangent[-1] * tangent

    def length(step: Array) -> Array:
        change, tail = swelling.split(step)
        return xp.maximum(xp.abs(change / swing).max(), xp.abs(tail[0]))

    short, long = length(held), length(full)
    hold = (short > 1e-6) & (long > 10 * short) & (xp.abs(tangent[-1]) < 0.1 * length(tangent))
    step = xp.where(hold, held, full)
    return swollen + step * xp.minimum(1, LONGEST_STEP / xp.where(hold, short, long)), long


def _from_time_zero(system: CycleSystem, start: Start) -> Start:
    """A loop of a `clocked` model, begun where its phase is 0."""
    xp, mesh, (orbit, tail) = namespace(start.x), start.mesh, system.split(start.x)
    jump, count = system.jump(orbit), len(mesh)
    assert jump is not None and system.angles is not None
    wait = (whole_turns(system.angles, orbit[0, 0]) - orbit[0, 0])[-1] / jump[-1] % 1
    edges, places = xp.append(0, xp.cumsum(xp.tile(mesh, 2))), xp.arange(2.0 * count + 1)
    rolled = xp.diff(xp.interp(xp.interp(wait, edges, places) + places[: count + 1], places, edges))
    orbit = meshes.evaluate(mesh, orbit, wait + meshes.node_times(rolled), jump)
    orbit = assigned(orbit, (..., -1), jump[-1] * meshes.node_times(rolled))
    return Start(xp.append(orbit, tail), rolled)


def solve_cycle(system: CycleSystem, start: Start, patience: int = 60) -> Root:
    """Iterate with short steps. A loop that is run through several times is cut to one."""
    xp = namespace(start.x)

    def advance(state: _Iterate) -> tuple[_Iterate, Array]:
        swollen, length = _step(system, *state)
        length = xp.where(has_collapsed(system, swollen[:-1]), xp.nan, length)
        return (swollen[:-1], swollen[-1], state[2]), length

    def remesh(state: _Iterate) -> _Iterate:
        x, drift, mesh = state
        repeats = _repeats(system, x, mesh)
        new = meshes.equidistributed(mesh, system.loads(x, mesh), len(mesh))
        new = xp.where(repeats > 1, 1 / len(mesh), new)
        (moved,) = system.moved([x], mesh, new, 1 / repeats)
        return assigned(moved, -1, moved[-1] - xp.log(repeats)), drift, new

    if dynamics(system.model) is Dynamics.CLOCKED:
        start = _from_time_zero(system, start)
    first = start.x, xp.zeros((), start.x.dtype), start.mesh
    (x, _, mesh), code = iterated(advance, remesh, first, patience, Code.NO_CYCLE)
    single = _repeats(system, x, mesh) == 1
    return Root(x, mesh, first_failure((single, Code.NO_CYCLE), (code == Code.OK, code)))
