"""Give both forward and reverse derivatives to operations for which JAX has only one of them.

A `while` loop has only the forward one, and a `custom_vjp` function only the reverse one. Either
gives the Jacobian, and a product with that goes both ways.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from dynax.formulas.walker import bind, equations, inner_formulas, partially_bound, run

_FORWARD_ONLY, _REVERSE_ONLY = "while", "custom_vjp_call"


def _is_open(equation: JaxprEqn) -> bool:
    """Whether derivatives go through its body, as opposed to a rule of its own."""
    return not equation.primitive.name.startswith("custom_")


def _one_way(equation: JaxprEqn) -> set[str]:
    inner = inner_formulas(equation) if _is_open(equation) else []
    every = [equation, *(each for body in inner for each in equations(body, _is_open))]
    return {each.primitive.name for each in every} & {_FORWARD_ONLY, _REVERSE_ONLY}


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    varied = [k for k, variable in enumerate(equation.invars) if _is_real(variable)]
    if not varied or not (found := _one_way(equation)):
        return bind(equation, *inputs)

    def slopes(*given: Array) -> list[list[Array]]:
        def real_outputs(*values: Array) -> list[Array]:
            outputs = partially_bound(equation, given, varied)(*values)
            return [x for x, variable in zip(outputs, equation.outvars) if _is_real(variable)]

        jacobian = jax.jacrev if _REVERSE_ONLY in found else jax.jacfwd
        return jacobian(real_outputs, range(len(varied)))(*(given[k] for k in varied))

    @jax.custom_jvp
    def operation(*given: Array) -> list[Array]:
        return bind(equation, *given)

    @operation.defjvp
    def tangents(given: Sequence[Array], moves: Sequence[Array]) -> tuple[list[Array], list[Any]]:
        formula, shapes = jax.make_jaxpr(slopes, return_shape=True)(*given)
        blocks = jaxpr_as_fun(both_ways(formula))(*given)
        rows = iter(jax.tree.unflatten(jax.tree.structure(shapes), blocks))
        outputs = operation(*given)
        return outputs, [
            sum(jnp.tensordot(b, moves[k], jnp.ndim(moves[k])) for b, k in zip(next(rows), varied))
            if _is_real(variable)
            else jax.custom_derivatives.zero_from_primal(output)
            for output, variable in zip(outputs, equation.outvars)
        ]

    return operation(*inputs)


def both_ways(formula: ClosedJaxpr) -> ClosedJaxpr:
    """The same formula, which is the same object if nothing in it needs this."""
    if not any(map(_one_way, formula.eqns)):
        return formula
    return jax.make_jaxpr(lambda *inputs: run(formula, inputs, _rule, True))(*formula.in_avals)
