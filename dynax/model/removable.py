"""Rewrite a·z / (exp(z) - 1), as in Hodgkin-Huxley's rates, so that it is smooth through z = 0.

Written plainly it is 0/0 there, and nearby its derivatives are lost to cancellation.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from dynax.formulas.walker import REARRANGING, Tagged, bind, run, without_dead_code
from dynax.numerics.linear import generic_vector
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import is_concrete

_BERNOULLI = (-691 / 1307674368000, 1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12)


@jax.jit
def smooth_quotient(z: Array) -> Array:
    """z / (exp(z) - 1)."""
    near = abs(z) < 0.25
    far, series = jnp.where(near, 1, z), 0 * z
    for term in _BERNOULLI:
        series = (series + term) * z**2
    return jnp.where(near, 1 - z / 2 + series, far / jnp.expm1(far))


@dataclass(frozen=True, eq=False)
class _Term:
    """A value that depends on the state, and how it was made."""

    operation: str
    inputs: list[Any]
    value: Any
    probes: list[Any] | None  # its values at two fixed states, if it is affine


def _value(term: Any) -> Any:
    return term.value if isinstance(term, _Term) else term


def _factors(term: Any) -> tuple[list[Any], list[Any]]:
    """Those above and those below the line."""
    operation = getattr(term, "operation", "")
    if operation not in ("mul", "div", "neg"):
        return [term], []
    above, below = _factors(term.inputs[0])
    more = _factors(-1.0 if operation == "neg" else term.inputs[1])
    up, down = more[::-1] if operation == "div" else more
    return (above + up, below + down) if len(above + below + up + down) < 24 else ([term], [])


def _pole(term: Any) -> tuple[float, _Term] | None:
    """c and z, if the term is c·(exp(z) - 1) with z affine."""
    operation, found = getattr(term, "operation", ""), None
    if operation == "expm1":
        found = 1.0, term.inputs[0]
    for place in (0, 1) if operation in ("add", "sub") else ():
        power, constant = term.inputs[place], term.inputs[1 - place]
        known = not isinstance(constant, _Term) and is_concrete(constant)
        cancels = known and np.all(np.asarray(constant) == (1 if operation == "sub" else -1))
        if getattr(power, "operation", "") == "exp" and cancels:
            found = -1.0 if operation == "sub" and place else 1.0, power.inputs[0]
    return found if found and found[1].probes else None


def _cancelled(term: _Term) -> Any:
    """The product with each pole cancelled by a factor proportional to its z; None if none may."""
    above, below = _factors(term)
    affine = [k for k, factor in enumerate(above) if getattr(factor, "probes", None)]
    poles = {k: pole for k, factor in enumerate(below) if (pole := _pole(factor))}
    if not affine or not poles:
        return None
    tops, bottoms = [*map(_value, above)], [*map(_value, below)]
    spent: dict[int, Any] = dict.fromkeys(affine, False)
    for place, (sign, z) in poles.items():
        matched: Any = False
        for k in affine:
            # This depends on the parameters alone, and so costs nothing per state.
            one, other = (a / b for a, b in zip(above[k].probes, z.probes or ()))
            fits = (abs(one - other) <= 1e3 * epsilon() * abs(one)) & ~jnp.logical_or(
                matched, spent[k]
            )
            tops[k] = jnp.where(fits, one, tops[k])
            matched, spent[k] = matched | fits, spent[k] | fits
        tops.append(jnp.where(matched, sign * smooth_quotient(z.value), 1))
        bottoms[place] = jnp.where(matched, 1, bottoms[place])
    return jnp.asarray(prod(tops) / prod(bottoms), term.value.dtype)


def _is_affine(name: str, inputs: list[Any]) -> bool:
    varying = [isinstance(term, _Term) for term in inputs]
    if not all(term.probes for term in inputs if isinstance(term, _Term)):
        return False
    linear = name in ("add", "sub", "neg", "convert_element_type") or name in REARRANGING
    return linear or (name == "mul" and not all(varying)) or (name == "div" and not varying[1])


def without_poles(formula: ClosedJaxpr) -> ClosedJaxpr:
    """For a formula whose first input is the state. It is the same object if it has no pole."""
    rewritten = []

    def rule(equation: JaxprEqn, tagged: list[Any]) -> list[Any]:
        name = equation.primitive.name
        inputs = [each.data if isinstance(each, Tagged) else each for each in tagged]
        values = bind(equation, *map(_value, inputs))
        if name == "convert_element_type" and values[0].dtype == inputs[0].value.dtype:
            return tagged
        probes: Any = [None] * len(values)
        if _is_affine(name, inputs):
            at_probes = zip(*(getattr(term, "probes", [term, term]) for term in inputs))
            probes = zip(*(bind(equation, *each) for each in at_probes))
        terms = [_Term(name, inputs, *pair) for pair in zip(values, probes)]
        if name in ("mul", "div") and (value := _cancelled(terms[0])) is not None:
            rewritten.append(name)
            terms = [_Term(name, inputs, value, None)]
        return [*map(Tagged, terms)]

    def rates(state: Array, *numbers: Array) -> Array:
        probes = [(generic_vector(len(state), k) * (-7.3) ** k).astype(state.dtype) for k in (0, 1)]
        (output,) = run(formula, [Tagged(_Term("", [], state, probes)), *numbers], rule)
        return output.data.value if isinstance(output, Tagged) else output

    smooth = jax.make_jaxpr(rates)(*formula.in_avals)
    return without_dead_code(smooth) if rewritten else formula
