"""First guesses for a cycle: from a simulated orbit, a normal form, or an earlier cycle."""

from typing import Any, NamedTuple

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.model.angles import shortest
from dynax.model.model import dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import angle_lengths, state_scale
from dynax.numerics.arrays import (
    Array,
    namespace,
)
from dynax.orbits.tracks import FOR_EVER, integrator_steps

_STEPS = 3000


class Start(NamedTuple):
    x: Array
    mesh: Array


def circle(
    system: CycleSystem, centre: Array, radius_vector: Array, period: Array, count: int
) -> Start:
    """centre + 2 Re(radius_vector·exp(2πit)), to first order in the chart's coordinates."""
    xp = namespace(centre)
    mesh = xp.full(count, 1 / count)
    turn = xp.exp(2j * xp.pi * meshes.node_times(mesh))[..., None]
    offsets = 2 * (radius_vector * turn).real / xp.where(system.chart.logarithmic, centre, 1)
    # An extinct state has only rounding noise in its eigenvector.
    offsets = xp.where(
        system.chart.invariant
        & (centre == 0)
        & (xp.abs(radius_vector) < 1e-12 * xp.abs(radius_vector).max()),
        0,
        offsets,
    )
    return Start(xp.append((system.chart.encode(centre) + offsets).ravel(), xp.log(period)), mesh)


def through(system: CycleSystem, ts: Array, ys: Array, last: Array | int, count: int) -> Start:
    """The loop through points ys up to the fractional index `last`, on a mesh as dense."""
    xp = namespace(ts)
    indices = xp.arange(len(ts), dtype=ts.dtype)
    edges = xp.interp(xp.linspace(0, 1, count + 1) * last, indices, ts)
    period = edges[-1] - edges[0]
    mesh = xp.diff(edges) / period
    times = edges[0] + period * meshes.node_times(mesh)
    before = xp.clip(xp.searchsorted(ts, times, side="right") - 1, 0, len(ts) - 2)
    span = (ts[before + 1] - ts[before])[..., None]
    s = (times - ts[before])[..., None] / span
    rates = system.field
    left, right = ys[before], ys[before + 1]
    chord = right - left
    bulge = (1 - s) * (span * rates(left) - chord) - s * (span * rates(right) - chord)
    # In a stiff model, the least error in a point is a huge one in its rate.
    limit = abs(chord) + 1e-2 * system.swing(left)
    limit = limit * (dynamics(system.model) is not Dynamics.DELAY)  # Its rates need the past.
    bulge = xp.clip(bulge, -limit, limit)
    return Start(xp.append((left + s * chord + s * (1 - s) * bulge).ravel(), xp.log(period)), mesh)


class Loop(NamedTuple):
    start: Start
    miss: Array  # how far its end is from its beginning, relative to each state's range
    end: Array  # the last point of the whole integration
    over: Array  # whether the integration ended by itself: at rest, or at infinity
    unfinished: Array  # whether the steps ran out before the orbit came round, as if stiff


class Returns(NamedTuple):
    """By step, how an orbit comes back through the plane across its first point."""

    offsets: Array  # from that point, relative to each state's range
    crossing: Array
    share: Array  # of the step, up to the plane
    misses: Array
    best: Array  # the first step that is about as near as any


def returns(system: CycleSystem, ys: Array, heading: Array) -> Returns:
    xp, lengths, unit = namespace(ys), angle_lengths(system.model), system.swing(ys[None])
    unit = xp.where(lengths > 0, xp.minimum(unit, lengths), unit)
    offsets = shortest(lengths, ys - ys[0]) / unit
    height, moves = offsets @ (heading / unit), offsets[1:] - offsets[:-1]
    crossing = (height[:-1] < 0) & (height[1:] >= 0)
    if lengths.any():  # The far side of a circle is no return.
        crossing &= (xp.abs(moves * unit - (ys[1:] - ys[:-1])) <= 0.1 * unit).all(axis=1)
    share = xp.where(crossing, height[:-1] / (height[:-1] - height[1:]), 0)
    misses = xp.where(crossing, xp.abs(offsets[:-1] + share[:, None] * moves).max(axis=1), xp.inf)
    return Returns(offsets, crossing, share, misses, xp.argmax(misses <= 2 * misses.min() + 2e-3))


def first_return(
    own: CycleSystem, system: CycleSystem, y: Array, period: Any, count: int, stiff: bool
) -> Loop:
    """Integrate from y, and take the loop up to its best return.

    Counting steps and not time makes this independent of the unit of time. `period` may be NaN.
    What is integrated is `system`: the cycle's `own`, or else its twin.
    """
    xp, steps = namespace(y), _STEPS
    ts, ys = integrator_steps(system.chart, system.model, y, steps, stiff)
    reached = xp.isfinite(ts) & xp.isfinite(ys).all(axis=1)
    end = reached.sum() - 1
    ts, ys = (
        xp.where(reached, ts, ts[end] + xp.arange(len(ts))),
        xp.where(reached[:, None], ys, ys[end]),
    )
    offsets, crossing, share, misses, best = returns(system, ys, system.field(y))
    # A given period names the return, if there is one near it.
    lateness = xp.where(crossing, abs(ts[:-1] / period - 1), xp.inf)
    named = xp.argmin(lateness + misses)
    given = xp.isfinite(period)
    last = xp.where(
        given, xp.interp(period, ts, xp.arange(len(ts), dtype=ts.dtype)), best + share[best]
    )
    at_period = abs(offsets[xp.round(last).astype(int)]).max()
    last = xp.where(
        given & (lateness[named] < 0.2) & (misses[named] < at_period), named + share[named], last
    )
    states = system.chart.decode(ys)
    moving = xp.ptp(states, axis=0) > 1e-3 * (abs(states[0]) + 1e-3 * state_scale(system.model))
    ran_out = (end > steps // 4) & (ts[end] < 0.1 * FOR_EVER)
    unfinished = moving.any() & ran_out & (crossing.sum() < 2)
    miss = xp.where(given, 0, misses[best])
    start = through(own, ts, ys[:, : len(own.model.states)], last, count)
    return Loop(start, miss, ys[end], ~ran_out, unfinished)
