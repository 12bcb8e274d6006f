"""One orbit of a map under JAX, and its Lyapunov exponents. Both are for forward mode only."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dynax.model.evaluation import at, rates
from dynax.model.model import Model
from dynax.model.nature import Part
from dynax.numerics import arrays
from dynax.numerics.linear import generic_vector

T = TypeVar("T")


def _next(model: Model, time: Array, state: Array) -> Array:
    return rates(at(model, [*filter(None, [model.time])], [time]), state, Part.LAW)


def _stepped(step: Callable[[Array, T], T], start: Array, end: Array, carried: T) -> T:
    start, end = lax.stop_gradient((start, end))
    return lax.while_loop(
        lambda both: both[0] < end, lambda both: (both[0] + 1, step(*both)), (start, carried)
    )[1]


def iterate(model: Model, state: arrays.Array, ts: arrays.Array) -> Array:
    def report(state: Array, span: Array) -> tuple[Array, Array]:
        state = _stepped(lambda time, u: _next(model, time, u), span[0], span[1], state)
        return state, state

    spans = jnp.column_stack([jnp.append(ts[0], ts[:-1]), ts])
    return lax.scan(report, jnp.asarray(state), spans)[1]


def orthonormal(vectors: arrays.Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the rows, and the length that was left of each."""

    def take_out(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, lengths = both
        length = jnp.linalg.norm(rows[index])
        unit, later = rows[index] / jnp.where(length > 0, length, 1), jnp.arange(len(rows)) > index
        rows = (rows - (later * (rows @ unit))[:, None] * unit).at[index].set(unit)
        return rows, lengths.at[index].set(length)

    first = jnp.asarray(vectors), jnp.zeros(len(vectors))
    return lax.fori_loop(0, len(vectors), take_out, first, unroll=len(vectors) <= 4)


def generic_frame(count: int, size: int) -> Array:
    return orthonormal(jnp.asarray(generic_vector(count * size).reshape(count, size) - 1))[0]


def mean_stretching(model: Model, state: Array, transient: Array, duration: Array) -> Array:
    """Per step. A direction that is lost at once has minus infinity, and a lost orbit NaN."""

    def step(time: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        state, frame, total = carried
        state, linear = jax.linearize(lambda u: _next(model, time, u), state)
        frame, lengths = orthonormal(jax.vmap(linear)(frame))
        frame = jnp.where(lengths[:, None] > 0, frame, fresh)
        return state, frame, jnp.where(time < transient, 0, total + jnp.log(lengths))

    fresh, transient = generic_frame(len(state), len(state)), jnp.ceil(transient)
    first = jnp.asarray(state), fresh, jnp.zeros(len(state))
    state, _, total = _stepped(step, 0 * duration, transient + jnp.ceil(duration), first)
    return jnp.where(jnp.isfinite(state).all(), total / jnp.ceil(duration), jnp.nan)
