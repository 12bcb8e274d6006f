"""What a reader makes of a model file, and the model of that."""

import operator
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model.delays import Delay
from dynax.model.field import FileNotes
from dynax.model.model import Model
from dynax.model.origins import with_origin
from dynax.model.steps import Derived, Operand, Steps, evaluated_step

MOST_STATES, MOST_OPERATIONS = 5000, 500_000


class Lag(NamedTuple):
    of: Operand
    tau: Operand


@dataclass(frozen=True, eq=False)
class Listing:
    """It is the field. Files with the same formulas share compiled code."""

    steps: Steps
    rates: dict[str, Operand]
    initial: list[Operand]
    extras: dict[str, Operand]
    lags: dict[str, Lag]  # by the name of the step that reads each
    time: str
    notes: FileNotes
    period: Any = None  # as a Model takes it, or else in a list as an operand
    discrete: bool = False
    angles: tuple[tuple[str, float], ...] = ()
    history: list[Operand] | None = None
    hidden: dict[str, int] = field(default_factory=dict)  # derived constants that are no `extras`

    @cached_property
    def _digest(self) -> bytes:
        parts = self.steps.steps, self.rates, self.initial, self.extras, self.lags, self.history
        return sha256(repr((parts, self.time, self.notes)).encode()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Listing) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def evaluated(
        self, outputs: list[Operand], state: Any, values: Mapping[str, Any]
    ) -> list[Array]:
        states = () if state is None else zip(self.rates, jnp.unstack(state))
        return self.steps.evaluated(outputs, {**values, **dict(states)})

    def __call__(self, state: Array, p: Any) -> list[Array]:
        return self.evaluated([*self.rates.values()], state, vars(p))

    def auxiliary(self, time: Array, state: Array, params: Mapping[str, Any]) -> dict[str, Any]:
        """Ordered, since JAX would sort a plain dict."""
        values = self.evaluated([*self.extras.values()], state, {**params, self.time: time})
        return OrderedDict(zip(self.extras, map(jnp.asarray, values)))

    def before(self, time: Array, params: Mapping[str, Any]) -> list[Array] | None:
        return self.evaluated(self.history or [], None, {**params, self.time: time}) or None

    @cached_property
    def derived(self) -> dict[str, int]:  # type: ignore[override]
        """The step of each constant that follows others."""
        steps = (
            (k, self.steps.steps[x][0], x) for k, x in self.extras.items() if isinstance(x, int)
        )
        return {name: place for name, first, place in steps if first == Derived(name)} | self.hidden

    def numbers(self, outputs: list[Operand], params: Mapping[str, Any]) -> list[Any]:
        """Of constants. Plain arithmetic is done without JAX, which would compile each step."""

        def of_step(operation: Any, *arguments: Any) -> Any:
            if operation in _PLAIN:
                return _PLAIN[operation](
                    *(np.float64(x) if type(x) is float else x for x in arguments)
                )
            return evaluated_step(params, operation, *arguments)

        with np.errstate(all="ignore"):
            return self.steps.folded(outputs, params.__getitem__, of_step)

    def model(self, params: Mapping[str, Any], bounds: Mapping[str, Any]) -> Model:
        moving = [*self.rates.values(), *(lag.of for lag in self.lags.values())]
        is_timed = self.time in self.steps.names_in(moving)
        if self.period is not None and not is_timed:
            raise ValueError("The equations do not read time, so they have no period.")
        initial = np.array(self.numbers(self.initial, params), float)
        for name in np.array([*self.rates])[~np.isfinite(initial)].tolist():
            raise ValueError(f"The initial value of {name!r} is not finite.")
        model = Model(
            self,
            tuple(self.rates),
            params,
            bounds,
            initial,
            time=self.time if is_timed else None,
            angles=dict(self.angles),
            discrete=self.discrete,
            period=_Formulas(self, self.period) if isinstance(self.period, list) else self.period,
            delays={k: Delay(*(_Formulas(self, [x]) for x in lag)) for k, lag in self.lags.items()},
        )
        follows = self.history or any(isinstance(operand, int) for operand in self.initial)
        return with_origin(model, _Formulas(self, self.initial)) if follows else model


_PLAIN = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_PLAIN |= {"^": operator.pow, "negative": operator.neg}  # type: ignore[dict-item]


@dataclass(frozen=True, eq=False)
class _Formulas:
    """As a function of (u, p), or of p alone."""

    listing: Listing
    operands: list[Operand]

    def __call__(self, *arguments: Any) -> Array:
        state, p = (None, *arguments)[-2:]
        return jnp.array(
            self.listing.evaluated(self.operands, state, vars(p)), jnp.result_type(float)
        )
