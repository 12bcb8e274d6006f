"""Why a computation ended, as an integer that survives `jit` and as advice for a person."""

from enum import IntEnum
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynax.numerics.arrays import Array, namespace


class Code(IntEnum):
    """Saved files hold these numbers, so a number never changes its meaning."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_FINITE = 2
    NEGATIVE_STATE = 3
    NO_IMAGINARY_PAIR = 4
    DEGENERATE = 5
    BRANCH_LOST = 6
    NO_START = 7
    TOO_MANY_STEPS = 8
    INTEGRATION_FAILED = 9
    NO_CROSSING = 10
    NO_ROOM = 11
    NO_POINT = 12
    NO_CYCLE = 13
    INACCURATE = 14
    WRONG_SIDE = 15
    UNDECIDED = 16
    NOT_ISOLATED = 17
    UNREACHABLE = 18
    POINT_LOST = 19
    UNFINISHED = 20
    NOT_STABLE = 21
    NONE_FOUND = 22
    NOT_SMOOTH = 23
    NO_ROTATION = 24
    NO_CONNECTION = 25
    NEGATIVE_DELAY = 26
    UNRESOLVED = 27
    SHORTER_PERIOD = 28


ADVICE = {
    Code.OK: "ok",
    Code.NOT_CONVERGED: "Newton's method did not converge. There may be no such point nearby: "
    "try a closer guess, for the free parameters too.",
    Code.NOT_FINITE: "The model or one of its derivatives is NaN or infinite here. "
    "Check for a division by zero, or a root or logarithm of a negative number.",
    Code.NEGATIVE_STATE: "A state with lower bound 0 came out negative. Try another guess or "
    "other parameters, or lower the bound if that state may be negative.",
    Code.NO_IMAGINARY_PAIR: "The point found has no pair of imaginary eigenvalues (its frequency "
    "is 0). Start from an equilibrium that has complex eigenvalues.",
    Code.DEGENERATE: "The point is degenerate: the free parameters do not unfold it, its "
    "frequency is 0, or further eigenvalues are critical. Try other free parameters.",
    Code.BRANCH_LOST: "The solution could not be followed to these parameters; it probably ends "
    "at a fold or a pole on the way. Give a guess on another branch.",
    Code.NO_START: "No solution was found to start from. Give a guess, or check the bounds.",
    Code.TOO_MANY_STEPS: "The integration ran out of steps. Pass stiff=True if the model is "
    "stiff, or raise max_steps.",
    Code.INTEGRATION_FAILED: "The integration broke down. The orbit may run to infinity, or "
    "leave the region where the model is defined, or slide along a jump of its rates.",
    Code.NO_CROSSING: "The branches come close here but do not cross. Look for folds instead.",
    Code.NO_ROOM: "The result does not fit its arrays. Raise max_steps or max_points.",
    Code.NO_POINT: "The branch has no further point of this kind.",
    Code.NO_CYCLE: "No cycle was found: the orbit settles on an equilibrium or does not repeat. "
    "Try another state, or give a state on the cycle and its period.",
    Code.INACCURATE: "The mesh is too coarse for this cycle. Pass a larger `intervals`.",
    Code.WRONG_SIDE: "The Hopf point's cycle does not exist at the model's parameter value. "
    "Move the parameter to the side that the printed Hopf point names.",
    Code.UNDECIDED: "The orbit had not settled. It may be near a bifurcation, or the model may be "
    "stiff. Raise max_steps.",
    Code.NOT_ISOLATED: "The equilibria form a curve. If a total is conserved, give the model an "
    "initial state, which fixes that total.",
    Code.UNREACHABLE: "The target cannot be reached from here; this is the best point found. "
    "Widen the bounds, vary more parameters, or try more starts.",
    Code.POINT_LOST: "The loss falls towards parameters where a tracked point no longer exists; "
    "this is the best point found. Set bounds that keep clear of them.",
    Code.UNFINISHED: "The descent ran out of steps; this is the best point so far. "
    "Raise max_steps.",
    Code.NOT_STABLE: "The equilibrium is not stable, so it has no margin. Give a guess near a "
    "stable one, or other parameter values.",
    Code.NONE_FOUND: "No bifurcation was found within reach. Raise `reach`, or vary other "
    "parameters.",
    Code.NOT_SMOOTH: "The point lies on a kink or a jump of the model (abs, min, max, a step), "
    "where no smooth normal form applies. Simulate there, or smooth the model.",
    Code.NO_ROTATION: "Two multipliers have the product 1 here, but they are real, so no torus is "
    "born. Start from a cycle that has complex multipliers.",
    Code.NO_CONNECTION: "No orbit was found that leaves one saddle and reaches the other. Start "
    "from a longer cycle, or with the parameter nearer to its value.",
    Code.NEGATIVE_DELAY: "A delay is negative here. Try another guess, or other parameters.",
    Code.UNRESOLVED: "The delay is too long, beside the model's rates, for its history to be "
    "resolved. find_equilibrium resolves the longest ones, outside jit, vmap and grad.",
    Code.SHORTER_PERIOD: "The orbit that was found has a shorter period. Try another guess, or "
    "leave the period out.",
}


class Status(eqx.Module):
    """The outcome of a computation, or of each element of a batch. `str` gives the advice.

    Examples
    --------
    >>> result = dynax.find_cycle(dynax.catalog.rosenzweig_macarthur(a=2.0))
    >>> bool(result.ok), result.status.name
    (False, 'no_cycle')
    """

    code: Array

    @property
    def name(self) -> Any:
        """A short label such as "ok" or "not_converged"; an array of them for a batch."""
        return self._look_up({code: code.name.lower() for code in Code})

    @property
    def advice(self) -> Any:
        """What happened and what to try; an array of such texts for a batch."""
        return self._look_up(ADVICE)

    def _look_up(self, texts: dict[Code, str]) -> Any:
        found = np.array([texts[code] for code in Code])[np.asarray(self.code)]
        return found if found.ndim else str(found)

    def __str__(self) -> str:
        if not is_concrete(self.code):
            return f"Status({self.code})"
        return str(self.name if np.ndim(self.code) else self.advice)

    __repr__ = __str__

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, str):
            return self.name == other
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: Any) -> Any:
        return (self == other) ^ True


def is_concrete(value: Any) -> bool:
    """Whether the numbers are known now, as opposed to inside `jit`, `vmap` or `grad`."""
    return not isinstance(value, jax.core.Tracer)


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The code of the first (passed, code) check that did not pass, or OK."""
    xp = namespace(*(each for check in checks for each in check))
    result = xp.int32(Code.OK)
    for passed, code in reversed(checks):
        result = xp.where(passed, result, xp.asarray(code, xp.int32))
    return result
