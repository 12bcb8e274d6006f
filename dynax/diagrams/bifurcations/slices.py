"""Where curves of bifurcations start: on one-parameter diagrams along lines through the box."""

from collections.abc import Iterator, Sequence

import numpy as np

from dynax.diagrams.bifurcations.curves import BranchPointCurve, FoldCurve, HopfCurve
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seed_at, seeds_in_bounds, seeds_near_initial
from dynax.diagrams.equilibria.tracer import CurveType, Seed, Traced, Tracer
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.model.level_set import held_laws, pinned_for_survey
from dynax.model.model import at, structure
from dynax.model.paths import LINE_PARAMETERS, PLACE, along_lines, on_line
from dynax.numerics.arrays import Array

Lead = tuple[CurveType, Seed]


class _Slices:
    """Each slice seeds those that cross it."""

    def __init__(self, plane: Survey) -> None:
        self.plane, self.lines = plane, along_lines(plane.model, plane.free)
        if held_laws(plane.model) is not structure(plane.model).laws:
            sloping = on_line(
                self.lines, plane.ranges[:, 0], np.ptp(plane.ranges, axis=1) * GENERIC
            )
            self.lines = pinned_for_survey(sloping, LINE_PARAMETERS, plane.scale)
        self.done: list[tuple[int, float, Tracer]] = []

    def _tracer(
        self, origin: Array, step: Array, span: Sequence[float], own: float, log: bool
    ) -> Tracer:
        model = at(on_line(self.lines, origin, step), [PLACE], [np.float64(own)])
        return Tracer(self.plane.along(model, {PLACE: span}, log))

    def first_state(self, own: np.ndarray, inside: np.ndarray) -> np.ndarray | None:
        """The equilibrium near `initial`, carried from the model's own parameters into the box."""
        seeds = seeds_near_initial(self._tracer(own, inside - own, (1.0, 2.0), 0.0, False))
        return seeds[0].x[:-1] if seeds else None

    def cut(self, axis: int, fixed: float, extra: list[Seed], searches: int) -> Iterator[Lead]:
        """Vary one parameter with the other fixed, and yield the bifurcations met."""
        step, span = np.eye(2)[axis], self.plane.ranges[axis]
        origin = fixed * (1 - step)
        line = self._tracer(origin, step, span, span.mean(), self.plane.is_log[axis])
        seeds = [*extra, *self._crossings(axis, fixed), *seeds_in_bounds(line.survey, searches)]
        explore(line, seeds, [Kind.BRANCH_POINT])
        self.done.append((axis, fixed, line))

        def lifted(x: Array, curve: Traced, eigenvalue: complex = 0j) -> Seed:
            across = np.append(np.zeros(self.plane.size), 1 - step)
            return Seed(np.append(x[:-1], origin + step * x[-1]), across, eigenvalue, curve.scale)

        for curve in line.curves:
            for kind, index in curve.events():
                x, values = curve.samples.x[index], curve.samples.record.eigenvalues[index]
                if kind is Kind.FOLD:
                    yield FoldCurve, lifted(x, curve)
                if kind is Kind.HOPF:
                    crossing = curve.samples.crossed[index, : len(values)] & (values.imag > 0)
                    yield from ((HopfCurve, lifted(x, curve, value)) for value in values[crossing])
            for point in (point for point in curve.points if point.multiplicity == 1):
                curve_type = BranchPointCurve if point.kind is Kind.BRANCH_POINT else FoldCurve
                yield curve_type, lifted(line.survey.place(point), curve)

    def _crossings(self, axis: int, fixed: float) -> Iterator[Seed]:
        for other_axis, value, line in self.done:
            for curve in line.curves if other_axis != axis else ():
                for _, state in curve.crossings(fixed):
                    yield seed_at(state, value)._replace(scale=curve.scale)


def leads(plane: Survey) -> Iterator[Lead]:
    """First along both axes through the model's own parameters, and then across the whole box."""
    slices, count = _Slices(plane), plane.settings.slices
    values = [plane.slice_values(count, axis) for axis in (0, 1)]
    own = np.array([plane.model.params[name] for name in plane.free])
    inside = np.clip(own, [v[0] for v in values], [v[-1] for v in values])
    state = slices.first_state(own, inside)
    for axis in (0, 1):
        extra = [] if state is None else [seed_at(state, inside[axis])]
        yield from slices.cut(axis, inside[1 - axis], extra, count)
    for done, (axis, fixed) in enumerate((k, fixed) for k in (1, 0) for fixed in values[1 - k]):
        if plane.budget.is_late:
            return
        plane.report(done / (2 * count), "Curves of bifurcations")
        yield from slices.cut(axis, fixed, [], 3 * axis)
