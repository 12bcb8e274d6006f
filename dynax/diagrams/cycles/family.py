"""One whole branch of cycles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynax.cycles.cycle import Measures
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.outlines import Outline, chained
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.equilibria.point import Point

_SHOWN = ("period", "minimum", "maximum", "multipliers", "multiplier_error")


@dataclass(frozen=True, eq=False)
class Family:
    samples: list[CycleSample]
    ends: tuple[End, End]
    points: list[Point]

    @cached_property
    def chain(self) -> Outline:
        return chained([sample.record.outline for sample in self.samples])

    def samples_across(self, value: float) -> list[list[CycleSample]]:
        """The two ends of each step in which the one parameter passes a value."""
        sides = self.chain.free[:, 0] < value
        return [self.samples[k : k + 2] for k in np.flatnonzero(sides[:-1] != sides[1:])]

    def steps_across(self, value: float) -> list[tuple[Outline, bool]]:
        """Each such step, and whether it is stable."""
        return [
            (chained([s.record.outline for s in step]), any(s.record.cycle.stable for s in step))
            for step in self.samples_across(value)
        ]

    def branch(self, survey: Survey) -> BranchData:
        """The public form."""
        along = Measures(*map(np.array, zip(*(sample.record.cycle for sample in self.samples))))
        stable, kind = np.asarray(along.stable), self.samples[0].record.curve.kind
        values, states = {name: getattr(along, name) for name in _SHOWN}, np.asarray(along.state)
        params = survey.parameters_along(along.free)
        return BranchData(
            kind, survey.model.states, states, params, stable, self.ends, values, self.points
        )
