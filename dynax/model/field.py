"""Calling a user's right-hand side, and explaining what is wrong when JAX cannot trace it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dynax.model.checks import unknown_name


class UnknownName(ValueError, KeyError, AttributeError):
    """Also the errors that `getattr` with a default and `dict.get` expect."""

    def __str__(self) -> str:
        return self.args[0]


class Parameters:
    """The `p` that a field receives: `p.a` and `p["a"]` are the same.

    It has no methods, because they would hide parameters of the same name.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise UnknownName(unknown_name(name, vars(self), "parameter"))
        return vars(self)[name]

    __getattr__ = __getitem__

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))


@dataclass(frozen=True, eq=False)
class Field:
    """A right-hand side with its names. Models with equal fields share compiled code."""

    function: Callable[[Array, Any], Any]
    states: tuple[str, ...]
    parameters: tuple[str, ...]

    def _key(self) -> tuple[Any, ...]:
        try:
            hash(self.function)
        except TypeError:
            return id(self.function), self.states, self.parameters
        return self.function, self.states, self.parameters

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self._key() == other._key()

    def __call__(self, state: Array, values: tuple[Array, ...]) -> Array:
        rates = self.function(state, Parameters(dict(zip(self.parameters, values))))
        if rates is None or isinstance(rates, Mapping):
            raise TypeError(
                f"The field returned {type(rates).__name__}. "
                f"Return a list of rates in the order {', '.join(self.states)}."
            )
        if isinstance(rates, list | tuple) and all(jnp.size(rate) == 1 for rate in rates):
            rates = [jnp.reshape(rate, ()) for rate in rates]
        rates = jnp.atleast_1d(jnp.asarray(rates))
        if rates.shape != state.shape:
            found = f"{len(rates)} rates" if rates.ndim == 1 else f"an array of shape {rates.shape}"
            raise ValueError(
                f"The field returned {found}, but the model has {len(state)} states "
                f"({', '.join(self.states)}). Return one rate for each state."
            )
        if jnp.iscomplexobj(rates):
            raise TypeError("The field returned complex rates. Use real and imaginary states.")
        return rates.astype(state.dtype)

    def with_named(self, state: Array, values: Mapping[str, Any]) -> Array:
        """The rates, given at least this field's parameters by name."""
        return self(state, tuple(values[name] for name in self.parameters))

    def check(self, values: tuple[Any, ...]) -> None:
        """Trace the field once, which compiles nothing."""
        state = jax.ShapeDtypeStruct((len(self.states),), jnp.result_type(float))
        try:
            traced = jax.make_jaxpr(lambda *arguments: self(*arguments))(state, values)
        except (TypeError, ValueError, IndexError) as error:
            remedy = _remedy(error, self.states)
            if remedy is None:
                raise
            raise remedy from error
        for index in _constant_indices(traced.jaxpr):
            # JAX clamps an index that is out of range, which would read the last state instead.
            if not -len(self.states) <= index < len(self.states):
                raise ValueError(
                    f"The field reads u[{index}], but the model has {len(self.states)} states "
                    f"({', '.join(self.states)}), counted from 0."
                )


def _constant_indices(jaxpr: Any) -> Iterator[int]:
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
