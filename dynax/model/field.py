"""Calling a user's right-hand side, and explaining what is wrong when JAX cannot trace it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model.checks import unknown_name
from dynax.model.removable import without_poles
from dynax.numerics.taylor import KINKED

_KINKING = KINKED | {"ceil", "floor", "ge", "gt", "le", "lt", "rem", "round", "sign"}
_SMOOTH_CALLS = ("smooth_quotient", "softplus")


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
    time: str | None = None  # the parameter that stands for it

    def _key(self) -> tuple[Any, ...]:
        try:
            hash(self.function)
        except TypeError:
            return id(self.function), self.states, self.parameters, self.time
        return self.function, self.states, self.parameters, self.time

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Field) and self._key() == other._key()

    def traits(self, values: tuple[Any, ...]) -> "Traits":
        return _traits(self, tuple(map(np.shape, values)))

    def __call__(self, state: Array, values: tuple[Array, ...]) -> Array:
        if self.traits(values).has_poles:
            return without_poles(lambda u: self.as_written(u, values), state)[0]
        return self.as_written(state, values)

    def as_written(self, state: Array, values: tuple[Array, ...]) -> Array:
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

    def traced(self, shapes: tuple[tuple[int, ...], ...]) -> Any:
        blanks = [
            jax.ShapeDtypeStruct(s, jnp.result_type(float)) for s in [(len(self.states),), *shapes]
        ]
        return jax.make_jaxpr(lambda u, *values: self.as_written(u, values))(*blanks)

    def check(self, values: tuple[Any, ...]) -> None:
        """Trace the field once, which compiles nothing."""
        try:
            traced = self.traced(tuple(map(np.shape, values)))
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


class Traits(NamedTuple):
    may_kink: bool
    has_poles: bool


@lru_cache(maxsize=512)
def _traits(field: Field, shapes: tuple[tuple[int, ...], ...]) -> Traits:
    closed = field.traced(shapes)
    operations, rewritten = set(_real_operations(closed)), [False]

    def rewrite(state: Array, *values: Array) -> None:
        rewritten[0] = without_poles(lambda u: field.as_written(u, values), state)[1]

    if "div" in operations and operations & {"exp", "expm1"}:
        jax.eval_shape(rewrite, *closed.in_avals)
    return Traits(bool(operations & _KINKING), rewritten[0])


def _real_operations(closed: Any) -> Iterator[str]:
    for equation in getattr(closed, "jaxpr", closed).eqns:
        if any(jnp.issubdtype(var.aval.dtype, jnp.floating) for var in equation.invars):
            yield equation.primitive.name
        if equation.params.get("name") not in _SMOOTH_CALLS:
            for option in jax.tree.leaves(list(equation.params.values())):
                if hasattr(option, "eqns"):
                    yield from _real_operations(option)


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
