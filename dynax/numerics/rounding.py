"""First-order bounds on rounding error, carried through any JAX function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from dynax.numerics.interpret import Tagged, bind, interpret, partially_bound, tagged_positions
from dynax.numerics.linear import magnitude, solve_p
from dynax.numerics.taylor import PIECEWISE_LINEAR

_EXACT = PIECEWISE_LINEAR - {"add", "add_any", "sub", "reduce_sum", "cumsum"}
# These only move entries about, so all their inputs' errors can go through at once.
_GATHERING = {"concatenate", "stack", "select_n", "add", "add_any"}


def epsilon() -> float:
    """The spacing of JAX's default floats at 1."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def with_error(function: Callable[[Array], Any], x: Array, error: Array) -> tuple[Any, Any]:
    """function(x), and how far rounding and an `error` in x can move each of its entries."""
    outputs, structure = interpret(function, [x], [Tagged((x, error))], _rule)
    pairs = [_pair(output) for output in outputs]
    return structure.unflatten([p[0] for p in pairs]), structure.unflatten([p[1] for p in pairs])


def _pair(value: Any) -> tuple[Any, Array]:
    return value.data if isinstance(value, Tagged) else (value, jnp.zeros(jnp.shape(value)))


def _product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(axis=1)


def _solve_error(inputs: list[Any], solution: Array) -> Array:
    (matrix, matrix_error), (_, right_error) = map(_pair, inputs)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    identity = jnp.broadcast_to(identity[(..., *[None] * (matrix.ndim - 2))], matrix.shape)
    backward = matrix_error + epsilon() * magnitude(matrix)
    defect = right_error + _product(backward, magnitude(solution))
    return _product(magnitude(solve_p.bind(matrix, identity)), defect)


def _propagated(equation: JaxprEqn, inputs: list[Any], values: list[Any]) -> list[list[Array]]:
    """For each uncertain input, what its error does to each output."""
    name, positions = equation.primitive.name, tagged_positions(inputs)
    errors = {index: inputs[index].data[1] for index in positions}
    if name in ("real", "imag", "conj", "neg", "abs", "complex", "sub", "convert_element_type"):
        return [[error] for error in errors.values()]
    if name == "mul":
        return [[error * magnitude(values[1 - index])] for index, error in errors.items()]
    if name == "dot_general":
        values = [magnitude(value).astype(value.dtype) for value in values]
    effects = []
    for group in [positions] if name in _GATHERING else [[index] for index in positions]:
        points = tuple(values[index] for index in group)
        tangents = tuple(errors[index].astype(values[index].dtype) for index in group)
        effects.append(jax.jvp(partially_bound(equation, values, group), points, tangents)[1])
    return effects


def _rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    values = [value.data[0] if isinstance(value, Tagged) else value for value in inputs]
    outputs = bind(equation, *values)
    inexact = [jnp.issubdtype(jnp.result_type(output), jnp.inexact) for output in outputs]
    if not any(inexact):
        return outputs
    if equation.primitive is solve_p:
        return [Tagged((outputs[0], _solve_error(inputs, outputs[0])))]
    effects = _propagated(equation, inputs, values)

    def error(index: int) -> Array:
        total = sum(magnitude(effect[index]) for effect in effects)
        if equation.primitive.name in ("pow", "sqrt", "cbrt", "custom_jvp_call"):
            # An exact zero times the infinite slope of a root adds no error.
            total = jnp.where(jnp.isnan(total), 0, total)
        if equation.primitive.name not in _EXACT:
            total += epsilon() * magnitude(outputs[index])
        return jnp.broadcast_to(total, outputs[index].shape)

    return [Tagged((out, error(i))) if inexact[i] else out for i, out in enumerate(outputs)]
