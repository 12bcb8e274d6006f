"""Curves of folds, doublings and torus points of cycles, as the continuation engine sees them."""

from typing import ClassVar

import numpy as np

from dynax.cycles.critical import condition, critical_pair, with_slopes
from dynax.cycles.cycle import Measures
from dynax.cycles.delayed import DelayCycleSystem
from dynax.cycles.floquet import floquet, return_map
from dynax.diagrams.cycles.curves import CycleCurve, CycleSample
from dynax.kinds import Kind
from dynax.numerics.arrays import Array, linearised, modulus
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import solve

_COST = 3  # of a Newton step, beside one on a cycle alone
_MODEST = 1e3  # Beside a larger multiplier, the product of the intervals' maps is too rough.
_NUDGE = 1e-5
_REAL = 1e-5  # A torus curve has ended when the cosine of its angle is so far beyond ±1.


def cosine(cycle: Measures) -> float:
    """Of a torus point's angle. It goes on smoothly where the pair turns real."""
    return float(np.mean(critical_pair(cycle.multipliers)).real)


class CriticalCurve(CycleCurve):
    """Cycles with a critical multiplier, as two parameters vary."""

    bracket: ClassVar[float] = 2e-2
    value: ClassVar[int]  # of that multiplier, if it is real

    def newton(self, x: Array, frame: Array, row: Array) -> tuple[Array, Array, Array]:
        """Of the steps that solve the cycle's own equations, the one that keeps it critical."""
        self.budget.spend(len(frame), _COST)
        system, size = self.system, self.size(x, frame)
        step, *others = system.solutions(system.linearised(x, frame), x, size).T
        moves = np.stack([move / np.linalg.norm(move / size) for move in others], axis=1)
        if not np.isfinite(step).all():
            return step, row, frame
        value, slopes = self._condition(x + step, frame, moves)
        targets = np.array([[-value, 0], [-row @ step, 1]])
        further, tangent = (moves @ solve(np.stack([slopes, row @ moves]), targets)).T
        return step + further, tangent, frame

    def _condition(self, x: Array, mesh: Array, moves: np.ndarray) -> tuple[Array, Array]:
        """With its slopes. Beside a Bautin point they are too small for differences of orbits."""
        system, multipliers = self.system, floquet(self.system, x, mesh).multipliers
        if (
            system.damped
            or isinstance(system, DelayCycleSystem)
            or not np.abs(multipliers).max() < _MODEST
        ):
            return with_slopes(
                lambda x: condition(self.kind, floquet(system, x, mesh).multipliers), x, moves
            )
        total, changes = linearised(lambda t: return_map(system, x + moves @ t, mesh), np.zeros(2))

        def slope(change: Array) -> Array:
            share = _NUDGE / (np.abs(change).max() + np.finfo(float).tiny)
            up, down = (
                condition(self.kind, eigenvalues(total + k * change)) for k in (share, -share)
            )
            return (up - down) / (2 * share)

        return condition(self.kind, multipliers), np.array(
            [*map(slope, changes.transpose(2, 0, 1))]
        )

    def tests(self, cycle: Measures) -> np.ndarray:
        return np.ones(3)

    def others(self, cycle: Measures) -> np.ndarray:
        """The multipliers that are not critical."""
        return np.delete(cycle.multipliers, modulus(cycle.multipliers - self.value).argmin())


class CycleFoldCurve(CriticalCurve):
    kind: ClassVar[Kind] = Kind.CYCLE_FOLD
    value: ClassVar[int] = 1


class InvasionCurve(CriticalCurve):
    """Cycles on a face, which an absent species can just invade."""

    kind: ClassVar[Kind] = Kind.CYCLE_BRANCH_POINT
    value: ClassVar[int] = 1


class DoublingCurve(CriticalCurve):
    kind: ClassVar[Kind] = Kind.PERIOD_DOUBLING
    value: ClassVar[int] = -1


class TorusCurve(CriticalCurve):
    """Until the pair turns real."""

    kind: ClassVar[Kind] = Kind.TORUS

    def tests(self, cycle: Measures) -> np.ndarray:
        return np.array([1 + _REAL - cosine(cycle) ** 2, 1, 1])

    def is_finished(self, sample: CycleSample) -> Array | np.bool_:
        return sample.tests[0] < 0

    def others(self, cycle: Measures) -> np.ndarray:
        pair = critical_pair(cycle.multipliers)
        return np.delete(cycle.multipliers, [modulus(cycle.multipliers - x).argmin() for x in pair])


CURVES: dict[Kind, type[CriticalCurve]] = {
    each.kind: each for each in (CycleFoldCurve, InvasionCurve, DoublingCurve, TorusCurve)
}
