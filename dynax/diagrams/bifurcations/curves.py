"""Curves of folds, Hopf points and branch points, as the continuation engine sees them."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from dynax.bifurcations.branch_point import BranchPointSystem
from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem
from dynax.bifurcations.of_maps import STRONG_ANGLES, DoublingSystem, TorusSystem
from dynax.diagrams.equilibria.curve import TEST_OFFSET, Crossings, EquilibriumCurve, Spectrum
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.arclength import Sample
from dynax.numerics.arrays import Array, assigned
from dynax.numerics.linear import magnitude

_LOWEST_FREQUENCY = 1e-4  # of the first one; below it a Hopf curve has ended
_LEAST_ANGLE = 3e-4  # from 0 and from π; nearer, a curve of torus points has ended
_L1_NOISE = 1e-11  # of |c1|; a smaller real part has no sign
# β, relative to the largest eigenvalue, and its slope, beyond which two branches no longer cross.
_IMPERFECTION, _IMPERFECTION_SLOPE = 1e-9, 1e-7


def _nearest(values: Array, target: complex | Array) -> np.ndarray:
    return np.arange(len(values)) == magnitude(values - target).argmin()


class FoldCurve(EquilibriumCurve):
    """Folds as two parameters vary. Its own tests are for cusps and Bogdanov-Takens points."""

    kind: ClassVar[Kind] = Kind.FOLD
    system_type: ClassVar[type[EquilibriumSystem]] = FoldSystem

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        flat, double = crossings.own.T
        return {
            Kind.CUSP: flat,
            Kind.BOGDANOV_TAKENS: double,
            Kind.ZERO_HOPF: crossings.pair & ~double,
        }

    def begin(self, x: Array, eigenvalue: complex) -> tuple[Self, Array, Any]:
        x, frame = self.system.begin(x, 0)
        return self, x, frame

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 0)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        return np.array(
            [self.system.curvature(x, frame), self.system.overlap(x, *frame) - TEST_OFFSET]
        ), {}


class HopfCurve(EquilibriumCurve):
    """Hopf points as two parameters vary, until the frequency falls to zero. Its test is l1."""

    kind: ClassVar[Kind] = Kind.HOPF
    system_type: ClassVar[type[EquilibriumSystem]] = HopfSystem
    oscillates: ClassVar[bool] = True

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        real, pair, own = crossings
        # At a zero-Hopf point l1 changes sign through a pole.
        return {Kind.BAUTIN: own[:, 0] & ~real, Kind.ZERO_HOPF: real, Kind.DOUBLE_HOPF: pair}

    def begin(self, x: Array, eigenvalue: complex) -> tuple[Self, Array, Any]:
        lower = np.append(self.lower, _LOWEST_FREQUENCY * eigenvalue.imag)
        curve = replace(self, lower=lower, upper=np.append(self.upper, np.inf))
        frame = self.system.pencil(x).vectors(eigenvalue)
        return curve, np.append(x, eigenvalue.imag), frame

    def size(self, x: Array, frame: Any) -> Array:
        return np.append(super().size(x, frame), 8 * abs(x[-1]))

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 1j * x[-1]) | _nearest(values, -1j * x[-1])

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        # Near a Bogdanov-Takens point the frequency converges long after the parameters have.
        system = self.system
        frame = system.refresh(x, frame)
        pencil = system.pencil(x)
        x = assigned(x, -1, x[-1] + pencil.defect(1j * x[-1], *frame).imag)
        (c1,) = resonant_coefficients(pencil, system.mode(x, frame), 1)
        margin = _L1_NOISE * magnitude(c1)
        sign = np.sign(c1.real) * (abs(c1.real) > margin) + 0.0
        shown = {"frequency": x[-1], "l1": c1.real / x[-1], "l1_sign": sign}
        return np.array([c1.real - margin]), shown


class DoublingCurve(FoldCurve):
    """Doublings of a map. Its own tests are the cubic coefficient, and a second multiplier -1."""

    kind: ClassVar[Kind] = Kind.PERIOD_DOUBLING
    system_type: ClassVar[type[EquilibriumSystem]] = DoublingSystem

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        flat, double = crossings.own.T
        return {Kind.GENERALISED_DOUBLING: flat & ~double, Kind.RESONANCE_1_2: double}

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(np.exp(values), -1)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        cubic, overlap = self.system.cubic(x, frame), frame[1] @ frame[0]
        # The overlap takes away the pole that the coefficient has at a 1:2 resonance.
        tests = np.nan_to_num([cubic * overlap, overlap]) - TEST_OFFSET
        return tests, {"cubic": cubic}


class TorusCurve(HopfCurve):
    """Torus points of a map, until the pair turns real. Its further tests are for resonances."""

    kind: ClassVar[Kind] = Kind.TORUS
    system_type: ClassVar[type[EquilibriumSystem]] = TorusSystem

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        return dict(zip([Kind.CHENCINER, *STRONG_ANGLES], crossings.own.T))

    def begin(self, x: Array, eigenvalue: complex) -> tuple[Self, Array, Any]:
        curve, x, frame = super().begin(x, eigenvalue)
        lower, upper = (
            np.append(self.lower, _LEAST_ANGLE),
            np.append(self.upper, np.pi - _LEAST_ANGLE),
        )
        return replace(curve, lower=lower, upper=upper), x, frame

    def size(self, x: Array, frame: Any) -> Array:
        return assigned(super().size(x, frame), -1, 4 * abs(np.sin(x[-1])))

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        tests, shown = super().own_tests(x, frame, tangent)
        angle, strong = shown["frequency"], np.array([*STRONG_ANGLES.values()])
        tests = np.nan_to_num(np.append(tests, angle - strong))
        return tests, {"angle": angle, "cubic": shown["l1"] * angle}


class BranchPointCurve(EquilibriumCurve):
    """Branch points as two parameters vary, where the model's structure keeps them so."""

    kind: ClassVar[Kind] = Kind.BRANCH_POINT
    system_type: ClassVar[type[EquilibriumSystem]] = BranchPointSystem
    per_head: ClassVar[bool] = False

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        return {}

    def begin(self, x: Array, eigenvalue: complex) -> tuple[Self, Array, Any]:
        unlimited = np.full(self.system.size + 1, np.inf)
        lower, upper = np.append(self.lower, -unlimited), np.append(self.upper, unlimited)
        x, frame = self.system.begin(x, 0)
        return replace(self, lower=lower, upper=upper), x, frame

    def size(self, x: Array, frame: Any) -> Array:
        known = super().size(x, frame)
        return np.append(known, 5 * self.system.scale(x)[len(known) :])

    def critical(self, x: Array, values: Array) -> Array:
        return _nearest(values, 0)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        return np.zeros(0), {}

    def is_finished(self, sample: Sample[Spectrum]) -> Array | np.bool_:
        """Whether β has left zero, so that the branches no longer cross."""
        radius = magnitude(sample.record.eigenvalues).max()
        beta, slope = sample.x[len(self.scale)], sample.tangent[len(self.scale)]
        return (abs(beta) > _IMPERFECTION * radius) & (abs(slope) > _IMPERFECTION_SLOPE)


CURVES: dict[Kind, type[EquilibriumCurve]] = {
    each.kind: each for each in (FoldCurve, HopfCurve, DoublingCurve, TorusCurve, BranchPointCurve)
}
