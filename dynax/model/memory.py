"""Distributed delays as further states, by the linear chain trick."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model import checks
from dynax.model.equations import Formula, one_number
from dynax.model.parameters import Parameters
from dynax.model.tracing import RightHandSide, rates_of

_LONGEST_CHAIN = 1000


@dataclass(frozen=True)
class Memory:
    """The past of `of`, weighted by the kernel rate^k·s^(k-1)·exp(-rate·s) / (k-1)! of order k.

    Order 1 is the exponential kernel, and the mean delay is order / rate. `of` and `rate` are each
    a formula in the model's names, or a function of (u, p).

    Examples
    --------
    >>> def logistic(u, p):
    ...     return p.r * u * (1 - p.past)
    >>> past = dynax.Memory("x", rate="a", order=2)
    >>> dynax.Model(logistic, ["x"], {"r": 1, "a": 1}, memories={"past": past}).states
    ('x', 'past_1', 'past')
    """

    of: str | Callable[[Array, Any], Any]
    rate: str | Callable[[Array, Any], Any]
    order: int = 1

    def __post_init__(self) -> None:
        if checks.positive_integer(self.order, "A memory's order") > _LONGEST_CHAIN:
            raise ValueError(f"A memory's order is at most {_LONGEST_CHAIN}.")
        if not all(isinstance(part, str) or callable(part) for part in (self.of, self.rate)):
            raise TypeError("A memory's `of` and `rate` are formulas, such as 'x' and 'a'.")


def stages(name: str, memory: Memory) -> list[str]:
    return [*(f"{name}_{k}" for k in range(1, memory.order)), name]


@dataclass(frozen=True)
class Remembering:
    """A field followed by the chains of its memories, which it reads like parameters."""

    function: RightHandSide
    own_states: tuple[str, ...]
    memories: tuple[tuple[str, Memory], ...]

    @classmethod
    def around(
        cls, function: Any, states: tuple[str, ...], params: Collection[str], memories: Any
    ) -> "Remembering":
        checks.require_mapping(memories, "memories", "{'q': dynax.Memory('x', rate='a')}")
        if not all(isinstance(memory, Memory) for memory in memories.values()):
            raise TypeError("Each value of memories must be a dynax.Memory.")
        names = (*params, *memories)

        def compiled(name: str, part: Any) -> Any:
            return part if callable(part) else Formula.read(name, part, states, names)

        ready = [
            (k, Memory(compiled(k, m.of), compiled(k, m.rate), m.order))
            for k, m in memories.items()
        ]
        return cls(function, states, tuple(ready))

    @property
    def states(self) -> tuple[str, ...]:
        return (*self.own_states, *(stage for each in self.memories for stage in stages(*each)))

    def _seen(self, state: Array, values: Mapping[str, Any]) -> tuple[Array, Parameters]:
        recalled = {name: state[self.states.index(name)] for name, _ in self.memories}
        return state[: len(self.own_states)], Parameters({**values, **recalled})

    def reading(self, function: RightHandSide) -> RightHandSide:
        """For a further function of the user's, which sees what the field does."""
        return partial(self._read, function)

    def _read(self, function: RightHandSide, state: Array, p: Any) -> Any:
        return function(*self._seen(state, vars(p)))

    def __call__(self, state: Array, p: Any) -> Array:
        present, p = self._seen(state, vars(p))
        rates = [rates_of(self.function, self.own_states, present, p)]
        for name, memory in self.memories:
            end = self.states.index(name) + 1
            chain = jnp.append(
                _number(memory.of, present, p, name), state[end - memory.order : end]
            )
            rates.append(_number(memory.rate, present, p, name) * (chain[:-1] - chain[1:]))
        return jnp.concatenate(rates)

    def after_rest(self, present: Any, params: Mapping[str, Any]) -> Array:
        """The whole state, had this one held for all the past."""
        state = jnp.pad(present, (0, len(self.states) - len(present)))
        for name, memory in self.memories:
            value = _number(memory.of, *self._seen(state, vars(Parameters(params))), name)
            state = jnp.where(np.isin(self.states, stages(name, memory)), value, state)
        return state


def _number(part: Any, state: Array, p: Parameters, name: str) -> Array:
    return one_number(part(state, p), f"Both what the memory {name!r} is of and its rate")


def inherited_bounds(memories: Mapping[str, Memory], bounds: Mapping[str, Any]) -> dict[str, Any]:
    """The memory of a state stays within that state's bounds."""
    known = {name: m for name, m in memories.items() if isinstance(m.of, str) and m.of in bounds}
    return {stage: bounds[m.of] for name, m in known.items() for stage in stages(name, m)}  # type: ignore[index]
