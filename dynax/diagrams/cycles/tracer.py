"""The steps that all work on a diagram's cycles needs: correct, remesh, compare, report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.cycle import Cycle, cycle_fields
from dynax.cycles.delayed import cycle_system
from dynax.cycles.special import SpecialCycle, normal_form_fields
from dynax.diagrams.cycles.curves import CycleCurve, CycleRecord, CycleSample
from dynax.diagrams.cycles.outlines import chained, distance
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.survey import Survey
from dynax.model.level_set import unpinned
from dynax.model.symmetry import positive_states
from dynax.numerics.arclength import Walk
from dynax.numerics.arrays import Array
from dynax.numerics.status import Code
from dynax.orbits.coordinates import LogCoordinates

_LONGER_STEPS = 2.5  # than along equilibria, since a cycle's size has more parts
_DECADES = 100  # An amount that swings by this factor has its sharpest turns near zero.
Result = TypeVar("Result", bound=Cycle)


class CycleSeed(NamedTuple):
    curve: CycleCurve
    x: Array
    direction: Array
    mesh: Array

    def remeshed(self, count: int, repeats: float = 1) -> "CycleSeed":
        """On so many intervals, and run through so many times: a whole number, or a half."""
        widths = np.tile(self.mesh, int(repeats)) / repeats if repeats >= 1 else _half(self.mesh)
        mesh = meshes.equidistributed(widths, np.ones(len(widths)), count)
        x, direction = map(np.array, self.curve.system.moved(self[1:3], self.mesh, mesh, repeats))
        x[-1 - len(self.curve.ranges)] += np.log(repeats)
        return CycleSeed(self.curve, x, direction, mesh)

    def with_logarithms(self, states: Array) -> "CycleSeed":
        """In a chart that also takes the logarithm of these positive states."""
        system = self.curve.system
        if not (added := states & ~system.chart.logarithmic).any():
            return self
        x, direction = np.array(self.x), np.array(self.direction)
        nodes, moves = (np.asarray(system.split(v)[0]) for v in (x, direction))
        moves[..., added] /= nodes[..., added]
        nodes[..., added] = np.log(nodes[..., added])
        chart = replace(system.chart, logarithmic=system.chart.logarithmic | added)
        return CycleSeed(
            replace(self.curve, system=replace(system, chart=chart)), x, direction, self.mesh
        )

    def fitted(self, amounts: np.ndarray | None = None) -> "CycleSeed":
        """In the chart, on the points and with the steps that suit it. `amounts` stay positive."""
        states, seed = self.curve.states(self.x), self
        if amounts is not None and self.curve.rides:
            low, high = states.min(axis=0), states.max(axis=0)
            seed = self.with_logarithms(amounts & (low > 0) & (high > _DECADES * low))
        curve = seed.curve.fitted(seed.x, seed.mesh)
        return seed if curve is seed.curve else seed._replace(curve=curve)


def _half(mesh: Array) -> np.ndarray:
    edges = np.cumsum(mesh)
    return 2 * np.diff([0, *edges[edges < 0.499], 0.5])


def seed_of(sample: CycleSample) -> CycleSeed:
    return CycleSeed(sample.record.curve, sample.x, sample.tangent, sample.record.mesh)


def states_of(sample: CycleSample) -> np.ndarray:
    """At the nodes, time × state."""
    return sample.record.curve.states(sample.x)


class CycleTracer:
    """For the cycles of one survey or, in two parameters, their bifurcations."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey

    @cached_property
    def amounts(self) -> np.ndarray:
        """The states that their rates at zero keep positive."""
        survey = self.survey
        generic = unpinned(survey.model_at(survey.ranges @ GENERIC))
        positive, presumed = positive_states(generic, survey.model.initial)
        return positive & ~presumed

    def curve(self, chart: LogCoordinates, scale: np.ndarray) -> CycleCurve:
        survey = self.survey
        system = cycle_system(survey.scaled_model(scale), chart, survey.free)
        return CycleCurve(system, survey.ranges, survey.typical, survey.budget)

    def walk(
        self, seed: CycleSeed, most: int, first_step: float | None = None, caution: float = 1
    ) -> Walk[CycleRecord]:
        longest = _LONGER_STEPS * self.survey.settings.max_step / caution
        return Walk(seed.curve, seed.x, seed.mesh, seed.direction, longest, most, first_step)

    def correct(self, seed: CycleSeed) -> CycleSample | None:
        return next(iter(self.walk(seed, 1)), None)

    def distance(self, sample: CycleSample, others: Sequence[CycleSample]) -> float:
        chain = chained([other.record.outline for other in others])
        return distance(self.survey, sample.record.outline, chain)

    def result(self, kind: type[Result], sample: CycleSample, **extra: object) -> Result:
        record = sample.record
        fields = cycle_fields(record.curve.system, sample.x, record.mesh, record.cycle)
        if issubclass(kind, SpecialCycle):
            at_point = record.curve.system, sample.x, record.mesh, record.cycle
            fields |= normal_form_fields(kind.kind, *at_point)
        code = np.array(Code.OK, np.int32)
        return kind.build(self.survey.model, self.survey.free, fields | extra, code)
