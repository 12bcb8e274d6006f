"""Pseudo-arclength continuation of any curve of solutions: one step, and two drivers of it.

Besides the usual control by curvature, a step never goes past the zero that a test function's
secant predicts. A convex dip lies above its secant, so two zeros close together are both met. Once
near, one tiny step leaps the zero. That brackets each event tightly, and keeps each sample clear of
a branch point, where the least error would steer the curve onto the other branch.

Lengths are in the units that the curve's `size` gives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax

from dynax.numerics.arrays import Array, Tree, namespace, select, surely, while_loop
from dynax.numerics.linear import norm
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import first_failure

Record = TypeVar("Record")

_ITERATIONS = 8  # of Newton's method in a step. A start has as many again, which need not contract.
_REFUSED_TURN = 2.5  # times the turn that is aimed at
_SHORTEST_STEP = 1e-9  # Below it the curve has stalled.
_STILL = 1e-7  # An unknown with a smaller share of the heading is not bound for its limit.
_SLACK = 1e-9  # by which rounding may put a sample outside the limits
_NEARLY_THERE = 1e-6  # A curve that stalls this near a limit, or passes this near home, is there.
_GRAZING = 1e-10  # Along an asymptote, the end of a range is approached for ever.
_ATTEMPTS_PER_SAMPLE = 10


class Stop(IntEnum):
    RUNNING = 0
    BOUND = 1
    CLOSED = 2
    UNBOUNDED = 3
    STALLED = 4
    TOO_MANY_STEPS = 5
    NO_START = 6
    FINISHED = 7  # by the curve's own rule


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sample(Generic[Record]):
    """A point of a curve, or many of them along a first axis."""

    x: Array
    tangent: Array
    bend: Array  # the tangent's derivative, over the step before
    tests: Array
    record: Record
    crossed: Array  # which tests changed sign since the sample before
    length: Array  # of the step from it


class Curve(Tree, Generic[Record]):
    """m - 1 equations in m unknowns, to be followed inside a box."""

    turn: ClassVar[float] = 0.1  # radians a step, aimed at
    bracket: ClassVar[float] = 2e-5  # the longest step that may hold an event
    precision: ClassVar[float] = 0.5  # the last Newton step is below epsilon to this power
    play: ClassVar[float] = 1e-8  # how far a sample may be from the curve, after `adapt`
    repeats_itself: ClassVar[bool] = True  # whether a closed curve returns to the very same x

    def limits(self, x: Array) -> tuple[Array, Array]:
        """The lower and the upper bound of each unknown."""
        raise NotImplementedError

    def size(self, x: Array, frame: Any) -> Array:
        """The change in each unknown that counts as arclength 1."""
        raise NotImplementedError

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        """The Newton step with row·step = 0, the tangent with row·tangent = 1, and a new frame."""
        raise NotImplementedError

    def observe(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, Record]:
        """The test functions, whose sign changes are events, and whatever else is to be stored."""
        raise NotImplementedError

    def earlier_tests(self, earlier: Sample[Record], sample: Sample[Record]) -> Array:
        """The earlier sample's test functions in the order of the later one's."""
        return earlier.tests

    def offset(self, to: Array, x: Array) -> Array:
        """From x to a place, by the shortest way."""
        return to - x

    def is_parameter(self, x: Array) -> np.ndarray:
        raise NotImplementedError

    def is_unbounded(self, x: Array) -> Array | np.bool_:
        return np.False_

    def is_finished(self, sample: Sample[Record]) -> Array | np.bool_:
        return np.False_

    def adapt(self, sample: Sample[Record], frame: Any) -> tuple[Sample[Record], Any]:
        """A chance to change the discretisation after a step. In a `Walk`, x may change length."""
        return sample, frame


def corrected(
    curve: Curve[Any], x: Array, frame: Any, row: Array, is_start: Any
) -> tuple[Array, Array, Any, Array]:
    """Newton's method within the plane normal to `row`: x, tangent, frame and success."""
    xp, size, tolerance = namespace(x), curve.size(x, frame), epsilon() ** curve.precision
    patience = _ITERATIONS * is_start

    def iterate(state: Any) -> Any:
        x, _, frame, length, _, count = state
        step, tangent, frame = curve.newton(x, frame, row)
        return x + step, tangent, frame, norm(step / size), length, count + 1

    def going(state: Any) -> Array:
        *_, length, previous, count = state
        contracting = (length < 0.5 * previous) | (count < patience)
        return (length > tolerance) & contracting & (count < _ITERATIONS + patience)

    one = x.dtype.type(1)
    x, tangent, frame, length, *_ = while_loop(
        xp, going, iterate, (x, row, frame, one, np.inf * one, 0)
    )
    return x, tangent, frame, length <= tolerance


class _State(NamedTuple):
    sample: Sample[Any]
    frame: Any
    step: Array  # what curvature allows
    limit: Array  # what the test functions allow
    filled: Array
    stop: Array
    bound: Array  # the unknown that reached its limit


def _begun(sample: Sample[Any], frame: Any, step: Any, longest: Any) -> _State:
    xp = namespace(sample.x)
    return _State(sample, frame, step, longest, xp.int32(0), xp.int32(0), xp.argmin(sample.x))


def _approach(curve: Curve[Any], distance: Array) -> Array:
    """The step towards a zero this far ahead: most of the way, or else clean over it."""
    xp, clearance = namespace(distance), 0.33 * curve.bracket
    short = xp.minimum(0.9 * distance, distance - clearance)
    return xp.where(distance > 2 * clearance, short, distance + clearance)


def _next_lengths(
    curve: Curve[Any], state: _State, sample: Sample[Any], before: Array, turn: Array, longest: Any
) -> tuple[Array, Array]:
    """The step that curvature allows after a sample, and the one that its test functions allow."""
    xp, length, first = namespace(turn), sample.length, state.filled == 0
    fall = xp.abs(before) - xp.abs(sample.tests)
    reach = xp.where((fall > 0) & ~sample.crossed, length * xp.abs(sample.tests) / fall, np.inf)
    limit = xp.minimum(_approach(curve, reach.min()), 8 * length + curve.bracket)
    aimed = length * curve.turn / (turn + 1e-9)
    # A step that something else cut short says nothing against the longer one.
    step = xp.minimum(aimed, select(length < state.step, state.step, 2 * length))
    step = xp.minimum(xp.maximum(step, 0.5 * length), longest)
    after_event, cautious = (
        first | sample.crossed.any(),
        xp.asarray(10 * curve.bracket, limit.dtype),
    )
    return select(first, state.step, step), select(after_event, cautious, limit)


def _advance(curve: Curve[Any], state: _State, home: Array, longest: Any) -> _State:
    """Try one step. The first one has length 0, and only corrects the start."""
    old, first, xp = state.sample, state.filled == 0, namespace(state.sample.x)
    size, (lower, upper) = curve.size(old.x, state.frame), curve.limits(old.x)
    heading = old.tangent / size
    heading = heading / norm(heading)
    direction = heading * size

    edge = xp.where(direction > 0, upper, lower)
    room = xp.where(xp.abs(heading) > _STILL, xp.maximum((edge - old.x) / direction, 0), np.inf)
    bound, least_room = room.argmin(), room.min()
    to_home = curve.offset(home, old.x) / size
    ahead = (to_home * heading).sum()
    homing = (state.filled > 4) & (ahead > 0) & ((to_home**2).sum() < 1.1 * ahead**2)
    wanted = xp.minimum(xp.minimum(state.step, state.limit), select(homing, ahead, np.inf))
    landing = (least_room <= 1.05 * wanted) & ~first
    length = select(first, 0 * wanted, select(landing, least_room, wanted))
    fixed = landing & (np.arange(len(size)) == bound)
    predicted = xp.where(fixed, edge, old.x + length * direction)
    row = xp.where(landing & ~fixed, 0, heading / size)
    # The bend saves an iteration. It is no part of the prediction that the step is judged by.
    bend = old.bend - (old.bend * row).sum() * direction
    guess = predicted + select(landing, 0 * length, length**2 / 2) * bend
    x, tangent, frame, converged = corrected(curve, guess, state.frame, row, first)
    x = xp.where(fixed, edge, x)

    turned = tangent / size
    turned = turned / norm(turned)
    turn, drift = norm(turned - heading), norm((x - predicted) / size)
    gentle = turn < _REFUSED_TURN * curve.turn
    # On an invariant face another branch crosses, so the tangent there means nothing.
    on_face = landing & (edge[bound] == 0)
    # An arc drifts from its tangent by half its turn. Any more is a jump to a neighbouring curve.
    near = drift <= (xp.minimum(turn, 2 * curve.turn) + 0.4 * curve.turn) * length + curve.play
    gap = xp.minimum(x - lower, upper - x) / size
    sound = converged & (first | ((gentle | on_face) & near)) & ~(gap < -_SLACK).any()
    # A model is often singular at the very end of a range, as when a rate falls to zero.
    stalled = length < _SHORTEST_STEP
    refused = first_failure(
        (~first, Stop.NO_START),
        (~(stalled & (least_room < _NEARLY_THERE)), Stop.BOUND),
        (~stalled, Stop.STALLED),
    )
    shorter = state._replace(step=length / 3, stop=refused, bound=bound)
    if surely(~sound):
        return shorter

    tangent = select(on_face & ~gentle, direction, turned * size)
    tests, record = curve.observe(x, frame, tangent)
    inside = xp.minimum(xp.maximum(x, lower), upper)
    bend = select(first, old.bend, (tangent - direction) / length)
    sample = Sample(inside, tangent, bend, tests, record, old.crossed, length)
    before = tests if surely(first) else curve.earlier_tests(old, sample)
    sample = replace(sample, crossed=((tests > 0) != (before > 0)) & ~first)
    sound = sound & ~xp.isnan(tests).any()
    accept = sound & (~sample.crossed.any() | (length <= curve.bracket))
    old_gap = xp.minimum(old.x - lower, upper - old.x) / size
    grazing = ~first & curve.is_parameter(x) & (gap < xp.minimum(old_gap, _GRAZING))
    stop = first_failure(
        (~(landing | grazing.any()), Stop.BOUND),
        (~(homing & (norm(curve.offset(home, x) / size) < _NEARLY_THERE)), Stop.CLOSED),
        (~curve.is_unbounded(x), Stop.UNBOUNDED),
        (first | ~curve.is_finished(sample), Stop.FINISHED),
    )
    bound = select(grazing.any(), grazing.argmax(), bound)
    lengths = _next_lengths(curve, state, sample, before, turn, longest)
    moved = _State(sample, frame, *lengths, state.filled + 1, stop, bound)
    arrived = select(first | (length > 0), moved, state._replace(stop=stop, bound=bound))
    shares = xp.where(sample.crossed, before / (before - tests), 1)
    nearer = xp.minimum(_approach(curve, xp.maximum(shares.min(), 0.1) * length), 0.6 * length)
    retreated = shorter._replace(step=state.step, limit=nearer)
    return select(accept, arrived, select(sound, retreated, shorter))


class Walk(Generic[Record]):
    """The samples from near x to the side of `direction`, in NumPy, each found when it is wanted.

    Once they have run out, `stop` says why, and `bound` which unknown reached its limit.
    """

    def __init__(
        self,
        curve: Curve[Record],
        x: Array,
        frame: Any,
        direction: Array,
        longest_step: float,
        most_samples: int,
        first_step: float | None = None,
    ) -> None:
        self._curve, self._longest, self._most = curve, np.float64(longest_step), most_samples
        blank: Any = None
        start = Sample(x, direction, np.zeros_like(x), blank, blank, blank, blank)
        self._state = _begun(
            start, frame, np.float64(first_step or longest_step / 4), self._longest
        )
        self.stop, self.bound = Stop.RUNNING, 0

    def __iter__(self) -> Iterator[Sample[Record]]:
        state, curve, home = self._state, self._curve, self._state.sample.x
        for _ in range(_ATTEMPTS_PER_SAMPLE * self._most):
            old, goal = state, home if curve.repeats_itself else state.sample.x
            state = _advance(curve, old, goal, self._longest)
            self.stop, self.bound = Stop(int(state.stop)), int(state.bound)
            if state.filled > old.filled:
                yield state.sample
            if self.stop is not Stop.RUNNING:
                return
            if state.filled >= self._most:
                break
            if state.filled > old.filled:
                home = home if old.filled else state.sample.x
                sample, frame = curve.adapt(state.sample, state.frame)
                state = state._replace(sample=sample, frame=frame)
        self.stop = Stop.TOO_MANY_STEPS


class Path(NamedTuple):
    samples: Sample[Any]  # along a first axis, of which the first `filled` entries count
    filled: Array
    stop: Array


def trace(
    curve: Curve[Any],
    x: Array,
    frame: Any,
    direction: Array,
    capacity: int,
    longest_step: Any,
    call: Callable[..., Any],
) -> Path:
    """The same as a `Walk`, but in one compiled loop, and with no adapting.

    Each step is taken as call(function, *arguments).
    """
    longest = jnp.asarray(longest_step, x.dtype)
    shapes = jax.eval_shape(curve.observe, x, frame, direction)
    tests, record = jax.tree.map(jnp.zeros_like, shapes)
    start = Sample(
        x, direction, jnp.zeros_like(x), tests, record, jnp.zeros(len(tests), bool), 0 * longest
    )
    # The spare last row takes the writes of steps that were refused.
    samples = jax.tree.map(lambda leaf: jnp.zeros((capacity + 1, *leaf.shape), leaf.dtype), start)

    def running(state: _State) -> Array:
        return (state.stop == Stop.RUNNING) & (state.filled < capacity)

    def step(curve: Curve[Any], old: _State, home: Array, longest: Array) -> _State:
        return select(running(old), _advance(curve, old, home, longest), old)

    def attempt(carry: tuple[_State, Array, Any, Array]) -> tuple[_State, Array, Any, Array]:
        old, home, samples, attempts = carry
        new = call(step, curve, old, home, longest)
        row = jnp.where(new.filled > old.filled, old.filled, capacity)
        samples = jax.tree.map(
            lambda rows, leaf: lax.dynamic_update_index_in_dim(rows, leaf, row, 0),
            samples,
            new.sample,
        )
        return new, select(old.filled == 0, new.sample.x, home), samples, attempts + 1

    def going(carry: tuple[_State, Array, Any, Array]) -> Array:
        # With one answer for a whole batch, `vmap` need not copy the stored samples at every step.
        return unvmap_any(running(carry[0])) & (carry[3] < _ATTEMPTS_PER_SAMPLE * capacity)

    first = _begun(start, frame, longest / 4, longest), x, samples, jnp.int32(0)
    state, _, samples, _ = lax.while_loop(going, attempt, first)
    stop = jnp.where(state.stop == Stop.RUNNING, jnp.int32(Stop.TOO_MANY_STEPS), state.stop)
    return Path(jax.tree.map(lambda rows: rows[:-1], samples), state.filled, stop)
