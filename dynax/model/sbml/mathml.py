"""MathML's operators as steps. The names are those of libSBML's node types."""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

from dynax.model.steps import Operand, Steps

CONSTANTS = {"CONSTANT_E": math.e, "CONSTANT_PI": math.pi, "NAME_AVOGADRO": 6.02214179e23}
CONSTANTS |= {"CONSTANT_TRUE": 1.0, "CONSTANT_FALSE": 0.0}
_CHAINED = {
    "PLUS": ("+", 0.0),
    "TIMES": ("*", 1.0),
    "MAX": ("max", math.nan),
    "MIN": ("min", math.nan),
}
_LOGICAL = {"AND": ("&", 1.0), "OR": ("|", 0.0), "XOR": ("xor", 0.0)}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "GT": ">", "LEQ": "<=", "GEQ": ">="}
_RECIPROCALS = {
    "SEC": "cos",
    "CSC": "sin",
    "COT": "tan",
    "SECH": "cosh",
    "CSCH": "sinh",
    "COTH": "tanh",
}
_PLAIN = {k.upper(): k for k in ("abs", "exp", "ln", "floor", "not", *_RECIPROCALS.values())}
_PLAIN |= {f"ARC{name.upper()}": f"a{name}" for name in _RECIPROCALS.values()} | {"CEILING": "ceil"}
_BINARY = {"DIVIDE": "/", "POWER": "^", "REM": "rem", "MINUS": "-"}
# Of each distribution, from its arguments.
MEANS: dict[str, Callable[..., Operand]] = {
    "NORMAL": lambda steps, mean, *_: mean,
    "LAPLACE": lambda steps, mean, *_: mean,
    "POISSON": lambda steps, rate, *_: rate,
    "BERNOULLI": lambda steps, chance, *_: chance,
    "UNIFORM": lambda steps, low, high, *_: steps.apply("*", steps.apply("+", low, high), 0.5),
    "EXPONENTIAL": lambda steps, rate, *_: steps.apply("/", 1.0, rate),
    "GAMMA": lambda steps, shape, scale, *_: steps.apply("*", shape, scale),
    "BINOMIAL": lambda steps, trials, chance, *_: steps.apply("*", trials, chance),
}


@cache
def node_types() -> dict[int, str]:
    import libsbml

    names = (name for name in dir(libsbml) if name.startswith("AST_") and "TYPECODE" not in name)
    prefixes = ("AST_", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
    types = {getattr(libsbml, name): name for name in names}
    for prefix in prefixes:
        types = {code: name.removeprefix(prefix) for code, name in types.items()}
    return types


def applied(steps: Steps, kind: str, arguments: list[Operand]) -> Operand | None:
    """None if there is no such operator of so many arguments."""
    apply = steps.apply
    match arguments:
        case _ if kind in _CHAINED:
            return steps.total(arguments, *_CHAINED[kind])
        case _ if kind in _LOGICAL:
            return steps.total([_LOGICAL[kind][1], *arguments], _LOGICAL[kind][0])
        case _ if kind in _RELATIONS:
            return steps.total(
                (apply(_RELATIONS[kind], *two) for two in pairwise(arguments)), "&", 1.0
            )
        case _ if kind == "PIECEWISE":
            result = arguments[-1] if len(arguments) % 2 else math.nan
            for value, condition in reversed([*zip(arguments[::2], arguments[1::2])]):
                result = apply("if", condition, value, result)
            return result
        case [x]:
            return _of_one(steps, kind, x)
        case [a, b] if kind in _BINARY:
            return apply(_BINARY[kind], a, b)
        case [degree, x] if kind == "ROOT":
            return (
                apply("sqrt", x)
                if repr(degree) == "2.0"
                else apply("^", x, apply("/", 1.0, degree))
            )
        case [base, x] if kind == "LOG":
            return apply("/", apply("ln", x), apply("ln", base))
        case [a, b] if kind == "QUOTIENT":
            return apply("floor", apply("+", apply("/", apply("-", a, apply("rem", a, b)), b), 0.5))
        case [a, b] if kind == "IMPLIES":
            return apply("|", apply("not", a), b)
    return None


def _of_one(steps: Steps, kind: str, x: Operand) -> Operand | None:
    apply, names = steps.apply, _PLAIN | {"MINUS": "negative", "ROOT": "sqrt", "LOG": "log10"}
    if kind in names:
        return apply(names[kind], x)
    if kind in _RECIPROCALS:
        return apply("/", 1.0, apply(_RECIPROCALS[kind], x))
    if kind.removeprefix("ARC") in _RECIPROCALS:
        return apply(f"a{_RECIPROCALS[kind[3:]]}", apply("/", 1.0, x))
    if kind == "FACTORIAL":
        return apply("floor", apply("+", apply("exp", apply("lgamma", apply("+", x, 1.0))), 0.5))
    return None
