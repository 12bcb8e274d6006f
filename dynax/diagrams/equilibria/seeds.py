"""Where branches of equilibria start: in the bounds, near `initial`, and at branch points."""

from collections.abc import Iterator

import numpy as np

from dynax.bifurcations.branch_point import BranchPoint
from dynax.diagrams.equilibria.curve import EquilibriumCurve
from dynax.diagrams.equilibria.tracer import Seed, Start, Traced, Tracer
from dynax.diagrams.survey import Survey
from dynax.equilibria.survey import rough_states
from dynax.model.region import is_bounded

_OFFSET = 1e-3  # from a branch point to the seed of a new branch, in arclength
_STILL = 1e-12  # A state with a smaller share of a branch's direction does not move.
_AT_ZERO = 1e-6  # A state this small beside its motion over the range has no scale of its own.


def seed_at(state: np.ndarray, value: float) -> Seed:
    return Seed(np.append(state, value), np.append(np.zeros(len(state)), 1.0))


def seeds_in_bounds(survey: Survey, slices: int) -> Iterator[Seed]:
    values = survey.slice_values(slices)
    if is_bounded(survey.model) and len(values) and survey.may_rest:
        for value, states in zip(values, rough_states(survey.model, survey.free, values[:, None])):
            yield from (seed_at(state, value) for state in states)


def seeds_near_initial(tracer: Tracer) -> list[Seed]:
    """The equilibrium near `initial`, carried into the range if the parameter lies outside it."""
    survey = tracer.survey
    model, (name,), (span,) = survey.model, survey.free, survey.ranges
    if model.initial is None or not survey.may_rest:
        return []
    own = float(model.params[name])
    value, state = float(np.clip(own, *span)), survey.root_near(np.append(model.initial, own))
    if state is not None and own != value:
        log = bool(survey.is_log[0]) and own > 0
        approach = Tracer(survey.along(model, {name: sorted([own, value])}, log))
        curve = approach.add(started(approach, seed_at(state, own)))
        ends = [] if curve is None else [x for x in curve.samples.x[[0, -1]] if x[-1] == value]
        state = ends[0][:-1] if ends else None
    # A start at a singular point has no branch of its own, so nearby values are tried too.
    for trial in [value, *sorted(survey.slice_values(7), key=lambda other: abs(other - value))]:
        if state is None:
            state = survey.root_near(np.append(model.initial, trial))
        if state is not None and started(tracer, seed_at(state, trial)):
            return [seed_at(state, trial)]
        state = None
    return []


def started(tracer: Tracer, seed: Seed) -> Start | None:
    """With each state that has no bounds on its natural scale or, at zero, that of its motion."""
    survey = tracer.survey
    if seed.scale is not None:
        return tracer.start(EquilibriumCurve, seed)
    start = tracer.start(EquilibriumCurve, seed._replace(scale=survey.scale_at(seed.x)))
    if start is None:
        return None
    state, tangent = np.abs(start.sample.x[:-1]), start.sample.tangent
    motion = np.abs(tangent[:-1] / tangent[-1]) * survey.widths(seed.x[-1:])
    passing = np.isfinite(motion) & (state <= _AT_ZERO * motion) & (motion > start.scale)
    scale = _where_unbounded(survey, np.where(passing, motion, start.scale))
    return tracer.start(EquilibriumCurve, seed._replace(scale=scale)) if passing.any() else start


def _where_unbounded(survey: Survey, scale: np.ndarray) -> np.ndarray:
    unbounded = np.isinf(survey.upper - survey.lower)[:-1]
    usable = np.isfinite(scale) & (scale > 0)
    return np.where(unbounded & usable, scale, survey.scale)


def seeds_beside(survey: Survey, point: BranchPoint, curve: Traced) -> Iterator[Seed]:
    """A little way along each half of each branch through a branch point."""
    x = survey.place(point)
    (width,) = survey.widths(x[-1:])
    push = abs(point.transversality) * width
    amplitude = min(push / abs(point.quadratic), np.sqrt(push / abs(point.cubic)))
    for direction in np.array(point.directions):
        shares = abs(direction[:-1]) / curve.scale
        moving = abs(direction[:-1]) * (shares > _STILL * shares.max())
        extent = np.nan_to_num(amplitude) * moving / (np.linalg.norm(moving) or 1)
        extent = np.fmin(extent, abs(direction[:-1] / direction[-1]) * width)
        scale = np.where(x[:-1] == 0, extent, np.maximum(curve.scale, abs(x[:-1])))
        scale = _where_unbounded(survey, scale)
        size = survey.metric(x, scale)
        direction /= np.linalg.norm(direction / size)
        direction[abs(direction) < 1e-9 * size] = 0  # Rounding must not revive an extinct state.
        for side in (direction, -direction):
            near = x + _OFFSET * side
            if survey.contains(near):
                yield Seed(near, side, scale=scale)
