"""A whole diagram: its equilibria or their bifurcations, and then its cycles."""

from collections.abc import Mapping
from itertools import chain

import numpy as np

from dynax.diagrams.bifurcations.plane import explore_plane
from dynax.diagrams.cycles.branches import cycle_branches
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seeds_at_rest, seeds_in_bounds, seeds_near_initial
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.results import BranchData, DiagramData
from dynax.diagrams.survey import Settings, Survey
from dynax.equilibria.survey import layout
from dynax.kinds import Kind
from dynax.model.level_set import dimension, held_totals, pinned
from dynax.model.model import Model, at
from dynax.progress import Report, silent

_MOST_DOUBTS = 3


def trace_equilibria(
    model: Model,
    ranges: Mapping[str, tuple[float, float]],
    settings: Settings,
    report: Report = silent,
) -> Tracer:
    """The part of a diagram that has no cycles."""
    free, spans = tuple(ranges), np.array(list(ranges.values()))
    # A face counts as invariant if it is so for generic parameters.
    scale, faces = layout(at(model, free, spans @ GENERIC))
    survey = Survey(model, free, spans, faces, scale, settings, [], [], report)
    tracer = Tracer(survey)
    if len(free) == 2:
        explore_plane(tracer)
        return tracer
    seeds = (
        seeds_near_initial(tracer),
        seeds_in_bounds(survey, settings.slices),
        seeds_at_rest(tracer),
    )
    explore(tracer, chain(*seeds), (Kind.FOLD, Kind.BRANCH_POINT, Kind.HOPF))
    return tracer


def _warnings(survey: Survey, branches: list[BranchData]) -> list[str]:
    ends = [
        f"The {branch.kind} branch at "
        f"{survey.where(np.append(branch.states[index], [branch[k][index] for k in survey.free]))} "
        f"{end.words}."
        for branch in branches
        for end, index in zip(branch.ends, (0, -1))
        if end.is_abnormal
    ]
    doubts = list(dict.fromkeys(survey.doubts))
    if (excess := len(doubts) - _MOST_DOUBTS) > 0:
        doubts[_MOST_DOUBTS - 1 : -1] = [f"{excess} more such warnings are left out."]
    return ends + doubts


@np.errstate(all="ignore")
def whole_diagram(
    model: Model,
    ranges: dict[str, tuple[float, float]],
    cycles: bool,
    settings: Settings,
    report: Report,
) -> tuple[DiagramData, list[str]]:
    """The diagram, and what to warn of."""
    model = pinned(model)
    tracer = trace_equilibria(model, ranges, settings, report)
    survey, branches = tracer.survey, [*map(tracer.branch, tracer.curves)]
    if cycles and dimension(model) > 1:
        branches += cycle_branches(tracer)
    points = sorted(survey.points, key=lambda point: [*map(point.params.get, ranges), *point.state])
    data = DiagramData(
        model.states, ranges, branches, points, dict(model.params), held_totals(model)
    )
    return data, _warnings(survey, branches)
