"""Carry any single result to nearby parameters, without letting it turn into another."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import locate, point_at, starting_values
from dynax.connections.find import find_connection
from dynax.connections.results import Homoclinic
from dynax.cycles.cycle import Cycle
from dynax.cycles.find import find_cycle
from dynax.cycles.find_special import find_special_cycle
from dynax.cycles.mesh import DEGREE
from dynax.cycles.special import SPECIAL_CYCLES
from dynax.equilibria.point import Point
from dynax.equilibria.single import Equilibrium, equilibrium_at, find_equilibrium, within_domain
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.evaluation import at
from dynax.model.faces import living
from dynax.model.iterates import iterated
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.states import read_state
from dynax.numerics.newton import Root, failing_unless, newton
from dynax.numerics.status import Code

_FARTHEST = 0.3  # that an unknown may move in one step, relative to its size


def _is_single(point: Point) -> bool:
    """Whether some `find_*` function gives such a point."""
    if isinstance(point, Homoclinic):
        return point.meets == "saddle" and len(point.free) == 1
    return point.kind in (*SYSTEMS, *SPECIAL_CYCLES, Kind.EQUILIBRIUM, Kind.CYCLE)


def _orbit_again(model: Model, point: Cycle, intervals: int | None) -> Any:
    if isinstance(point, Homoclinic):
        is_loop = point.kind is Kind.HOMOCLINIC
        return find_connection(is_loop, model, point.free[0], point, intervals)
    if point.kind in SPECIAL_CYCLES:
        return find_special_cycle(point.kind, model, point.free[0], point, intervals)
    return find_cycle(model, point, intervals=intervals)


def found_again(model: Model, point: Any) -> Any:
    """The same kind of result for this model, with `point` as the guess."""
    if not isinstance(point, Point) or not _is_single(point):
        name = getattr(point, "kind", type(point).__name__)
        raise TypeError(f"Expected the result of a find_* function, not a {name}.")
    if isinstance(point, Cycle):
        return _orbit_again(model, point, None)
    if isinstance(point, Equilibrium):
        return (find_cycle if point.kind is Kind.CYCLE else find_equilibrium)(model, point)
    read_state(model.states, point, "The point")
    return locate(SYSTEMS[point.kind], model, point.free, point)


def nearby_root(system: Any, x: Any, frame: Any = None) -> Root:
    root = newton(system, x, frame, max_steps=20)
    near = abs(root.x - x) <= _FARTHEST * (abs(x) + 0.05 * system.scale(x))
    return failing_unless(root, near.all(), Code.BRANCH_LOST)


def tracked(model: Model, point: Any) -> Any:
    """Like `found_again`, but a failure unless the result lies close to `point`."""
    point = lax.stop_gradient(point)
    model = pinned(model, point.state) if model.period is None else model
    if isinstance(point, Cycle):
        return _orbit_again(model, point, (len(point.ts) - 1) // DEGREE)
    model = iterated(model, point.steps) if model.discrete else model
    fixed = lax.stop_gradient(model)
    earlier = at(fixed, list(point.params), list(point.params.values()))
    divided = living(earlier, point.state)
    if isinstance(point, Equilibrium):
        root = nearby_root(EquilibriumSystem(fixed, divided), point.state)
        return equilibrium_at(model, within_domain(fixed, root), type(point))
    kind, values = SYSTEMS[point.kind], starting_values(earlier, point.free, point)
    # The critical eigenvectors are chosen where they are still critical.
    start = kind(earlier, divided, point.free).begin(jnp.append(point.state, values), jnp.int32(0))
    system = kind(fixed, divided, point.free)
    root = within_domain(fixed, system.screen(nearby_root(system, *start)))
    return point_at(kind(model, divided, point.free), root)
