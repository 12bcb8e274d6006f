"""Where branches of equilibria start: in the bounds, near `initial`, and at branch points."""

from collections.abc import Iterator

import numpy as np

from dynax.bifurcations.branch_point import BranchPoint
from dynax.diagrams.equilibria.curve import EquilibriumCurve
from dynax.diagrams.equilibria.tracer import Seed, Start, Traced, Tracer
from dynax.diagrams.survey import Survey, slice_values
from dynax.equilibria.survey import root_near, rough_states
from dynax.model.model import is_bounded
from dynax.orbits.tracks import finite_orbit

_OFFSET = 1e-3  # from a branch point to the seed of a new branch, in arclength
_SETTLED = 0.01  # An orbit that ends this near an equilibrium, relatively, has settled on it.
_AT_ZERO = 1e-6  # A state this small beside its motion over the range has no scale of its own.
_NO_SCALE = 1e-13  # of the survey's scale; anything smaller is rounding


def seed_at(state: np.ndarray, value: float) -> Seed:
    return Seed(np.append(state, value), np.append(np.zeros(len(state)), 1.0))


def seeds_in_bounds(survey: Survey, slices: int) -> Iterator[Seed]:
    values = slice_values(survey.ranges[0], slices)
    if is_bounded(survey.model) and len(values):
        for value, states in zip(values, rough_states(survey.model, survey.free, values[:, None])):
            yield from (seed_at(state, value) for state in states)


def seeds_at_rest(tracer: Tracer) -> Iterator[Seed]:
    """With no bounds to search, the equilibrium on which the orbit from `initial` settles."""
    survey = tracer.survey
    model, (name,), (span,) = survey.model, survey.free, survey.ranges
    if is_bounded(model):
        return
    # Other values than the model's own are a last resort.
    for value in (np.clip(model.params[name], *span), *slice_values(span, 5)):
        here = survey.model_at([value])
        end = finite_orbit(here, model.initial)[-1]
        state = root_near(here, end)
        if state is not None:
            settled = (abs(state - end) <= _SETTLED * (abs(state) + survey.scale)).all()
            yield from [seed_at(state, value)] * bool(settled or not tracer.curves)
        if tracer.curves:
            return


def seeds_near_initial(tracer: Tracer) -> list[Seed]:
    """The equilibrium near `initial`, carried into the range if the parameter lies outside it."""
    survey = tracer.survey
    model, (name,), (span,) = survey.model, survey.free, survey.ranges
    if model.initial is None:
        return []
    own = float(model.params[name])
    value, state = float(np.clip(own, *span)), root_near(model, model.initial)
    if state is not None and own != value:
        approach = Tracer(survey.along(model, {name: sorted([own, value])}))
        curve = approach.add(started(approach, seed_at(state, own)))
        ends = [] if curve is None else [x for x in curve.samples.x[[0, -1]] if x[-1] == value]
        state = ends[0][:-1] if ends else None
    # A start at a singular point has no branch of its own, so nearby values are tried too.
    for trial in [value, *sorted(slice_values(span, 7), key=lambda other: abs(other - value))]:
        if state is None:
            state = root_near(survey.model_at([trial]), model.initial)
        if state is not None and tracer.start(EquilibriumCurve, seed_at(state, trial)):
            return [seed_at(state, trial)]
        state = None
    return []


def started(tracer: Tracer, seed: Seed) -> Start | None:
    """With each state that has no bounds on the scale of its value or, at zero, of its motion."""
    start, survey = tracer.start(EquilibriumCurve, seed), tracer.survey
    if start is None or seed.scale is not None:
        return start
    state, tangent = np.abs(start.sample.x[:-1]), start.sample.tangent
    motion = np.abs(tangent[:-1] / tangent[-1]) * survey.widths
    scale = _where_unbounded(
        survey, np.where(np.isfinite(motion) & (state <= _AT_ZERO * motion), motion, state)
    )
    if (scale == start.scale).all():
        return start
    return tracer.start(EquilibriumCurve, seed._replace(scale=scale))


def _where_unbounded(survey: Survey, scale: np.ndarray) -> np.ndarray:
    unbounded = np.isinf(survey.upper - survey.lower)[:-1]
    usable = np.isfinite(scale) & (scale > _NO_SCALE * survey.scale)
    return np.where(unbounded & usable, scale, survey.scale)


def seeds_beside(survey: Survey, point: BranchPoint, curve: Traced) -> Iterator[Seed]:
    """A little way along each half of each branch through a branch point."""
    x, (width,) = survey.place(point), survey.widths
    push = abs(point.transversality) * width
    amplitude = min(push / abs(point.quadratic), np.sqrt(push / abs(point.cubic)))
    for direction in np.array(point.directions):
        moving = abs(direction[:-1]) * (abs(direction[:-1]) > 1e-14)
        extent = np.nan_to_num(amplitude) * moving / (np.linalg.norm(moving) or 1)
        extent = np.fmin(extent, abs(direction[:-1] / direction[-1]) * width)
        scale = np.where(x[:-1] == 0, extent, np.maximum(curve.scale, abs(x[:-1])))
        scale = _where_unbounded(survey, scale)
        size = survey.metric(x, scale)
        direction /= np.linalg.norm(direction / size)
        direction[abs(direction) < 1e-9 * size] = 0  # Rounding must not revive an extinct state.
        for side in (direction, -direction):
            near = x + _OFFSET * side
            if ((survey.lower <= near) & (near <= survey.upper)).all():
                yield Seed(near, side, scale=scale)
