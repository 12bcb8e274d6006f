"""The kinds of model.

Each has rates that vanish at its equilibria: a map's are the change in one step, and a delay
equation's are those after a constant history. What else it has are further fields, its parts.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from dynax.kinds import Label
from dynax.model.angles import shortest
from dynax.model.parameters import Parameters
from dynax.model.tracing import RightHandSide, rates_of

if TYPE_CHECKING:
    from dynax.model.field import Field


class Dynamics(Label):
    FLOW = "flow"
    MAP = "map"
    FORCED = "forced"
    DELAY = "delay"
    CLOCKED = "clocked"  # a flow whose last state is the phase of a forcing; see forcing.py


class Part(IntEnum):
    LAW = 0  # the next state of a map; of a delay equation, see `Delayed`
    RESTING = 1
    LAGS = 2
    ONE_STEP = 1  # of a map that is iterated
    PERIOD = 0


class Nature(NamedTuple):
    dynamics: Dynamics = Dynamics.FLOW
    parts: tuple["Field", ...] = ()
    iterates: int = 0  # of a map: how many steps it takes at once
    history: int = 0  # of a flow: how many of its last states are coefficients of a history


@dataclass(frozen=True)
class Change:
    """The rates of a map."""

    step: RightHandSide
    states: tuple[str, ...]
    angles: tuple[float, ...]

    def __call__(self, state: Array, p: Parameters) -> Array:
        change = rates_of(self.step, self.states, state, p) - state
        return shortest(np.array(self.angles), change)  # type: ignore[return-value]
