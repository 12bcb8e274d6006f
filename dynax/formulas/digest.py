"""A digest of a traced function: two with the same digest compute the same, derivatives too."""

import hashlib
import re
import uuid
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from dynax.formulas.walker import equations, inner_formulas

_JAX_FOLDER = str(Path(jax.__file__).parent)
_ADDRESS = re.compile(r" at 0x\w+")
# Where a call runs and what it is named do not change what it computes.
_IDLE_OPTIONS = frozenset({"name", "ctx_mesh", "in_shardings", "out_shardings", "sharding"})


def library_rule(equation: JaxprEqn) -> str | None:
    """The name of a function with a derivative rule, such as relu, if it is one of JAX's own."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    source = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    name, _, place = source.partition(" at ")
    return name if place.startswith(_JAX_FOLDER) else None


def _bytes_of(value: object) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _parts(formula: ClosedJaxpr | Jaxpr) -> Iterator[bytes]:
    jaxpr = formula.jaxpr if isinstance(formula, ClosedJaxpr) else formula
    yield from map(_bytes_of, getattr(formula, "consts", ()))
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    yield str([var.aval for var in places]).encode()

    def reference(var: object) -> object:
        return (var.aval, _bytes_of(var.val)) if isinstance(var, Literal) else places[var]  # type: ignore[index]

    for equation in jaxpr.eqns:
        inner = inner_formulas(equation)
        options = [
            (name, option)
            for name, option in equation.params.items()
            if name not in _IDLE_OPTIONS
            and not isinstance(option, ClosedJaxpr | Jaxpr)
            and not (inner and callable(option))
        ]
        text = str((equation.primitive.name, [*map(reference, equation.invars)], options))
        yield _ADDRESS.sub("", text).encode()
        for each in inner:
            yield from _parts(each)
        for var in equation.outvars:
            places[var] = len(places)
    yield str([*map(reference, jaxpr.outvars)]).encode()


def visible_digest(formula: ClosedJaxpr) -> str:
    """Of the operations and constants, but not of any Python function that they call."""
    digest = hashlib.sha256()
    for part in _parts(formula):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _hides_code(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return (
        name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")) or "callback" in name
    ) and (library_rule(equation) is None)


def digest(formula: ClosedJaxpr) -> str:
    """A user's derivative rule or callback cannot be compared, so its formula equals no other."""
    hidden = any(map(_hides_code, equations(formula)))
    return visible_digest(formula) + (uuid.uuid4().hex if hidden else "")
