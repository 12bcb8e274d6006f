"""Periodic orbits of maps, as fixed points of an iterate."""

from typing import Any, ClassVar

import jax
import numpy as np

from dynax.bifurcations.locate import DefiningSystem, located, starting_values
from dynax.equilibria.single import Equilibrium, equilibrium_at, settle
from dynax.kinds import Kind
from dynax.model.angles import shortest
from dynax.model.arguments import is_plain, scalar_parameters, start_state
from dynax.model.checks import positive_integer
from dynax.model.evaluation import at
from dynax.model.iterates import LONGEST_PERIOD, iterated, orbit_of, step_kernel
from dynax.model.level_set import pinned
from dynax.model.model import Model, iterates
from dynax.model.region import angle_lengths, state_scale
from dynax.numerics.arrays import Array, namespace, stop_gradient, while_loop
from dynax.numerics.compiling import quick_jit
from dynax.numerics.newton import Root, best_attempt, failing_unless
from dynax.numerics.status import Code
from dynax.orbits.attractors import Attractor
from dynax.orbits.iteration import long_run

_SAME_STATE = 1e-7  # of its size
_TRANSIENT = 2000  # steps, before the second attempt


class PeriodicOrbit(Equilibrium):
    """An orbit of a map that repeats after `period` steps. `state` has the largest first entry.

    Attributes
    ----------
    multipliers
        Those of one period, largest first.
    orbit
        Step × state. `states` repeats its first row at the end, for the times `ts`.

    Examples
    --------
    >>> logistic = dynax.Model.from_equations({"x": "r*x*(1 - x)"}, {"r": 3.2}, discrete=True)
    >>> orbit = dynax.find_cycle(logistic, [0.3])
    >>> int(orbit.period), round(float(orbit.multipliers[0].real), 9)
    (2, 0.16)
    """

    kind: ClassVar[Kind] = Kind.CYCLE

    @property
    def ts(self) -> np.ndarray:
        return np.arange(self.steps + 1)

    @property
    def states(self) -> Array:
        return self._of_map(self.orbit)[..., self.ts % self.steps, :]

    @property
    def minimum(self) -> Array:
        return self.states.min(axis=-2)

    @property
    def maximum(self) -> Array:
        return self.states.max(axis=-2)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each state over one period, and return the matplotlib axes."""
        from dynax.plots.orbits import plot_time_series

        return plot_time_series(self, ax, marker="o")

    def _noun(self) -> str:
        return "Periodic orbit"


def leading_point(model: Model, state: Array) -> Array:
    """The point of its orbit that has the largest first entry."""
    orbit = orbit_of(step_kernel(model), state, iterates(model))
    return orbit[orbit[:, 0].argmax()]


def _has_least_period(model: Model, state: Array) -> Array:
    xp, orbit = namespace(state), orbit_of(step_kernel(model), state, iterates(model))
    offsets = xp.abs(shortest(angle_lengths(model), orbit[1:] - state))
    return ~(offsets < _SAME_STATE * (xp.abs(state) + 1e-3 * state_scale(model))).all(axis=1).any()


def _orbit_root(model: Model, guess: Array) -> Root:
    """From the guess itself, or else from where its orbit has got to."""
    xp, step = namespace(guess), step_kernel(model)

    def attempt(index: Array) -> tuple[Root, Array]:
        _, start = while_loop(
            xp, lambda s: s[0] < index * _TRANSIENT, lambda s: (s[0] + 1, step(s[1])), (0, guess)
        )
        root = settle(model, start)
        leading = settle(model, leading_point(model, root.x))
        root = failing_unless(leading, root.code == Code.OK, Code.NO_CYCLE)
        return failing_unless(
            root, _has_least_period(model, root.x), Code.SHORTER_PERIOD
        ), 0 * start[0]

    return best_attempt(xp, attempt, 2)


def _find(model: Model, guess: Array) -> PeriodicOrbit:
    root = _orbit_root(*stop_gradient((model, guess)))
    return equilibrium_at(model, root, PeriodicOrbit)


_traced = quick_jit()(_find)


@np.errstate(all="ignore")
def find_orbit(model: Model, guess: Any, period: Any) -> PeriodicOrbit:
    state, period = (
        start_state(model, guess),
        getattr(guess, "steps", None) if period is None else period,
    )
    model = pinned(model, state)
    if period is not None and positive_integer(period, "The period of a map") > LONGEST_PERIOD:
        raise ValueError(f"The period of a map is at most {LONGEST_PERIOD}.")
    if not is_plain(model, state):
        if period is None:
            raise TypeError("Under jit, vmap or grad, give the period, or an earlier orbit.")
        return _traced(iterated(model, int(period)), state)
    model, state = jax.device_get((model, state))
    if period is None:
        fate = long_run(model, (), np.zeros((1, 0)), state[None], state_scale(model))
        repeats = fate.kind[0] in (Attractor.EQUILIBRIUM, Attractor.CYCLE)
        period, state = (fate.period[0], fate.state[0]) if repeats else (1, np.nan * state)
    return jax.device_put(_find(iterated(model, int(period)), state))


def locate_on_orbit(kind: type[DefiningSystem], model: Model, parameter: str, guess: Any) -> Any:
    """With the period of an earlier result, or else 1."""
    free, state = scalar_parameters(model, parameter, 1), start_state(model, guess)
    model = iterated(pinned(model, state), getattr(guess, "steps", 0) or 1)
    values = starting_values(model, free, guess)
    if iterates(model) > 1:
        state = leading_point(*stop_gradient((at(model, free, values), state)))
    return located(kind, model, free, state, values)
