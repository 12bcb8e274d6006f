"""All curves of bifurcations in two parameters, and the points of codimension two on them."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from dynax.bifurcations.bogdanov_takens import BogdanovTakens, BogdanovTakensSystem
from dynax.bifurcations.double_hopf import DoubleHopf
from dynax.bifurcations.locate import Mark, SpecialPoint
from dynax.bifurcations.zero_hopf import ZeroHopf
from dynax.diagrams.bifurcations.curves import BranchPointCurve, DoublingCurve, FoldCurve, HopfCurve
from dynax.diagrams.bifurcations.marks import is_marked, mark
from dynax.diagrams.bifurcations.slices import Lead
from dynax.diagrams.equilibria.tracer import CurveType, Seed, Traced, Tracer
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.results import End
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import solve

_OFFSET = 1e-3  # from a Bogdanov-Takens point to the seed of its Hopf curve, in arclength
_DYING = 0.03  # of a Hopf curve's highest frequency; below it an end may be a Bogdanov-Takens point
_END_REACH = 1e-2  # from such an end to that point, in arclength
_POLE_SAMPLES = 2  # Rounding can put the pole of l1 so many steps from its zero eigenvalue.
_DOUBLE_ROOTS = {
    Kind.BOGDANOV_TAKENS: End.BOGDANOV_TAKENS,
    Kind.RESONANCE_1_1: End.RESONANCE,
    Kind.RESONANCE_1_2: End.RESONANCE,
}


def _hopf_beside(plane: Survey, point: BogdanovTakens, curve: Traced) -> Iterator[Lead]:
    """From a Bogdanov-Takens point, the determinant is opened while the trace stays zero."""
    system = BogdanovTakensSystem(plane.model, np.zeros(plane.size, bool), plane.free)
    x, frame = system.begin(plane.place(point), np.zeros((), int))
    unfolding = system.linearise(x, system.refresh(x, frame))[1]
    direction = solve(unfolding, np.eye(len(x))[plane.size])
    direction = direction * ((x != 0) | np.append(~plane.faces, [True, True]))
    direction = np.asarray(direction / np.linalg.norm(direction / plane.metric(x, curve.scale)))
    for side in (direction, -direction):
        near = np.asarray(x + _OFFSET * side)
        value = min(eigenvalues(system.jacobian(near)), key=abs)
        if value.imag:
            yield HopfCurve, Seed(near, side, complex(value.real, abs(value.imag)), curve.scale)


def _through(
    plane: Survey, x: np.ndarray, others: list[tuple[CurveType, complex]], curve: Traced
) -> Iterator[Lead]:
    """Some direction crosses each of those curves; which, only trying tells."""
    for direction in (np.eye(len(x)) * plane.metric(x, curve.scale))[:-7:-1]:
        yield from ((kind, Seed(x, direction, value, curve.scale)) for kind, value in others)


def _switches(plane: Survey, point: SpecialPoint, curve: Traced) -> Iterator[Lead]:
    """The other curves through a point of codimension two."""
    through: list[tuple[CurveType, complex]] = []
    if isinstance(point, BogdanovTakens):
        through = [(FoldCurve, 0j)]
    if isinstance(point, ZeroHopf):
        real = BranchPointCurve if point.degenerate else FoldCurve
        through = [(real, 0j), (HopfCurve, 1j * float(point.frequency))]
    if isinstance(point, DoubleHopf):
        through = [(HopfCurve, 1j * omega) for omega in point.frequencies]
    yield from _through(plane, plane.place(point), through, curve)
    if isinstance(point, BogdanovTakens):
        yield from _hopf_beside(plane, point, curve)


def _refine_events(tracer: Tracer, curve: Traced) -> None:
    plane, events = tracer.survey, curve.events()
    poles = [index for kind, index in events if kind is Kind.ZERO_HOPF]
    for kind, index in events:
        if is_marked(plane.model, kind):
            mark(tracer, kind, curve, index)
            continue
        at_pole = kind is Kind.BAUTIN and any(abs(index - pole) <= _POLE_SAMPLES for pole in poles)
        if not tracer.special_point(kind, curve, curve.samples.x[index]) and not at_pole:
            advice = f"A {kind} test changes sign, but no simple such point is there."
            plane.admit(GapKind.STABILITY, curve.samples.x[index, : len(plane.lower)], advice)
    frequency = curve.samples.x[:, -1]
    if is_marked(plane.model, Kind.BOGDANOV_TAKENS):
        return
    for side, index in enumerate((0, -1)) if curve.curve.oscillates else ():
        dying = frequency[index] < _DYING * frequency.max()
        if dying and curve.ends[side] in (End.ZERO_FREQUENCY, End.STALLED):
            found = tracer.special_point(
                Kind.BOGDANOV_TAKENS, curve, curve.samples.x[index], _END_REACH
            )
            curve.ends[side] = End.BOGDANOV_TAKENS if found else End.ZERO_FREQUENCY


def _real_ends(curve: Traced) -> Iterator[tuple[int, np.ndarray, CurveType]]:
    """Where a pair has all but turned real: the side, the place, and the curve that it meets."""
    for side, x in (
        enumerate(np.asarray(curve.samples.x)[[0, -1]]) if curve.curve.oscillates else ()
    ):
        flips = curve.curve.kind is Kind.TORUS and x[-1] > np.pi / 2
        gap = np.pi - x[-1] if flips else x[-1]
        stops = curve.ends[side] in (End.ZERO_FREQUENCY, End.STALLED)
        if stops and gap < _DYING * curve.samples.x[:, -1].max():
            yield side, x[:-1], DoublingCurve if flips else FoldCurve


def _join_ends(tracer: Tracer, curve: Traced) -> None:
    """Trace the curves that one ends on, which gives those ends their marks."""
    plane = tracer.survey
    for side, x, other in _real_ends(curve):
        explore_plane(tracer, _through(plane, x, [(other, 0j)], curve))
        size = _END_REACH * plane.metric(x, curve.scale)
        for point in (p for p in plane.points if isinstance(p, Mark) and p.kind in _DOUBLE_ROOTS):
            if (abs(plane.offset(plane.place(point), x)) < size).all():
                curve.ends[side] = _DOUBLE_ROOTS[point.kind]
                curve.points.append(point)


def explore_plane(tracer: Tracer, leads: Iterable[Lead]) -> None:
    """Trace every curve that there is a lead to, and those that meet them."""
    switched, budget = tracer.switched, tracer.survey.budget
    for first in leads:
        waiting = deque([first])
        while waiting and not budget.is_late:
            if (curve := tracer.add(tracer.start(*waiting.popleft()))) is None:
                continue
            _refine_events(tracer, curve)
            if is_marked(tracer.survey.model, Kind.BOGDANOV_TAKENS):
                _join_ends(tracer, curve)
            for point in curve.points:
                if id(point) not in switched:
                    switched.add(id(point))
                    waiting.extend(_switches(tracer.survey, point, curve))
