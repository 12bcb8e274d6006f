"""The one walker over traced functions, which gives each operation another meaning."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


@dataclass(frozen=True)
class Tagged:
    """A value that the interpreter follows. All other values are ordinary arrays."""

    data: Any


Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}


# Operations that only move entries about.
REARRANGING = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "split", "tile"}
    | {"squeeze", "stack", "transpose", "unstack", "select_n", "gather", "scatter"}
    | {"dynamic_slice", "dynamic_update_slice"}
)


def inner_formulas(equation: JaxprEqn) -> list[ClosedJaxpr | Jaxpr]:
    """The bodies of a call, a loop or a choice."""
    options = jax.tree.leaves(list(equation.params.values()))
    return [option for option in options if isinstance(option, ClosedJaxpr | Jaxpr)]


def equations(
    formula: ClosedJaxpr | Jaxpr, enter: Callable[[JaxprEqn], bool] = lambda _: True
) -> Iterator[JaxprEqn]:
    """Every equation, with those inside the ones that are entered."""
    for equation in formula.eqns:
        yield equation
        for inner in inner_formulas(equation) if enter(equation) else ():
            yield from equations(inner, enter)


def bind(equation: JaxprEqn, *arguments: Any) -> list[Any]:
    """Apply an equation's primitive in the ordinary way."""
    primitive = equation.primitive
    result = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def tagged_positions(values: Sequence[Any]) -> list[int]:
    return [index for index, value in enumerate(values) if isinstance(value, Tagged)]


def partially_bound(
    equation: JaxprEqn, arguments: Sequence[Any], positions: Sequence[int]
) -> Callable[..., list[Any]]:
    """The equation as a function of the arguments at `positions`."""

    def apply(*values: Any) -> list[Any]:
        given = dict(zip(positions, values))
        return bind(equation, *(given.get(i, value) for i, value in enumerate(arguments)))

    return apply


def _live_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    live = []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            live.append(equation)
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
    return live[::-1]


def without_dead_code(closed: ClosedJaxpr) -> ClosedJaxpr:
    return ClosedJaxpr(closed.jaxpr.replace(eqns=_live_equations(closed.jaxpr)), closed.consts)


def run(
    closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Any], rule: Rule, everything: bool = False
) -> list[Any]:
    """Evaluate a jaxpr, with `rule` for the equations that have a tagged input, or for all."""
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ())))
    values.update(zip(jaxpr.invars, arguments))

    def read(var: Any) -> Any:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in _live_equations(jaxpr):
        inputs = [read(var) for var in equation.invars]
        outputs: Sequence[Any]
        if not (everything or tagged_positions(inputs)):
            outputs = bind(equation, *inputs)
        elif equation.primitive.name in _CALLS:
            outputs = run(
                equation.params[_CALLS[equation.primitive.name]], inputs, rule, everything
            )
        else:
            outputs = rule(equation, inputs)
        values.update(zip(equation.outvars, outputs))
    return [read(var) for var in jaxpr.outvars]


def interpret(
    function: Callable[..., Any], examples: Sequence[Any], arguments: Sequence[Any], rule: Rule
) -> tuple[list[Any], Any]:
    """Trace `function` on `examples` and run it on the flat `arguments`.

    Returns the flat outputs and their tree structure.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return run(closed, arguments, rule), jax.tree.structure(shapes)
