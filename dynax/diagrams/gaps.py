"""What a diagram cannot explain, or cannot show as a branch."""

from dataclasses import dataclass
from enum import auto
from typing import Any

import numpy as np

from dynax.equilibria.point import assignments
from dynax.kinds import Label
from dynax.model.checks import unknown_name
from dynax.model.parameters import UnknownName

DEEPER = "Stable cycles double again here, and were not followed. Raise doublings."


class GapKind(Label):
    """Saved files hold these names."""

    # Findings: the model does something that is no branch.
    CHAOS = auto()
    TORUS = auto()
    RUNAWAY = auto()
    NEUTRAL = auto()
    MULTIPLE = auto()
    LONG_PERIOD = auto()
    CASCADE = auto()
    # Failures: the diagram may be incomplete or wrong here.
    ATTRACTOR = auto()
    ROTATION = auto()
    UNDECIDED = auto()
    STABILITY = auto()
    START = auto()
    END = auto()
    BUDGET = auto()
    REGION = auto()

    @property
    def is_failure(self) -> bool:
        kinds = list(GapKind)
        return kinds.index(self) >= kinds.index(GapKind.ATTRACTOR)


@dataclass(frozen=True, eq=False, repr=False)
class Gap:
    """A place that the branches and points of a diagram do not explain.

    Attributes
    ----------
    kind
        A finding, such as "chaos", "torus" or "runaway", or a failure, such as "end" or "budget".
    params
        All parameters there; `gap["name"]` gives one. `free` names the varied ones.
    advice
        What was seen, and what to try.
    minimum, maximum
        Of each state, along the orbit or at the point that was seen; NaN if there was none.

    Examples
    --------
    >>> gap = dynax.diagram(dynax.catalog.lorenz(), {"rho": (27, 29)}).gaps[0]
    >>> str(gap.kind), gap.is_failure
    ('chaos', False)
    """

    kind: GapKind
    params: dict[str, Any]
    advice: str
    free: tuple[str, ...]
    minimum: np.ndarray
    maximum: np.ndarray

    @property
    def is_failure(self) -> bool:
        """Whether the diagram may be incomplete or wrong here, as opposed to a finding."""
        return self.kind.is_failure

    def __getitem__(self, name: str) -> Any:
        if name not in self.params:
            raise UnknownName(unknown_name(name, self.params, "parameter"))
        return self.params[name]

    def __repr__(self) -> str:
        return summary([self])[0]


def summary(gaps: list[Gap]) -> list[str]:
    """A line for each kind and advice, with the places where it holds. Failures come first."""
    groups: dict[tuple[GapKind, str], list[Gap]] = {}
    for gap in sorted(gaps, key=lambda gap: not gap.is_failure):
        groups.setdefault((gap.kind, gap.advice), []).append(gap)
    return [f"{kind} at {_places(group)}: {advice}" for (kind, advice), group in groups.items()]


def _places(gaps: list[Gap]) -> str:
    texts = [*dict.fromkeys(assignments({k: gap[k] for k in gap.free}, 6) for gap in gaps)]
    return (
        "; ".join(texts) if len(texts) <= 3 else f"{len(texts)} places, {texts[0]} to {texts[-1]}"
    )
