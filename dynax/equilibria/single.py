"""One equilibrium from a guess, and its classification."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import lax

from dynax.equilibria.spectral import Spectral
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.arguments import start_state, suits_numpy
from dynax.model.faces import is_allowed, living
from dynax.model.level_set import pinned, pinned_for_survey
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.region import box, state_scale
from dynax.model.scales import starting_scale
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import Array, assigned, namespace, stop_gradient
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import described
from dynax.numerics.linear import magnitude
from dynax.numerics.newton import Root, best_attempt, failing_unless, newton, step_and_jitter
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure, is_concrete


class Equilibrium(Spectral):
    """An equilibrium with its linear stability.

    Attributes
    ----------
    eigenvalues
        Of the Jacobian, by falling real part. Those of a map are also its `multipliers`, largest
        first. With delays, they are the characteristic roots right of `complete_right_of`.
    stable
        Whether every real part is negative beyond its rounding error; or for a map, whether
        every multiplier lies within the unit circle.
    unstable_directions
        How many real parts are positive beyond it.
    hyperbolic
        Whether no real part is within it of zero.
    smooth
        False on a kink of the model, where the eigenvalues are NaN and decide nothing.

    Examples
    --------
    >>> point = dynax.find_equilibrium(dynax.catalog.rosenzweig_macarthur(), [0.3, 0.5])
    >>> round(float(point["x"]), 6), point.classification, bool(point.stable)
    (0.333333, 'focus', True)
    """

    kind: ClassVar[Kind] = Kind.EQUILIBRIUM

    stable: Array
    unstable_directions: Array
    hyperbolic: Array
    smooth: Array

    @property
    def classification(self) -> str:
        """ "node", "focus", "saddle", "non-hyperbolic", "non-smooth" or "failed".

        A focus is a sink or source whose eigenvalues nearest the imaginary axis are complex.
        """
        values = np.asarray(self.eigenvalues)
        if not self.ok:
            return "failed"
        if not self.hyperbolic:
            return "non-hyperbolic" if self.smooth else "non-smooth"
        if 0 < int(self.unstable_directions) < len(values):
            return "saddle"
        leading = values[np.argmin(abs(abs(values) - 1 if self.steps else values.real))]
        # Rounding splits a repeated real eigenvalue into a pair.
        return "focus" if abs(leading.imag) > 1e-6 * abs(leading) else "node"

    def _noun(self) -> str:
        return "Fixed point" if self.steps else "Equilibrium"

    def _title(self) -> str:
        name, count = self.classification, int(self.unstable_directions)
        if name in ("node", "focus"):
            name = ("stable " if self.stable else "unstable ") + name
        directions = f", {count} unstable direction{'s' * (count > 1)}" if count else ""
        return f"{self._noun()}: {name}{directions}"

    def _details(self) -> dict[str, str]:
        kinked = "none: the model has a kink here, so stability is not decided"
        if not self.smooth:
            return {"eigenvalues": kinked}
        return self._spectrum(*[0.0] * bool(self.hyperbolic))


class NonIsolated(Equilibrium):
    """One point that stands for a whole curve or surface of equilibria."""

    @property
    def classification(self) -> str:
        return "non-isolated"

    def _title(self) -> str:
        return "A line or surface of equilibria, shown by one of its points"


@for_flows(Dynamics.MAP, Dynamics.DELAY)
def find_equilibrium(model: Model, guess: Any = None) -> Equilibrium:
    """The equilibrium that Newton's method reaches from a guess.

    Parameters
    ----------
    guess
        A sequence, a dict by name or an earlier result; by default the model's `initial`.

    Returns
    -------
    Equilibrium
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> point = dynax.find_equilibrium(dynax.catalog.rosenzweig_macarthur(), [0.3, 0.5])
    >>> round(float(point["x"]), 6), bool(point.stable)
    (0.333333, True)
    """
    state = start_state(model, guess)
    model = pinned(model, state)
    if suits_numpy(model, state):
        model, state = jax.device_get((model, state))
        with np.errstate(all="ignore"):
            return jax.device_put(equilibrium_at(model, settle(model, state)))
    point = _find_equilibrium(model, state)
    # Compiled code judges every eigenvalue by the rounding of the largest.
    if is_concrete(point.ok) and is_concrete(point.state) and not point.hyperbolic and point.smooth:
        model, state = jax.device_get((model, point.state))
        return jax.device_put(classified(_on_own_level(model, state), state))
    return point


def _on_own_level(model: Model, state: np.ndarray) -> Model:
    """Also with the totals that hold only for these values of the parameters, as in a survey."""
    if model.initial is None:
        return model
    held = pinned_for_survey(model, (), starting_scale(model))
    with np.errstate(all="ignore"):
        root = settle(held, state)
    return held if root.code == Code.OK and np.allclose(root.x, state, 1e-9, 0) else model


@quick_jit()
def _find_equilibrium(model: Model, guess: Array) -> Equilibrium:
    return equilibrium_at(model, settle(*lax.stop_gradient((model, guess))))


def settle(model: Model, guess: Array) -> Root:
    """Newton's method on the plain rates, and if need be on the rates per head."""
    alive = living(model, guess)

    def attempt(index: Array) -> tuple[Root, Array]:
        root = newton(EquilibriumSystem(model, alive & (index > 0)), guess)
        distance = magnitude(root.x - guess) / (
            magnitude(root.x) + magnitude(guess) + 1e-9 * state_scale(model)
        )
        return within_domain(model, root), distance.max()

    return best_attempt(namespace(guess), attempt, count=2, compared=2)


def within_domain(model: Model, root: Root) -> Root:
    """Fail a root with a negative population, unless rounding alone made it so."""
    size = len(model.states)
    state = root.x[:size]
    allowed = is_allowed(model, state, 10 * epsilon() * state_scale(model))
    state = namespace(state).where(allowed & (box(model)[0] == 0) & (state < 0), 0, state)
    code = first_failure((root.code == Code.OK, root.code), (allowed, Code.NEGATIVE_STATE))
    return root._replace(x=assigned(root.x, slice(size), state), code=code)


def with_positive_delays(system: EquilibriumSystem, root: Root) -> Root:
    if system.dynamics is not Dynamics.DELAY:
        return root
    lags = stop_gradient(system).pencil(root.x).lags  # type: ignore[attr-defined]
    return failing_unless(root, ~(lags < 0).any(), Code.NEGATIVE_DELAY)


@np.errstate(all="ignore")
def classified(model: Model, state: np.ndarray) -> Equilibrium:
    """The result for a state that is known to be an equilibrium."""
    system = EquilibriumSystem(model, np.zeros(len(state), bool))
    jitter = step_and_jitter(state, *system.linearise(state, None), system.noise(state, None))[1:]
    return equilibrium_at(model, Root(state, None, np.array(Code.OK, np.int32), jitter))


def equilibrium_at(model: Model, root: Root, result: type[Equilibrium] = Equilibrium) -> Any:
    system = EquilibriumSystem(model, np.zeros(len(root.x), bool))
    root = with_positive_delays(system, root)
    return result.build(model, (), *described(system, root))
