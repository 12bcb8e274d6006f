"""States that live on a circle. A model holds a length for each, and 0 for other states."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from dynax.model import checks
from dynax.numerics.arrays import Array, namespace, stop_gradient

Angles: TypeAlias = str | Iterable[str] | Mapping[str, float]
_SHIFT = 1e-9  # of a turn. So a root on the edge of the window lies within it only once.


def read_angles(states: Sequence[str], given: Angles | None) -> tuple[float, ...]:
    if not isinstance(given, Iterable | None):
        raise TypeError(f"angles must be names of states, as in ('theta',), not {given!r}.")
    names = [given] if isinstance(given, str) else list(() if given is None else given)
    checks.require_known(names, states, "state")
    lengths = given if isinstance(given, Mapping) else dict.fromkeys(names, 2 * np.pi)
    return tuple(
        float(checks.positive_number(lengths[name], f"The length of the angle {name!r}"))
        if name in lengths
        else 0.0
        for name in states
    )


def windows(lengths: np.ndarray, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with one turn for each angle: from its lower bound, or else centred on 0."""
    xp = namespace(lower)
    start = xp.where(xp.isfinite(lower), lower, -lengths / 2) - _SHIFT * lengths
    return xp.where(lengths > 0, start, lower), xp.where(lengths > 0, start + lengths, upper)


def whole_turns(lengths: np.ndarray, offsets: Array) -> Array:
    """The nearest multiples of the lengths. Entries may follow the states, and get 0."""
    xp, lengths = namespace(offsets), np.pad(lengths, (0, offsets.shape[-1] - len(lengths)))
    turns = xp.round(stop_gradient(offsets) / np.where(lengths > 0, lengths, 1))
    return xp.where(lengths > 0, turns * lengths, 0)


def shortest(lengths: np.ndarray, offsets: Array) -> Array:
    """Differences of states, with each angle's taken the short way round."""
    return offsets - whole_turns(lengths, offsets) if lengths.any() else offsets
