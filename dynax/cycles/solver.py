"""Newton's method for one cycle, which also copes with multipliers very near 1."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import Start
from dynax.model.angles import shortest
from dynax.model.region import angle_lengths
from dynax.numerics.arrays import (
    Array,
    assigned,
    cond,
    namespace,
    while_loop,
)
from dynax.numerics.newton import Root
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

_LONGEST_STEP = 0.25
_REMESHINGS = 3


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
        return xp.append(x + step * xp.minimum(1, _LONGEST_STEP / length), drift), length

    looping, jump = partial(_swelling_step, system, x, drift, mesh), system.jump(orbit)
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
    return swollen + step * xp.minimum(1, _LONGEST_STEP / xp.where(hold, short, long)), long


class _Iterate(NamedTuple):
    x: Array
    drift: Array
    mesh: Array
    length: Array
    steps: Array  # on this mesh
    passes: Array
    lost: Array


def solve_cycle(system: CycleSystem, start: Start, patience: int = 60) -> Root:
    """Iterate with short steps, and move the mesh each of the first times that they converge."""

    xp = namespace(start.x)

    def iterate(old: _Iterate) -> _Iterate:
        swollen, length = _step(system, old.x, old.drift, old.mesh)
        x, mesh, rough = swollen[:-1], old.mesh, old.passes < _REMESHINGS
        stalled = (length < epsilon() ** 0.35) & (length > 0.5 * old.length)
        converged = (length < epsilon() ** 0.55) | stalled | (rough & (length < 1e-4))

        def remesh() -> tuple[Array, Array]:
            repeats = _repeats(system, x, mesh)
            new = meshes.equidistributed(mesh, system.loads(x, mesh), len(mesh))
            new = xp.where(repeats > 1, 1 / len(mesh), new)
            (moved,) = system.moved([x], mesh, new, 1 / repeats)
            return assigned(moved, -1, moved[-1] - xp.log(repeats)), new

        moved, new_mesh = cond(converged & rough, remesh, lambda: (x, mesh))
        lost = ~xp.isfinite(length) | has_collapsed(system, moved)
        length, steps = xp.where(converged, xp.inf, length), ~converged * (old.steps + 1)
        return _Iterate(moved, swollen[-1], new_mesh, length, steps, old.passes + converged, lost)

    def going(state: _Iterate) -> Array:
        return (state.steps < patience) & (state.passes <= _REMESHINGS) & ~state.lost

    zero, none = xp.zeros((), start.x.dtype), xp.int32(0)
    first = _Iterate(start.x, zero, start.mesh, zero + xp.inf, none, none, xp.array(False))
    end = while_loop(xp, going, iterate, first)
    single = _repeats(system, end.x, end.mesh) == 1
    code = first_failure(
        (~end.lost & single, Code.NO_CYCLE), (end.passes > _REMESHINGS, Code.NOT_CONVERGED)
    )
    return Root(end.x, end.mesh, code)
