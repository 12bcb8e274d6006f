"""What a diagram holds. `dynax.interface` adds printing, drawing and saving."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import auto
from typing import Any

import numpy as np

from dynax.diagrams.gaps import Gap
from dynax.diagrams.regions import Region
from dynax.kinds import Kind, Label
from dynax.model.checks import unknown_name
from dynax.model.parameters import UnknownName


class End(Label):
    """Why a branch stops. Saved files hold these names."""

    RANGE = auto()
    BOUNDS = auto()
    CLOSED = auto()
    UNBOUNDED = auto()
    BOGDANOV_TAKENS = auto()
    ZERO_FREQUENCY = auto()
    BRANCH_POINT = auto()
    HOPF = auto()
    BAUTIN = auto()
    PERIOD_DOUBLING = auto()
    CYCLE_BRANCH_POINT = auto()
    HOMOCLINIC = auto()
    HETEROCLINIC = auto()
    NEAR_HOMOCLINIC = auto()
    ZERO_HOPF = auto()
    DOUBLE_HOPF = auto()
    GENERALISED_DOUBLING = auto()
    RESONANCE = auto()
    SHORTER_PERIOD = auto()
    FOLD = auto()
    NON_HYPERBOLIC = auto()
    LONG_PERIOD = auto()
    INACCURATE = auto()
    STALLED = auto()
    TOO_MANY_STEPS = auto()
    NO_START = auto()
    BUDGET = auto()

    @property
    def words(self) -> str:
        return _WORDS[self]


_WORDS = {
    End.RANGE: "reached the end of a parameter's range",
    End.BOUNDS: "reached the bounds of a state",
    End.CLOSED: "closed on itself",
    End.UNBOUNDED: "runs to infinity",
    End.BOGDANOV_TAKENS: "ends in a Bogdanov-Takens point",
    End.ZERO_FREQUENCY: "ends where its frequency falls to zero",
    End.BRANCH_POINT: "meets a multiple branch point",
    End.HOPF: "meets a Hopf point",
    End.BAUTIN: "meets a Bautin point",
    End.PERIOD_DOUBLING: "meets the cycle of half its period",
    End.CYCLE_BRANCH_POINT: "meets another branch of cycles",
    End.HOMOCLINIC: "ends in a homoclinic orbit",
    End.HETEROCLINIC: "ends in a loop through several saddles",
    End.ZERO_HOPF: "meets a zero-Hopf point",
    End.DOUBLE_HOPF: "meets a double Hopf point",
    End.GENERALISED_DOUBLING: "meets a doubling whose criticality changes",
    End.RESONANCE: "ends where its multipliers turn real",
    End.SHORTER_PERIOD: "meets an orbit of a shorter period",
    End.FOLD: "meets a fold",
    End.NON_HYPERBOLIC: "ends where its saddle ceases to be one",
    End.NEAR_HOMOCLINIC: "was left beside a homoclinic orbit",
    End.LONG_PERIOD: "was left when its period had grown a thousandfold",
    End.INACCURATE: "could not be resolved on the finest mesh",
    End.STALLED: "could not be continued: the model is singular or not smooth there",
    End.TOO_MANY_STEPS: "ran out of steps: raise max_steps, or narrow the bounds",
    End.NO_START: "could not be started",
    End.BUDGET: "was left at the limit on work or time",
}


@dataclass(frozen=True, eq=False, repr=False)
class BranchData:
    """The fields of `dynax.Branch`, which describes them."""

    kind: Kind
    state_names: tuple[str, ...]
    states: np.ndarray
    params: dict[str, np.ndarray]
    stable: np.ndarray
    ends: tuple[End, End]
    values: dict[str, np.ndarray]
    points: list[Any]

    def __getattr__(self, name: str) -> np.ndarray:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(unknown_name(name, values, "attribute"))
        return values[name]

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, name: str) -> np.ndarray:
        columns = self.values | self.params | dict(zip(self.state_names, self.states.T))
        if name not in columns:
            raise UnknownName(unknown_name(name, columns, "state or parameter"))
        return columns[name]


@dataclass(frozen=True, eq=False, repr=False)
class DiagramData:
    state_names: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    branches: Sequence[BranchData]
    points: list[Any]
    params: dict[str, Any]  # of the model that it was computed for
    conserved: tuple[str, ...]
    gaps: list[Gap] = field(default_factory=list)
    log: tuple[str, ...] = ()  # the parameters on a log scale
    regions: list[Region] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)  # of the call, but for the defaults
