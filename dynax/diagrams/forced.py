"""The diagram of a forced model is that of its `clocked` twin, less the clock."""

from dataclasses import replace

import numpy as np

from dynax.cycles.find import cycle_root
from dynax.cycles.forced import without_clock
from dynax.diagrams.cycles.branches import ON_BRANCH, CycleBranches
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS
from dynax.diagrams.cycles.seeds import along_parameter
from dynax.diagrams.cycles.tracer import CycleSeed, seed_of
from dynax.diagrams.regions import Attractor
from dynax.diagrams.results import BranchData, DiagramData
from dynax.model.evaluation import rates_kernel
from dynax.model.forcing import TURN
from dynax.numerics.status import Code

_TRIALS = 3  # values of the parameter


def seek_responses(families: CycleBranches) -> None:
    """Those of one period near `initial`, which simulation would miss if they are unstable."""
    survey, cycles = families.survey, families.cycles
    if survey.model.initial is None:
        return
    own = np.clip(survey.model.params[survey.free[0]], *survey.slice_values(2))
    for value in [own, *survey.slice_values(_TRIALS)]:
        model, start = survey.model_at([value]), np.asarray(survey.model.initial)
        period = TURN / rates_kernel(model)(start)[-1]
        system, root = cycle_root(FEWEST_INTERVALS, False, model, start, period, attempts=1)
        x = np.append(root.x, value)
        seed = CycleSeed(
            cycles.curve(system.chart, survey.scale), x, along_parameter(x), root.frame
        )
        sample = cycles.correct(seed.fitted()) if root.code == Code.OK else None
        if sample is not None and not families.is_known(sample.record.outline, ON_BRANCH):
            families.from_cycle(seed_of(sample), 1)


def diagram_without_clock(data: DiagramData) -> DiagramData:
    names, points = data.state_names[:-1], {id(p): without_clock(p) for p in data.points}

    def branch(old: BranchData) -> BranchData:
        values = old.values | {name: old.values[name][:, :-1] for name in ("minimum", "maximum")}
        own = [points[id(point)] for point in old.points]
        return replace(old, state_names=names, states=old.states[:, :-1], values=values, points=own)

    def attractor(old: Attractor) -> Attractor:
        return Attractor(old.kind, *(each[:-1] for each in old[1:]))

    return replace(
        data,
        state_names=names,
        branches=[*map(branch, data.branches)],
        points=[*points.values()],
        gaps=[replace(g, minimum=g.minimum[:-1], maximum=g.maximum[:-1]) for g in data.gaps],
        regions=[replace(r, attractors=[*map(attractor, r.attractors)]) for r in data.regions],
    )
