"""First guesses for a cycle: from a simulated orbit, a normal form, or an earlier cycle."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.model.model import state_scale

_STEPS = 3000


class Start(NamedTuple):
    x: Array
    mesh: Array


def circle(
    system: CycleSystem, centre: Array, radius_vector: Array, period: Array, count: int
) -> Start:
    """centre + 2 Re(radius_vector·exp(2πit)), to first order in the chart's coordinates."""
    mesh = jnp.full(count, 1 / count)
    turn = jnp.exp(2j * jnp.pi * meshes.node_times(mesh))[..., None]
    offsets = 2 * (radius_vector * turn).real / jnp.where(system.chart.logarithmic, centre, 1)
    # An extinct state has only rounding noise in its eigenvector.
    offsets = jnp.where(
        system.chart.invariant
        & (centre == 0)
        & (abs(radius_vector) < 1e-12 * abs(radius_vector).max()),
        0,
        offsets,
    )
    return Start(jnp.append((system.chart.encode(centre) + offsets).ravel(), jnp.log(period)), mesh)


def through(system: CycleSystem, ts: Array, ys: Array, last: Array, count: int) -> Start:
    """The loop through points ys up to the fractional index `last`, on a mesh as dense."""
    indices = jnp.arange(len(ts), dtype=ts.dtype)
    edges = jnp.interp(jnp.linspace(0, 1, count + 1) * last, indices, ts)
    period = edges[-1] - edges[0]
    mesh = jnp.diff(edges) / period
    times = edges[0] + period * meshes.node_times(mesh)
    before = jnp.clip(jnp.searchsorted(ts, times, side="right") - 1, 0, len(ts) - 2)
    span = (ts[before + 1] - ts[before])[..., None]
    s = (times - ts[before])[..., None] / span
    rates = jnp.vectorize(lambda y: system.chart.rates(system.model, y), signature="(n)->(n)")
    left, right = ys[before], ys[before + 1]
    chord = right - left
    bulge = (1 - s) * (span * rates(left) - chord) - s * (span * rates(right) - chord)
    return Start(
        jnp.append((left + s * chord + s * (1 - s) * bulge).ravel(), jnp.log(period)), mesh
    )


class Loop(NamedTuple):
    start: Start
    miss: Array  # how far its end is from its beginning, relative to each state's range
    end: Array  # the last point of the whole integration
    unfinished: Array  # whether the steps ran out before the orbit came round, as if stiff


def first_return(system: CycleSystem, y: Array, period: Any, count: int, stiff: bool) -> Loop:
    """Integrate from y, and take the loop up to its best return.

    Counting steps and not time makes this independent of the unit of time. `period` may be NaN.
    """
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    ts, ys = Stepping(stiff, _STEPS).steps(system.chart, system.model, y)
    reached = jnp.isfinite(ts) & jnp.isfinite(ys).all(axis=1)
    end = reached.sum() - 1
    ts, ys = (
        jnp.where(reached, ts, ts[end] + jnp.arange(len(ts))),
        jnp.where(reached[:, None], ys, ys[end]),
    )
    offsets = (ys - y) / system.swing(ys[None])
    height = offsets @ (system.chart.rates(system.model, y) / system.swing(ys[None]))
    crossing = (height[:-1] < 0) & (height[1:] >= 0)
    share = jnp.where(crossing, height[:-1] / (height[:-1] - height[1:]), 0)
    misses = abs(offsets[:-1] + share[:, None] * (offsets[1:] - offsets[:-1])).max(axis=1)
    misses = jnp.where(crossing, misses, jnp.inf)
    best = jnp.argmax(misses <= 2 * misses.min() + 2e-3)
    # A given period names the return, if there is one near it.
    lateness = jnp.where(crossing, abs(ts[:-1] / period - 1), jnp.inf)
    named = jnp.argmin(lateness + misses)
    given = jnp.isfinite(period)
    last = jnp.where(
        given, jnp.interp(period, ts, jnp.arange(len(ts), dtype=ts.dtype)), best + share[best]
    )
    at_period = abs(offsets[jnp.round(last).astype(int)]).max()
    last = jnp.where(
        given & (lateness[named] < 0.2) & (misses[named] < at_period), named + share[named], last
    )
    states = system.chart.decode(ys)
    moving = jnp.ptp(states, axis=0) > 1e-3 * (abs(states[0]) + 1e-3 * state_scale(system.model))
    ran_out = (end > _STEPS // 4) & (ts[end] < 1e29)
    unfinished = moving.any() & ran_out & (crossing.sum() < 2)
    miss = jnp.where(given, 0, misses[best])
    return Loop(through(system, ts, ys, last, count), miss, ys[end], unfinished)
