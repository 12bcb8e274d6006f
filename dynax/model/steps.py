"""The formulas of a model file as one list of operations, each distinct one once."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from dynax.model.equations import FUNCTIONS, applied

# A constant, or the index of a step. A step is a name, or an operation and its arguments.
Operand = float | int
Step = str | tuple[Any, ...]
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (function, _) in FUNCTIONS.items()},
    **{"^": jnp.power, "<": jnp.less, ">": jnp.greater, "<=": jnp.less_equal},
    **{">=": jnp.greater_equal, "==": jnp.equal, "!=": jnp.not_equal},
    **{"&": jnp.logical_and, "|": jnp.logical_or, "xor": jnp.logical_xor, "not": jnp.logical_not},
    **{"floor": jnp.floor, "ceil": jnp.ceil, "rem": jnp.fmod, "erfc": jax.scipy.special.erfc},
    "lgamma": jax.scipy.special.gammaln,
    "if": lambda condition, a, b: jnp.where(condition != 0, a, b),
}
# Most steps are these, and jax.numpy takes several times as long to trace one.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{"+": lax.add, "-": lax.sub, "*": lax.mul, "/": lax.div, "negative": lax.neg}
}
_FOLDED: dict[str, Callable[..., float]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "negative": operator.neg},
    **{"/": lambda a, b: a / b if b else a * math.inf, "floor": lambda a: a // 1},
}


@dataclass(frozen=True)
class Derived:
    """The operation of a named constant that follows its argument, until it is given a value."""

    name: str


class Steps:
    def __init__(self) -> None:
        self.steps, self._moves = list[Step](), list[bool]()
        self._places: dict[Hashable, int] = {}

    def __len__(self) -> int:
        return len(self.steps)

    def _placed(self, key: Hashable, step: Step, moves: bool) -> int:
        if self._places.setdefault(key, len(self)) == len(self):
            self.steps.append(step)
            self._moves.append(moves)
        return self._places[key]

    def name(self, name: str, moves: bool) -> int:
        """A state, time and a delayed value move; a parameter does not."""
        return self._placed(name, name, moves)

    def apply(self, operation: Hashable, *operands: Operand) -> Operand:
        if operation in _FOLDED and all(isinstance(each, float) for each in operands):
            return _FOLDED[str(operation)](*operands)
        # The constant 1.0 equals the index 1.
        key = operation, *(repr(each) if isinstance(each, float) else each for each in operands)
        return self._placed(key, (operation, *operands), any(map(self.moves, operands)))

    def total(self, terms: Iterable[Operand], operation: str = "+", empty: float = 0.0) -> Operand:
        result, *others = [*terms] or [empty]
        for term in others:
            result = self.apply(operation, result, term)
        return result

    def moves(self, operand: Operand) -> bool:
        return isinstance(operand, int) and self._moves[operand]

    def needed(self, outputs: Iterable[Operand]) -> list[int]:
        waiting = [operand for operand in outputs if isinstance(operand, int)]
        wanted = set(waiting)
        while waiting:
            if isinstance(step := self.steps[waiting.pop()], tuple):
                new = {operand for operand in step[1:] if isinstance(operand, int)} - wanted
                wanted |= new
                waiting += new
        return sorted(wanted)

    def names_in(self, outputs: Iterable[Operand]) -> set[str]:
        return {step for k in self.needed(outputs) if isinstance(step := self.steps[k], str)}

    def folded(
        self, outputs: list[Operand], of_name: Callable[[str], Any], of_step: Callable[..., Any]
    ) -> list[Any]:
        """of_step(operation, *arguments) on all that the outputs need. Constants pass as such."""
        values: dict[int, Any] = {}

        def read(operand: Operand) -> Any:
            return values[operand] if isinstance(operand, int) else operand

        for place in self.needed(outputs):
            step = self.steps[place]
            values[place] = (
                of_name(step) if isinstance(step, str) else of_step(step[0], *map(read, step[1:]))
            )
        return [*map(read, outputs)]

    def substituted(self, outputs: list[Operand], values: Mapping[str, Operand]) -> list[Operand]:
        return self.folded(outputs, lambda k: values.get(k, self._places[k]), self.apply)

    def moving_names(self, operand: Operand) -> set[str]:
        return {name for name in self.names_in([operand]) if self._moves[self._places[name]]}

    def evaluated(self, outputs: list[Operand], named: Mapping[str, Any]) -> list[Array]:
        return self.folded(outputs, named.__getitem__, partial(evaluated_step, named))


def evaluated_step(named: Mapping[str, Any], operation: Any, *arguments: Any) -> Any:
    if isinstance(operation, Derived):
        return named.get(operation.name, arguments[0])
    if operation in _ARITHMETIC:
        return _ARITHMETIC[operation](*arguments)
    if isinstance(operation, str):
        return applied(OPERATIONS[operation], [*arguments])
    return operation(*arguments)
