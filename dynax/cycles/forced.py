"""Responses to a forcing: between the cycles of the `clocked` model and what a user sees."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dynax.cycles.carrying import earlier_model
from dynax.cycles.cycle import Cycle
from dynax.model.arguments import start_state
from dynax.model.forcing import TURN, clocked
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import namespace

Result = TypeVar("Result", bound=Cycle)
_BY_STATE = ("state", "states", "minimum", "maximum")


def without_clock(cycle: Result) -> Result:
    cut = {name: getattr(cycle, name)[..., :-1] for name in _BY_STATE}
    return replace(cycle, state_names=cycle.state_names[:-1], **cut)


def with_clock(model: Model, guess: Any) -> tuple[Model, Any]:
    """For any model. A state is taken to hold at t = 0."""
    if dynamics(model) is not Dynamics.FORCED:
        return model, guess
    state, whole = start_state(model, guess), clocked(model)
    state = namespace(state).append(state, 0.0)
    if not isinstance(guess, Cycle):
        return whole, state
    xp = namespace(guess.states, guess.ts)
    turns = xp.round(guess.period / earlier_model(model, guess).period)
    states = xp.column_stack([guess.states, TURN * turns * guess.ts / guess.period])
    ends = {name: xp.append(getattr(guess, name), np.nan) for name in ("minimum", "maximum")}
    return whole, replace(guess, state_names=whole.states, state=state, states=states, **ends)
