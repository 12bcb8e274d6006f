"""All branches of equilibria in one parameter: from seeds, and by switching at branch points."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from dynax.diagrams.curves import EquilibriumCurve
from dynax.diagrams.tracer import Seed, Traced, Tracer
from dynax.equilibria.survey import equilibrium_states, root_near
from dynax.model.model import Model, at, box
from dynax.orbits.tracks import finite_orbit

_MOST_BRANCHES = 200
_OFFSET = 1e-3  # from a branch point to the seed of a new branch, in arclength


def slice_values(span: Any, count: int) -> np.ndarray:
    """Values across a range that avoid round numbers, where models tend to be degenerate."""
    fractions = np.append(1.13e-3, (np.arange(1, count - 1) + 0.0381) / (count - 1))
    return span[0] + (span[1] - span[0]) * np.append(fractions, 1 - 1.37e-3)[:count]


def seed_at(state: np.ndarray, value: float) -> Seed:
    return Seed(np.append(state, value), np.append(np.zeros(len(state)), 1.0))


def is_bounded(model: Model) -> bool:
    return bool(np.isfinite(box(model)).any())


def seeds_in_bounds(tracer: Tracer, slices: int) -> Iterator[Seed]:
    if is_bounded(tracer.model):
        for value in slice_values(tracer.ranges[0], slices):
            states, _ = equilibrium_states(at(tracer.model, tracer.free, [value]), thorough=False)
            yield from (seed_at(state, value) for state in states)


def seeds_at_rest(tracer: Tracer) -> Iterator[Seed]:
    """With no bounds to search, the equilibrium on which the orbit from `initial` settles."""
    model, (name,), span = tracer.model, tracer.free, tracer.ranges[0]
    if is_bounded(model):
        return
    # Other values than the model's own are a last resort.
    for value in (np.clip(model.params[name], *span), *slice_values(span, 5)):
        here = at(model, [name], [value])
        end = finite_orbit(here)[-1]
        state = root_near(here, end)
        if state is not None:
            settled = (abs(state - end) <= 0.01 * (abs(state) + tracer.scale)).all()
            yield from [seed_at(state, value)] * bool(settled or not tracer.curves)
        if tracer.curves:
            return


def seeds_near_initial(tracer: Tracer) -> list[Seed]:
    """The equilibrium near `initial`, carried into the range if the parameter lies outside it."""
    model, (name,), (low, high) = tracer.model, tracer.free, tracer.ranges[0]
    if model.initial is None:
        return []
    own = float(model.params[name])
    value = float(np.clip(own, low, high))
    state = root_near(model, model.initial)
    if state is not None and own != value:
        approach = Tracer(
            model, {name: sorted([own, value])}, tracer.faces, tracer.scale, tracer.settings
        )
        curve = approach.add(EquilibriumCurve, rescaled(approach, seed_at(state, own)))
        ends = [] if curve is None else [x for x in curve.samples.x[[0, -1]] if x[-1] == value]
        state = ends[0][:-1] if ends else None
    # A start at a singular point has no branch of its own, so nearby values are tried too.
    for trial in [
        value,
        *sorted(slice_values((low, high), 7), key=lambda other: abs(other - value)),
    ]:
        if state is None:
            state = root_near(at(model, tracer.free, [trial]), model.initial)
        if state is not None and tracer.start(EquilibriumCurve, seed_at(state, trial)):
            return [seed_at(state, trial)]
        state = None
    return []


def rescaled(tracer: Tracer, seed: Seed) -> Seed:
    """Give each state that has no bounds the scale of its value or, at zero, of its motion."""
    started = tracer.start(EquilibriumCurve, seed)
    if started is None or seed.scale is not None:
        return seed
    x, tangent = started[0][:2]
    with np.errstate(divide="ignore", invalid="ignore"):
        motion = abs(tangent[:-1] / tangent[-1]) * np.diff(tracer.ranges)[0]
    own = np.where(
        abs(x[:-1]) > 1e-6 * motion, abs(x[:-1]), np.where(np.isfinite(motion), motion, abs(x[:-1]))
    )
    return seed._replace(scale=_where_unbounded(tracer, own))


def _where_unbounded(tracer: Tracer, scale: np.ndarray) -> np.ndarray:
    unbounded = np.isinf(tracer.upper - tracer.lower)[:-1]
    usable = np.isfinite(scale) & (scale > 1e-13 * tracer.scale)
    return np.where(unbounded & usable, scale, tracer.scale)


def _seeds_beside(tracer: Tracer, point: Any, curve: Traced) -> Iterator[Seed]:
    """A little way along each half of each branch through a branch point."""
    x, width = tracer.coordinates(point), np.diff(tracer.ranges)[0, 0]
    push = abs(point.transversality) * width
    with np.errstate(divide="ignore"):
        amplitude = min(push / abs(point.quadratic), np.sqrt(push / abs(point.cubic)))
    for direction in np.array(point.directions):
        moving = abs(direction[:-1]) * (abs(direction[:-1]) > 1e-14)
        extent = np.nan_to_num(amplitude) * moving / (np.linalg.norm(moving) or 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            extent = np.fmin(extent, abs(direction[:-1] / direction[-1]) * width)
        scale = _where_unbounded(
            tracer, np.where(x[:-1] == 0, extent, np.maximum(curve.scale, abs(x[:-1])))
        )
        size = tracer.metric(x, scale)
        direction /= np.linalg.norm(direction / size)
        direction[abs(direction) < 1e-9 * size] = 0
        for side in (direction, -direction):
            yield Seed(x + _OFFSET * side, side, scale=scale)


def explore(tracer: Tracer, seeds: Iterable[Seed], refined: tuple[str, ...]) -> None:
    """Trace every branch that the seeds lead to, and refine the events of the given kinds."""
    switched: list[Any] = []
    for first in seeds:
        waiting = deque([rescaled(tracer, first)])
        while waiting and len(tracer.curves) < _MOST_BRANCHES:
            seed = waiting.popleft()
            inside = ((tracer.lower <= seed.x) & (seed.x <= tracer.upper)).all()
            curve = tracer.add(EquilibriumCurve, seed) if inside else None
            if curve is None:
                continue
            _refine_events(tracer, curve, refined)
            for point in curve.points:
                if point.kind == "branch_point" and not any(point is other for other in switched):
                    switched.append(point)
                    waiting.extend(_seeds_beside(tracer, point, curve))
        if tracer.start(EquilibriumCurve, first) is None:
            tracer.doubts.append(
                f"No branch starts at {tracer.where(first.x)}: the equilibrium is degenerate."
            )
    if len(tracer.curves) >= _MOST_BRANCHES:
        tracer.doubts.append(
            f"Stopped after {_MOST_BRANCHES} branches. Narrow the range or the bounds."
        )


def _refine_events(tracer: Tracer, curve: Traced, refined: tuple[str, ...]) -> None:
    rivals = {"fold": "branch_point", "branch_point": "fold"}
    for kind, index in curve.events():
        if kind not in refined or tracer.special_point(kind, curve, index):
            continue
        # Rounding can put a fold's turn and its zero eigenvalue in different steps.
        if not (kind in rivals and tracer.special_point(rivals[kind], curve, index)):
            where = tracer.where(curve.samples.x[index])
            tracer.doubts.append(
                f"Stability changes near {where}, but not in a simple {kind.replace('_', ' ')}."
            )
    for end, index in zip(curve.ends, (0, -1)):
        state = curve.samples.x[index, : tracer.size]
        if (
            end == "bounds"
            and (curve.divided & (abs(state) < 1e-6 * curve.sizes[index, : tracer.size])).any()
        ):
            tracer.special_point("branch_point", curve, index)
