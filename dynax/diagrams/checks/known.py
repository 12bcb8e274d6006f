"""What a diagram holds at one value of its parameter, to hold an orbit against."""

from typing import Any

import numpy as np

from dynax.cycles.cycle import multiplier_margin
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.cycles.outlines import Outline, distance
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import Gap, GapKind
from dynax.diagrams.results import End

STILL = 1e-3  # of a state's size: the motion of an orbit at rest
_AT_ZERO, _SIGNED_AT_ZERO = 1e-3, 0.1  # of its scale: the size of a state at zero

_SLUGGISH = 2e-3  # the distance of a multiplier from 1
_ADVICE = {
    GapKind.CHAOS: "Orbits do not repeat, and neighbours part quickly: chaos, or a long chaotic "
    "transient. lyapunov_exponents and local_maxima tell more.",
    GapKind.TORUS: "Orbits do not repeat, and neighbours stay near: a torus, or a very long cycle.",
    GapKind.RUNAWAY: "An orbit runs to infinity, or out of where the model is defined.",
    GapKind.NEUTRAL: "Orbits are closed but do not attract, as in a conservative model.",
    GapKind.LONG_PERIOD: "An orbit cycles more slowly than its branch was followed.",
    GapKind.ATTRACTOR: "An orbit settles on something that is on no stable branch, and no branch "
    "could be started from it. Simulate there.",
    GapKind.UNDECIDED: "An orbit had not settled after many steps. Simulate there.",
}


class Known:
    """Of its equilibria."""

    def __init__(self, tracer: Tracer, value: float, positive: np.ndarray) -> None:
        self.tracer, self.value = tracer, value
        self.survey = survey = tracer.survey
        sizes = [
            np.maximum(abs(state), curve.scale * (abs(state) < _AT_ZERO * curve.scale))
            for curve in tracer.curves
            for _, state in curve.crossings(value)
        ]
        bounded = np.isfinite(survey.upper - survey.lower)[:-1]
        self.scale = np.where(bounded, survey.scale, np.max([survey.scale, *sizes], axis=0))
        self.model = survey.model_at([value], self.scale)
        self.gaps: list[Gap] = []
        self._at_zero = np.where(positive, _AT_ZERO, _SIGNED_AT_ZERO) * self.scale

    def size(self, state: np.ndarray) -> np.ndarray:
        return np.abs(self.survey.in_window(state)) + self._at_zero

    def farthest(self, state: np.ndarray, others: np.ndarray) -> float:
        """From a state to the farthest of some others, relative to its size."""
        return float((np.abs(self.survey.offset(others, state)) / self.size(state)).max())

    def stable_states(self) -> list[np.ndarray]:
        return [
            state
            for curve in self.tracer.curves
            for index, state in curve.crossings(self.value)
            if curve.samples.record.stable[index : index + 2].all()
        ]

    def is_in_finding(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether an orbit with these extremes fills the chaos or the torus that is known."""
        for gap in self.gaps:
            extent = gap.maximum - gap.minimum
            room = 0.1 * extent + STILL * self.size(gap.maximum)
            fills = (low > gap.minimum - room) & (high < gap.maximum + room)
            fills &= high - low > 0.5 * extent - room
            if gap.kind in (GapKind.CHAOS, GapKind.TORUS) and fills[self.survey.angles == 0].all():
                return True
        return False

    def admit(self, kind: GapKind, states: np.ndarray, advice: str | None = None) -> None:
        """Record a gap with the range of these states. Only an attractor may be listed twice."""
        survey, low, high = self.survey, states.min(axis=0), states.max(axis=0)
        if kind not in (GapKind.CHAOS, GapKind.TORUS) and any(kind is g.kind for g in self.gaps):
            return
        rotating, middle = (high - low > survey.angles) & (survey.angles > 0), (low + high) / 2
        shift = survey.in_window(middle) - middle
        low = np.where(rotating, survey.lower[:-1], low + shift)
        high = np.where(rotating, survey.upper[:-1], high + shift)
        survey.admit(kind, np.append(middle, self.value), advice or _ADVICE[kind], (low, high))
        self.gaps.append(survey.gaps[-1])


class KnownCycles(Known):
    """And of its cycles."""

    def __init__(self, families: CycleBranches, *others: Any) -> None:
        super().__init__(*others)
        self.families = families

    def _cycles(self) -> list[tuple[Outline, bool]]:
        return [step for each in self.families.families for step in each.steps_across(self.value)]

    def has_attractor(self) -> bool:
        return bool(self.stable_states()) or any(stable for _, stable in self._cycles())

    def _is_sluggish(self) -> bool:
        """Whether some cycle attracts or repels, but barely."""
        families = self.families.families
        steps = (step for family in families for step in family.samples_across(self.value))
        cycles = (sample.record.cycle for step in steps for sample in step)
        return any(
            multiplier_margin(cycle.multiplier_error)
            < np.abs(cycle.multipliers - 1).min(initial=1)
            < _SLUGGISH
            for cycle in cycles
        )

    def admit(self, kind: GapKind, states: np.ndarray, advice: str | None = None) -> None:
        """Beside such a cycle, a transient outlasts the check and looks like either of these."""
        if kind in (GapKind.TORUS, GapKind.NEUTRAL) and self._is_sluggish():
            kind, advice = GapKind.UNDECIDED, None
        super().admit(kind, states, advice)

    def stability_of(self, cycle: Outline, tolerance: float) -> bool | None:
        """That of the branch on which a cycle lies; None if there is none."""
        steps = self._cycles()
        near = [stable for step, stable in steps if distance(self.survey, cycle, step) < tolerance]
        return any(near) if near else None

    def was_left_before(self, period: float) -> bool:
        """Whether a branch of cycles was given up at a shorter period than this."""
        return any(
            end is End.LONG_PERIOD and family.chain.period[index] < period
            for family in self.families.families
            for end, index in zip(family.ends, (0, -1))
        )
