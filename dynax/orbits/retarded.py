"""Integration of a delay equation, by Radau collocation with steps that land on its breaks.

Each step's polynomial is the past of later ones. It also serves a delay that is shorter than the
step, down to none, and the method suits stiff models. diffrax has no delays.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from dynax.model.evaluation import at, rates
from dynax.model.model import Model, point_size
from dynax.model.nature import Part
from dynax.numerics.arrays import select
from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure
from dynax.orbits.coordinates import LogCoordinates

_STAGES, _KEPT_STEPS = 6, 2048
_MOST_BREAKS = 600  # Beyond them, the control of the error finds the faint ones.
_DEFECT_SHARE = 0.05  # of the defect at a step's start: about the error within the step
_ITERATIONS, _SETTLED = 10, 0.01  # of the tolerance
_FIRST_STEP, _SHORTEST_STEP = 1e-3, 1e-14  # of the longest step, and of the time
_NODES = np.append(0, (legendre.legroots([0] * (_STAGES - 1) + [-1, 1]) + 1) / 2)
_NODES[-1] = 1
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _NODES - 1, _STAGES))
_SLOPES = 2 * legendre.legval(2 * _NODES - 1, legendre.legder(_TO_SERIES)).T
_RADAU = np.linalg.inv(_SLOPES[1:, 1:])


class _Past(NamedTuple):
    """The latest steps, as a ring. Time is counted from the start."""

    starts: Array
    lengths: Array
    nodes: Array  # step × node × state
    taken: Array

    def step_at(self, time: Array) -> Array:
        """The slot of the last step that starts before this time."""
        index = jnp.maximum(self.taken - _KEPT_STEPS, 0)
        for stride in _KEPT_STEPS >> np.arange(1, _KEPT_STEPS.bit_length()):
            trial = index + int(stride)
            before = (trial < self.taken) & (self.starts[trial % _KEPT_STEPS] < time)
            index = jnp.where(before, trial, index)
        return index % _KEPT_STEPS


class _Progress(NamedTuple):
    time: Array
    y: Array
    step: Array
    past: _Past
    rows: Array
    reported: Array
    attempts: Array
    code: Array


def _interpolated(nodes: Array, place: Array) -> Array:
    others = ~np.eye(len(_NODES), dtype=bool)
    gaps = np.where(others, _NODES[:, None] - _NODES, 1)
    weights = jnp.where(others, (place - _NODES) / gaps, 1).prod(axis=1)
    return nodes[0] + weights @ (nodes - nodes[0])


def _breaks(taus: Array) -> Array:
    """The sums of a few delays. At each, a higher derivative jumps than at the last."""
    count = len(taus)
    depth = max(k for k in range(1, _STAGES) if k == 1 or comb(count + k, k) <= _MOST_BREAKS)
    sums = combinations_with_replacement(range(count + 1), depth)
    return np.array([np.bincount(each, minlength=count + 1)[1:] for each in sums]) @ taus


class _Equation(NamedTuple):
    model: Model
    history: Callable[[Array], Array]
    chart: LogCoordinates
    origin: Array

    def at(self, time: Array) -> Model:
        return at(self.model, [*filter(None, [self.model.time])], [self.origin + time])

    def taus(self) -> Array:
        return rates(self.model, jnp.zeros(point_size(self.model)), Part.LAGS)[self.size :]

    @property
    def size(self) -> int:
        return len(self.model.states)

    def recalled(self, past: _Past, start: Array, step: Array, nodes: Array, time: Array) -> Array:
        """The delayed quantities at a time within the step that has these nodes."""

        def one(index: Array, then: Array) -> Array:
            # At a break, the side that belongs to this step decides the derivatives.
            side = lax.stop_gradient(then - 1e-9 * (time - start - step / 2))
            slot = past.step_at(side)
            earlier = past.nodes[slot], (then - past.starts[slot]) / past.lengths[slot]
            y = _interpolated(*select(side > start, (nodes, (then - start) / step), earlier))
            early = side < 0
            state = jnp.where(
                early, self.history(self.origin + then * early), self.chart.decode(y * ~early)
            )
            point = jnp.pad(state, (0, len(taus)))
            return rates(self.at(then), point, Part.RESTING)[self.size + index]

        taus = self.taus()
        return jax.vmap(one)(jnp.arange(len(taus)), time - taus)

    def slopes(self, past: _Past, start: Array, step: Array, nodes: Array) -> Array:
        def one(time: Array, y: Array) -> Array:
            point = jnp.append(y, self.recalled(past, start, step, nodes, time))
            return jnp.asarray(self.chart.rates(self.at(time), point, Part.LAW))[: self.size]

        return step * jnp.asarray(jax.vmap(one)(start + step * _NODES, nodes))


def _collocated(
    equation: _Equation, now: _Progress, step: Array, tolerance: Array
) -> tuple[Array, Array]:
    """The nodes of one step, and its error in units of the tolerance."""

    def nodes_of(moves: Array) -> Array:
        return now.y + jnp.pad(moves.reshape(_STAGES, -1), [(1, 0), (0, 0)])

    def residual(moves: Array) -> tuple[Array, Array]:
        slopes = equation.slopes(now.past, now.time, step, nodes_of(moves))
        return moves - (_RADAU @ slopes[1:]).ravel(), slopes[0]

    def length(moves: Array) -> Array:
        return lax.stop_gradient(abs(moves.reshape(_STAGES, -1) / tolerance).max())

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change = inverse @ residual(state[0])[0]
        return state[0] - change, length(change), state[2] + 1

    blank = jnp.zeros(_STAGES * equation.size)
    jacobian, slope = lax.stop_gradient(jax.jacfwd(residual, has_aux=True)(blank))
    # An infinite slope, as of a root at zero, would stop the iteration from moving.
    identity = jnp.eye(len(blank))
    inverse = jnp.asarray(solve(jnp.where(jnp.isfinite(jacobian), jacobian, identity), identity))
    moves, left, _ = lax.while_loop(
        lambda state: (state[1] > _SETTLED) & (state[2] < _ITERATIONS),
        iterate,
        (blank, jnp.inf + 0 * step, jnp.int32(0)),
    )
    defect = slope - _SLOPES[0, 1:] @ moves.reshape(_STAGES, -1)
    error = length(inverse @ jnp.tile(_DEFECT_SHARE * defect, _STAGES))
    return nodes_of(moves), jnp.where((left <= _SETTLED) & (error < jnp.inf), error, 1e4)


def integrate_delayed(
    model: Model,
    history: Callable[[Array], Array],
    state: Array,
    ts: Array,
    rtol: Array,
    longest_step: Array,
    max_steps: int,
) -> tuple[Array, Array]:
    """For each time the state and the delayed quantities, and a code. Only for forward mode."""
    chart = LogCoordinates.around(*lax.stop_gradient((model, state)))
    equation, ts = _Equation(model, history, chart, ts[0]), ts - ts[0]
    taus, span = lax.stop_gradient((equation.taus(), ts[-1]))
    atol, breaks = rtol * chart.tolerance(model, state), _breaks(taus)
    # Longer implicit steps would damp a disturbance that is still below the tolerance.
    longest = lax.stop_gradient(jnp.minimum(longest_step, jnp.maximum(taus.max(), span / 500) / 2))
    longest = jnp.where(longest > 0, longest, 1)

    def attempt(now: _Progress) -> _Progress:
        ahead = jnp.where(
            breaks > now.time + epsilon() ** 0.8 * (now.time + longest), breaks, jnp.inf
        )
        room = jnp.minimum(ahead.min(), jnp.where(span > 0, span, longest)) - now.time
        step = jnp.where(room < 1.05 * now.step, room, now.step)
        size = jnp.where(chart.logarithmic, 0, abs(lax.stop_gradient(now.y)))
        nodes, error = _collocated(equation, now, step, atol + rtol * size)
        good, past = error <= 1, now.past
        time = jnp.where(good, now.time + step, now.time)

        def report(state: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, index = state
            y = _interpolated(nodes, (ts[index] - now.time) / step)
            recalled = equation.recalled(past, now.time, step, nodes, ts[index])
            return rows.at[index].set(jnp.append(chart.decode(y), recalled)), index + 1

        rows, reported = lax.while_loop(
            lambda s: good & (s[1] < len(ts)) & (ts[s[1]] <= time * (1 + 4 * epsilon())),
            report,
            (now.rows, now.reported),
        )
        slot = past.taken % _KEPT_STEPS
        forgets = (past.taken >= _KEPT_STEPS - 1) & (
            past.starts[(slot + 2) % _KEPT_STEPS] > time - taus.max()
        )
        kept = (old.at[slot].set(new) for old, new in zip(past, (now.time, step, nodes)))
        factor = jnp.clip(0.85 * (error + 1e-30) ** (-1 / (_STAGES + 1)), 0.2, 4)
        following = jnp.maximum(step * factor, jnp.where(good & (step == room), now.step, 0))
        code = first_failure(
            (following > _SHORTEST_STEP * (time + _FIRST_STEP * longest), Code.INTEGRATION_FAILED),
            (~forgets, Code.UNRESOLVED),
            ((now.attempts < max_steps) | (reported == len(ts)), Code.TOO_MANY_STEPS),
        )
        return _Progress(
            time,
            jnp.where(good, nodes[-1], now.y),
            jnp.minimum(following, longest),
            _Past(*kept, past.taken + good),  # type: ignore[call-arg]
            rows,
            reported,
            now.attempts + 1,
            jnp.asarray(code),
        )

    zero, ring = jnp.int32(0), jnp.zeros(_KEPT_STEPS)
    past = _Past(ring, ring + 1, jnp.zeros((_KEPT_STEPS, len(_NODES), len(state))), zero)
    rows = jnp.zeros((len(ts), point_size(model)))
    code = jnp.asarray(first_failure((~(taus < 0).any(), Code.NEGATIVE_DELAY)))
    y = jnp.asarray(chart.encode(state))
    first = _Progress(0 * span, y, _FIRST_STEP * longest, past, rows, zero, zero + 1, code)
    end = lax.while_loop(lambda s: (s.reported < len(ts)) & (s.code == Code.OK), attempt, first)
    return end.rows, end.code
