"""Carry an orbit from an earlier model's parameters to another's."""

from collections.abc import Callable
from typing import Any

from dynax.model.evaluation import at
from dynax.model.model import Model
from dynax.numerics.arrays import Array, namespace, select, while_loop
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure

_MOST_ATTEMPTS, _SHORTEST_STRIDE = 150, 1e-6
# Of the model part of the way, the last root, and the shares of the way at that root and now.
# It gives the new root, and whether that is the same solution.
Attempt = Callable[[Model, Root, Array, Array], tuple[Root, Array]]


def earlier_model(model: Model, result: Any) -> Model:
    """The model at all the parameters of a result that it has."""
    shared = {name: value for name, value in result.params.items() if name in model.params}
    return at(model, list(shared), list(shared.values()))


def carried(earlier: Model, model: Model, start: Root, attempt: Attempt) -> Root:
    """In strides that shrink whenever an attempt fails."""
    xp = namespace(start.x)

    def stride_on(carry: tuple[Array, Array, Array, Root]) -> tuple[Array, Array, Array, Root]:
        count, reached, stride, known = carry
        position = xp.minimum(reached + stride, 1)
        between = [x + (1 - position) * (earlier.params[k] - x) for k, x in model.params.items()]
        root, same = attempt(at(model, list(model.params), between), known, reached, position)
        good = (root.code == Code.OK) & same
        stride = (position - reached) * xp.where(good, 2, 0.3)
        # With no way to go, a shorter stride cannot help.
        stride = xp.where(moves, stride, 0)
        return count + 1, xp.where(good, position, reached), stride, select(good, root, known)

    def going(carry: tuple[Array, Array, Array, Root]) -> Array:
        count, reached, stride, _ = carry
        return (count < _MOST_ATTEMPTS) & (reached < 1) & (stride > _SHORTEST_STRIDE)

    moves = xp.array([xp.any(earlier.params[k] != x) for k, x in model.params.items()]).any()
    one = xp.ones((), start.x.dtype)
    _, reached, _, root = while_loop(xp, going, stride_on, (xp.int32(0), 0 * one, one, start))
    return root._replace(code=first_failure((reached == 1, Code.BRANCH_LOST)))
