"""From a model at a Hopf or zero-Hopf point to the standard form of averaging theory."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from dynax.cycles.cycle import Cycle
from dynax.cycles.find import find_cycle
from dynax.equilibria.point import eigenvalue_list
from dynax.model.arguments import require_concrete, scalar_parameters
from dynax.model.checks import positive_integer
from dynax.model.model import Model
from dynax.model.paths import with_drifting
from dynax.model.states import read_state
from dynax.model.verbs import for_flows
from dynax.normal_forms.centre_manifolds import reduction
from dynax.normal_forms.polynomial import Polynomial, monomial_values
from dynax.normal_forms.subspace import CentreSpace


@dataclass(frozen=True, eq=False, repr=False)
class StandardForm:
    """dx/dθ as a function of (θ, x, ε), for `averaging`. x is (r), or (r, w) at a zero-Hopf point.

    The model's state is its equilibrium + ε·(r cos θ, r sin θ, w)·basis + ..., and its parameter
    lies ε^power beyond the critical value. It is exact up to ε^order.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> form = dynax.standard_form(model, "a", dynax.find_hopf(model, "a"), power=2, order=2)
    >>> (zero,) = dynax.averaging(form, {"r": (0.1, 2)}, order=2).zeros
    >>> bool(form.cycle(zero, eps=0.1).stable)
    True
    """

    model: Model
    parameter: str
    power: int
    order: int
    frequency: float
    basis: np.ndarray
    _graph: Polynomial
    _field: Polynomial

    @property
    def names(self) -> tuple[str, ...]:
        return ("r", "w")[: len(self.basis) - 1]

    def __call__(self, angle: Array, x: Array, eps: Array) -> Array:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        powers, table = self._field.powers, self._field.coefficients[:-1]
        orders = np.array([sum(m[:-1]) + self.power * m[-1] - 1 for m in powers])
        terms = monomial_values(powers, [x[0] * cos, x[0] * sin, *x[1:], jnp.ones(())])
        # The rotation, which is all of order 0, is put in exactly.
        push: Any = sum(
            eps**k * ((table * (orders == k)) @ terms) for k in range(1, self.order + 1)
        )
        turning = self.frequency + (cos * push[1] - sin * push[0]) / x[0]
        return jnp.append(cos * push[0] + sin * push[1], push[2:]) / turning

    def at(self, eps: float) -> Model:
        """The model for this ε."""
        value = self.model.params[self.parameter] + eps**self.power
        return self.model.with_params(**{self.parameter: value})

    def state(self, x: Any, eps: float) -> Array:
        """The model's state at θ = 0."""
        radius, *height = eps * read_state(self.names, x, "x")
        return self._graph([radius, 0, *height, eps**self.power])[:-1]

    def cycle(self, zero: Any, eps: float) -> Cycle:
        """The model's own cycle, from the one that a zero of the averaged function predicts."""
        start = self.state(getattr(zero, "state", zero), eps)
        return find_cycle(self.at(eps), start, 2 * np.pi / self.frequency)

    def __repr__(self) -> str:
        names = ", ".join(self.names)
        return f"Standard form in ({names}) to order {self.order}, ω = {self.frequency:.10g}"


@for_flows()
def standard_form(
    model: Model, parameter: str, state: Any, *, power: int = 1, order: int = 3
) -> StandardForm:
    """Translate, take a real Jordan basis and scaled polar coordinates, and use the angle as time.

    Further stable or unstable directions are first removed by a centre manifold.

    Parameters
    ----------
    parameter
        The small one. At the model's value of it, the eigenvalues are ±iω, and perhaps 0.
    state
        The equilibrium. A result of a `find_*` function also sets its free parameters.
    power
        The parameter moves by ε^power while the orbits have size ε. The cycle of an ordinary Hopf
        point needs 2.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> form = dynax.standard_form(model, "a", dynax.find_hopf(model, "a"), power=2, order=2)
    >>> bool(dynax.averaging(form, {"r": (0.1, 2)}, order=2).zeros[0].stable)
    True
    """
    require_concrete(model, "standard_form")
    (name,) = scalar_parameters(model, parameter, 1)
    power, order = positive_integer(power, "power"), positive_integer(order, "order")
    space = CentreSpace.of(model, state, 1e-7)
    if len(space.frequencies) != 1 or len(space.critical) > 3:
        raise ValueError(
            "A standard form needs a Hopf or zero-Hopf point, but the critical eigenvalues are "
            f"{eigenvalue_list(space.critical)}."
        )
    if model.conserved:
        raise ValueError("For a standard form, use the conserved totals to eliminate states first.")
    basis, model = space.jordan_basis(), space.model
    dual, extended = space.dual(basis), with_drifting(model, name, 0.0)
    point = np.append(space.state, 0)
    push = np.asarray(extended.jacobian(point))[:-1, -1]
    if power == 1 and (abs(dual[2:] @ push) > 1e-9 * abs(dual[2:]) @ abs(push)).any():
        raise ValueError(f"{name!r} moves the equilibrium by more than ε. Pass power=2.")
    # The parameter's own direction follows the equilibrium, where that persists.
    null = basis[:, 2:] @ dual[2:]
    drift = np.linalg.solve(space.jacobian + space.rate * null, null @ push - push)
    columns = np.column_stack([np.pad(basis, [(0, 1), (0, 0)]), np.append(drift, 1)])
    rows = np.linalg.solve(
        scipy.linalg.block_diag(dual, 1) @ columns, scipy.linalg.block_diag(dual, 1)
    )
    variables = tuple(f"w{k}" for k in range(len(rows)))
    graph, field, _ = reduction(extended, point, columns, rows, order + 1, variables)
    return StandardForm(
        model, name, power, order, float(space.frequencies[0]), basis.T, graph, field
    )
