"""Branch points: two branches of equilibria cross, transcritically or in a pitchfork."""

from typing import Any, ClassVar

import numpy as np

from dynax.bifurcations.fold import FoldSystem, oriented
from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, locate, significant
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import Mode
from dynax.numerics.arrays import (
    Array,
    assigned,
    linearised,
    namespace,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import bordered, magnitude, norm, solve
from dynax.numerics.newton import Root
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon
from dynax.numerics.status import Code, first_failure


class BranchPoint(SpecialPoint):
    """A crossing of branches, with w' = transversality·(μ - μ0)·w + quadratic·w² + cubic·w³.

    Attributes
    ----------
    pitchfork
        Whether `quadratic` is zero within its rounding error.
    directions
        The tangents of the two branches, as rows of states followed by the parameter.

    Examples
    --------
    >>> point = dynax.find_branch_point(dynax.catalog.lorenz(rho=0.9), "rho", [0, 0, 0])
    >>> round(float(point["rho"]), 9), bool(point.pitchfork)
    (1.0, True)
    """

    kind: ClassVar[Kind] = Kind.BRANCH_POINT
    coefficient_names: ClassVar[tuple[str, ...]] = ("transversality", "quadratic", "cubic")

    transversality: Array
    quadratic: Array
    cubic: Array
    pitchfork: Array
    directions: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
        if self.multiplicity > 1:
            return "multiple"
        if not self.pitchfork:
            return "transcritical"
        sign = float(self.cubic)
        return (
            "supercritical" if sign < 0 else "subcritical" if sign > 0 else "degenerate"
        ) + " pitchfork"


class BranchPointSystem(DefiningSystem):
    """f + βψ = 0, ψ·[f_u f_μ] = 0 and |ψ| = 1, with the further unknowns β and ψ (Moore, 1980).

    It is regular at a simple branch point, where β = 0.
    """

    result: ClassVar[type[SpecialPoint]] = BranchPoint
    codimension: ClassVar[int] = 1

    def _state_scale(self, x: Array) -> Array:
        return super().scale(x)[: self.size]

    def scale(self, x: Array) -> Array:
        xp = namespace(x)
        known = super().scale(x)[: -self.size - 1]
        return xp.concatenate([known, xp.ones(1), 1 / known[: self.size]])

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        xp = namespace(x)
        _, (_, left) = FoldSystem(self.model, self.divided, self.free).begin(x, rank)
        return xp.concatenate([x, xp.zeros(1), left]), None

    def _pulled_back(self, x: Array, left: Array) -> tuple[Array, Array]:
        """The plain rates, and ψ·[f_u f_μ] for the first free parameter."""
        rates, gradient = self.field(x).pullback(x[: self.size], left)
        return rates, gradient[: self.size + 1]

    def residual(self, x: Array, frame: Any) -> Array:
        beta, left, scale = x[-self.size - 1], x[-self.size :], self._state_scale(x)
        rates, gradient = self._pulled_back(x, left)
        length = ((left * scale) ** 2).sum() - 1
        return namespace(x).concatenate([rates + beta * left * scale**2, gradient, length[None]])

    def noise(self, x: Array, frame: Any) -> Array:
        rates = self.field(x).rounding(x[: self.size], by_values=True)
        return namespace(x).pad(rates, (0, self.size + 2))

    def screen(self, root: Root) -> Root:
        """Snap to zero the states that only rounding keeps from it."""
        state = root.x[: self.size]
        noise = ROUNDING_MARGIN * abs(root.jitter[:, : self.size]).max(
            axis=0
        ) + epsilon() * self._state_scale(root.x)
        tiny = (magnitude(state) <= noise) & (magnitude(state) <= 1e-10 * self._state_scale(root.x))
        return root._replace(
            x=assigned(root.x, slice(self.size), namespace(root.x).where(tiny, 0, state))
        )

    def coefficients(self, x: Array, frame: Any) -> Fields:
        xp = namespace(x)
        size, scale = self.size, self._state_scale(x)
        left, jacobian = x[-size:], self.jacobian(x)
        # The kernel of [f_u f_μ]: the null vector, and the state's drift with the parameter.
        system = bordered(jacobian, left * scale**2, left)
        pushes = [np.eye(size + 1)[size], xp.append(-self.parameter_push(x)[:, 0], 0)]
        right, drift = solve(system, xp.stack(pushes, axis=1))[:size].T
        right, left, _ = self.steady_mode(x, oriented(right), left)
        kernel = xp.stack([xp.append(right, 0), xp.append(drift, 1)])
        moves = xp.pad(kernel, [(0, 0), (0, len(x) - size - 1)])
        (a, b), (_, c) = linearised(
            lambda t: kernel @ self._pulled_back(x + t @ moves, left)[1], xp.zeros(2)
        )[1]
        # The tangents are the roots of a·s² + 2b·s·t + c·t².
        speed = xp.where(b < 0, -1, 1) * xp.sqrt(b**2 - a * c)
        tangents = xp.array([[-(b + speed), a], [c, -(b + speed)]]) @ kernel
        flow = self.normal_form(x, [Mode(right, left)], 3)
        return {
            "transversality": speed,
            "quadratic": a / 2,
            "cubic": flow[0, (3,)],
            "directions": tangents / norm(tangents)[:, None],
            "imperfection": x[-size - 1],
        }

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        crossing = magnitude(values["imperfection"]) <= errors["imperfection"]
        return {"pitchfork": ~significant(values, errors, "quadratic")}, first_failure(
            (crossing, Code.NO_CROSSING),
            (significant(values, errors, "transversality"), Code.DEGENERATE),
        )


@for_flows(Dynamics.MAP, Dynamics.DELAY)
def find_branch_point(model: Model, parameter: str, guess: Any = None) -> BranchPoint:
    """The transcritical or pitchfork point near a guess, as one parameter varies.

    The arguments are those of `find_fold`.

    Examples
    --------
    >>> point = dynax.find_branch_point(dynax.catalog.rosenzweig_macarthur(a=1.4), "a", [1, 0])
    >>> round(float(point["a"]), 9), point.case
    (1.5, 'transcritical')
    """
    return locate(BranchPointSystem, model, parameter, guess)
