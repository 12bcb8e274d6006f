"""The bifurcation closest to a stable equilibrium: its margin of resilience.

Rays from the model's parameters are followed to their first loss of stability. The best hits then
slide along their bifurcation surfaces, and a last ray checks that nothing lies before the result.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.bifurcations.branch_point import BranchPoint
from dynax.bifurcations.fold import Fold
from dynax.bifurcations.hopf import Hopf
from dynax.diagrams.equilibria.fixed import continue_branch
from dynax.equilibria.point import Point, assignments, entries, number
from dynax.equilibria.single import find_equilibrium
from dynax.equilibria.survey import equilibria, has_region, layout
from dynax.kinds import Kind
from dynax.model import checks
from dynax.model.arguments import parameter_names, require_concrete, start_state
from dynax.model.evaluation import at
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.paths import PLACE, Packing, along_lines, on_line
from dynax.model.verbs import for_flows
from dynax.numerics.compiling import quick_jit
from dynax.numerics.status import Code, Status
from dynax.search.descent import Limits, descend, row
from dynax.search.tracking import found_again, tracked

_RAYS, _SLIDES = 64, 8


class _Margin(eqx.Module):
    """What a nearest point adds. Its `transversality` is with respect to the distance."""

    distance: Any
    direction: dict[str, Any]

    def _unfolding(self) -> tuple[str, Any]:
        return "distance", self.distance

    def _details(self) -> dict[str, str]:
        largest = sorted(entries(self.direction).items(), key=lambda item: -abs(item[1]))
        own = {"distance": number(self.distance), "direction": assignments(dict(largest), 4)}
        return own | super()._details()  # type: ignore[misc]


class NearestHopf(_Margin, Hopf):
    pass


class NearestFold(_Margin, Fold):
    pass


class NearestBranchPoint(_Margin, BranchPoint):
    pass


class NoneNear(_Margin, Point):
    kind: ClassVar[Kind] = Kind.BIFURCATION


_RESULTS = {kind.kind: kind for kind in (NearestHopf, NearestFold, NearestBranchPoint)}


class _Space(NamedTuple):
    """The varied parameters are origin + unit·z, so that distance is the length of z."""

    lines: Model
    origin: Any
    unit: Any


class _Hit(NamedTuple):
    distance: float
    direction: np.ndarray
    point: Any


@quick_jit()
def _slopes(space: _Space, z: Array, state: Array) -> tuple[Array, Array]:
    """The growth rates and the states of the equilibrium at z, and their gradients."""

    def measures(z: Array) -> tuple[Array, Array]:
        model = on_line(space.lines, space.origin + space.unit * z, 0 * z)
        point = find_equilibrium(model, state)
        return (jnp.append(point.eigenvalues.real, point.state),) * 2

    return jax.jacrev(measures, has_aux=True)(z)[::-1]


def _squared_distance(space: _Space, z: Array, carried: Any) -> tuple[Array, Any]:
    """At the point that is met from z by moving along the pivot."""
    pivot, point = carried
    point = tracked(on_line(space.lines, space.origin + space.unit * z, space.unit * pivot), point)
    return ((z + point[PLACE] * pivot) ** 2).sum(), (pivot, point)


class _Finder:
    def __init__(self, space: _Space, state: np.ndarray, keep_signs: bool, reach: float) -> None:
        self.space, self.state, self.reach = space, state, reach
        self.movable = space.unit > 0
        edge = 1 - 1e-9 if keep_signs else np.inf
        self.lower = np.where(space.origin > 0, -edge, -np.inf)
        self.upper = np.where(space.origin < 0, edge, np.inf)
        self.shortest_failure = np.inf

    def _line(self, start: np.ndarray, direction: np.ndarray) -> Model:
        lines, origin, unit = self.space
        return at(on_line(lines, origin + unit * start, unit * direction), [PLACE], [np.float64(0)])

    def shoot(self, direction: np.ndarray, farthest: float) -> _Hit | None:
        """The first bifurcation along a ray."""
        direction = direction / np.linalg.norm(direction)
        with np.errstate(divide="ignore"):
            room = abs(np.where(direction > 0, self.upper, self.lower) / direction).min()
        end = min(farthest, self.reach, room * (1 + 5e-10))
        branch = jax.device_get(
            continue_branch(
                self._line(0 * direction, direction), PLACE, (0, end), self.state, max_steps=1000
            )
        )
        batches = branch.folds, branch.branch_points, branch.hopfs
        points = [row(batch, k) for batch in batches for k in np.flatnonzero(batch.ok)]
        stable = np.cumprod(branch.stable[1 : branch.count], dtype=bool)
        last = branch.values[stable.sum()]
        first = min(points, key=lambda point: abs(point[PLACE] - last), default=None)
        if first is not None and abs(first[PLACE] - last) < 1e-2 * end:
            return _Hit(float(first[PLACE]), direction, first)
        # A model is often singular where a parameter reaches zero.
        if not last >= min(end * (1 - 1e-6), 0.99 * room):
            self.shortest_failure = min(self.shortest_failure, last if last > 0 else 0)
        return None

    def directions(self) -> list[np.ndarray]:
        """Where each growth rate or state falls to zero soonest, and an even spread."""
        values, slopes = jax.device_get(_slopes(self.space, 0 * self.space.unit, self.state))
        sizes, count = np.linalg.norm(slopes, axis=1), int(self.movable.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            order = np.argsort(abs(values) / sizes)[:_RAYS]
        aimed = [-np.sign(values[k]) * slopes[k] for k in order if values[k] and sizes[k] > 0]
        angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
        spread = np.zeros((_RAYS if count > 1 else 2, len(self.movable)))
        spread[:, self.movable] = (
            np.stack([np.cos(angles), np.sin(angles)], axis=1)
            if count == 2
            else np.random.default_rng(0).normal(size=(len(spread) // 2, count)).repeat(2, axis=0)
            * np.resize([1, -1], (len(spread), 1))
        )
        return [*aimed, *spread]

    def slide(self, hit: _Hit) -> _Hit:
        """Along the hit's surface to its nearest point, or to whatever comes before that."""
        z = hit.distance * hit.direction
        normal = np.asarray(_slopes(self.space, 0.999 * z, self._state_before(hit))[1][0])
        pivot = np.eye(len(z))[np.argmax(abs(np.nan_to_num(normal)))]
        point = jax.device_get(
            found_again(self._line(z - pivot * (pivot @ z), pivot), _placed(hit.point, pivot @ z))
        )
        first = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (z * (1 - pivot), (pivot, point)))
        limits = Limits(self.lower, self.upper, np.float64(0), 200)
        best = row(descend(_squared_distance, self.space, first, limits)[0].best, 0)
        if not best.loss < hit.distance**2:
            return hit
        z = best.z + best.carried[1][PLACE] * pivot
        checked = self.shoot(z, 1.01 * np.sqrt(best.loss))
        if checked is None or checked.distance > hit.distance:
            return hit
        return (
            checked if checked.distance > (1 - 1e-6) * np.sqrt(best.loss) else self.slide(checked)
        )

    def _state_before(self, hit: _Hit) -> np.ndarray:
        return hit.point.state + 0.03 * (self.state - hit.point.state)

    def nearest(self) -> _Hit | None:
        hits: list[_Hit] = []
        for direction in self.directions():
            farthest = 3 * min((hit.distance for hit in hits), default=np.inf)
            hits += filter(None, [self.shoot(direction, farthest)])
        chosen: list[_Hit] = []
        for hit in sorted(hits, key=lambda hit: hit.distance):
            alike = [other for other in chosen if other.point.kind == hit.point.kind]
            if len(chosen) < _SLIDES and all(hit.direction @ o.direction < 0.9 for o in alike):
                chosen.append(hit)
        near = [hit for hit in chosen if hit.distance < 3 * chosen[0].distance]
        slid = map(self.slide, near) if self.movable.sum() > 1 else near
        return min(slid, key=lambda hit: hit.distance, default=None)


def _placed(point: Any, place: float) -> Any:
    return eqx.tree_at(lambda p: p.params[PLACE], point, np.float64(place))


@for_flows()
def nearest_bifurcation(
    model: Model,
    parameters: str | Sequence[str],
    guess: Any = None,
    *,
    weights: Mapping[str, Any] | None = None,
    reach: float = 10.0,
) -> Any:
    """The closest Hopf point, fold or invasion threshold of a stable equilibrium.

    Parameters
    ----------
    parameters
        Those that may change. They may be arrays.
    guess
        A state near the equilibrium. By default the one near `model.initial` if that is stable,
        and else the stable one with the most species.
    weights
        By name: the distance is the length of weight·change. Without one the change is relative,
        and entries of 0 stay so. If there are no weights at all, no parameter changes its sign.
    reach
        The greatest distance to search.

    Returns
    -------
    Hopf, Fold or BranchPoint
        With `distance`, and `direction`: by name, the unit vector of weighted changes.

    Examples
    --------
    >>> point = dynax.nearest_bifurcation(dynax.catalog.rosenzweig_macarthur(), "a")
    >>> point.kind, round(float(point.distance), 9)
    ('hopf', 0.2)
    """
    require_concrete(model, "nearest_bifurcation")
    packing = Packing.of(model, parameter_names(model, parameters))
    unit, reach = _units(model, packing, weights or {}), checks.positive_number(reach, "reach")
    start, origin = _stable_start(model, guess), packing.join(model.params)
    if not start.stable:
        return _failure(model, packing, Code.NOT_STABLE if start.ok else int(start.status))
    # The bounds say where to look for equilibria, and are no barrier to a bifurcation.
    ranges = {k: (0 if low == 0 else -np.inf, np.inf) for k, (low, _) in model.bounds.items()}
    sizes = np.where(start.state == 0, np.asarray(layout(model)[0]), abs(start.state))
    lines = along_lines(
        pinned(model, start.state).with_bounds(**ranges).with_initial(sizes), packing.names
    )
    finder = _Finder(_Space(lines, origin, unit), start.state, not weights, float(reach))
    hit = finder.nearest()
    if finder.shortest_failure < (reach if hit is None else hit.distance):
        return _failure(model, packing, Code.BRANCH_LOST)
    if hit is None:
        return _failure(model, packing, Code.NONE_FOUND)
    values = packing.split(origin + unit * hit.distance * hit.direction)
    fields = {field.name: getattr(hit.point, field.name) for field in dataclasses.fields(hit.point)}
    fields |= {"free": packing.names, "params": at(model, packing.names, values).params}
    direction = dict(zip(packing.names, packing.split(hit.direction)))
    return _RESULTS[hit.point.kind](distance=hit.distance, direction=direction, **fields)


def _units(model: Model, packing: Packing, weights: Mapping[str, Any]) -> np.ndarray:
    checks.require_mapping(weights, "weights", "{'a': 2.0}")
    checks.require_known(weights, packing.names, "varied parameter")
    units = {name: abs(model.params[name]) for name in packing.names}
    for name, weight in weights.items():
        if np.min(weight := checks.real_numbers(weight, f"The weight of {name!r}")) <= 0:
            raise ValueError(f"The weight of {name!r} must be positive.")
        units[name] = 1 / weight
    for name, unit in units.items():
        if not np.any(unit):
            raise ValueError(f"{name!r} is 0, so it has no relative change. Give it a weight.")
    return packing.join(units)


def _stable_start(model: Model, guess: Any) -> Any:
    candidates = []
    if guess is not None or model.initial is not None or not has_region(model):
        candidates = [jax.device_get(find_equilibrium(model, start_state(model, guess)))]
    if guess is None and not any(point.stable for point in candidates):
        candidates += jax.device_get(equilibria(model))
    return max(
        candidates or [find_equilibrium(model, np.ones(len(model.states)))],
        key=lambda point: (bool(point.stable), bool(point.ok), np.count_nonzero(point.state)),
    )


def _failure(model: Model, packing: Packing, code: int) -> NoneNear:
    blank = packing.split(np.nan * packing.join(model.params))
    return NoneNear(
        state_names=model.states,
        free=packing.names,
        state=np.full(len(model.states), np.nan),  # type: ignore[arg-type]
        params=at(model, packing.names, blank).params,
        ok=np.False_,  # type: ignore[arg-type]
        status=Status(np.int32(code)),  # type: ignore[arg-type]
        distance=np.nan,
        direction=dict(zip(packing.names, blank)),
    )
