"""The table of scalar operations: the value of each, its native code, and its derivatives.

All values are doubles, with 0 and 1 for false and true. A formula that needs anything else runs
through XLA.
"""

from collections.abc import Callable
from math import pi, sqrt
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    value: Callable[..., Any]  # of an array namespace and the arguments
    code: str  # LLVM lines, joined by ";", that make %r from %a, %b and %c
    # Of the result and the arguments, as nodes: the derivative by each argument. None for steps.
    slopes: Callable[..., tuple[Any, ...]] | None = None


def _named(name: str) -> Callable[..., Any]:
    return lambda xp, *arguments: getattr(xp, name)(*arguments)


def _from_libm(
    name: str, slopes: Callable[..., tuple[Any, ...]] | None, count: int = 1, as_in_numpy: str = ""
) -> Operation:
    arguments = ", ".join(f"double %{letter}" for letter in "ab"[:count])
    return Operation(_named(as_in_numpy or name), f"%r = call double @{name}({arguments})", slopes)


def _comparison(name: str, predicate: str) -> Operation:
    return Operation(
        lambda xp, a, b: getattr(xp, name)(a, b) * 1.0,
        f"%t = fcmp {predicate} double %a, %b; %r = uitofp i1 %t to double",
    )


def _extreme(name: str, predicate: str, wins: str) -> Operation:
    def slopes(_: Any, a: Any, b: Any) -> tuple[Any, Any]:
        share = a.then(wins, b) + 0.5 * a.then("eq", b)  # JAX shares a tie evenly
        return share, 1 - share

    code = f"%t = fcmp {predicate} double %a, %b; %u = fcmp uno double %a, %a; %v = or i1 %t, %u; "
    return Operation(_named(name), code + "%r = select i1 %v, double %a, double %b", slopes)


def _erf(xp: ModuleType, a: Any) -> Any:
    if xp is np:
        from scipy.special import erf
    else:
        from jax.scipy.special import erf  # type: ignore[no-redef]
    return erf(a)


def _power_slopes(y: Any, a: Any, b: Any) -> tuple[Any, Any]:
    # With a whole exponent the derivatives end, also at base 0 where the next power is infinite.
    lowered = b.then("select", b - 1, 0)
    return b * a.then("pow", lowered), y * a.then("select", a, 1).then("log")


OPERATIONS: dict[str, Operation] = {
    "add": Operation(_named("add"), "%r = fadd double %a, %b", lambda y, a, b: (1, 1)),
    "sub": Operation(_named("subtract"), "%r = fsub double %a, %b", lambda y, a, b: (1, -1)),
    "mul": Operation(_named("multiply"), "%r = fmul double %a, %b", lambda y, a, b: (b, a)),
    "div": Operation(_named("divide"), "%r = fdiv double %a, %b", lambda y, a, b: (1 / b, -y / b)),
    "neg": Operation(_named("negative"), "%r = fneg double %a", lambda y, a: (-1,)),
    # A product that is 0 if b is, however steep a is: what stays at 0 leaves its root there.
    "times": Operation(
        lambda xp, a, b: xp.where(b == 0, 0, a * b),
        "%t = fcmp oeq double %b, 0.0; %u = fmul double %a, %b; "
        "%r = select i1 %t, double 0.0, double %u",
        lambda y, a, b: (b, a),
    ),
    # b if a is not 0, and else c.
    "select": Operation(
        lambda xp, a, b, c: xp.where(a != 0, b, c),
        "%t = fcmp une double %a, 0.0; %r = select i1 %t, double %b, double %c",
    ),
    "stop_gradient": Operation(lambda xp, a: a, "%r = fmul double %a, 1.0"),
    "eq": _comparison("equal", "oeq"),
    "ne": _comparison("not_equal", "une"),
    "lt": _comparison("less", "olt"),
    "le": _comparison("less_equal", "ole"),
    "gt": _comparison("greater", "ogt"),
    "ge": _comparison("greater_equal", "oge"),
    "max": _extreme("maximum", "ogt", "gt"),
    "min": _extreme("minimum", "olt", "lt"),
    "abs": _from_libm("fabs", lambda y, a: (2 * a.then("ge", 0) - 1,)),
    "floor": _from_libm("floor", None),
    "ceil": _from_libm("ceil", None),
    "trunc": _from_libm("trunc", None),
    "rint": _from_libm("rint", None),
    "rem": _from_libm("fmod", lambda y, a, b: (1, -(a / b).then("trunc")), 2),
    "pow": _from_libm("pow", _power_slopes, 2, "power"),
    "sqrt": _from_libm("sqrt", lambda y, a: (0.5 / y,)),
    "cbrt": _from_libm("cbrt", lambda y, a: (1 / (3 * y * y),)),
    "exp": _from_libm("exp", lambda y, a: (y,)),
    "expm1": _from_libm("expm1", lambda y, a: (a.then("exp"),)),
    "log": _from_libm("log", lambda y, a: (1 / a,)),
    "log1p": _from_libm("log1p", lambda y, a: (1 / (1 + a),)),
    "sin": _from_libm("sin", lambda y, a: (a.then("cos"),)),
    "cos": _from_libm("cos", lambda y, a: (-a.then("sin"),)),
    "tan": _from_libm("tan", lambda y, a: (1 + y * y,)),
    "sinh": _from_libm("sinh", lambda y, a: (a.then("cosh"),)),
    "cosh": _from_libm("cosh", lambda y, a: (a.then("sinh"),)),
    "tanh": _from_libm("tanh", lambda y, a: ((1 + y) * (1 - y),)),
    "asin": _from_libm("asin", lambda y, a: (1 / (1 - a * a).then("sqrt"),)),
    "acos": _from_libm("acos", lambda y, a: (-1 / (1 - a * a).then("sqrt"),)),
    "atan": _from_libm("atan", lambda y, a: (1 / (1 + a * a),)),
    "asinh": _from_libm("asinh", lambda y, a: (1 / (a * a + 1).then("sqrt"),)),
    "acosh": _from_libm("acosh", lambda y, a: (1 / (a * a - 1).then("sqrt"),)),
    "atanh": _from_libm("atanh", lambda y, a: (1 / (1 - a * a),)),
    "atan2": _from_libm("atan2", lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)), 2),
    "erf": _from_libm("erf", lambda y, a: (2 / sqrt(pi) * (-a * a).then("exp"),))._replace(
        value=_erf
    ),
    "logistic": Operation(
        lambda xp, a: xp.exp(-xp.logaddexp(0.0, -a)),
        "%t = fneg double %a; %u = call double @exp(double %t); %v = fadd double %u, 1.0; "
        "%r = fdiv double 1.0, %v",
        lambda y, a: (y * (-a).then("logistic"),),
    ),
    "softplus": Operation(
        lambda xp, a: xp.logaddexp(0.0, a),
        "%s = call double @fabs(double %a); %t = fneg double %s; %u = call double @exp(double %t); "
        "%v = call double @log1p(double %u); %w = fcmp ogt double %a, 0.0; "
        "%x = select i1 %w, double %a, double 0.0; %r = fadd double %x, %v",
        lambda y, a: (a.then("logistic"),),
    ),
}

# Their slope can be infinite, or not real, where their value is finite.
STEEP = frozenset({"times", "pow", "sqrt", "cbrt", "asin", "acos", "acosh"})
