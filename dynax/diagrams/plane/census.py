"""What is stable at one point of the plane: from a diagram along a very short line through it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynax.diagrams.bifurcations.slices import Slices
from dynax.diagrams.checks.attractors import Check
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seed_at, seeds_in_bounds
from dynax.diagrams.gaps import Gap, GapKind
from dynax.diagrams.regions import Attractor, described
from dynax.diagrams.survey import Survey

_HALF_LENGTH = 1e-7  # of the box
_HERE = 0.0123  # along that line, where it has no sample
_WORDS = {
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

    def count(self, kind: str) -> int:  # type: ignore[override]
        return sum(attractor.kind == kind for attractor in self.attractors)

    def is_regular(self) -> bool:
        """Whether curves of bifurcations could account for all that was seen."""
        return not any(
            gap.kind in (GapKind.CHAOS, GapKind.TORUS) or gap.is_failure for gap in self.gaps
        )

    def differs(self, other: "Census") -> bool:
        return any(self.count(kind) != other.count(kind) for kind in ("equilibrium", "cycle"))


def census(plane: Survey, slices: Slices, values: np.ndarray, with_orbits: bool) -> Census:
    step = _HALF_LENGTH * plane.widths(values) * GENERIC
    line = slices.line(values, step, (-1.0, 1.0), _HERE, max_step=1.0, doublings=0)
    tracer, survey = line.tracer, line.tracer.survey
    guesses = [
        *slices.states_near(values),
        *[plane.model.initial] * (plane.model.initial is not None),
    ]
    roots = (survey.root_near(np.append(state, _HERE)) for state in guesses)
    seeds = [seed_at(root, _HERE) for root in roots if root is not None and survey.contains(root)]
    explore(tracer, [*seeds, *seeds_in_bounds(survey, 1)], guessed=True)
    families = CycleBranches(tracer, with_orbits)
    check = Check(tracer, families)
    known = check.thoroughly(_HERE) if with_orbits else check.known(_HERE)
    attractors = [Attractor("equilibrium", state, state, state) for state in known.stable_states()]
    for family in families.families:
        if any(stable for _, stable in family.steps_across(_HERE)):
            cycle = family.samples[0].record.cycle
            attractors.append(
                Attractor("cycle", *map(np.asarray, (cycle.state, cycle.minimum, cycle.maximum)))
            )
    params = dict(plane.model.params) | dict(zip(plane.free, values))
    gaps = [replace(gap, params=params, free=plane.free) for gap in known.gaps]
    for gap in (gap for gap in gaps if gap.kind in (GapKind.CHAOS, GapKind.TORUS)):
        middle = (gap.minimum + gap.maximum) / 2
        attractors.append(Attractor(str(gap.kind), middle, gap.minimum, gap.maximum))
    words = described(attractors, plane.model.states, plane.faces, known.scale)
    words += [_WORDS[gap.kind] for gap in gaps if gap.kind in _WORDS]
    words += ["something unexplained"] * any(g.is_failure and g.kind not in _WORDS for g in gaps)
    nothing = (
        "orbits leave the bounds" if with_orbits or plane.size == 1 else "no stable equilibrium"
    )
    equilibria = [state for curve in tracer.curves for _, state in curve.crossings(_HERE)]
    return Census(values, attractors, gaps, ", or ".join(words) or nothing, equilibria)
