"""Curves of bifurcations in two parameters, seeded from slices across the box."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from dynax.bifurcations.bogdanov_takens import BogdanovTakensSystem
from dynax.diagrams.curves import BranchPointCurve, EquilibriumCurve, FoldCurve, HopfCurve
from dynax.diagrams.one_parameter import (
    explore,
    seed_at,
    seeds_in_bounds,
    seeds_near_initial,
    slice_values,
)
from dynax.diagrams.tracer import Seed, Traced, Tracer
from dynax.model.model import Model, at
from dynax.model.paths import PLACE, along_lines, on_line
from dynax.numerics.compiling import quick_jit

Start = tuple[type[EquilibriumCurve], Seed]


class _Slices:
    """One-parameter diagrams along lines through the box, each seeding those that cross it."""

    def __init__(self, plane: Tracer) -> None:
        self.plane, self.lines = plane, along_lines(plane.model, plane.free)
        self.done: list[tuple[int, float, Tracer]] = []

    def tracer(self, origin: np.ndarray, step: np.ndarray, span: Any, own: float) -> Tracer:
        model = at(on_line(self.lines, origin, step), [PLACE], [np.float64(own)])
        return Tracer(model, {PLACE: span}, self.plane.faces, self.plane.scale, self.plane.settings)

    def first_state(self, inside: np.ndarray) -> np.ndarray | None:
        """The equilibrium near `initial`, carried from the model's own parameters into the box."""
        own = np.array([self.plane.model.params[name] for name in self.plane.free])
        seeds = seeds_near_initial(self.tracer(own, inside - own, (1.0, 2.0), 0.0))
        return seeds[0].x[:-1] if seeds else None

    def cut(self, axis: int, fixed: float, extra: list[Seed], surveys: int) -> Iterator[Start]:
        """Vary one parameter with the other fixed, and yield the bifurcations met."""
        step = np.eye(2)[axis]
        origin = fixed * (1 - step)
        line = self.tracer(origin, step, self.plane.ranges[axis], self.plane.ranges[axis].mean())
        explore(
            line,
            [*extra, *self._crossings(axis, fixed), *seeds_in_bounds(line, surveys)],
            ("branch_point",),
        )
        self.done.append((axis, fixed, line))

        def lifted(x: np.ndarray, curve: Traced, eigenvalue: complex = 0j) -> Seed:
            across = np.append(np.zeros(line.size), 1 - step)
            return Seed(np.append(x[:-1], origin + step * x[-1]), across, eigenvalue, curve.scale)

        for curve in line.curves:
            for kind, index in curve.events():
                if kind == "fold":
                    yield FoldCurve, lifted(curve.samples.x[index], curve)
                if kind == "hopf":
                    values = curve.samples.record["eigenvalues"][index]
                    for value in values[
                        curve.samples.crossed[index, : len(values)] & (values.imag > 0)
                    ]:
                        yield HopfCurve, lifted(curve.samples.x[index], curve, value)
            for point in curve.points:
                curve_type = BranchPointCurve if point.kind == "branch_point" else FoldCurve
                yield curve_type, lifted(line.coordinates(point), curve)

    def _crossings(self, axis: int, fixed: float) -> Iterator[Seed]:
        for other_axis, value, line in self.done:
            for curve in line.curves if other_axis != axis else ():
                x = curve.samples.x
                for index in np.flatnonzero((x[:-1, -1] < fixed) != (x[1:, -1] < fixed)):
                    share = (fixed - x[index, -1]) / (x[index + 1, -1] - x[index, -1])
                    state = (x[index] + share * (x[index + 1] - x[index]))[:-1]
                    yield seed_at(state, value)._replace(scale=curve.scale)


def _starts(plane: Tracer, count: int) -> Iterator[Start]:
    slices = _Slices(plane)
    values = [slice_values(span, count) for span in plane.ranges]
    own = np.array([plane.model.params[name] for name in plane.free])
    inside = np.clip(own, [v[0] for v in values], [v[-1] for v in values])
    state = slices.first_state(inside)
    for axis in (0, 1):
        extra = [] if state is None else [seed_at(state, inside[axis])]
        yield from slices.cut(axis, inside[1 - axis], extra, count)
    for axis in (1, 0):
        for fixed in values[1 - axis]:
            yield from slices.cut(axis, fixed, [], 3 * axis)


@quick_jit(1)
def _unfolding(model: Model, free: tuple[str, ...], x: Array) -> Array:
    system = BogdanovTakensSystem(model, np.zeros(len(model.states), bool), free)  # type: ignore[arg-type]
    x, frame = system.begin(x, np.int32(0))  # type: ignore[arg-type]
    return system.linearise(x, system.refresh(x, frame))[1]


def _hopf_beside(plane: Tracer, point: Any, curve: Traced) -> Iterator[Start]:
    """From a Bogdanov-Takens point, the determinant is opened while the trace stays zero."""
    x = plane.coordinates(point)
    direction = np.linalg.solve(_unfolding(plane.model, plane.free, x), np.eye(len(x))[plane.size])
    direction *= (x != 0) | np.append(~plane.faces, [True, True])
    direction /= np.linalg.norm(direction / plane.metric(x, curve.scale))
    for side in (direction, -direction):
        near = x + 1e-3 * side
        values = np.linalg.eigvals(
            at(plane.model, plane.free, near[plane.size :]).jacobian(near[: plane.size])
        )
        value = values[np.argmin(abs(values))]
        if value.imag:
            yield HopfCurve, Seed(near, side, complex(value.real, abs(value.imag)), curve.scale)


def _switches(plane: Tracer, point: Any, curve: Traced) -> Iterator[Start]:
    """The other curves through a point of codimension two."""
    x = plane.coordinates(point)
    frequencies = np.ravel(getattr(point, "frequencies", getattr(point, "frequency", [])))
    # Some direction crosses the curve; which, only trying tells.
    for direction in np.eye(len(x))[::-1] * plane.metric(x, curve.scale):
        if point.kind in ("bogdanov_takens", "zero_hopf"):
            on_face = point.kind == "zero_hopf" and point.degenerate
            yield BranchPointCurve if on_face else FoldCurve, Seed(x, direction, 0j, curve.scale)
        if point.kind in ("zero_hopf", "double_hopf"):
            yield from (
                (HopfCurve, Seed(x, direction, 1j * omega, curve.scale)) for omega in frequencies
            )
        if not direction[plane.size - 3 :].any():
            break
    if point.kind == "bogdanov_takens":
        yield from _hopf_beside(plane, point, curve)


def _refine_events(plane: Tracer, curve: Traced) -> None:
    poles = [index for kind, index in curve.events() if kind == "zero_hopf"]
    for kind, index in curve.events():
        # Rounding can put the pole of l1 a step away from its zero eigenvalue.
        at_pole = kind == "bautin" and any(abs(index - pole) <= 2 for pole in poles)
        if not plane.special_point(kind, curve, index) and not at_pole:
            where = plane.where(curve.samples.x[index])
            plane.doubts.append(
                f"A {kind} test changes sign near {where}, but no simple such point is there."
            )
    for side, index in enumerate((0, -1)):
        frequency = curve.samples.x[:, -1]
        dying = curve.kind == "hopf" and frequency[index] < 0.03 * frequency.max()
        if dying and curve.ends[side] in ("zero_frequency", "stalled"):
            found = plane.special_point("bogdanov_takens", curve, index, reach=1e-2)
            curve.ends[side] = "bogdanov_takens" if found else "zero_frequency"


def explore_plane(plane: Tracer, slices: int) -> None:
    """Trace every curve that a slice crosses, and those that meet them."""
    switched: list[Any] = []
    for first in _starts(plane, slices):
        waiting = deque([first])
        while waiting:
            curve = plane.add(*waiting.popleft())
            if curve is None:
                continue
            _refine_events(plane, curve)
            for point in curve.points:
                if not any(point is other for other in switched):
                    switched.append(point)
                    waiting.extend(_switches(plane, point, curve))
