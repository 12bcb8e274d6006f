"""A whole bifurcation diagram from one call."""

import warnings
from itertools import chain
from typing import Any

import numpy as np

from dynax.diagrams.cycle_survey import cycle_branches
from dynax.diagrams.one_parameter import explore, seeds_at_rest, seeds_in_bounds, seeds_near_initial
from dynax.diagrams.results import ABNORMAL_ENDS, ENDS, Diagram
from dynax.diagrams.tracer import Settings, Tracer
from dynax.diagrams.two_parameters import explore_plane
from dynax.equilibria.survey import has_region, layout
from dynax.model.checks import interval, positive_integer, require_mapping
from dynax.model.level_set import dimension, held_totals, pinned
from dynax.model.model import Model, at, require_concrete, scalar_parameters

_MOST_WARNINGS = 3


def diagram(
    model: Model,
    ranges: dict[str, Any],
    cycles: bool = True,
    *,
    doublings: int = 3,
    slices: int | None = None,
    max_step: float = 0.03,
    max_steps: int = 2000,
) -> Diagram:
    """Every branch and special point, over one or two parameters.

    It starts from all equilibria in the model's bounds, and from the one near `model.initial`.

    Parameters
    ----------
    ranges
        (low, high) for one or two parameters.
    cycles
        Whether to follow cycles too: from Hopf points and from simulated orbits, and in two
        parameters their folds from Bautin points.
    doublings
        How many period doublings deep to follow cycles.
    slices
        At how many values of each parameter to look for starts; 13 in one parameter, 7 in two.
    max_step
        The longest step, as a fraction of the ranges and the bounds.
    max_steps
        The most samples from a start to either end of its branch.

    Examples
    --------
    >>> found = dynax.diagram(dynax.catalog.rosenzweig_macarthur(), {"a": (1, 6)}, cycles=False)
    >>> [(point.kind, round(float(point["a"]), 9)) for point in found.points]
    [('branch_point', 1.5), ('hopf', 3.0)]
    """
    require_mapping(ranges, "ranges", "{'a': (1, 6)}")
    free = scalar_parameters(model, ranges)
    require_concrete(model, "diagram")
    if len(free) not in (1, 2):
        raise ValueError(f"A diagram varies one or two parameters, not {len(free)}.")
    spans = {
        name: tuple(map(float, interval(ranges[name], f"The range of {name!r}"))) for name in free
    }
    if not has_region(model):
        raise ValueError(
            "diagram needs somewhere to start. Give the model bounds or an initial state."
        )
    if not 0 < max_step <= 0.2:
        raise ValueError(f"max_step must lie between 0 and 0.2, not {max_step!r}.")
    if not isinstance(doublings, int | np.integer) or doublings < 0:
        raise ValueError(f"doublings must be a whole number of 0 or more, not {doublings!r}.")
    settings = Settings(positive_integer(max_steps, "max_steps"), float(max_step))
    slices = (13 if len(free) == 1 else 7) if slices is None else positive_integer(slices, "slices")

    model = pinned(model)
    tracer = trace_equilibria(model, spans, settings, slices)
    branches = [tracer.branch(curve) for curve in tracer.curves]
    if cycles and dimension(model) > 1:
        branches += cycle_branches(tracer, doublings)
    for branch in branches:
        for end, index in zip(branch.ends, (0, -1)):
            if end in ABNORMAL_ENDS:
                where = tracer.where(
                    np.append(branch.states[index], [branch[k][index] for k in free])
                )
                warnings.warn(f"The {branch.kind} branch at {where} {ENDS[end]}.", stacklevel=2)
    doubts = list(dict.fromkeys(tracer.doubts))
    if len(doubts) > _MOST_WARNINGS:
        doubts[_MOST_WARNINGS - 1 : -1] = [
            f"{len(doubts) - _MOST_WARNINGS} more such warnings are left out."
        ]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    points = sorted(
        tracer.points, key=lambda point: [*(point.params[name] for name in free), *point.state]
    )
    return Diagram(model.states, spans, branches, points, model.params, held_totals(model))  # type: ignore[arg-type]


def trace_equilibria(
    model: Model, spans: dict[str, Any], settings: Settings, slices: int
) -> Tracer:
    """The part of a diagram that has no cycles."""
    free = tuple(spans)
    # A face counts as invariant if it is so for generic parameters.
    scale, faces = map(
        np.asarray, layout(at(model, free, np.array(list(spans.values())) @ [0.437, 0.563]))
    )
    tracer = Tracer(model, spans, faces, scale, settings)
    if len(free) == 1:
        seeds = chain(
            seeds_near_initial(tracer), seeds_in_bounds(tracer, slices), seeds_at_rest(tracer)
        )
        explore(tracer, seeds, ("fold", "branch_point", "hopf"))
    else:
        explore_plane(tracer, slices)
    return tracer
