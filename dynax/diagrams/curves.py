"""Curves of equilibria and of their bifurcations, as the continuation engine sees them."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from dynax.bifurcations.branch_point import BranchPointSystem
from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.model import Model, box
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.arclength import Curve, Sample
from dynax.numerics.eigenvalues import eigenvalues, eigenvectors
from dynax.numerics.linear import magnitude, solve
from dynax.numerics.newton import without_extinct
from dynax.numerics.rounding import epsilon

_LOWEST_FREQUENCY = 1e-4


class EquilibriumCurve(Curve):
    """Equilibria as one parameter varies.

    The tests are the real parts of the eigenvalues, one by one, and then the curve's own. So no
    bialternate product is needed, and neutral saddles are no events.
    """

    kind: ClassVar[str] = "equilibrium"
    system_type: ClassVar[type[EquilibriumSystem]] = EquilibriumSystem

    system: Any
    scale: Array  # of the states and the free parameters

    @classmethod
    def within(
        cls, model: Model, divided: Array, free: tuple[str, ...], ranges: Array, scale: Array
    ) -> Self:
        lower, upper = (jnp.append(edge, ends) for edge, ends in zip(box(model), ranges.T))
        widths = jnp.append(scale, ranges[:, 1] - ranges[:, 0])
        return cls(lower, upper, cls.system_type(model, divided, free), widths)

    def begin(self, x: Array, eigenvalue: Array) -> tuple[Self, Array, Any]:
        """The curve, its unknowns and its frame, from a state and parameters near it."""
        return self, x, None

    def _extended(self, lower: Any, upper: Any) -> Self:
        bounds = jnp.append(self.lower, lower), jnp.append(self.upper, upper)
        return type(self)(*bounds, self.system, self.scale)

    def size(self, x: Array, frame: Any) -> Array:
        # Relative to the value where that is small, so that wide bounds hide no detail.
        known = len(self.scale)
        return jnp.minimum((self.upper - self.lower)[:known], 3 * abs(x[:known]) + 0.1 * self.scale)

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        frame = self.system.refresh(x, frame)
        residual, jacobian = self.system.linearise(x, frame)
        extinct, jacobian = without_extinct(x, residual, jacobian)
        rights = jnp.stack([jnp.append(-residual, 0), jnp.zeros_like(x).at[-1].set(1)], axis=1)
        step, tangent = jnp.where(extinct, 0, solve(jnp.vstack([jacobian, row]), rights).T)
        return step, tangent, frame

    def is_parameter(self, x: Array) -> Any:
        return self.system.is_parameter(x)

    def is_unbounded(self, x: Array) -> Array:
        known = len(self.scale)
        return (abs(x[:known]) > 1e9 * self.scale).any()

    def critical(self, x: Array, values: Array) -> Array:
        """Which eigenvalues are on the imaginary axis all along the curve."""
        return jnp.zeros(len(values), bool)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        """Further test functions, and further values to store."""
        return (tangent[-1:] / self.size(x, frame)[-1:]) - 1e-12, {}

    def observe(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, Any]:
        values = eigenvalues(self.system.own_jacobian(x))
        radius, critical = magnitude(values).max(), self.critical(x, values)
        # The margin keeps the noise in a real part that is always zero from making events.
        growth = jnp.where(critical, -1, values.real - 1e3 * epsilon() * radius)
        stable = (critical | (values.real < -30 * epsilon() * radius)).all()
        tests, record = self.own_tests(x, frame, tangent)
        record |= {"eigenvalues": values, "critical": critical, "stable": stable}
        return jnp.append(growth, tests), record

    def earlier_tests(self, earlier: Sample, sample: Sample) -> Array:
        """Pair each eigenvalue with the nearest earlier one, and the critical ones with none."""
        old, new = earlier.record, sample.record
        count = len(new["critical"])
        distances = magnitude(new["eigenvalues"][:, None] - old["eigenvalues"])
        partners = jnp.argmin(jnp.where(old["critical"], jnp.inf, distances), axis=1)
        growth = jnp.where(new["critical"], -1, earlier.tests[partners])
        # Beside an eigenvalue that stays at zero, nearness says nothing; the count still does.
        now, then = sample.tests[:count] > 0, earlier.tests[:count] > 0
        missed = (now.sum() != then.sum()) & ((growth > 0) == now).all()
        closest = jnp.argmin(jnp.where(new["critical"], jnp.inf, abs(sample.tests[:count])))
        flipped = missed & (jnp.arange(count) == closest)
        return jnp.append(jnp.where(flipped, jnp.where(now, -1, 1), growth), earlier.tests[count:])


def _nearest(values: Array, target: Any) -> Array:
    return jnp.arange(len(values)) == jnp.argmin(magnitude(values - target))


class FoldCurve(EquilibriumCurve):
    """Folds as two parameters vary. Its own tests are for cusps and Bogdanov-Takens points."""

    kind: ClassVar[str] = "fold"
    system_type: ClassVar[type[EquilibriumSystem]] = FoldSystem

    def begin(self, x: Array, eigenvalue: Array) -> tuple[Self, Array, Any]:
        x, frame = self.system.begin(x, 0)
        return self, x, frame

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 0)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        return jnp.stack([self.system.curvature(x, frame), frame[1] @ frame[0] - 1e-12]), {}


class HopfCurve(EquilibriumCurve):
    """Hopf points as two parameters vary, until the frequency falls to zero. Its test is l1."""

    kind: ClassVar[str] = "hopf"
    system_type: ClassVar[type[EquilibriumSystem]] = HopfSystem

    def begin(self, x: Array, eigenvalue: Array) -> tuple[Self, Array, Any]:
        curve = self._extended(_LOWEST_FREQUENCY * eigenvalue.imag, jnp.inf)
        frame = eigenvectors(self.system.jacobian(x), eigenvalue)
        return curve, jnp.append(x, eigenvalue.imag), frame

    def size(self, x: Array, frame: Any) -> Array:
        return jnp.append(super().size(x, frame), 8 * abs(x[-1]))

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 1j * x[-1]) | _nearest(values, -1j * x[-1])

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        # Near a Bogdanov-Takens point the frequency converges long after the parameters have.
        frame = self.system.refresh(x, frame)
        x = x.at[-1].set(self.system.sandwich(x, frame[1], frame[0]).imag)
        state, model = self.system.split(x)
        (c1,) = resonant_coefficients(model, state, self.system.mode(x, frame), 1)
        margin = 1e-11 * magnitude(c1)
        sign = jnp.where(abs(c1.real) > margin, jnp.sign(c1.real), 0)
        return (c1.real - margin)[None], {
            "frequency": x[-1],
            "l1": c1.real / x[-1],
            "l1_sign": sign,
        }


class BranchPointCurve(EquilibriumCurve):
    """Branch points as two parameters vary, where the model's structure keeps them so."""

    kind: ClassVar[str] = "branch_point"
    system_type: ClassVar[type[EquilibriumSystem]] = BranchPointSystem

    def begin(self, x: Array, eigenvalue: Array) -> tuple[Self, Array, Any]:
        unlimited = jnp.full(len(self.system.model.states) + 1, jnp.inf)
        x, frame = self.system.begin(x, 0)
        return self._extended(-unlimited, unlimited), x, frame

    def size(self, x: Array, frame: Any) -> Array:
        known = super().size(x, frame)
        return jnp.append(known, 5 * self.system.scale(x)[len(known) :])

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 0)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        return jnp.zeros(0), {}

    def is_finished(self, earlier: Sample, sample: Sample) -> Array:
        """Whether β has left zero, so that the branches no longer cross."""
        radius = magnitude(sample.record["eigenvalues"]).max()
        slope = abs(sample.tangent[len(self.scale)])
        return (abs(sample.x[len(self.scale)]) > 1e-9 * radius) & (slope > 1e-7)
