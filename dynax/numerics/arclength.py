"""Pseudo-arclength continuation in one compiled loop, for any curve of solutions.

Besides the usual control by curvature, a step never goes past the zero that a test function's
secant predicts. A convex dip lies above its secant, so two zeros close together are both met. A
step that does change a sign is halved until it is tiny, which brackets each event tightly.
"""

from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import Array, lax

from dynax.numerics.newton import select
from dynax.numerics.rounding import epsilon


class End(IntEnum):
    RUNNING = 0
    BOUND = 1
    CLOSED = 2
    UNBOUNDED = 3
    STALLED = 4
    TOO_MANY_STEPS = 5
    NO_START = 6
    FINISHED = 7  # by the curve's own rule


class Curve(eqx.Module):
    """m - 1 equations in m unknowns, to be followed inside a box."""

    turn: ClassVar[float] = 0.1  # radians a step, aimed at; 2.5 times as much is refused
    bracket: ClassVar[float] = 2e-5  # the longest step that may hold an event
    precision: ClassVar[float] = 0.5  # the last Newton step is below epsilon to this power
    play: ClassVar[float] = 1e-8  # how far a sample may be from the curve, after `adapt`

    lower: Array
    upper: Array

    def size(self, x: Array, frame: Any) -> Array:
        """The change in each unknown that counts as arclength 1."""
        raise NotImplementedError

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        """The Newton step with row·step = 0, the tangent with row·tangent = 1, and a new frame."""
        raise NotImplementedError

    def observe(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, Any]:
        """The test functions, whose sign changes are events, and whatever else is to be stored."""
        raise NotImplementedError

    def earlier_tests(self, earlier: "Sample", sample: "Sample") -> Array:
        """The earlier sample's test functions in the order of the later one's."""
        return earlier.tests

    def is_parameter(self, x: Array) -> Any:
        raise NotImplementedError

    def is_unbounded(self, x: Array) -> Array:
        return jnp.array(False)

    def is_finished(self, earlier: "Sample", sample: "Sample") -> Array:
        return jnp.array(False)

    def adapt(self, sample: "Sample", frame: Any) -> tuple["Sample", Any]:
        """A chance to change the discretisation before the next step."""
        return sample, frame


class Sample(NamedTuple):
    """A point of a curve: JAX arrays inside the loop, and NumPy ones once fetched."""

    x: Any
    tangent: Any
    tests: Any
    record: Any
    crossed: Any  # which tests changed sign since the sample before
    length: Any  # of the step from it


class Path(NamedTuple):
    samples: Sample  # along a first axis, of which the first `filled` entries count
    filled: Array
    end: Array
    bound: Array  # the unknown that reached its bound


def _correct(
    curve: Curve, x: Array, frame: Any, row: Array, patience: Array
) -> tuple[Array, Array, Any, Array]:
    """Newton's method within the plane normal to `row`: x, tangent, frame and success."""
    weights, tolerance = 1 / curve.size(x, frame), epsilon() ** curve.precision

    def iterate(state: Any) -> Any:
        x, _, frame, length, _, count = state
        step, tangent, frame = curve.newton(x, frame, row)
        return x + step, tangent, frame, jnp.linalg.norm(weights * step), length, count + 1

    def going(state: Any) -> Array:
        *_, length, previous, count = state
        return (
            (length > tolerance)
            & ((length < 0.5 * previous) | (count < patience))
            & (count < 8 + patience)
        )

    one = jnp.ones((), x.dtype)
    x, tangent, frame, length, *_ = lax.while_loop(
        going, iterate, (x, row, frame, one, jnp.inf * one, 0)
    )
    return x, tangent, frame, length <= tolerance


class _Walk(NamedTuple):
    sample: Sample
    frame: Any
    step: Array  # what curvature allows
    limit: Array  # what the test functions allow
    filled: Array
    end: Array
    bound: Array


def _advance(curve: Curve, walk: _Walk, home: Sample, longest: Array) -> _Walk:
    """Try one step. The first one has length 0, and only corrects the start."""
    old, first = walk.sample, walk.filled == 0
    size = curve.size(old.x, walk.frame)
    heading = old.tangent / size
    heading /= jnp.linalg.norm(heading)
    direction = heading * size

    room = jnp.where(direction > 0, curve.upper - old.x, curve.lower - old.x) / direction
    room = jnp.where(abs(heading) > 1e-7, jnp.maximum(room, 0), jnp.inf)
    bound = jnp.argmin(room)
    to_home = (home.x - old.x) / size
    ahead = to_home @ heading
    homing = (walk.filled > 4) & (ahead > 0) & (to_home @ to_home < 1.1 * ahead**2)
    wanted = jnp.minimum(jnp.minimum(walk.step, walk.limit), jnp.where(homing, ahead, jnp.inf))
    landing = (room.min() <= 1.05 * wanted) & ~first
    length = jnp.where(first, 0, jnp.where(landing, room.min(), wanted))
    fixed = landing & (jnp.arange(len(size)) == bound)
    edge = jnp.where(direction > 0, curve.upper, curve.lower)
    predicted = jnp.where(fixed, edge, old.x + length * direction)
    row = jnp.where(landing & ~fixed, 0, heading / size)

    x, tangent, frame, converged = _correct(
        curve, predicted, walk.frame, row, jnp.where(first, 8, 0)
    )
    x = jnp.where(fixed, edge, x)
    turned = tangent / size
    turned /= jnp.linalg.norm(turned)
    turn, drift = jnp.linalg.norm(turned - heading), jnp.linalg.norm((x - predicted) / size)
    slack = 1e-9 * size
    outside = jnp.maximum(curve.lower - x, x - curve.upper) > slack
    # On an invariant face another branch crosses, so the tangent there means nothing.
    on_face = landing & (edge[bound] == 0)
    smooth = first | (
        ((turn < 2.5 * curve.turn) | on_face) & (drift <= 2.5 * curve.turn * length + curve.play)
    )
    tangent = jnp.where(on_face & ~(turn < 2.5 * curve.turn), direction, turned * size)
    sample = Sample(x, tangent, *curve.observe(x, frame, tangent), old.crossed, length)

    before = curve.earlier_tests(old, sample)
    crossed = ((sample.tests > 0) != (before > 0)) & ~first
    sound = converged & smooth & ~outside.any() & ~jnp.isnan(sample.tests).any()
    accept = sound & (~crossed.any() | (length <= curve.bracket))
    fall = abs(before) - abs(sample.tests)
    reach = jnp.where((fall > 0) & ~crossed, length * abs(sample.tests) / fall, jnp.inf)
    limit = jnp.where(
        first | crossed.any(),
        10 * curve.bracket,
        jnp.minimum(0.9 * reach.min() + 0.3 * curve.bracket, 8 * length + curve.bracket),
    )
    growth = jnp.clip(curve.turn / (turn + 1e-9), 0.5, 2)
    step = jnp.where(
        length < walk.step,
        jnp.minimum(walk.step, length * curve.turn / (turn + 1e-9)),
        length * growth,
    )
    step = jnp.where(first, walk.step, jnp.clip(step, 0.5 * length, longest))

    closed = homing & (jnp.linalg.norm((x - home.x) / size) < 1e-6)
    # A model is often singular at the very end of a range, as when a rate falls to zero.
    stalled = ~accept & (length < 1e-9)
    gaps = [jnp.minimum(y - curve.lower, curve.upper - y) / size for y in (old.x, x)]
    # Along an asymptote, the end of a range is approached for ever.
    grazing = accept & ~first & curve.is_parameter(x) & (gaps[1] < jnp.minimum(gaps[0], 1e-10))
    bound = jnp.where(grazing.any(), jnp.argmax(grazing), bound)
    at_bound = (accept & landing) | grazing.any() | (stalled & (room.min() < 1e-6))
    endings = {
        End.NO_START: first & ~accept,
        End.BOUND: at_bound,
        End.STALLED: stalled,
        End.CLOSED: accept & closed,
        End.UNBOUNDED: accept & curve.is_unbounded(x),
        End.FINISHED: accept & ~first & curve.is_finished(old, sample),
    }
    end = jnp.select(
        list(endings.values()), [jnp.int32(code) for code in endings], jnp.int32(End.RUNNING)
    )
    taken = accept & (first | (length > 0))
    sample = sample._replace(x=jnp.clip(x, curve.lower, curve.upper), crossed=crossed)
    moved = _Walk(sample, frame, step, limit, walk.filled + 1, end, bound)
    shortened = jnp.where(sound, walk.step, length / 3), jnp.where(sound, length / 2, walk.limit)
    return select(taken, moved, _Walk(old, walk.frame, *shortened, walk.filled, end, bound))


def trace(
    curve: Curve,
    x: Array,
    frame: Any,
    direction: Array,
    capacity: int,
    longest_step: Any = 0.03,
    most_samples: Any = None,
) -> Path:
    """Follow the curve from near x, to the side of `direction`, for up to `capacity` samples."""
    most_samples = capacity if most_samples is None else most_samples
    longest = jnp.asarray(longest_step, x.dtype)
    shapes = jax.eval_shape(curve.observe, x, frame, direction)
    tests, record = jax.tree.map(jnp.zeros_like, shapes)
    sample = Sample(x, direction, tests, record, jnp.zeros(len(tests), bool), 0 * longest)
    zero = jnp.int32(0)
    walk = _Walk(sample, frame, longest / 4, longest, zero, zero, jnp.argmin(x))
    # The spare last row takes the writes of steps that were refused.
    samples = jax.tree.map(lambda leaf: jnp.zeros((capacity + 1, *leaf.shape), leaf.dtype), sample)

    def running(walk: _Walk) -> Array:
        return (walk.end == End.RUNNING) & (walk.filled < most_samples)

    def attempt(state: tuple[_Walk, Sample, Sample, Array]) -> tuple[_Walk, Sample, Sample, Array]:
        old, home, samples, attempts = state
        new = select(running(old), _advance(curve, old, home, longest), old)
        taken = new.filled > old.filled
        row = jnp.where(taken, old.filled, capacity)
        samples = jax.tree.map(
            lambda rows, leaf: lax.dynamic_update_index_in_dim(rows, leaf, row, 0),
            samples,
            new.sample,
        )
        home = select(old.filled == 0, new.sample, home)
        sample, frame = curve.adapt(new.sample, new.frame)
        return new._replace(sample=sample, frame=frame), home, samples, attempts + 1

    def going(state: tuple[_Walk, Sample, Sample, Array]) -> Array:
        # With one answer for a whole batch, `vmap` need not copy the stored samples at every step.
        return unvmap_any(running(state[0])) & (state[3] < 10 * capacity)

    walk, _, samples, _ = lax.while_loop(going, attempt, (walk, sample, samples, zero))
    end = jnp.where(walk.end == End.RUNNING, jnp.int32(End.TOO_MANY_STEPS), walk.end)
    return Path(jax.tree.map(lambda rows: rows[:-1], samples), walk.filled, end, walk.bound)
