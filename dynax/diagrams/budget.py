"""The limits on a diagram's work. Work is counted, so a default diagram is the same on any machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

# In mesh intervals of small cycles; a second is worth some 30,000.
_ALL_WORK = 1_200_000
_UNSTABLE_STRETCH = 150_000  # along one branch, since its last stable cycle
_OPTIONAL_WORK = 120_000  # on the unstable stretches of cascades
_PER_SAMPLE = 60
_COSTLY_STATES = 25  # At so many states an interval counts double.


class Budget:
    def __init__(self, states: int, seconds: float | None) -> None:
        self._deadline = None if seconds is None else monotonic() + seconds
        self._weight = 1 + (states / _COSTLY_STATES) ** 2
        # With a time limit of the user's own, that alone ends the work.
        self._limit = _ALL_WORK if seconds is None else float("inf")
        self._spent = self._optional = 0.0

    def spend(self, intervals: int, optional: bool = False) -> float:
        """Count one sample of a cycle, and return its cost."""
        cost = self._weight * intervals + _PER_SAMPLE
        self._spent, self._optional = self._spent + cost, self._optional + optional * cost
        return cost

    @contextmanager
    def counting(self, optional: bool) -> Iterator[None]:
        """Count all the work within as optional, if it is."""
        spent, before = self._spent, self._optional
        yield
        self._optional = before + optional * (self._spent - spent)

    @property
    def is_late(self) -> bool:
        return self._deadline is not None and monotonic() > self._deadline

    @property
    def is_spent(self) -> bool:
        return self.is_late or self._spent > self._limit

    def allows(self, optional: bool, while_unstable: float = 0) -> bool:
        """Whether to go on with a branch that has cost so much since it was last stable."""
        if self.is_spent or self._deadline is not None:
            return not self.is_spent
        worthwhile = not (optional and while_unstable and self._optional > _OPTIONAL_WORK)
        return worthwhile and while_unstable < _UNSTABLE_STRETCH
