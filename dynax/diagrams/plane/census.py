"""What is stable at one point of the plane: from a diagram along a very short line through it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seed_at, seeds_in_bounds
from dynax.diagrams.families import Families, check_of, followers
from dynax.diagrams.gaps import Gap, GapKind
from dynax.diagrams.maps.orbits import SHORT, PeriodicOrbits
from dynax.diagrams.plane.base import PlaneCurves
from dynax.diagrams.regions import Attractor, described
from dynax.diagrams.survey import Survey
from dynax.model.forcing import TURN
from dynax.model.iterates import orbit_of, step_kernel

_HALF_LENGTH = 1e-7  # of the box
_HERE = 0.0123  # along that line, where it has no sample
_IRREGULAR = (GapKind.CHAOS, GapKind.TORUS, GapKind.LONG_PERIOD, GapKind.CASCADE)
_WORDS = {
    GapKind.LONG_PERIOD: "a long period",
    GapKind.CASCADE: "a long period",
    GapKind.RUNAWAY: "orbits run away",
    GapKind.NEUTRAL: "closed orbits that do not attract",
    GapKind.ROTATION: "orbits rotate",
}


class Census(NamedTuple):
    values: np.ndarray
    attractors: list[Attractor]
    gaps: list[Gap]
    label: str
    equilibria: list[np.ndarray]  # stable or not
    periods: list[int]  # of the cycles of a map or of a forced model, in steps or in its periods

    def count(self, kind: str) -> int:  # type: ignore[override]
        return sum(attractor.kind == kind for attractor in self.attractors)

    def is_regular(self) -> bool:
        """Whether curves of bifurcations could account for all that was seen."""
        irregular = any(gap.kind in _IRREGULAR or gap.is_failure for gap in self.gaps)
        return not irregular and max(self.periods, default=0) <= SHORT

    def cycles(self) -> list[np.ndarray]:
        return [attractor.state for attractor in self.attractors if attractor.kind == "cycle"]

    def differs(self, other: "Census") -> bool:
        counts = any(self.count(kind) != other.count(kind) for kind in ("equilibrium", "cycle"))
        return counts or self.periods != other.periods


def _roots(survey: Survey, guesses: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Beside a fold, a second root lies as far to the other side of the guess."""
    known: list[np.ndarray] = []
    for guess in guesses:
        for _ in range(2):
            root = survey.root_near(np.append(guess, _HERE))
            if root is None or any(np.allclose(root, other, 1e-7, 0) for other in known):
                break
            known.append(root)
            yield root
            guess = 2 * guess - root


def stable_cycles(families: Families, value: float) -> Iterator[tuple[Attractor, int]]:
    """Each with its period in steps or in those of the forcing; 0 for any other model."""
    if isinstance(families, PeriodicOrbits):
        step = step_kernel(families.survey.model_at([value]))
        for period, state in families.stable_orbits(value):
            orbit = np.asarray(orbit_of(step, state, period))
            if period > 1:
                yield Attractor("cycle", state, orbit.min(axis=0), orbit.max(axis=0)), period
        return
    for family in families.families:
        for near, far in pairwise(family.samples):
            (system, cycle), ends = (near.record.curve.system, near.record.cycle), (near, far)
            if (near.x[-1] < value) != (far.x[-1] < value) and any(
                s.record.cycle.stable for s in ends
            ):
                jump = None if families.survey.may_rest else system.jump(system.split(near.x)[0])
                seen = map(np.asarray, (cycle.state, cycle.minimum, cycle.maximum))
                yield (
                    Attractor("cycle", *seen),
                    0 if jump is None else round(float(jump[-1]) / TURN),
                )


def census(
    curves: PlaneCurves,
    values: np.ndarray,
    others: Sequence[Census],
    starts: Sequence[np.ndarray] = (),
) -> Census:
    """What `others` hold is tried here too, and so are further `starts` for orbits."""
    guesses = [state for other in others for state in other.equilibria]
    plane, with_orbits = curves.survey, curves.with_cycles
    step = _HALF_LENGTH * plane.widths(values) * GENERIC
    line = curves.slices.line(
        values, step, (-1.0, 1.0), _HERE, max_step=4.0, doublings=6 * plane.model.discrete
    )
    tracer, survey = line.tracer, line.tracer.survey
    initial = [] if plane.model.initial is None else [np.asarray(plane.model.initial)]
    roots = _roots(survey, [*guesses, *curves.states_near(values), *initial])
    seeds = (seed_at(root, _HERE) for root in roots if survey.contains(root))
    explore(tracer, [*seeds, *seeds_in_bounds(survey, 1)], guessed=True)
    families = followers(tracer, with_orbits)
    check = check_of(tracer, families)
    starts = [*starts, *(state for other in others for state in other.cycles())]
    known = check.thoroughly(_HERE, starts) if with_orbits else check.known(_HERE)
    attractors = [Attractor("equilibrium", state, state, state) for state in known.stable_states()]
    cycles = [*stable_cycles(families, _HERE)]
    attractors += [cycle for cycle, _ in cycles]
    periods = [period for _, period in cycles if period]
    params = dict(plane.model.params) | dict(zip(plane.free, values))
    gaps = [replace(gap, params=params, free=plane.free) for gap in known.gaps]
    for gap in (gap for gap in gaps if gap.kind in (GapKind.CHAOS, GapKind.TORUS)):
        middle = (gap.minimum + gap.maximum) / 2
        attractors.append(Attractor(str(gap.kind), middle, gap.minimum, gap.maximum))
    shown = plane.size - (not plane.may_rest)
    counted = [0] * len(known.stable_states()) + [period for _, period in cycles]
    words = described(attractors, plane.model.states[:shown], plane.faces, known.scale, counted)
    words += [_WORDS[gap.kind] for gap in gaps if gap.kind in _WORDS]
    words += ["something unexplained"] * any(g.is_failure and g.kind not in _WORDS for g in gaps)
    nothing = (
        "orbits leave the bounds" if with_orbits or plane.size == 1 else "no stable equilibrium"
    )
    equilibria = [state for curve in tracer.curves for _, state in curve.crossings(_HERE)]
    return Census(
        values, attractors, gaps, ", or ".join(words) or nothing, equilibria, sorted(periods)
    )
