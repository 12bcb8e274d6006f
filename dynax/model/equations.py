"""Right-hand sides written as text. The text is parsed into a tree and never executed."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dynax.model.checks import unknown_name
from dynax.model.parameters import Parameters

_UNARY = "exp expm1 log log1p log2 log10 sqrt abs sign sin cos tan sinh cosh tanh"
_INVERSE = "sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (getattr(jnp, name), 1) for name in _UNARY.split()},
    **{
        a + name: (getattr(jnp, "arc" + name), 1) for name in _INVERSE.split() for a in ("a", "arc")
    },
    "ln": (jnp.log, 1),
    "erf": (jax.scipy.special.erf, 1),
    "sigmoid": (jax.nn.sigmoid, 1),
    "softplus": (jax.nn.softplus, 1),
    "atan2": (jnp.arctan2, 2),
    "arctan2": (jnp.arctan2, 2),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
    "where": (jnp.where, 3),
}
_CONSTANTS = {"pi": math.pi}
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: jnp.add,
    ast.Sub: jnp.subtract,
    ast.Mult: jnp.multiply,
    ast.Div: jnp.divide,
    ast.Pow: jnp.power,
    ast.USub: jnp.negative,
    ast.UAdd: jnp.positive,
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")

# Postfix steps: a name, a number, or an operation with its count of arguments.
Program = list[str | float | tuple[Callable[..., Array], int]]


def names_in(text: Any) -> list[str]:
    return _NAME.findall(text) if isinstance(text, str) else []


def parse(text: str, known: Collection[str]) -> Program:
    """Turn an expression in the `known` names into postfix steps, or raise a ValueError."""
    names: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        # Python's parser would take `lambda` for a keyword, and would normalise Greek letters.
        names.append(match[0])
        return f"n{len(names) - 1}"

    def visit(node: ast.AST) -> Program:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return [float(number)]
            case ast.Name():
                name = names[int(node.id[1:])]
                if name in known:
                    return [name]
                if name in _CONSTANTS:
                    return [_CONSTANTS[name]]
                raise ValueError(unknown_name(name, known, "name"))
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int(x) | float(x))):
                return [-float(x)]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return [*visit(operand), (_OPERATORS[type(op)], 1)]
            case (
                ast.BinOp(left=left, op=binary, right=right)
                | ast.Compare(left=left, ops=[binary], comparators=[right])
            ) if type(binary) in _OPERATORS:
                return [*visit(left), *visit(right), (_OPERATORS[type(binary)], 2)]
            case ast.Call(func=ast.Name(id=called), args=arguments, keywords=[]):
                name = names[int(called[1:])]
                if name not in FUNCTIONS:
                    raise ValueError(unknown_name(name, FUNCTIONS, "function"))
                if len(arguments) != FUNCTIONS[name][1]:
                    raise ValueError(f"{name} takes {FUNCTIONS[name][1]} argument(s).")
                return [*(step for part in arguments for step in visit(part)), FUNCTIONS[name]]
        raise ValueError("Use only numbers, names, + - * / ** ^, comparisons and functions.")

    if "#" in text:
        raise ValueError("Comments are not allowed.")
    source = _NAME.sub(placeholder, " ".join(text.split())).replace("^", "**")
    try:
        return visit(ast.parse(source, mode="eval").body)
    except SyntaxError:
        raise ValueError("It is not a formula. Check the brackets, and write 2*x for 2x.") from None
    except (RecursionError, MemoryError, OverflowError):
        raise ValueError("It is too large or too deeply nested. Write a function.") from None


def applied(operation: Callable[..., Array], arguments: list[Any]) -> Array:
    last = arguments[-1]
    if operation is jnp.power and isinstance(last, float) and last.is_integer() and abs(last) < 1e3:
        arguments = [arguments[0], int(last)]  # defined for a negative base too
    return operation(*arguments).astype(jnp.result_type(float))


def evaluate(program: Program, values: Mapping[str, Any]) -> Any:
    stack: list[Any] = []
    for step in program:
        if not isinstance(step, tuple):
            stack.append(values[step] if isinstance(step, str) else step)
            continue
        operation, count = step
        stack[-count:] = [applied(operation, stack[-count:])]
    return stack[0]


@dataclass(frozen=True)
class Equations:
    """A field made from text. Equal texts are equal fields, and so share compiled code."""

    texts: tuple[tuple[str, str], ...]
    programs: list[Program] = field(compare=False, repr=False)
    parameters: tuple[str, ...] = field(compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX's functions cannot all be pickled, so the text is read again."""
        return self.read, (dict(self.texts), self.parameters)

    @classmethod
    def read(cls, equations: Mapping[str, str], parameters: Collection[str]) -> "Equations":
        programs = []
        for state, text in equations.items():
            if not isinstance(text, str):
                raise TypeError(f"The equation for {state!r} must be text, not {text!r}.")
            try:
                programs.append(parse(text, [*equations, *parameters]))
            except ValueError as error:
                shown = text if len(text) <= 60 else text[:57] + "..."
                raise ValueError(f"In the equation for {state}, {shown!r}: {error}") from None
        return cls(tuple(equations.items()), programs, tuple(parameters))

    def __call__(self, state: Array, parameters: Any) -> list[Any]:
        values = vars(parameters) | {name: u for (name, _), u in zip(self.texts, state)}
        return [evaluate(program, values) for program in self.programs]


@dataclass(frozen=True)
class Formula:
    """One expression in the states and the parameters, as a function of (u, p)."""

    equations: Equations
    states: tuple[str, ...]

    @classmethod
    def read(
        cls, name: str, text: str, states: tuple[str, ...], others: Collection[str]
    ) -> "Formula":
        return cls(Equations.read({name: text}, [*states, *others]), states)

    def __call__(self, state: Array, p: Any) -> Any:
        return self.equations(state[:0], Parameters(vars(p) | dict(zip(self.states, state))))[0]


def one_number(value: Any, what: str) -> Array:
    if jnp.size(value) != 1:
        raise ValueError(f"{what} must be one number.")
    return jnp.reshape(value, ()).astype(jnp.result_type(float))
