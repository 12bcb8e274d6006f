"""Carry a root along a straight path of systems without letting it jump to another root."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from dynax.numerics.arrays import select
from dynax.numerics.newton import Root, System
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

_LARGEST_MOVE = 0.5
_SLOWEST_CONTRACTION = 0.4
_MOST_ITERATIONS = 400


def correct(system: System, x: Array, frame: Any) -> Root:
    """Plain Newton from very near a root. It gives up at the first long or uncontracted step."""
    weights = 1 / (abs(x) + 1e-5 * system.scale(x))

    def iterate(state: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        x, frame, squared, _ = state
        frame = system.refresh(x, frame)
        step = system.step(x, frame)
        return x + step, frame, ((weights * step) ** 2).sum(), squared

    def converged(squared: Array, previous: Array) -> Array:
        # After a step s that follows one of length t, about s³/t² is left.
        quadratic = (previous < first) & (squared**3 <= epsilon() ** 1.7 * previous**2)
        return (squared <= epsilon()) | (quadratic & (squared <= epsilon() ** 0.7))

    def going(state: tuple[Array, Any, Array, Array]) -> Array:
        *_, squared, previous = state
        return ~converged(squared, previous) & (squared < _SLOWEST_CONTRACTION**2 * previous)

    first = jnp.asarray((_LARGEST_MOVE / _SLOWEST_CONTRACTION) ** 2, x.dtype)
    x, frame, *lengths = lax.while_loop(going, iterate, (x, frame, first, jnp.inf * first))
    return Root(x, frame, first_failure((converged(*lengths), Code.BRANCH_LOST)))


class _Walk(NamedTuple):
    anchor: tuple[Array, Any]  # the last root, with its frame
    trial: tuple[Array, Any]
    reached: Array
    stride: Array
    allowed: Array  # the longest Newton step that still counts as converging
    iterations: Array


def follow(path: Callable[[Array], System], x: Array, frame: Any) -> Root:
    """From a root of path(0) to the one of path(1).

    The stride shrinks whenever a Newton step is long or fails to contract. Each pass of the loop is
    one iteration whatever the stride, so the lanes of a batch never wait for one another's strides.
    """

    def advance(old: _Walk) -> _Walk:
        position = jnp.minimum(old.reached + old.stride, 1)
        system = path(position)
        x, frame = old.trial
        frame = system.refresh(x, frame)
        step = system.step(x, frame)
        scale = system.scale(x)
        length = (jnp.abs(step) / (jnp.abs(x) + 0.02 * scale)).max()
        precise = (abs(step) <= epsilon() ** 0.5 * (abs(x) + 1e-5 * scale)).all()
        arrived = precise | ((position < 1) & (length < 1e-3))
        rejected = ~arrived & ~(length <= old.allowed)
        trial = select(rejected, old.anchor, (x + step, frame))
        return _Walk(
            anchor=select(arrived, trial, old.anchor),
            trial=trial,
            reached=jnp.where(arrived, position, old.reached),
            stride=(position - old.reached) * jnp.where(arrived, 2, jnp.where(rejected, 0.25, 1)),
            allowed=jnp.where(arrived | rejected, _LARGEST_MOVE, _SLOWEST_CONTRACTION * length),
            iterations=old.iterations + 1,
        )

    def going(walk: _Walk) -> Array:
        return (walk.reached < 1) & (walk.iterations < _MOST_ITERATIONS) & (walk.stride > 1e-7)

    one = jnp.ones((), x.dtype)
    start = _Walk((x, frame), (x, frame), 0 * one, one, _LARGEST_MOVE * one, jnp.int32(0))
    end = lax.while_loop(going, advance, start)
    return Root(*end.anchor, first_failure((end.reached == 1, Code.BRANCH_LOST)))
