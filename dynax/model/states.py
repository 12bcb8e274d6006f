"""States and their bounds, read from what a user gives."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from dynax.model import checks
from dynax.numerics.status import is_concrete


def read_state(states: tuple[str, ...], given: Any, what: str) -> Any:
    """A state from a sequence, a dict by name or an earlier result."""
    if isinstance(given, eqx.Module) and hasattr(given, "state"):
        names, state = given.state_names, given.state  # type: ignore[attr-defined]
        if names != states or state.ndim != 1:
            raise ValueError(
                f"{what} is a result for the states {', '.join(names)} with shape {state.shape}. "
                f"Give a single result for {', '.join(states)}; map over a batch with jax.vmap."
            )
        # NaN is let through: a failure then passes down a chain of calls without raising.
        return np.asarray(state) if is_concrete(state) else state
    if isinstance(given, Mapping):
        checks.require_known(given, states, "state")
        if missing := [name for name in states if name not in given]:
            raise ValueError(f"{what} lacks {', '.join(missing)}. Give a value for every state.")
        given = [given[name] for name in states]
    state = checks.real_numbers(given, f"An entry of {what}")
    if state.shape != (len(states),) and (state.ndim or len(states) > 1):
        raise ValueError(
            f"{what} has shape {state.shape}, but the model has {len(states)} states "
            f"({', '.join(states)}). Give one number for each."
        )
    return state.reshape(len(states))


def has_size(state: Any, size: int) -> bool:
    return state is not None and np.size([*state] if isinstance(state, Mapping) else state) == size


def narrowed(box: Any, states: tuple[str, ...], bounds: Mapping[str, Any]) -> Any:
    checks.require_known(bounds, states, "state")
    return checks.stack(
        [
            checks.interval(bounds[name], f"The pair of bounds of {name!r}", infinite=True)
            if name in bounds
            else ends
            for name, ends in zip(states, box)
        ]
    )
