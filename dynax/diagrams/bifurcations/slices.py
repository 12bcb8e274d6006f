"""Where curves of bifurcations start: on one-parameter diagrams along lines through the box."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynax.bifurcations.kinds import oscillatory_kind
from dynax.diagrams.bifurcations.curves import CURVES, FoldCurve
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seed_at, seeds_in_bounds, seeds_near_initial
from dynax.diagrams.equilibria.tracer import STEADY, CurveType, Seed, Traced, Tracer
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.model.evaluation import at
from dynax.model.level_set import held_laws, pinned_for_survey
from dynax.model.model import general_laws
from dynax.model.paths import LINE_PARAMETERS, PLACE, along_lines, on_line
from dynax.numerics.arrays import Array

Lead = tuple[CurveType, Seed]
_SHARE = 0.15  # of the work of a diagram in one parameter, for the cycles of one slice


class Line(NamedTuple):
    """A one-parameter diagram of the plane's parameters origin + PLACE·step."""

    tracer: Tracer
    origin: np.ndarray
    step: np.ndarray
    across: np.ndarray  # a direction that leads off it

    def at(self, place: Array | float) -> np.ndarray:
        return self.origin + self.step * place


class Slices:
    """Each slice seeds those that cross it. Cycles need its Hopf points refined."""

    def __init__(self, plane: Survey, with_cycles: bool) -> None:
        self._plane, self._lines = plane, along_lines(plane.model, plane.free)
        if held_laws(plane.model) is not general_laws(plane.model):
            step = np.ptp(plane.ranges, axis=1) * GENERIC
            sloping = on_line(self._lines, plane.ranges[:, 0], step)
            self._lines = pinned_for_survey(sloping, LINE_PARAMETERS, plane.scale)
        self._refined = [Kind.BRANCH_POINT, *[Kind.HOPF] * with_cycles]
        self._met = set[Traced]()  # the curves whose bifurcations have been given
        self.done: list[Line] = []

    def line(
        self,
        origin: np.ndarray,
        step: np.ndarray,
        span: Sequence[float],
        own: float,
        log: bool = False,
        **settings: Any,
    ) -> Line:
        plane, widths = self._plane, np.ptp(self._plane.ranges, axis=1)
        model = at(on_line(self._lines, origin, step), [PLACE], [np.float64(own)])
        survey = plane.along(model, {PLACE: span}, log)
        settings = {"doublings": min(plane.settings.doublings, 1), **settings}
        own_settings = survey.settings._replace(**settings)
        survey = replace(survey, settings=own_settings, budget=plane.budget.part(_SHARE))
        across = (step / widths)[::-1] * [-1, 1] * widths
        return Line(Tracer(survey), origin, step, across)

    def _first_state(self, own: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
        """The equilibrium near `initial`, carried from the model's own parameters into the box."""
        seeds = seeds_near_initial(self.line(own, inside - own, (1.0, 2.0), 0.0).tracer)
        return seeds[0].x[:-1] if seeds else None

    def _cut(self, axis: int, fixed: float, extra: list[Seed], searches: int) -> Iterator[Lead]:
        """Vary one parameter with the other fixed."""
        step, span = np.eye(2)[axis], self._plane.ranges[axis]
        line = self.line(fixed * (1 - step), step, span, span.mean(), self._plane.is_log[axis])
        crossings = [
            seed_at(state, other.origin[axis])._replace(scale=curve.scale)
            for other in self.done
            if not other.step[axis]
            for curve in other.tracer.curves
            for _, state in curve.crossings(fixed)
        ]
        seeds = [*extra, *crossings, *seeds_in_bounds(line.tracer.survey, searches)]
        explore(line.tracer, seeds, self._refined)
        self.done.append(line)
        return self.leads_on(line)

    def states_near(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The equilibria at the nearest place of the nearest slice along each axis."""
        for axis in (0, 1):
            along = [line for line in self.done if line.step[axis]]
            along.sort(key=lambda line: abs(line.origin - values)[1 - axis])  # noqa: B023
            for curve in along[0].tracer.curves if along else ():
                yield from (state for _, state in curve.crossings(values[axis]))

    def leads_on(self, line: Line) -> Iterator[Lead]:
        """The bifurcations of equilibria on a slice, but for those that were given before."""

        def lifted(x: Array, curve: Traced, eigenvalue: complex = 0j) -> Seed:
            across = np.append(np.zeros(self._plane.size), line.across)
            return Seed(np.append(x[:-1], line.at(x[-1])), across, eigenvalue, curve.scale)

        for curve in [curve for curve in line.tracer.curves if curve not in self._met]:
            self._met.add(curve)
            for kind, index in curve.events():
                x, values = curve.samples.x[index], curve.samples.record.eigenvalues[index]
                if kind is Kind.FOLD:
                    yield FoldCurve, lifted(x, curve)
                if kind is Kind.HOPF:
                    crossing = curve.samples.crossed[index, : len(values)] & (values.imag > 0)
                    for value in values[crossing]:
                        yield (
                            CURVES[oscillatory_kind(self._plane.model, value)],
                            lifted(x, curve, value),
                        )
            for point in curve.points:
                if point.multiplicity == 1 and point.kind in STEADY:
                    yield CURVES[point.kind], lifted(line.tracer.survey.place(point), curve)

    def leads(self) -> Iterator[Lead]:
        """First along both axes through the model's own parameters, and then across the box."""
        plane, count = self._plane, self._plane.settings.slices
        values = [plane.slice_values(count, axis) for axis in (0, 1)]
        own = np.array([plane.model.params[name] for name in plane.free])
        inside = np.clip(own, [v[0] for v in values], [v[-1] for v in values])
        state = self._first_state(own, inside)
        for axis in (0, 1):
            extra = [] if state is None else [seed_at(state, inside[axis])]
            yield from self._cut(axis, inside[1 - axis], extra, count)
        for done, (axis, fixed) in enumerate((k, x) for k in (1, 0) for x in values[1 - k]):
            if plane.budget.is_late:
                return
            plane.report(done / (2 * count), "Curves of bifurcations")
            yield from self._cut(axis, fixed, [], 3 * axis)
