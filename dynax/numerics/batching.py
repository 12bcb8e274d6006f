"""A `vmap` that keeps the batch axis last in every intermediate array.

`jax.vmap` moves the batch to the front, which leaves inner loops of two or three entries. With the
batch last, every operation on a small vector or matrix is a few long vector loops.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynax.numerics.interpret import Tagged, interpret, partially_bound, run, tagged_positions

_LONGEST_UNROLLED = 32
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_and": jnp.bitwise_and,
    "reduce_or": jnp.bitwise_or,
}


def map_lanes(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Apply `function` along the last axis of every leaf. The result is not for differentiating."""
    leaves = jax.tree.leaves(arguments)
    lanes = leaves[0].shape[-1]
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    outputs, structure = interpret(function, [example], [*map(Tagged, leaves)], _rule)
    return structure.unflatten([_widened(output, lanes) for output in outputs])


def _widened(value: Any, lanes: int) -> Array:
    if isinstance(value, Tagged):
        return value.data
    return jnp.broadcast_to(jnp.asarray(value)[..., None], (*jnp.shape(value), lanes))


def _while(equation: JaxprEqn, inputs: list[Any], lanes: int) -> list[Tagged]:
    options = equation.params
    first_body, first_carry = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def call(name: str, constants: list[Any], carry: list[Array]) -> list[Array]:
        outputs = run(options[name], constants + [*map(Tagged, carry)], _rule)
        return [_widened(output, lanes) for output in outputs]

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        active, old = state
        new = call("body_jaxpr", inputs[first_body:first_carry], old)
        return with_activity([jnp.where(active, *pair) for pair in zip(new, old)])

    def with_activity(carry: list[Array]) -> tuple[Array, list[Array]]:
        return call("cond_jaxpr", inputs[:first_body], carry)[0], carry

    start = with_activity([_widened(value, lanes) for value in inputs[first_carry:]])
    return [*map(Tagged, lax.while_loop(lambda state: state[0].any(), step, start)[1])]


def _dot_as_sum(left: Array, right: Array, dimensions: Any) -> Array:
    (left_summed, right_summed), _ = dimensions
    left = jnp.moveaxis(left, left_summed[0], 0)
    right = jnp.moveaxis(right, right_summed[0], 0)
    return reduce(jnp.add, [a[(..., *[None] * b.ndim)] * b for a, b in zip(left, right)])


def _rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    positions = tagged_positions(inputs)
    batched = [inputs[index].data for index in positions]
    shapes: list[Any] = [var.aval for var in equation.invars]
    if name == "while":
        return _while(equation, inputs, batched[0].shape[-1])
    if name == "custom_jvp_call":
        return run(options["call_jaxpr"], inputs, _rule)
    if name in _REDUCTIONS:
        lengths = [shapes[0].shape[axis] for axis in options["axes"]]
        if lengths and all(0 < length <= _LONGEST_UNROLLED for length in lengths):
            result = batched[0]
            for axis in sorted(options["axes"], reverse=True):
                result = reduce(_REDUCTIONS[name], jnp.unstack(result, axis=axis))
            return [Tagged(result)]
    if name == "dot_general":
        (summed, _), (shared, _) = dimensions = options["dimension_numbers"]
        if len(summed) == 1 and not shared and 0 < shapes[0].shape[summed[0]] <= _LONGEST_UNROLLED:
            product = partial(_dot_as_sum, dimensions=dimensions)
            return interpret(product, shapes, inputs, _rule)[0]
    if name == "broadcast_in_dim" and positions == [0] and len(inputs) == 1:
        shape = (*options["shape"], batched[0].shape[-1])
        kept = (*options["broadcast_dimensions"], len(shape) - 1)
        return [Tagged(lax.broadcast_in_dim(batched[0], shape, kept))]
    if name in ("stack", "concatenate"):
        parts = [_widened(value, batched[0].shape[-1]) for value in inputs]
        if name == "stack":
            return [Tagged(jnp.stack(parts, options["axis"]))]
        return [Tagged(jnp.concatenate(parts, options["dimension"]))]
    if name in ("reshape", "squeeze") and options.get("dimensions" if name == "reshape" else "") is None:
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        return [Tagged(batched[0].reshape(*shape, batched[0].shape[-1]))]
    if _is_elementwise(equation):
        shape = (*equation.outvars[0].aval.shape, batched[0].shape[-1])  # type: ignore[attr-defined]
        wide = [jnp.broadcast_to(_widened(value, shape[-1]), shape) for value in inputs]
        return [*map(Tagged, partially_bound(equation, wide, [])())]
    operation = partially_bound(equation, inputs, positions)
    return [*map(Tagged, jax.vmap(operation, -1, -1)(*batched))]


def _is_elementwise(equation: JaxprEqn) -> bool:
    names = "add add_any sub mul div max min pow and or eq ne lt le gt ge select_n complex"
    return equation.primitive.name in names.split()
