"""Complex arithmetic on separate real and imaginary parts, since XLA's own does not vectorise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import lax


@dataclass(frozen=True)
class Pair:
    real: Any
    imag: Any

    def __getitem__(self, index: Any) -> "Pair":
        return Pair(self.real[index], self.imag[index])


# Applies a primitive to real entries, so that it can drop the products with zero.
Apply = Callable[..., Any]

OPERATIONS = frozenset(
    {"add", "add_any", "complex", "conj", "convert_element_type", "div", "imag", "mul", "neg"}
    | {"real", "select_n", "stop_gradient", "sub"}
)


def on_pairs(apply: Apply, name: str, dtype: Any, *entries: Any) -> Any:
    """One of OPERATIONS, with a complex argument or result of this type."""
    if name == "complex":
        return Pair(*entries)
    if name == "select_n":
        parts = zip(*((entry.real, entry.imag) for entry in entries[1:]))
        return Pair(*(apply(lax.select_n_p, entries[0], *each) for each in parts))
    zero = np.finfo(dtype).dtype.type(0)
    a, b = (x if isinstance(x, Pair) else Pair(x, zero) for x in (entries[0], entries[-1]))
    if name in ("real", "imag") or not np.issubdtype(dtype, np.complexfloating):
        return a.imag if name == "imag" else a.real
    if name in ("convert_element_type", "stop_gradient"):
        return a
    if name in ("neg", "conj"):
        return Pair(apply(lax.neg_p, a.real) if name == "neg" else a.real, apply(lax.neg_p, a.imag))
    if name in ("add", "add_any", "sub"):
        primitive = lax.sub_p if name == "sub" else lax.add_p
        return Pair(apply(primitive, a.real, b.real), apply(primitive, a.imag, b.imag))

    def times(x: Any, y: Any) -> Any:
        return apply(lax.mul_p, x, y)

    if name == "div":
        square = apply(lax.add_p, times(b.real, b.real), times(b.imag, b.imag))
        scale = apply(lax.div_p, zero + 1, square)
        b = Pair(times(b.real, scale), apply(lax.neg_p, times(b.imag, scale)))
    return Pair(
        apply(lax.sub_p, times(a.real, b.real), times(a.imag, b.imag)),
        apply(lax.add_p, times(a.real, b.imag), times(a.imag, b.real)),
    )
