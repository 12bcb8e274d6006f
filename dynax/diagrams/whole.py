"""A whole diagram: its equilibria or their bifurcations, its cycles, and the check of both."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dynax.diagrams.bifurcations.plane import explore_plane
from dynax.diagrams.budget import Budget
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.curve import GENERIC
from dynax.diagrams.equilibria.seeds import seeds_in_bounds, seeds_near_initial
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.families import Families, check_of, followers
from dynax.diagrams.forced import diagram_without_clock, seek_responses
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.plane.curves import FlowCurves
from dynax.diagrams.plane.map_curves import MapCurves
from dynax.diagrams.plane.regions import Regions
from dynax.diagrams.regions import Region
from dynax.diagrams.results import BranchData, DiagramData, End
from dynax.diagrams.survey import Settings, Survey
from dynax.equilibria.survey import layout
from dynax.model.evaluation import at
from dynax.model.forcing import clocked
from dynax.model.level_set import held_totals, pinned_for_survey
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.symmetry import require_periodic
from dynax.progress import Report

_GAP_OF_END = dict.fromkeys(
    (End.INACCURATE, End.STALLED, End.TOO_MANY_STEPS, End.NO_START), GapKind.END
) | {End.LONG_PERIOD: GapKind.LONG_PERIOD}
Preview = Callable[[DiagramData], None]
_Show = Callable[[Iterable[BranchData]], None]  # The branches are built only if somebody watches.


def _survey(
    model: Model, ranges: dict[str, tuple[float, float]], settings: Settings, report: Report
) -> Survey:
    budget = Budget(len(model.states), settings.max_seconds, len(ranges), report)
    free, spans = tuple(ranges), np.array(list(ranges.values()))
    # A face is invariant, and a total conserved, if it is so for generic free parameters.
    generic = at(model, free, spans @ GENERIC)
    require_periodic(generic)
    generic = pinned_for_survey(generic, free, scale := layout(generic)[0])
    model = at(generic, free, [model.params[name] for name in free])
    return Survey(model, free, spans, layout(generic)[1], scale, settings, budget, report)


def _admit_bad_ends(survey: Survey, branches: list[BranchData]) -> None:
    # In one parameter, what the budget has left is admitted where that is decided.
    gaps = _GAP_OF_END | ({End.BUDGET: GapKind.BUDGET} if len(survey.free) > 1 else {})
    for branch in branches:
        for end, index in zip(branch.ends, (0, -1)):
            if end in gaps:
                place = np.append(branch.states[index], [branch[k][index] for k in survey.free])
                survey.admit(gaps[end], place, f"The {branch.kind} branch {end.words}.")


def _branches(tracer: Tracer, families: Families) -> Iterator[BranchData]:
    yield from map(tracer.branch, tracer.curves)
    yield from families.branches


def _along_one(tracer: Tracer, cycles: bool, show: _Show) -> list[BranchData]:
    survey = tracer.survey
    for seeds in (seeds_near_initial(tracer), seeds_in_bounds(survey, survey.settings.slices)):
        explore(tracer, seeds)
        show(map(tracer.branch, tracer.curves))
    families = followers(tracer, cycles)
    families.follow_waiting()
    if isinstance(families, CycleBranches) and not survey.may_rest:
        seek_responses(families)
    show(_branches(tracer, families))
    check_of(tracer, families).run()
    if isinstance(families, CycleBranches):
        families.finish()
    return [*_branches(tracer, families)]


@np.errstate(all="ignore")
def whole_diagram(
    model: Model,
    ranges: dict[str, tuple[float, float]],
    cycles: bool,
    settings: Settings,
    report: Report,
    preview: Preview | None = None,
) -> DiagramData:
    """What is stable, or may be, comes first. `preview` is shown some stages, yet unchecked."""
    is_forced = dynamics(model) is Dynamics.FORCED
    model, cycles = (clocked(model), True) if is_forced else (model, cycles)
    survey = _survey(model, ranges, settings, report)
    tracer, regions = Tracer(survey), list[Region]()

    def so_far(branches: list[BranchData]) -> DiagramData:
        points = sorted(
            survey.points, key=lambda point: [*map(point.params.get, ranges), *point.state]
        )
        gaps = sorted(survey.gaps, key=lambda gap: [gap[name] for name in ranges])
        params, totals = dict(model.params), held_totals(survey.model)
        data = DiagramData(
            model.states, ranges, branches, points, params, totals, gaps, settings.log, regions
        )
        return diagram_without_clock(data) if is_forced else data

    def show(branches: Iterable[BranchData]) -> None:
        if preview is not None and (listed := [*branches]):
            preview(so_far(listed))

    if len(ranges) == 1:
        branches = _along_one(tracer, cycles, show)
    else:
        curves = MapCurves(tracer, cycles) if model.discrete else FlowCurves(tracer, cycles)
        explore_plane(tracer, curves.slices.leads())
        show(map(tracer.branch, tracer.curves))
        if cycles:
            curves.explore_cycles()
        regions += Regions(curves).found()
        branches = curves.branches()
    _admit_bad_ends(survey, branches)
    if survey.budget.is_late:
        advice = "The time ran out, so more may be missing anywhere. Raise max_seconds."
        survey.admit(GapKind.BUDGET, np.append(np.nan * survey.scale, survey.ranges[:, 1]), advice)
    return so_far(branches)
