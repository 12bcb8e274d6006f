"""A chunk of orbits that are integrated together, in rounds of a fixed number of steps."""

from collections.abc import Hashable
from copy import copy
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.survey import layout
from dynax.equilibria.system import EquilibriumSystem
from dynax.lanes.loop import LaneFunction
from dynax.model.arguments import start_state
from dynax.model.evaluation import at, rates_kernel
from dynax.model.level_set import held_laws, pinned_at
from dynax.model.model import Model
from dynax.model.origins import origin_kernel
from dynax.model.region import box
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import generic_vector
from dynax.numerics.newton import newton
from dynax.numerics.status import Code
from dynax.orbits.batched import Position, Watch, advance, watch
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import finite_orbit
from dynax.orbits.twins import Twin
from dynax.scans.backends import Plan, PointKernel
from dynax.scans.grid import Chunk, Grid

T = TypeVar("T")
Names = tuple[str, ...]
LANES = 256
RTOL, ROUND = 1e-8, 1500
_TRIAL_STEPS = 1000
_HELD_STEP = 0.2  # times the fastest decay; a tangent along it allows little more
_FEW_STIFF, _MANY_STIFF = 4, 64  # lanes of implicit steps
_FEWEST_STEPS_A_PERIOD = 10  # A quicker return is the chatter of steps at the limit of stability.


class Orbits(NamedTuple):
    """All arrays have the orbits along their last axis."""

    values: Any  # of the grid's parameters
    chart: LogCoordinates
    atol: Any
    position: Position
    tangent: Any
    start: Any


def lanes_of(tree: T, chosen: np.ndarray) -> T:
    return jax.tree.map(lambda array: array[..., chosen], tree)


def _begin(names: Names, shared: tuple[Model, Twin], _: None, own: tuple[Array, Array]) -> Orbits:
    (model, twin), (values, state) = shared, own
    here = at(model, names, values)
    state = jnp.asarray(Twin(at(twin.model, names, values), twin.order).state(state))
    chart = LogCoordinates.around(here, state)
    y, tolerance = chart.encode(state), chart.tolerance(here, state)
    speed = (
        jnp.abs(chart.rates(here, y) / (jnp.abs(y) + 1e3 * tolerance)).max()
        + jnp.abs(rates_kernel(here).jacobian(state) * np.eye(len(y))).max()
    )
    step = jnp.where(speed > 0, 1e-3 / speed, 1e-3)
    tangent = jnp.where(chart.invariant & (state == 0), 0, generic_vector(len(y)) * tolerance)
    position = Position(0 * step, jnp.asarray(y), step)
    return Orbits(values, chart, RTOL * tolerance, position, tangent, state)


def _advance(names: Names, shared: tuple[Model, Array, Array], _: None, o: Orbits) -> Position:
    model, steps, until = shared
    here = at(model, names, o.values)
    return advance(here, o.chart, o.position, o.atol, jnp.asarray(RTOL), steps, until)


def _watch(
    static: tuple[Names, bool],
    shared: tuple[Model, Array, Array],
    _: None,
    own: tuple[Orbits, Array],
) -> tuple[Position, Any, Watch]:
    (names, implicit), (model, steps, stop), (o, spread) = static, shared, own
    here, rtol = pinned_at(at(model, names, o.values), o.start), jnp.asarray(RTOL)
    return watch(here, o.chart, o.position, o.tangent, spread, o.atol, rtol, steps, stop, implicit)


def _rest_point(
    names: Names, model: Model, _: None, own: tuple[Orbits, Array, Array]
) -> tuple[Array, Array, Array]:
    o, state, present = own
    here = pinned_at(at(model, names, o.values), o.start)
    system = EquilibriumSystem(here, np.zeros(len(state), bool))
    root = newton(system, state, max_steps=12)
    jacobian, laws = system.own_jacobian(root.x), held_laws(here)
    present = present if laws is None else present[laws.independent]
    # A species that is absent from the start cannot invade.
    away = -jnp.abs(jacobian).sum() * jnp.eye(len(jacobian))
    growth = eigenvalues(jnp.where(present[:, None] & present, jacobian, away)).real.max()
    return jnp.asarray(root.x), growth, root.code == Code.OK


class Ensemble:
    """Starts orbits at points of a grid that may hold states as well as parameters."""

    implicit = False

    def __init__(self, grid: Grid, initial: Any) -> None:
        self.grid, self.model = grid, jax.device_get(grid.model)
        states, self.lanes = self.model.states, LANES if grid.size > 64 else 16
        self.names = tuple(name for name in grid.names if name not in states)
        gridded = set(states) <= set(grid.names) and initial is None
        self.initial = (
            np.zeros(len(states)) if gridded else start_state(self.model, initial, "initial")
        )
        for name, lower, start in zip(states, box(self.model)[0], self.initial):
            least = grid.axes[grid.names.index(name)].min() if name in grid.names else start
            if lower == 0 and least < 0:
                raise ValueError(f"An orbit would start at {name} < 0, but its lower bound is 0.")
        self._follows = initial is None and self.model._field.follows
        self.twin = Twin(self.model, max(map(self._order, grid.corners), default=0))
        self.model = self.twin.flow()

    def _order(self, model: Model) -> int:
        if not model.delays:
            return 0
        start = np.where(self.initial == 0, 0.3 * layout(model)[0], self.initial)
        orbit = finite_orbit(model, start, steps=_TRIAL_STEPS)
        return Twin.of(model, orbit[:: _TRIAL_STEPS // 20]).order

    def for_stiff_orbits(self, count: int) -> "Ensemble":
        other = copy(self)
        other.implicit, other.lanes = True, _FEW_STIFF if count <= 4 * _FEW_STIFF else _MANY_STIFF
        return other

    def _call(
        self, function: LaneFunction, static: Hashable, shared: Any, own: Any, steps: bool = False
    ) -> Any:
        """Nearly all the time goes into the kernels that take `steps`."""
        implicit = steps and self.implicit  # A vector loop cannot run diffrax's solvers.
        unrolled = steps and not implicit and len(self.model.states) <= 6
        plan = Plan(self.lanes, steps, unrolled, xla=implicit, quick=True)
        columns = np.zeros(jax.tree.leaves(own)[0].shape[-1], np.int32)
        return PointKernel(function, static, shared, None, own, plan)(columns, own)

    def round(self) -> int:
        """The steps of some tens of periods, or of a few with the sharp turns of a stiff orbit."""
        return 4 * ROUND if self.implicit or self.twin.order else ROUND

    def scale(self, orbits: Orbits) -> np.ndarray:
        return np.broadcast_to(np.asarray(layout(self.model)[0])[:, None], orbits.position.y.shape)

    def starts(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """The values of the grid's parameters, and the model's own states."""
        rows, count = dict(zip(self.grid.names, chunk.values())), len(chunk)
        own, values = self.twin.model, np.array([rows[k] for k in self.names]).reshape(-1, count)
        starts = np.tile(self.initial, (count, 1))
        if self._follows:
            starts = np.asarray(origin_kernel(own, self.names).at(values.T)(starts))
        states = [rows.get(name, column) for name, column in zip(own.states, starts.T)]
        return values, np.array(states)

    def begin(self, chunk: Chunk) -> Orbits:
        return self._call(_begin, self.names, (self.model, self.twin), self.starts(chunk))

    def resolves(self, orbits: Orbits, seen: Watch) -> np.ndarray:
        return self.twin.resolves(np.asarray(orbits.position.y), np.asarray(seen.high - seen.low))

    def advance(self, orbits: Orbits, steps: int, until: float = np.inf) -> Orbits:
        if self.implicit:  # Only the tangent keeps long steps from damping a growing direction.
            return self.watch(orbits, self.scale(orbits), steps)[0]
        shared = self.model, np.int32(steps), np.float64(until)
        return orbits._replace(position=self._call(_advance, self.names, shared, orbits, True))

    def watch(
        self, orbits: Orbits, spread: np.ndarray, steps: int, stop_at: str | None = None
    ) -> tuple[Orbits, Watch]:
        stop = np.array([name == stop_at for name in self.model.states])
        static, shared = (self.names, self.implicit), (self.model, np.int32(steps), stop)
        position, tangent, seen = self._call(_watch, static, shared, (orbits, spread), True)
        return orbits._replace(position=position, tangent=tangent), seen

    @np.errstate(all="ignore")
    def is_held_back(self, orbits: Orbits, seen: Watch) -> np.ndarray:
        """Whether a fast decay limits the explicit steps, and the orbit did not get round."""
        (_, y, step), chart = orbits.position, orbits.chart
        held = ~(seen.period > _FEWEST_STEPS_A_PERIOD * step) & np.isfinite(y).all(axis=0)
        if held.any():
            states = chart.decode(y).T[held]
            field = rates_kernel(self.model, self.names)
            slopes = np.nan_to_num(field.at(orbits.values.T[held]).jacobian(states), False, 0, 0, 0)
            # The logarithm of a dying population falls along a line, however fast.
            gone = (chart.logarithmic & (y < np.log(1e-9 * self.scale(orbits)))).T[held]
            slopes = slopes * ~gone[:, :, None]
            held[held] = -np.linalg.eigvals(slopes).real.min(axis=1) * step[held] > _HELD_STEP
        return np.asarray(held)

    def rest_point(self, orbits: Orbits, near: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The equilibrium near each state, its largest Re λ, and whether there is one."""
        absent = orbits.chart.invariant & ~orbits.chart.logarithmic & (orbits.position.y == 0)
        return self._call(_rest_point, self.names, self.model, (orbits, near, ~absent))
