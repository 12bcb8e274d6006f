"""A part of the plane of parameters, and what orbits do there."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from dynax.equilibria.point import assignments
from dynax.model.checks import unknown_name
from dynax.model.parameters import UnknownName

_GONE = 1e-12  # of its scale
_STILL = 1e-6  # of its size. A state that swings by less is at rest on a cycle.
_IRREGULAR = {"chaos": "chaos", "torus": "quasi-periodic motion"}
_NUMBERS = {2: "two", 3: "three", 4: "four"}

NOT_EXAMINED = "not examined"


class Attractor(NamedTuple):
    """`kind` is "equilibrium", "cycle", "chaos" or "torus". `state` lies on it, or else near."""

    kind: str
    state: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Region:
    """One of the parts into which the curves of a diagram cut its box.

    Attributes
    ----------
    number
        As in the picture, from 1 for the largest.
    params
        All parameters at a point well inside; `region["name"]` gives one. `free` names the varied.
    stable_equilibria, stable_cycles
        How many there are at that point; None if they were not counted.
    label
        What orbits do there, in words.
    attractors
        Each with `kind`, `state`, `minimum` and `maximum`.
    outline
        Closed lines as point × parameter: its rim first, and then any holes.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> plane = dynax.diagram(model, {"a": (2, 6), "b": (0.3, 0.6)}, cycles=False)
    >>> plane.region_at(a=2.2, b=0.55).stable_equilibria
    1
    """

    number: int
    params: dict[str, Any]
    free: tuple[str, ...]
    stable_equilibria: int | None
    stable_cycles: int | None
    label: str
    attractors: list[Attractor]
    outline: list[np.ndarray]

    def __getitem__(self, name: str) -> Any:
        if name not in self.params:
            raise UnknownName(unknown_name(name, self.params, "parameter"))
        return self.params[name]

    def __repr__(self) -> str:
        where = assignments({name: self[name] for name in self.free}, 6)
        return f"Region {self.number}, as at {where}: {self.label}"


class UnitBox(NamedTuple):
    """Coordinates in which each range, on its own scale, runs from 0 to 1."""

    ranges: np.ndarray
    is_log: np.ndarray

    @classmethod
    def of(cls, ranges: Mapping[str, Sequence[float]], log: Sequence[str]) -> "UnitBox":
        return cls(np.array([*ranges.values()]), np.array([name in log for name in ranges]))

    def _straight(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.where(self.is_log, values, 1).clip(1e-300)), values)

    def encode(self, values: np.ndarray) -> np.ndarray:
        low, high = self._straight(self.ranges.T)
        return (self._straight(values) - low) / (high - low)

    def decode(self, shares: np.ndarray) -> np.ndarray:
        low, high = self._straight(self.ranges.T)
        values = low + shares * (high - low)
        return np.where(self.is_log, np.exp(values * self.is_log), values)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _doing(names: Sequence[str], chosen: np.ndarray, one: str, many: str) -> str:
    if chosen.all() and len(names) > 1:
        return f"{'both' if len(names) == 2 else 'all'} {many}"
    if chosen.sum() > 3:
        return f"{chosen.sum()} states {many}"
    own = [name for name, flag in zip(names, chosen) if flag]
    return f"{_listed(own)} {one if len(own) == 1 else many}"


def _phrase(
    attractor: Attractor, period: int, names: Sequence[str], faces: np.ndarray, scale: np.ndarray
) -> str:
    (kind, *_), count = attractor, len(names)  # A clock comes after them.
    low, high, faces, scale = (x[:count] for x in (*attractor[2:], faces, scale))
    size = np.maximum(abs(low), abs(high))
    gone, moving = faces & (size <= _GONE * scale), high - low > _STILL * size + _GONE * scale
    dying = _doing(names, gone, "dies out", "die out") if gone.any() else ""
    if kind == "equilibrium":
        return dying or ("steady coexistence" if faces.sum() > 1 else "a steady state")
    others = _IRREGULAR.get(kind)
    doing = others or _doing(names, moving | ~moving.any(), "oscillates", "oscillate")
    doing = f"period {period}" if period else doing
    if period and dying:
        return f"{dying}, with {doing}"
    return f"{dying} {'in' if others else 'and'} {doing}" if dying else doing


def described(
    attractors: Sequence[Attractor],
    names: Sequence[str],
    faces: np.ndarray,
    scale: np.ndarray,
    periods: Sequence[int] = (),
) -> list[str]:
    """A phrase for each kind of fate, with the number of attractors that it stands for."""
    counts = Counter(
        _phrase(*each, names, faces, scale) for each in zip_longest(attractors, periods)
    )
    order = sorted(counts, key=lambda text: ("oscillat" in text, "die" not in text, text))

    def counted(text: str) -> str:
        number = _NUMBERS.get(counts[text], counts[text])
        if counts[text] == 1 or text.endswith(tuple(_IRREGULAR.values())):  # Those are not counted.
            return text
        return (
            f"one of {number} steady states"
            if text == "a steady state"
            else f"{text} ({number} ways)"
        )

    return [*map(counted, order)]
