"""Tracing a user's right-hand side, and explaining what is wrong when JAX cannot."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from dynax.model.parameters import Parameters
from dynax.numerics.status import is_concrete

RightHandSide = Callable[[Array, Any], Any]


def rates_of(function: RightHandSide, states: Sequence[str], state: Array, p: Parameters) -> Array:
    """Call the function, and make one checked array of what it returns."""
    rates = function(state, p)
    if rates is None or isinstance(rates, Mapping):
        raise TypeError(
            f"The field returned {type(rates).__name__}. "
            f"Return a list of rates in the order {', '.join(states)}."
        )
    if isinstance(rates, list | tuple) and all(jnp.size(rate) == 1 for rate in rates):
        rates = [jnp.reshape(rate, ()) for rate in rates]
    rates = jnp.atleast_1d(jnp.asarray(rates))
    if rates.shape != state.shape:
        found = f"{len(rates)} rates" if rates.ndim == 1 else f"an array of shape {rates.shape}"
        raise ValueError(
            f"The field returned {found}, but the model has {len(state)} states "
            f"({', '.join(states)}). Return one rate for each state."
        )
    if jnp.iscomplexobj(rates):
        raise TypeError("The field returned complex rates. Use real and imaginary states.")
    return rates.astype(state.dtype)


def traced(
    rates: Callable[..., Array], states: tuple[str, ...], shapes: Sequence[tuple[int, ...]]
) -> tuple[ClosedJaxpr, tuple[Array, ...]]:
    """The formula of rates(state, *values), and the traced values that it closes over.

    Those are the formula's last inputs. Known values stay in it, as they are now.
    """
    blanks = [jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in [(len(states),), *shapes]]
    try:
        formula = jax.make_jaxpr(rates)(*blanks)
    except (TypeError, ValueError, IndexError) as error:
        remedy = _remedy(error, states)
        if remedy is None:
            raise
        raise remedy from error
    for index in _constant_indices(formula.jaxpr):
        # JAX clamps an index that is out of range, which would read the last state instead.
        if not -len(states) <= index < len(states):
            raise ValueError(
                f"The field reads u[{index}], but the model has {len(states)} states "
                f"({', '.join(states)}), counted from 0."
            )
    # A NumPy array could be changed in place later.
    jaxpr = formula.jaxpr
    consts = [
        np.array(x) if is_concrete(x) and not isinstance(x, Array) else x for x in formula.consts
    ]
    closed = tuple(x for x in formula.consts if not is_concrete(x))
    if not closed:
        return ClosedJaxpr(jaxpr, consts), ()

    def opened(inputs: Sequence[Array], closed: Sequence[Array]) -> list[Array]:
        supply = iter(closed)
        every = [x if is_concrete(x) else next(supply) for x in consts]
        return jax.core.eval_jaxpr(jaxpr, every, *inputs)

    return jax.make_jaxpr(opened)(blanks, closed), closed


def _constant_indices(jaxpr: Jaxpr) -> Iterator[int]:
    """The k of each u[k] that JAX could not turn into a static slice."""
    sources = {out: equation for equation in jaxpr.eqns for out in equation.outvars}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0] is jaxpr.invars[0]:
            index = equation.invars[1]
            if (
                not hasattr(index, "val")
                and index in sources
                and sources[index].primitive.name == "select_n"
            ):
                index = sources[index].invars[1]  # before negative indices wrap round
            if hasattr(index, "val"):
                yield int(index.val)


def _remedy(error: BaseException, states: tuple[str, ...]) -> Exception | None:
    cause = error.__cause__ or error
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return TypeError(
            "The field uses a Python `if`, `and`, `or`, `max` or `min` on a state or parameter. "
            "Write jnp.where(condition, a, b), jnp.maximum or jnp.minimum instead."
        )
    if isinstance(error, jax.errors.TracerArrayConversionError) or (
        cause is not error and isinstance(cause, jax.errors.JAXTypeError)
    ):
        return TypeError(
            "The field uses numpy on a state or parameter. Use jax.numpy instead "
            "(import jax.numpy as jnp): jnp.exp for np.exp, jnp.array for np.array."
        )
    if isinstance(error, jax.errors.JAXTypeError):
        return TypeError(
            "The field uses `math`, float() or int() on a state or parameter. Use jax.numpy "
            "instead (import jax.numpy as jnp): jnp.exp for math.exp."
        )
    if "values to unpack" in str(error):
        return ValueError(
            f"The field unpacks the wrong number of states ({error}). "
            f"The model has {len(states)}: {', '.join(states)}."
        )
    return None
