"""The limits on a diagram's work. Work is counted, so that no machine's speed changes a diagram."""

from copy import copy
from math import inf
from time import monotonic

from dynax.progress import Report, silent

# A unit of work takes about a second. Larger models get more, by a share for each state.
_ALL_WORK, _SHARE_PER_STATE = 40, 0.03
_UNSTABLE_STRETCH = 7  # along one branch, since its last stable cycle
_SHARE_OF_CURVE = 0.06
_OPTIONAL_WORK = 4  # on the unstable stretches of cascades
_SCARCE, _BRIEF = 0.4, 0.3  # After this share of all work, only brief unstable stretches go on.
_PER_NEWTON_STEP, _PER_INTERVAL = 6e-4, 1.5e-5
_COSTLY_STATES = 6.5  # At so many states an interval counts double.


class Budget:
    def __init__(
        self, states: int, seconds: float | None, parameters: int = 1, report: Report = silent
    ) -> None:
        self._report = report
        self._deadline = None if seconds is None else monotonic() + seconds
        self._per_interval = _PER_INTERVAL * (1 + (states / _COSTLY_STATES) ** 2)
        self._plenty = 1 + _SHARE_PER_STATE * states
        self._limit = _ALL_WORK * self._plenty * parameters**2 if seconds is None else inf
        self.spent = self.optional = 0.0  # The latter is a part of the former.

    def part(self, share: float) -> "Budget":
        """For a side task: the same deadline, and this share of the usual work to itself."""
        part = copy(self)
        part._limit, part.spent, part.optional = share * _ALL_WORK * self._plenty, 0.0, 0.0
        return part

    def spend(self, intervals: float, steps: int = 1) -> None:
        """Count Newton steps on a cycle."""
        self.spent += steps * (_PER_NEWTON_STEP + self._per_interval * intervals)

    @property
    def is_late(self) -> bool:
        self._report(None)  # This is asked at every step, so whoever watches can break off.
        return self._deadline is not None and monotonic() > self._deadline

    @property
    def is_spent(self) -> bool:
        """With a time limit of the user's own, that alone ends the work."""
        return self.spent > self._limit or self.is_late

    def allows(self, optional: bool, while_unstable: float) -> bool:
        """Whether to go on with a branch that has cost so much since it was last stable."""
        if self.is_spent or not while_unstable or self._limit == inf:
            return not self.is_spent
        if optional and self.optional > _OPTIONAL_WORK:
            return False
        scarce = self.spent > _SCARCE * self._limit
        return while_unstable < (_BRIEF if scarce else _UNSTABLE_STRETCH) * self._plenty

    def allows_curve(self, spent_on_it: float) -> bool:
        """Whether to go on with a curve in two parameters. No one curve may take all."""
        return not self.is_spent and spent_on_it < _SHARE_OF_CURVE * self._limit

    def allows_birth(self, unstable: bool) -> bool:
        """Whether to begin a branch."""
        return self.allows(unstable, unstable * _PER_NEWTON_STEP)
