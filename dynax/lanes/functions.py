"""The operations of a graph on vectors. LLVM itself would call `exp` for one lane at a time.

Each function is within 4 ulp of the exact value, and treats zeros, infinities and NaN as C does.
"""

import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from math import factorial, inf, log, nan, sqrt

from dynax.formulas.operations import OPERATIONS
from dynax.lanes.emitter import FLAG, INDEX, Operand, Routine, Value, vector_of, width

_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
_LN2_HEAD = int(_LN2 * 2**32) / 2**32  # so short that its product with an exponent is exact
_LN2_TAIL = float(_LN2 - Fraction(_LN2_HEAD))
_TWO_THIRDS_TAIL = float(Fraction(2, 3) - Fraction(2 / 3))
_WHOLE = 1.5 * 2**52  # Adding it rounds to an integer, which is then in the lowest bits.
_MANTISSA, _BIAS = 52, 1023
_SATURATED = 40.0  # exp(-x) is then lost beside 1.
_EXP_TERMS = [1 / factorial(k) for k in range(2, 14)]  # enough for |r| ≤ ln 2 / 2
_ATANH_TERMS = [2 / k for k in range(5, 27, 2)]  # enough for |s| ≤ 0.172


def _bits(x: Value) -> Value:
    return x.cast("bitcast", vector_of(INDEX))


def _real(bits: Value) -> Value:
    return bits.cast("bitcast", vector_of("double"))


def leading_power(x: Value) -> Value:
    """The power of two at or below a positive number."""
    return _real(_bits(x) >> _MANTISSA << _MANTISSA)


def _power_of_two(k: Value) -> Value:
    return _real(_bits(k + (_WHOLE + _BIAS)) << _MANTISSA)


def _polynomial(x: Value, terms: Sequence[float]) -> Value:
    """In two interleaved chains, which halves the wait."""
    square, halves = x * x, []
    for half in (terms[::2], terms[1::2]):
        total = x.like(half[-1])
        for term in half[-2::-1]:
            total = total.fma(square, term)
        halves.append(total)
    return halves[1].fma(x, halves[0])


def _reduced(x: Value, tail: Value | None = None) -> tuple[Value, Value]:
    """k and q, with exp(x + tail) = 2^k·(1 + q)."""
    k = x.fma(1 / log(2), _WHOLE) - _WHOLE
    r = k.fma(-_LN2_HEAD, x)
    r = k.fma(-_LN2_TAIL, r) if tail is None else r + k.fma(-_LN2_TAIL, tail)
    return k, (r * r).fma(_polynomial(r, _EXP_TERMS), r)


def _exp(x: Value, tail: Value | None = None, halvings: int = 0) -> Value:
    k, q = _reduced(x.at_least(-750).at_most(750), tail)
    # In two factors, so that results overflow and underflow only when they must.
    half = k.fma(0.5, _WHOLE) - _WHOLE
    return (q + 1) * _power_of_two(half) * _power_of_two(k - half - halvings)


def _moderate_expm1(x: Value) -> Value:
    k, q = _reduced(x.at_least(-_SATURATED).at_most(_SATURATED))
    return q.fma(scale := _power_of_two(k), scale - 1).intrinsic("copysign", x)


def _expm1(x: Value) -> Value:
    return (x > _SATURATED).where(_exp(x), _moderate_expm1(x))


def _tanh(x: Value) -> Value:
    rise = _moderate_expm1(2 * abs(x))
    return (rise / (rise + 2)).intrinsic("copysign", x)


def _cosh(x: Value) -> Value:
    half = _exp(abs(x), halvings=1)
    return half + 0.25 / half


def _sinh(x: Value) -> Value:
    rise = _moderate_expm1(size := abs(x))
    moderate = (rise + rise / (rise + 1)) * 0.5
    return (size > _SATURATED).where(_exp(size, halvings=1), moderate).intrinsic("copysign", x)


def _exact_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """The rounded sum and what it lost, for a = 0 or |a| ≥ |b|."""
    total = a + b
    return total, b - (total - a)


def _split(x: Value) -> tuple[Value, Value]:
    """k and m, with x = 2^k·m and m within a factor √2 of 1."""
    subnormal = x < 2.0**-1022
    bits = _bits(subnormal.where(x * 2.0**60, x))
    # The offset carries into the exponent just when the mantissa exceeds √2.
    biased = (bits + round((2 - sqrt(2)) * 2**_MANTISSA)) >> _MANTISSA
    m = _real(bits - ((biased - _BIAS) << _MANTISSA))
    k = _real(biased | _bits(x.like(2.0**52))) - subnormal.where(2.0**52 + 60, 2.0**52) - _BIAS
    return k, m


def _in_domain(x: Value, logarithm: Value) -> Value:
    special = x.equals(0).where(-inf, (x < 0).where(nan, x))
    return ((x > 0) & (x < inf)).where(logarithm, special)


def _log(x: Value) -> Value:
    """Of 2^k·m, it is k·ln 2 + 2·atanh((m - 1) / (m + 1))."""
    k, m = _split(x)
    s = (top := m - 1) / (m + 1)
    higher = (square := s * s) * _polynomial(square, [2 / 3, *_ATANH_TERMS[:-2]])
    return _in_domain(x, k.fma(_LN2_HEAD, top + s.fma(higher - top, k * _LN2_TAIL)))


def _long_log(x: Value) -> tuple[Value, Value]:
    """Head and tail, to about 65 bits."""
    k, m = _split(x)
    top, bottom = m - 1, m + 1
    s = top * (inverse := 1 / bottom)
    s_tail = (-s).fma(m - (bottom - 1), (-s).fma(bottom, top)) * inverse
    square = s * s
    cube = square * s
    cube_tail = square.fma(3 * s_tail, s.fma(s, -square).fma(s, square.fma(s, -cube)))
    cubic = cube * (2 / 3)
    tail = cube_tail.fma(2 / 3, cube.fma(_TWO_THIRDS_TAIL, cube.fma(2 / 3, -cubic)))
    higher = cube_tail.fma(square, cube * square) * _polynomial(square, _ATANH_TERMS)
    head, lost = _exact_sum(k * _LN2_HEAD, 2 * s)
    head, also_lost = _exact_sum(head, cubic)
    head, tail = _exact_sum(head, k.fma(_LN2_TAIL, s_tail.fma(2, tail) + lost + also_lost) + higher)
    return _in_domain(x, head), tail


def _log1p(x: Value) -> Value:
    whole = x + 1
    lost = (x - (whole - 1)) / whole
    return (_log(whole) + (abs(lost) < 1).where(lost, 0)).intrinsic("copysign", x)


def _pow(x: Value, y: Value) -> Value:
    head, tail = _long_log(abs(x))
    exponent = y * head
    lost = (abs(exponent) < 750).where(y.fma(tail, y.fma(head, -exponent)), 0)
    size = abs(x).equals(1).where(1, _exp(exponent, lost))
    whole, half = y.intrinsic("floor").equals(y), y * 0.5
    signed = (whole & half.intrinsic("floor").differs(half)).where(
        size.intrinsic("copysign", x), size
    )
    return y.equals(0).where(1, ((x < 0) & (x > -inf) & ~whole).where(nan, signed))


def _intrinsic(name: str) -> Callable[[Value], Value]:
    return lambda x: x.intrinsic(name)


# LLVM may round a product and a sum of these as one. The others count on each rounding.
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_VECTORISED: dict[str, Callable[..., Value]] = {
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "times": lambda a, b: b.equals(0).where(0, a * b),
    "stop_gradient": lambda a: a,
    "max": lambda a, b: b.differs(b).where(b, a.at_least(b)),
    "min": lambda a, b: b.differs(b).where(b, a.at_most(b)),
    "eq": Value.equals,
    "ne": Value.differs,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil", "trunc", "rint")},
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "pow": _pow,
    "tanh": _tanh,
    "sinh": _sinh,
    "cosh": _cosh,
    "logistic": lambda x: (x < 0).where(small := _exp(-abs(x)), 1) / (1 + small),
    "softplus": lambda x: x.at_least(0) + _log1p(_exp(-abs(x))),
}
_LOGICAL = {"mul": operator.and_, "min": operator.and_, "max": operator.or_, "ne": operator.xor}


def _lane_by_lane(code: Routine, name: str, arguments: Sequence[Value]) -> Value:
    """Through C's library."""
    function = "double " + OPERATIONS[name].code.partition("call double ")[2].partition("(")[0]
    code.declarations.add(f"declare {function}({', '.join(['double'] * len(arguments))})")
    result = code.value(0.0)
    for lane in range(width()):
        entries = [code.emit("double", f"extractelement {x}, i64 {lane}") for x in arguments]
        entry = code.emit("double", f"call {function}({', '.join(map(str, entries))})")
        result = code.emit(result.type, f"insertelement {result}, {entry}, i64 {lane}")
    return result


def _is_mask(operand: Operand) -> bool:
    return isinstance(operand, Value) and operand.type == vector_of(FLAG)


def as_doubles(code: Routine, operand: Operand) -> Value:
    value = code.value(operand)
    return value.where(1.0, 0.0) if _is_mask(value) else value


def applied(code: Routine, name: str, *operands: Operand) -> Value:
    """A graph holds flags as 0 and 1. Here they stay masks for as long as they can."""
    first, last = code.value(operands[0]), code.value(operands[-1])
    if name == "select":
        cases, mask = operands[1:], first if _is_mask(first) else first.differs(0)
        logical = all(_is_mask(x) or x in (0, 1) for x in cases)
        return mask.where(*(x if logical else as_doubles(code, x) for x in cases))
    if name in _LOGICAL and _is_mask(first) and _is_mask(last):
        return _LOGICAL[name](first, last)
    if name == "sub" and operands[0] == 1 and _is_mask(last):
        return ~last
    arguments = [as_doubles(code, operand) for operand in operands]
    if name in _ARITHMETIC:
        with code.contracting():
            return _ARITHMETIC[name](*arguments)
    if name in _VECTORISED:
        return _VECTORISED[name](*arguments)
    return _lane_by_lane(code, name, arguments)
