"""Checks on names and numbers, done in NumPy so that they come before any compilation."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynax.names import label_of
from dynax.numerics.status import is_concrete


def _with_label(name: str) -> str:
    return repr(name) + f" ({label_of(name)})" * (label_of(name) != name)


def unknown_name(name: Any, known: Collection[str], what: str) -> str:
    """The text of an error about `name`, with the nearest known one."""
    by_case = {spelt.lower(): k for k in known for spelt in (label_of(k), k)}
    near = get_close_matches(str(name).lower(), by_case, n=1, cutoff=0.5)
    hint = f" Did you mean {_with_label(by_case[near[0]])}?" if near else ""
    listed = ", ".join(list(known)[:24]) + (", ..." if len(known) > 24 else "")
    return f"Unknown {what} {name!r}.{hint} Choose from: {listed or '(there are none)'}."


def require_known(names: Iterable[Any], known: Collection[str], what: str) -> None:
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(unknown_name(name, known, what))


def require_distinct(names: Iterable[Any], what: str) -> None:
    for name, count in Counter(names).items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"Names of {what} must be non-empty strings, not {name!r}.")
        if count > 1:
            raise ValueError(f"Duplicate name {name!r} among the {what}. Use each name once.")


def require_mapping(value: Any, what: str, example: str) -> None:
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict such as {example}, not {type(value).__name__}.")


def real_numbers(value: Any, what: str, *, infinite: bool = False) -> Any:
    """`value` as floats: a NumPy copy, checked, unless a transformation hides its numbers."""
    if not all(map(is_concrete, jax.tree.leaves(value))):
        return jnp.asarray(value).astype(jnp.result_type(float))
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        numbers = given.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be real numbers, not {value!r}.") from None
    if np.isnan(numbers).any():
        raise ValueError(f"{what} is NaN. Give a finite number.")
    if not infinite and np.isinf(numbers).any():
        raise ValueError(f"{what} is infinite. Give a finite number.")
    numbers.flags.writeable = False
    return numbers[()]


def interval(value: Any, what: str, *, infinite: bool = False) -> Any:
    """A (low, high) pair with low < high."""
    if infinite and isinstance(value, tuple | list) and len(value) == 2:
        value = [limit if end is None else end for end, limit in zip(value, (-np.inf, np.inf))]
    ends = real_numbers(value, what, infinite=infinite)
    if ends.shape != (2,):
        raise ValueError(f"{what} must be a pair (low, high), not {value!r}.")
    if is_concrete(ends) and ends[0] >= ends[1]:
        raise ValueError(
            f"{what} is reversed or empty: ({ends[0]:g}, {ends[1]:g}). "
            "Write (low, high) with low < high."
        )
    return ends


def positive_number(value: Any, what: str) -> Any:
    number = real_numbers(value, what)
    if number.ndim or (is_concrete(number) and number <= 0):
        raise ValueError(f"{what} must be one positive number, not {value!r}.")
    return number


def positive_integer(value: Any, what: str) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{what} must be a positive whole number, not {value!r}.")
    return int(value)


def stack(parts: list[Any]) -> Any:
    return np.stack(parts) if all(map(is_concrete, parts)) else jnp.stack(parts)
