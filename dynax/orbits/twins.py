"""A forced model or a delay equation as an ordinary one, for what needs only the look of orbits."""

from typing import Self

import jax
import numpy as np

from dynax.equilibria.pencils import LaggedPencil
from dynax.equilibria.roots import Characteristic
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.arguments import is_plain
from dynax.model.forcing import driven
from dynax.model.history import at_rest, reach, unfolded, with_history
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, Tree, namespace, static, tree_namespace
from dynax.orbits.coordinates import LogCoordinates

_ORDERS, _TRACED_ORDER = (16, 28, 44, 64), 28
_HARMONICS, _SPARE = 1.3, 8  # The reach is to be so many times that of growing roots, and more.
_ROUGHEST = (
    0.03  # the last terms of a history, beside its range; the orbit errs by about its square
)


@np.errstate(all="ignore")
def _fitting_order(model: Model, states: Array) -> int:
    if not is_plain(model, states):
        return _TRACED_ORDER
    model, states = jax.device_get((model, states))
    system, radii = EquilibriumSystem(model, np.zeros(len(model.states), bool)), [0.0]
    for pencil in map(system.pencil, np.atleast_2d(states)):
        assert isinstance(pencil, LaggedPencil)
        radii.append(float(Characteristic(pencil).radius(np.zeros(1))[0]))
    wanted = _HARMONICS * np.nanmax(radii) + _SPARE
    return next((order for order in _ORDERS if reach(order) >= wanted), _ORDERS[-1])


class Twin(Tree):
    """Its states begin with the model's. Any other kind of model is its own twin."""

    model: Model
    order: int = static(default=0)  # the coefficients that stand for each history

    @classmethod
    def of(cls, model: Model, states: Array) -> Self:
        """For orbits near these states."""
        is_delayed = dynamics(model) is Dynamics.DELAY
        return cls(model, _fitting_order(model, states) if is_delayed else 0)

    def flow(self) -> Model:
        """With delays, its `initial` gives each state's scale."""
        model, scale = self.model, state_scale(self.model)
        if not self.order:
            return driven(model) if dynamics(model) is Dynamics.FORCED else model
        xp, sizes = tree_namespace(model), abs(at_rest(model, scale))
        moves = xp.abs(at_rest(model, 0.3 * scale) - at_rest(model, 0.7 * scale))
        sizes = xp.fmax(xp.where(xp.isfinite(sizes), sizes, 1), moves)[len(scale) :]
        whole = xp.concatenate([scale, xp.repeat(sizes, self.order)])
        return unfolded(model, self.order)._replace("initial", whole)

    def state(self, state: Array) -> Array:
        """At t = 0, after a constant history."""
        if dynamics(self.model) is Dynamics.FORCED:
            return namespace(state).append(state, np.array([1.0, 0.0]))
        return with_history(self.model, state, self.order) if self.order else state

    def chart(self, chart: LogCoordinates) -> LogCoordinates:
        """Of a delay equation's twin, from its own."""
        added = np.zeros(len(self.model.delays) * self.order, bool)
        flags = chart.logarithmic, chart.invariant
        return LogCoordinates(*(namespace(each).concatenate([each, added]) for each in flags))

    def resolves(self, states: np.ndarray, extents: np.ndarray) -> np.ndarray:
        """Whether the histories are smooth enough for the order. Both are state × orbit."""
        if not self.order:
            return np.ones(states.shape[1], bool)
        series, extents = (
            rows[len(self.model.states) :].reshape(-1, self.order, states.shape[1])
            for rows in (states, extents + 1e-4 * abs(states))
        )
        tails = abs(series[:, -2:]).max(axis=1)
        return np.asarray(~(tails > _ROUGHEST * extents.max(axis=1)).any(axis=0))
