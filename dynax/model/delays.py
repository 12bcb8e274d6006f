"""Fixed delays. A field reads each delayed quantity like a parameter.

The point w of a delay equation is its state followed by those quantities.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
from jax import Array

from dynax.model import checks
from dynax.model.equations import Formula, names_in, one_number
from dynax.model.parameters import Parameters
from dynax.model.tracing import RightHandSide, rates_of


@dataclass(frozen=True)
class Delay:
    """The value that `of` had a time `tau` ago.

    `of` is a formula in the model's names, or a function of (u, p). `tau` is a number, a formula in
    the parameters, or a function of p.

    Examples
    --------
    >>> def logistic(u, p):
    ...     return p.r * u * (1 - p.past)
    >>> past = dynax.Delay("x", "tau")
    >>> model = dynax.Model(logistic, ["x"], {"r": 1, "tau": 1}, delays={"past": past})
    >>> round(float(dynax.find_hopf(model, "tau", [1])["tau"]), 9)
    1.570796327
    """

    of: str | Callable[[Array, Any], Any]
    tau: float | str | Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str) or callable(self.of)):
            raise TypeError("A delay's `of` is a formula, such as 'x', or a function of (u, p).")
        if isinstance(self.of, str) and "'" in self.of:
            raise ValueError(
                f"The delay of the rate {self.of} makes a neutral equation, which dynax cannot "
                "analyse. Only states and formulas in them can be delayed."
            )
        if callable(self.tau) and _needs_two_arguments(self.tau):
            raise ValueError("A delay may not depend on the state. Give a function of p alone.")


def _needs_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    return False


@dataclass(frozen=True)
class OfParameters:
    """A delay or a period."""

    given: Any
    what: str

    @classmethod
    def read(
        cls, given: Any, what: str, params: Collection[str], moving: Collection[str]
    ) -> "OfParameters":
        if isinstance(given, str):
            if varying := [name for name in names_in(given) if name in moving]:
                raise ValueError(
                    f"The {what} {given!r} depends on {varying[0]!r}, but it may not depend on the "
                    "state or on time. Give a number, or a formula in the parameters."
                )
            return cls(Formula.read(f"the {what}", given, (), params), what)
        if not (callable(given) or isinstance(given, Real)) or isinstance(given, bool):
            raise TypeError(f"The {what} is a number, a formula or a function of p, not {given!r}.")
        return cls(given, what)

    def __call__(self, state: Array, p: Parameters) -> Array:
        if isinstance(self.given, Formula):
            return one_number(self.given(state[:0], p), f"The {self.what}")
        return one_number(self.given(p) if callable(self.given) else self.given, f"The {self.what}")


@dataclass(frozen=True)
class Delayed:
    """A field with its delays, as the functions that a model traces."""

    function: RightHandSide
    states: tuple[str, ...]
    names: tuple[str, ...]
    quantities: tuple[RightHandSide, ...]
    taus: tuple[RightHandSide, ...]

    @classmethod
    def around(
        cls,
        function: RightHandSide,
        states: tuple[str, ...],
        params: Collection[str],
        time: str | None,
        delays: Mapping[str, Delay],
    ) -> "Delayed":
        checks.require_mapping(delays, "delays", "{'past': dynax.Delay('x', 'tau')}")
        if not all(isinstance(delay, Delay) for delay in delays.values()):
            raise TypeError("Each value of delays must be a dynax.Delay.")

        def quantity(name: str, of: Any) -> RightHandSide:
            if callable(of):
                return getattr(function, "reading", lambda own: own)(of)
            if set(names_in(of)) & set(delays):
                raise ValueError("A delayed value cannot be delayed again. Add the two delays.")
            return Formula.read(name, of, states, params)

        moving = [*states, *delays, *filter(None, [time])]
        taus = [OfParameters.read(each.tau, "delay", params, moving) for each in delays.values()]
        quantities = [quantity(name, delay.of) for name, delay in delays.items()]
        return cls(function, states, tuple(delays), tuple(quantities), tuple(taus))

    def recalled(self, state: Array, p: Parameters) -> Array:
        return jnp.stack([one_number(of(state, p), "What is delayed") for of in self.quantities])

    def _rates(self, state: Array, past: Array, p: Parameters) -> Array:
        seen = Parameters(vars(p) | dict(zip(self.names, past)))
        return rates_of(self.function, self.states, state, seen)

    def at_rest(self, state: Array, p: Parameters) -> Array:
        """The rates, had this state held for all the past."""
        return self._rates(state, self.recalled(state, p), p)

    def law(self, point: Array, p: Parameters) -> Array:
        """The rates, and the present values of what is delayed."""
        state, past = jnp.split(point, [len(self.states)])
        return jnp.append(self._rates(state, past, p), self.recalled(state, p))

    def resting(self, point: Array, p: Parameters) -> Array:
        state = point[: len(self.states)]
        return jnp.append(state, self.recalled(state, p))

    def lags(self, point: Array, p: Parameters) -> Array:
        """0 for each state, and then the delays."""
        return jnp.pad(jnp.stack([tau(point, p) for tau in self.taus]), (len(self.states), 0))
