"""All branches of equilibria in one parameter: from seeds, and by switching at branch points."""

from collections import deque
from collections.abc import Collection, Iterable

import numpy as np

from dynax.bifurcations.branch_point import BranchPoint
from dynax.diagrams.equilibria.seeds import seeds_beside, started
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.results import End
from dynax.kinds import Kind

_MOST_BRANCHES = 200
_EXTINCT = 1e-6  # in arclength; a branch that ends this near a face meets another there
# Rounding can put a fold's turn and its zero eigenvalue in different steps.
_RIVALS = {Kind.FOLD: Kind.BRANCH_POINT, Kind.BRANCH_POINT: Kind.FOLD}


def explore(tracer: Tracer, seeds: Iterable[Seed], refined: Collection[Kind]) -> None:
    """Trace every branch that the seeds lead to, and refine the events of the given kinds."""
    survey, switched = tracer.survey, set[int]()
    for first in seeds:
        waiting = deque([started(tracer, first)])
        if waiting[0] is None:
            where = survey.where(first.x)
            survey.doubts.append(f"No branch starts at {where}: the equilibrium is degenerate.")
        while waiting and len(tracer.curves) < _MOST_BRANCHES:
            survey.report(None, f"Equilibria: branch {len(tracer.curves) + 1}")
            if (curve := tracer.add(waiting.popleft())) is None:
                continue
            _refine_events(tracer, curve, refined)
            for point in curve.points:
                if isinstance(point, BranchPoint) and id(point) not in switched:
                    switched.add(id(point))
                    waiting += [
                        started(tracer, seed) for seed in seeds_beside(survey, point, curve)
                    ]
    if len(tracer.curves) >= _MOST_BRANCHES:
        survey.doubts.append(
            f"Stopped after {_MOST_BRANCHES} branches. Narrow the range or the bounds."
        )


def _refine_events(tracer: Tracer, curve: Traced, refined: Collection[Kind]) -> None:
    survey = tracer.survey
    for kind, index in curve.events():
        if kind not in refined or tracer.special_point(kind, curve, index):
            continue
        if not (kind in _RIVALS and tracer.special_point(_RIVALS[kind], curve, index)):
            where = survey.where(curve.samples.x[index])
            survey.doubts.append(
                f"Stability changes near {where}, but not in a simple {kind.replace('_', ' ')}."
            )
    for end, index in zip(curve.ends, (0, -1)):
        state, size = (rows[index, : survey.size] for rows in (curve.samples.x, curve.sizes))
        if end is End.BOUNDS and (curve.divided & (np.abs(state) < _EXTINCT * size)).any():
            tracer.special_point(Kind.BRANCH_POINT, curve, index)
