"""Exact Taylor coefficients of any JAX function along a curve, at polynomial cost in the order.

Nested `jvp` compiles exponentially and `jax.experimental.jet` lacks many operations. Here an
operation without a rule of its own is expanded through its derivative, y' = g'(x) x', which needs
one order less. A series is an array whose leading axis is the power of t.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynax.numerics.interpret import (
    Tagged,
    bind,
    interpret,
    partially_bound,
    run,
    tagged_positions,
)

# Linear, or linear between kinks: the derivative at t = 0 carries every coefficient.
PIECEWISE_LINEAR = frozenset(
    "abs add add_any broadcast_in_dim ceil clamp concatenate convert_element_type copy copy_p "  # noqa: SIM905
    "cumsum dynamic_slice dynamic_update_slice floor gather max min neg pad reduce_max reduce_min "
    "reduce_sum reshape rev round scatter scatter-add scatter-sub select_n sign slice sort split "
    "squeeze stack sub tile transpose unstack".split()
)


def taylor(function: Callable[[Array], Array], curve: Array) -> Array:
    """Coefficients of function(curve[0] + curve[1] t + ...), as many as `curve` has."""
    return _expand(lambda x: [function(x)], [curve])[0]


def _expand(function: Callable[..., Any], curves: Sequence[Array]) -> list[Array]:
    starts = [curve[0] for curve in curves]
    if len(curves[0]) == 1:
        return [output[None] for output in function(*starts)]
    outputs, _ = interpret(function, starts, [Tagged(curve) for curve in curves], _rule)
    return [_as_series(output, len(curves[0])) for output in outputs]


def _as_series(value: Any, length: int) -> Array:
    if isinstance(value, Tagged):
        return value.data
    value = jnp.asarray(value)
    return _join(value, jnp.zeros((length - 1, *value.shape), value.dtype))


def _join(start: Array, higher: Array) -> Array:
    return jnp.concatenate([start[None], higher])


def _powers(series: Array) -> np.ndarray:
    """1, 2, ... shaped to multiply the entries of `series`."""
    return np.arange(1, len(series) + 1, dtype=series.dtype).reshape(-1, *[1] * (series.ndim - 1))


def _derivative(series: Array) -> Array:
    return series[1:] * _powers(series[1:])


def _integral(start: Array, slope: Array) -> Array:
    return _join(start, slope / _powers(slope))


def _cauchy_product(multiply: Callable[[Array, Array], Array], left: Array, right: Array) -> Array:
    total = jax.vmap(multiply, (None, 0))(left[0], right)
    for power in range(1, len(left)):
        term = jax.vmap(multiply, (None, 0))(left[power], right[:-power])
        total += jnp.pad(term, [(power, 0)] + [(0, 0)] * (term.ndim - 1))
    return total


def _real_power(base: Array, exponent: Array) -> Array:
    start = base[0] ** exponent
    if len(base) == 1:
        return start[None]
    # With a whole exponent the series ends, also at base 0 where the next power is infinite.
    lowered = _real_power(base[:-1], jnp.where(exponent == 0, 0, exponent - 1))
    return _integral(start, exponent * _cauchy_product(jnp.multiply, lowered, _derivative(base)))


def _linear_solve(equation: JaxprEqn, inputs: list[Any], length: int) -> list[Array]:
    """Solve A(t) x(t) = b(t) order by order, always with the matrix at t = 0."""
    counts, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    first_right = sum(counts)
    starts = [_start(value) for value in inputs]
    rights = [_as_series(value, length) for value in inputs[first_right:]]
    solution = [_as_series(value, length) for value in bind(equation, *starts)]
    for power in range(1, length):
        known = run(jaxprs.matvec, inputs[: counts.matvec] + [*map(Tagged, solution)], _rule)
        defects = [(b - _as_series(ax, length))[power] for b, ax in zip(rights, known)]
        terms = bind(equation, *starts[:first_right], *defects)
        solution = [series.at[power].set(term) for series, term in zip(solution, terms)]
    return solution


def _start(value: Any) -> Any:
    return value.data[0] if isinstance(value, Tagged) else value


def _rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    positions = tagged_positions(inputs)
    curves = [inputs[index].data for index in positions]
    starts = [_start(value) for value in inputs]
    smooth = [jnp.issubdtype(var.aval.dtype, jnp.inexact) for var in equation.outvars]  # type: ignore[attr-defined]
    if name == "stop_gradient" or not any(smooth):
        return bind(equation, *starts)
    operation = partially_bound(equation, starts, positions)

    def slopes(points: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
        tangents = jax.jvp(operation, tuple(points), tuple(directions))[1]
        return [tangent for tangent, keep in zip(tangents, smooth) if keep]

    if name in ("mul", "dot_general") and len(curves) == 2:
        return [Tagged(_cauchy_product(lambda a, b: operation(a, b)[0], *curves))]
    if name == "div" and positions != [0]:
        quotient, _ = interpret(lambda a, b: a * lax.integer_pow(b, -1), starts, inputs, _rule)
        return quotient
    if name == "pow" and positions == [0]:
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        base = jax.vmap(lambda term: jnp.broadcast_to(term, shape))(curves[0])
        return [Tagged(_real_power(base, starts[1]))]
    if name == "custom_linear_solve":
        return [*map(Tagged, _linear_solve(equation, inputs, len(curves[0])))]

    values = bind(equation, *starts)
    smooth_values = [value for value, keep in zip(values, smooth) if keep]
    if name in PIECEWISE_LINEAR or name in ("mul", "dot_general", "div"):
        points = [curve[0] for curve in curves]
        higher = jax.vmap(lambda terms: slopes(points, terms))([curve[1:] for curve in curves])
        series = map(_join, smooth_values, higher)
    else:
        count = len(curves)
        shortened = [curve[:-1] for curve in curves] + [*map(_derivative, curves)]
        derivative = _expand(lambda *both: slopes(both[:count], both[count:]), shortened)
        series = map(_integral, smooth_values, derivative)
    return [Tagged(next(series)) if keep else value for value, keep in zip(values, smooth)]
