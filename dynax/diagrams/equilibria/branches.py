"""All branches of equilibria in one parameter: from seeds, branch points and mirror images."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from dynax.bifurcations.branch_point import BranchPoint
from dynax.diagrams.equilibria.curve import INFINITE
from dynax.diagrams.equilibria.events import explain
from dynax.diagrams.equilibria.multiple import seeds_around
from dynax.diagrams.equilibria.seeds import seeds_beside, started
from dynax.diagrams.equilibria.tracer import STEADY, Seed, Traced, Tracer
from dynax.diagrams.gaps import GapKind
from dynax.kinds import Kind

_MOST_BRANCHES = 200
_ALL_KINDS = (Kind.FOLD, Kind.BRANCH_POINT, Kind.HOPF)
_DEGENERATE = (
    "No branch starts from an equilibrium here: it is degenerate, or one of a whole line of them."
)


def _leads(tracer: Tracer, curve: Traced) -> Iterator[Seed]:
    """Seeds of the branches that cross a curve, and of its mirror images."""
    survey = tracer.survey
    for point in curve.points:
        if point.kind not in STEADY or id(point) in tracer.switched:
            continue
        tracer.switched.add(id(point))
        if point.multiplicity > 1:
            yield from seeds_around(tracer, point, curve)
        elif isinstance(point, BranchPoint):
            yield from seeds_beside(survey, point, curve)
    x, tangent = (np.asarray(v[len(v) // 3]) for v in (curve.samples.x, curve.samples.tangent))
    for mirror in survey.mirrors:
        if survey.contains(image := mirror(x)) and not tracer.curve_through(image):
            yield Seed(image, mirror(tangent), scale=abs(mirror(curve.scale)))


def explore(
    tracer: Tracer,
    seeds: Iterable[Seed],
    refined: Collection[Kind] = _ALL_KINDS,
    guessed: bool = False,
) -> None:
    """Trace every branch that the seeds lead to, and refine the events of the given kinds.

    Unless the seeds are only `guessed`, one that starts nothing is a gap.
    """
    survey = tracer.survey
    for first in seeds:
        if survey.budget.is_late or len(tracer.curves) >= _MOST_BRANCHES:
            return
        if tracer.curve_through(first.x):
            continue
        if (start := started(tracer, first)) is None:
            starts = (gap for gap in survey.gaps if gap.kind is GapKind.START)
            # So far out, cancellation makes roots of its own.
            is_real = not guessed and (abs(first.x[: survey.size]) < INFINITE * survey.scale).all()
            if is_real and all(gap[survey.free[0]] != first.x[-1] for gap in starts):
                survey.admit(GapKind.START, first.x, _DEGENERATE)
            continue
        waiting: deque[Seed] = deque()
        while True:
            survey.report(None, f"Equilibria: branch {len(tracer.curves) + 1}")
            if (curve := tracer.add(start)) is not None:
                explain(tracer, curve, refined)
                waiting += _leads(tracer, curve)
            if len(tracer.curves) >= _MOST_BRANCHES:
                advice = f"Stopped after {_MOST_BRANCHES} branches. Narrow the range or the bounds."
                survey.admit(GapKind.BUDGET, first.x, advice)
                return
            if not waiting or survey.budget.is_late:
                break
            start = started(tracer, waiting.popleft())


def retrace(tracer: Tracer, curve: Traced, seed: Seed) -> None:
    """Trace a curve again, from a place where its steps have passed over something."""
    place = tracer.curves.index(curve)
    del tracer.curves[place]
    explore(tracer, [seed], guessed=True)
    if not tracer.curve_through(seed.x):
        tracer.curves.insert(place, curve)
