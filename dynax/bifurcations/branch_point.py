"""Branch points: two branches of equilibria cross, transcritically or in a pitchfork."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from dynax.bifurcations.fold import FoldSystem, oriented
from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, locate, significant
from dynax.model.model import Model
from dynax.normal_forms.homological import Mode, normal_form
from dynax.numerics.eigenvalues import normalised
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import bordered, solve
from dynax.numerics.newton import Root
from dynax.numerics.rounding import epsilon, rounding_error
from dynax.numerics.status import Code, first_failure


class BranchPoint(SpecialPoint):
    """A crossing of branches, with w' = transversality·(μ - μ0)·w + quadratic·w² + cubic·w³.

    Attributes
    ----------
    pitchfork
        Whether `quadratic` is zero within its rounding error.
    directions
        The tangents of the two branches, as rows of states followed by the parameter.
    """

    kind: ClassVar[str] = "branch_point"
    coefficient_names: ClassVar[tuple[str, ...]] = ("transversality", "quadratic", "cubic")

    transversality: Array
    quadratic: Array
    cubic: Array
    pitchfork: Array
    directions: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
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

    @property
    def _size(self) -> int:
        return len(self.model.states)

    def _state_scale(self, x: Array) -> Array:
        return super().scale(x)[: self._size]

    def scale(self, x: Array) -> Array:
        known = super().scale(x)[: -self._size - 1]
        return jnp.concatenate([known, jnp.ones(1), 1 / known[: self._size]])

    def begin(self, x: Array, rank: Array) -> tuple[Array, Any]:
        _, (_, left) = FoldSystem(self.model, self.divided, self.free).begin(x, rank)
        return jnp.concatenate([x, jnp.zeros(1), left]), None

    def _rates(self, y: Array, x: Array) -> Array:
        """The plain rates, with y in place of the state and the first free parameter."""
        state, model = self.split(jnp.append(y, x[len(y) :]))
        return model(state)

    def residual(self, x: Array, frame: Any) -> Array:
        beta, left, scale = x[-self._size - 1], x[-self._size :], self._state_scale(x)
        rates, pull_back = jax.vjp(lambda y: self._rates(y, x), x[: self._size + 1])
        length = ((left * scale) ** 2).sum() - 1
        return jnp.concatenate([rates + beta * left * scale**2, pull_back(left)[0], length[None]])

    def noise(self, x: Array, frame: Any) -> Array:
        rates = rounding_error(lambda x: self._rates(x[: self._size + 1], x), x)
        return jnp.pad(rates, (0, self._size + 2))

    def screen(self, root: Root) -> Root:
        """Snap to zero the states that only rounding keeps from it."""
        state = root.x[: self._size]
        noise = 30 * abs(root.jitter[:, : self._size]).max(axis=0) + epsilon() * self._state_scale(
            root.x
        )
        tiny = (abs(state) <= noise) & (abs(state) <= 1e-10 * self._state_scale(root.x))
        return root._replace(x=root.x.at[: self._size].set(jnp.where(tiny, 0, state)))

    def coefficients(self, x: Array, frame: Any) -> Fields:
        size, scale = self._size, self._state_scale(x)
        y, left = x[: size + 1], x[-size:]
        slopes = jax.jacfwd(self._rates)(y, x)
        jacobian = slopes[:, :size]
        # The kernel of [f_u f_μ]: the null vector, and the state's drift with the parameter.
        system = bordered(jacobian, left * scale**2, left)
        right, drift = solve(
            system, jnp.eye(size + 1)[:, [size, size]].at[:, 1].set(jnp.append(-slopes[:, size], 0))
        )[:size].T
        right, left = normalised(oriented(right), left)
        kernel = jnp.stack([jnp.append(right, 0), jnp.append(drift, 1)])
        (a, b), (_, c) = jax.hessian(lambda t: left @ self._rates(y + t @ kernel, x))(jnp.zeros(2))
        # The tangents are the roots of a·s² + 2b·s·t + c·t².
        speed = jnp.where(b < 0, -1, 1) * jnp.sqrt(b**2 - a * c)
        tangents = jnp.array([[-(b + speed), a], [c, -(b + speed)]]) @ kernel
        state, model = self.split(x)
        flow = normal_form(model, state, jacobian, [Mode(right, left)], 3).flow
        return {
            "transversality": speed,
            "quadratic": a / 2,
            "cubic": flow[0, (3,)],
            "directions": tangents / jnp.linalg.norm(tangents, axis=1, keepdims=True),
            "imperfection": x[-size - 1],
        }

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        crossing = abs(values["imperfection"]) <= errors["imperfection"]
        return {"pitchfork": ~significant(values, errors, "quadratic")}, first_failure(
            (crossing, Code.NO_CROSSING),
            (significant(values, errors, "transversality"), Code.DEGENERATE),
        )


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
