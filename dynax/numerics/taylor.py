"""Exact Taylor coefficients of any JAX function along a curve, at polynomial cost in the order.

Nested `jvp` compiles exponentially and `jax.experimental.jet` lacks many operations. Here an
operation without a rule of its own is expanded through its derivative, y' = g'(x) x', which needs
one order less. A series is a list of arrays by power of t, with None for a known zero; such plain
elementwise code compiles to far fewer kernels than arrays of coefficients do.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from dynax.formulas.walker import (
    REARRANGING,
    Tagged,
    bind,
    interpret,
    partially_bound,
    run,
    tagged_positions,
)

Series = list[Any]

_LINEAR = REARRANGING | {"convert_element_type", "cumsum", "neg", "reduce_sum", "scatter-add"}
# Linear between kinks: the derivative at t = 0 carries every coefficient.
KINKED = {"abs", "clamp", "max", "min", "reduce_max", "reduce_min", "sort"}


def taylor(function: Callable[[Array], Array], curve: Sequence[Any]) -> list[Array]:
    """Coefficients of function(curve[0] + curve[1] t + ...), as many as `curve` has."""
    (series,) = _expand(lambda x: [function(x)], [list(curve)])
    return [_dense(term, series[0]) for term in series]


def _expand(function: Callable[..., Any], curves: Sequence[Series]) -> list[Series]:
    starts = [curve[0] for curve in curves]
    if len(curves[0]) == 1:
        return [[output] for output in function(*starts)]
    outputs, _ = interpret(function, starts, [Tagged(curve) for curve in curves], _rule)
    return [_as_series(output, len(curves[0])) for output in outputs]


def _as_series(value: Any, length: int) -> Series:
    return value.data if isinstance(value, Tagged) else [value] + [None] * (length - 1)


def _dense(term: Any, like: Any) -> Array:
    return jnp.zeros_like(like) if term is None else term


def _broadcast(term: Any, shape: tuple[int, ...]) -> Any:
    return term if term is None or jnp.shape(term) == shape else jnp.broadcast_to(term, shape)


def _sum(terms: Iterable[Any]) -> Any:
    present = [term for term in terms if term is not None]
    return reduce(lax.add, present) if present else None


def _times(left: Any, right: Any, multiply: Callable[..., Array] = lax.mul) -> Any:
    return None if left is None or right is None else multiply(left, right)


def _scaled(term: Any, factor: float) -> Any:
    return term if term is None or factor == 1 else term * factor


def _derivative(series: Series) -> Series:
    return [_scaled(term, power) for power, term in enumerate(series) if power]


def _integral(start: Array, slope: Series) -> Series:
    return [start, *(_scaled(term, 1 / power) for power, term in enumerate(slope, 1))]


def _product(left: Series, right: Series, multiply: Callable[..., Array] = lax.mul) -> Series:
    return [
        _sum(_times(left[k], right[power - k], multiply) for k in range(power + 1))
        for power in range(len(left))
    ]


def _quotient(top: Series, bottom: Series) -> Series:
    reciprocal = 1 / bottom[0]
    negated = [_scaled(term, -1) for term in bottom]
    result: Series = []
    for power, term in enumerate(top):
        known = [_times(result[k], negated[power - k]) for k in range(power)]
        result.append(_times(_sum([term, *known]), reciprocal))
    return result


def _whole_power(base: Series, exponent: int) -> Series:
    one = _as_series(jnp.ones_like(base[0]), len(base))
    if exponent < 0:
        return _quotient(one, _whole_power(base, -exponent))
    if exponent < 2:
        return base if exponent else one
    half = _whole_power(base, exponent // 2)
    return _product(_product(half, half), base) if exponent % 2 else _product(half, half)


def _times_motion(slope: Array, motion: Array) -> Array:
    """A base that stays at 0 leaves its power there, however steep that is."""
    return jnp.where(jnp.isinf(slope) & (motion == 0), 0, slope) * motion


def _real_power(base: Series, exponent: Array) -> Series:
    start = base[0] ** exponent
    if len(base) == 1:
        return [start]
    # With a whole exponent the series ends, also at base 0 where the next power is infinite.
    lowered = _real_power(base[:-1], jnp.where(exponent == 0, 0, exponent - 1))
    slope = _product(lowered, _derivative(base), _times_motion)
    return _integral(start, [_times(exponent, term, jnp.multiply) for term in slope])


def _linear_solve(equation: JaxprEqn, inputs: list[Any], series: list[Series]) -> list[Series]:
    """Solve A(t) x(t) = b(t) order by order, always with the matrix at t = 0."""
    counts, jaxprs = equation.params["const_lengths"], equation.params["jaxprs"]
    first_right, length = sum(counts), len(series[0])
    starts = [each[0] for each in series]
    solution = [_as_series(value, length) for value in bind(equation, *starts)]
    for power in range(1, length):
        known = run(jaxprs.matvec, inputs[: counts.matvec] + [*map(Tagged, solution)], _rule)
        defects = [
            _dense(b[power], b[0]) - _dense(_as_series(ax, length)[power], b[0])
            for b, ax in zip(series[first_right:], known)
        ]
        for each, term in zip(solution, bind(equation, *starts[:first_right], *defects)):
            each[power] = term
    return solution


def _arithmetic(equation: JaxprEqn, series: list[Series], positions: list[int]) -> Series | None:
    """The series of an operation that has a recurrence of its own."""
    name, first, last = equation.primitive.name, series[0], series[-1]
    if name in ("add", "add_any"):
        return [_sum(pair) for pair in zip(first, last)]
    if name == "sub":
        return [_sum([a, None if b is None else lax.neg(b)]) for a, b in zip(first, last)]
    if name in ("mul", "dot_general"):
        return _product(first, last, lambda a, b: bind(equation, a, b)[0])
    if name == "div":
        return _quotient(first, last)
    if name in ("integer_pow", "square"):
        return _whole_power(first, equation.params.get("y", 2))
    if name == "pow" and positions == [0]:
        return _real_power(first, last[0])
    return None


def _is_inexact(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


def _rule(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    name, positions = equation.primitive.name, tagged_positions(inputs)
    length = len(inputs[positions[0]].data)
    series = [_as_series(value, length) for value in inputs]
    starts = [each[0] for each in series]
    smooth = [_is_inexact(variable) for variable in equation.outvars]
    if name in ("stop_gradient", "sign", "floor", "ceil", "round") or not any(smooth):
        return bind(equation, *starts)
    if (result := _arithmetic(equation, series, positions)) is not None:
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
        return [Tagged([_broadcast(term, shape) for term in result])]
    if name == "custom_linear_solve":
        return [*map(Tagged, _linear_solve(equation, inputs, series))]

    values = bind(equation, *starts)
    curves = [series[index] for index in positions]
    operation = partially_bound(equation, starts, positions)

    def slopes(points: Sequence[Array], directions: Sequence[Any]) -> list[Array]:
        tangents = jax.jvp(operation, tuple(points), tuple(map(_dense, directions, points)))[1]
        return [tangent for tangent, keep in zip(tangents, smooth) if keep]

    def linear_image(power: int) -> list[Any]:
        if all(curve[power] is None for curve in curves):
            return [None] * sum(smooth)
        if name in KINKED:
            return slopes([curve[0] for curve in curves], [curve[power] for curve in curves])
        terms = [
            _dense(each[power], each[0]) if _is_inexact(variable) else each[0]
            for each, variable in zip(series, equation.invars)
        ]
        return bind(equation, *terms)

    smooth_values = [value for value, keep in zip(values, smooth) if keep]
    if name in _LINEAR or name in KINKED:
        expanded = map(list, zip(smooth_values, *map(linear_image, range(1, length))))
    else:
        count = len(curves)
        rates = [_derivative(curve) for curve in curves]
        rates = [[_dense(rate[0], curve[0]), *rate[1:]] for rate, curve in zip(rates, curves)]
        shortened = [curve[:-1] for curve in curves] + rates
        derivative = _expand(lambda *both: slopes(both[:count], both[count:]), shortened)
        expanded = map(_integral, smooth_values, derivative)
    return [Tagged(next(expanded)) if keep else value for value, keep in zip(values, smooth)]
