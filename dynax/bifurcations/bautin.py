"""Bautin points: Hopf points where the first Lyapunov coefficient changes sign."""

from typing import Any, ClassVar

import numpy as np

from dynax.bifurcations.hopf import HopfSystem, OscillatoryPoint
from dynax.bifurcations.locate import SpecialPoint, locate, significant
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import (
    Array,
    namespace,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import solve
from dynax.numerics.status import Code, first_failure


class Bautin(OscillatoryPoint):
    """A Bautin (generalised Hopf) point.

    Attributes
    ----------
    l1, l2
        The Lyapunov coefficients; l1 is zero up to rounding.
    transversality
        d Re λ / dμ for the first free parameter.
    unfolding, regularity
        The derivative of (Re λ, l1) with respect to the free parameters, and its determinant.

    Examples
    --------
    >>> rate = "(a + b*(x**2 + y**2) - (x**2 + y**2)**2)"
    >>> equations = {"x": f"{rate}*x - y", "y": f"{rate}*y + x"}
    >>> model = dynax.Model.from_equations(equations, {"a": 0.1, "b": 0.1})
    >>> round(float(dynax.find_bautin(model, ("a", "b"), [0, 0]).l2), 9)
    -4.0
    """

    kind: ClassVar[Kind] = Kind.BAUTIN
    coefficient_names: ClassVar[tuple[str, ...]] = ("l2", "transversality", "regularity")

    l1: Array
    l2: Array
    l2_error: Array
    transversality: Array
    regularity: Array
    unfolding: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
        if not abs(float(self.l2)) > float(self.l2_error):
            return "degenerate: l2 is zero within its rounding error"
        inner, outer = ("unstable", "stable") if float(self.l2) < 0 else ("stable", "unstable")
        scope = "" if self.manifold_attracts else " within the centre manifold"
        return f"two nested cycles nearby, the inner {inner} and the outer {outer}{scope}"

    def _title(self) -> str:
        return "Bautin point"


class BautinSystem(HopfSystem):
    """The Hopf conditions and l1 = 0."""

    result: ClassVar[type[SpecialPoint]] = Bautin
    codimension: ClassVar[int] = 2
    smoothness: ClassVar[int] = 5

    def conditions(self, x: Array, frame: Any) -> Array:
        return namespace(x).append(super().conditions(x, frame), self.lyapunov(x, frame))

    def unfolding(self, x: Array, frame: Any) -> Array:
        """∂(Re λ, l1)/∂(parameters)."""
        size = len(self.model.states)
        jacobian = self.linearise(x, self.refresh(x, frame))[1]
        tested, free = np.array([size, size + 2]), np.array([size, size + 1])
        solved, slaved = np.append(np.arange(size), size + 1), np.append(np.arange(size), size + 2)
        # The state and ω follow the parameters, which leaves a Schur complement.
        response = solve(jacobian[solved][:, slaved], -jacobian[solved][:, free])
        return jacobian[tested][:, free] + jacobian[tested][:, slaved] @ response

    def coefficients(self, x: Array, frame: Any) -> Fields:
        l1, l2 = self.lyapunov(x, frame, 2)
        (a, b), (c, d) = unfolding = self.unfolding(x, frame)
        fields = {"frequency": x[-1], "l1": l1, "l2": l2}
        return fields | {"transversality": a, "regularity": a * d - b * c, "unfolding": unfolding}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        return {"l2_error": errors["l2"]}, first_failure(
            (namespace(values["state"]).isfinite(values["l2"]), Code.NOT_FINITE),
            (significant(values, errors, "regularity", "frequency"), Code.DEGENERATE),
        )


@for_flows(Dynamics.DELAY)
def find_bautin(model: Model, parameters: tuple[str, str], guess: Any = None) -> Bautin:
    """The Bautin point near a guess, as two parameters vary.

    Parameters
    ----------
    guess
        A state, or an earlier result, which also starts the parameters; by default `model.initial`.

    Returns
    -------
    Bautin
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.catalog.food_chain_linear_family(c2=0.72, rho=0.58)
    >>> round(float(dynax.find_bautin(model, ("c2", "rho"), [1.4, 0.8, 0.08]).l2), 6)
    0.104324
    """
    return locate(BautinSystem, model, parameters, guess)
