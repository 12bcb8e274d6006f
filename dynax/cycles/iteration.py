"""Newton's method on a boundary-value problem, with a new mesh when it first converges."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from dynax.numerics.arrays import Array, cond, tree_namespace, while_loop
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

T = TypeVar("T")
LONGEST_STEP = 0.25  # in swings, or in the logarithm of the period
_REMESHINGS = 3
_ROUGHLY = 1e-4


def iterated(
    advance: Callable[[T], tuple[T, Array]],
    remesh: Callable[[T], T],
    start: T,
    patience: int,
    lost: Code,
    remeshings: int = _REMESHINGS,
) -> tuple[T, Array]:
    """`advance` also tells the length of the full step, or NaN if the solution is `lost`.

    `patience` counts the steps on one mesh.
    """
    xp = tree_namespace(start)

    def iterate(state: Any) -> Any:
        old, earlier, steps, passes = state
        (new, length), rough = advance(old), passes < remeshings
        stalled = (length < epsilon() ** 0.35) & (length > 0.5 * earlier)
        converged = (length < epsilon() ** 0.55) | stalled | (rough & (length < _ROUGHLY))
        new = cond(converged & rough, lambda: remesh(new), lambda: new)
        length = xp.where(converged, xp.inf, xp.where(length < xp.inf, length, xp.nan))
        return new, length, ~converged * (steps + 1), passes + converged

    def going(state: Any) -> Array:
        _, length, steps, passes = state
        return (steps < patience) & (passes <= remeshings) & ~xp.isnan(length)

    first = start, xp.full((), xp.inf, jax.tree.leaves(start)[0].dtype), xp.int32(0), xp.int32(0)
    end, length, _, passes = while_loop(xp, going, iterate, first)
    return end, first_failure((~xp.isnan(length), lost), (passes > remeshings, Code.NOT_CONVERGED))
