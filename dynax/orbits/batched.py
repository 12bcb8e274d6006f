"""Many orbits at once, with statistics gathered on the way and nothing stored.

The scheme is diffrax's Tsit5, but the loop is ours: unrolled along the batch it is several times as
fast as `vmap` of `diffeqsolve` (benchmarks/orbits.py), and it can watch every step.
Stiff orbits take diffrax's implicit steps in the same loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dynax.model.model import Model
from dynax.numerics.arrays import Array, select
from dynax.orbits.coordinates import LogCoordinates

_DECAYED = 0.97  # of a tangent's length, in one step
_LONGEST_STEP = 1e30  # Steps grow without end where all dies out, and implicit ones at rest.


class Position(NamedTuple):
    """y is in the chart's coordinates, and `step` is the next one to try."""

    t: Array
    y: Array
    step: Array


def runge_kutta(
    field: Callable[[Array], Array], y: Array, slope: Array, step: Array
) -> tuple[Array, Array, Array]:
    """The next point, the slope there, and the error estimate."""
    import diffrax  # takes a second to import

    tableau, slopes = diffrax.Tsit5.tableau, [slope]

    def mixed(weights: Any) -> Array:
        return step * sum(float(weight) * each for weight, each in zip(weights, slopes))

    for row in tableau.a_lower:
        point = y + mixed(row)
        slopes.append(field(point))
    return point, slopes[-1], mixed(tableau.b_error)


def next_step(step: Array, error: Array) -> Array:
    """For an error in units of the tolerance. Square roots vectorise, and a fifth root does not."""
    eighth = lax.rsqrt(jnp.sqrt(jnp.sqrt(error + 1e-30)))
    factor = jnp.where(error < jnp.inf, jnp.clip(0.9 * eighth * jnp.sqrt(eighth), 0.2, 5), 0.2)
    return jnp.minimum(step * factor, _LONGEST_STEP)


def relative_error(error: Array, y: Array, atol: Array, rtol: Array) -> Array:
    return jnp.sqrt(((error / (atol + rtol * jnp.abs(y))) ** 2).mean())


def advance(
    model: Model,
    chart: LogCoordinates,
    start: Position,
    atol: Array,
    rtol: Array,
    steps: Array,
    until: Array,
) -> Position:
    """Integrate for so many attempted steps, or up to a time."""

    def attempt(state: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        (t, y, step), slope, count = state
        step = jnp.minimum(step, until - t)
        new, new_slope, error = runge_kutta(lambda y: chart.rates(model, y), y, slope, step)
        error = relative_error(error, y, atol, rtol)
        t, y, slope = select(error <= 1, (t + step, new, new_slope), (t, y, slope))
        return Position(t, y, next_step(step, error)), slope, count + 1

    first = start, chart.rates(model, start.y), jnp.int32(0)
    return lax.while_loop(lambda s: (s[2] < steps) & (s[0].t < until), attempt, first)[0]


class Watch(NamedTuple):
    """What a stretch of orbit did. Returns are to the plane across the flow at its first point."""

    low: Array
    high: Array
    peak: Array  # each state's last local maximum
    growth: Array  # the logarithm of the stretching across the flow
    miss: Array  # of the best return, in units of `spread`
    period: Array  # its time
    period_growth: Array  # the growth up to it
    rival: Array  # the miss of the earlier return that it has displaced


_Watching = tuple[Position, Array, Any, Watch, Array]  # with the tangent, the rates and a count


def _cubic(start: Array, end: Array, start_slope: Array, end_slope: Array, s: Array) -> Array:
    chord = end - start
    return start + s * (
        chord + (1 - s) * ((1 - s) * (start_slope - chord) - s * (end_slope - chord))
    )


def watch(
    model: Model,
    chart: LogCoordinates,
    start: Position,
    tangent: Array,
    spread: Array,
    atol: Array,
    rtol: Array,
    steps: Array,
    stop_at_peak: Array,
    implicit: bool,
) -> tuple[Position, Array, Watch]:
    """Like `advance`, carrying a tangent vector too, and at most until a peak of a flagged state.

    Distances count each state in units of `spread`, and not by its logarithm, so that a species
    that is dying out drops out of them.
    """
    size = len(start.y)

    def field(both: Array) -> Array:
        return jnp.concatenate(
            jax.jvp(lambda y: chart.rates(model, y), (both[:size],), (both[size:],))
        )

    def weights(y: Array) -> Array:
        return jnp.where(chart.logarithmic, chart.decode(y), 1) / spread

    def across(both: Array, slope: Array) -> tuple[Array, Array]:
        """The tangent's part across the flow as a unit vector, and that part's length."""
        w = weights(both[:size])
        flow, vector = w * slope[:size], w * both[size:]
        vector = both[size:] - slope[:size] * ((flow * vector).sum() / ((flow**2).sum() + 1e-200))
        length = jnp.sqrt(((w * vector) ** 2).sum()) + 1e-200
        return vector / length, length

    home_weights = weights(start.y)
    normal = home_weights**2 * chart.rates(model, start.y)
    home = chart.decode(start.y)

    def attempt(state: _Watching) -> _Watching:
        (t, y, step), vector, rates, seen, count = state
        both = jnp.concatenate([y, vector])
        slope = field(both)
        if implicit:
            from dynax.orbits.stepping import implicit_step

            # The field would multiply the error of the last step by the fastest rate.
            slope = jnp.concatenate([rates, slope[size:]])
            tolerance = jnp.concatenate([atol, jnp.sqrt(rtol) / weights(y) / 10])
            new, new_slope, error = implicit_step(field, both, slope, step, rtol, tolerance)
        else:
            new, new_slope, error = runge_kutta(field, both, slope, step)
        new_vector, length = across(new, new_slope)
        # The tangent need only be rough, but must not outrun the step where the orbit is at rest.
        tangent_error = ((weights(y) * error[size:]) ** 2).sum() / jnp.sqrt(rtol)
        if implicit:  # To follow a fast decay would take steps as short as explicit ones.
            tangent_error = jnp.where(length < _DECAYED, 0, tangent_error)
        error = jnp.maximum(relative_error(error[:size], y, atol, rtol), tangent_error**0.5 * 10)
        ends = y, new[:size], step * slope[:size], step * new_slope[:size]
        growth = seen.growth + jnp.log(length)

        turning = (ends[2] > 0) != (ends[3] > 0)
        extreme = _cubic(*ends, jnp.where(turning, ends[2] / (ends[2] - ends[3]), 1))
        peaked = turning & (ends[2] > 0)

        heights = [
            (normal * part).sum() for part in (ends[0] - start.y, ends[1] - start.y, *ends[2:])
        ]
        returned = (heights[0] < 0) & (heights[1] >= 0)
        s = heights[0] / (heights[0] - heights[1])
        s -= _cubic(*heights, s) / (heights[1] - heights[0])  # type: ignore[call-arg]
        miss = (jnp.abs(chart.decode(_cubic(*ends, s)) - home) / spread).max()
        # A later return must be far better to count, or multiples of the period would win.
        better = returned & (miss < 0.03 * seen.miss) & (seen.miss > 1e-4)
        own = miss, t + s * step - start.t, seen.growth + s * jnp.log(length), seen.miss
        best = select(better, own, seen[4:])

        low, high = jnp.minimum(seen.low, extreme), jnp.maximum(seen.high, extreme)
        moved = (
            t + step,
            new[:size],
            new_vector,
            new_slope[:size] if implicit else None,
            Watch(low, high, jnp.where(peaked, extreme, seen.peak), growth, *best),
        )
        t, y, vector, rates, seen = select(error <= 1, moved, (t, y, vector, rates, seen))
        done = (error <= 1) & ((peaked & stop_at_peak).any() | (step >= _LONGEST_STEP))
        return (
            Position(t, y, next_step(step, error)),
            vector,
            rates,
            seen,
            jnp.where(done, steps, count + 1),
        )

    first = jnp.concatenate([start.y, tangent])
    zero, unknown = jnp.zeros_like(start.t), jnp.full_like(start.t, jnp.nan)
    blank = Watch(
        start.y, start.y, jnp.nan * start.y, zero, zero + jnp.inf, unknown, unknown, unknown
    )
    slope = field(first)
    state = start, across(first, slope)[0], slope[:size] if implicit else None, blank, jnp.int32(0)
    end, tangent, _, seen, _ = lax.while_loop(lambda s: s[4] < steps, attempt, state)
    return (
        end,
        tangent,
        seen._replace(
            low=chart.decode(seen.low), high=chart.decode(seen.high), peak=chart.decode(seen.peak)
        ),
    )
