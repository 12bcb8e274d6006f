"""A curve of equilibria as the continuation engine sees it. Curves of bifurcations build on it."""

from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.angles import shortest
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.region import angle_lengths, box
from dynax.numerics.arclength import Curve, Sample
from dynax.numerics.arrays import Array, namespace, surely
from dynax.numerics.linear import magnitude, solve
from dynax.numerics.newton import without_extinct
from dynax.numerics.rounding import ROUNDING_MARGIN

GENERIC = np.array([0.437, 0.563])  # weights of a range's ends, for a value that is not special
EVENT_REACH = 2e-3  # in arclength, from the sample after an event to its refined point
INFINITE = 1e9  # times a state's scale
# Offsets that keep the noise in a test that is always zero from making events.
TEST_OFFSET = 1e-12
_GROWTH_OFFSET = 1e3  # times an eigenvalue's rounding error


def arclength_units(x: Array, widths: Array, scale: Array) -> Array:
    """Relative to the value where that is small, so that wide bounds hide no detail."""
    return namespace(x, scale).minimum(widths, 3 * magnitude(x) + 0.1 * scale)


def is_newcomer(distances: Array, partners: Array) -> Array:
    """Of a delay equation's roots: whether one has joined the list, as another has its partner."""
    own = distances[np.arange(len(partners)), partners]
    return own > 2 * distances.min(axis=0)[partners]


class Spectrum(NamedTuple):
    """What is kept of a sample."""

    eigenvalues: Array
    critical: Array  # which of them are on the imaginary axis all along the curve
    stable: Array  # but for those
    growing: Array  # which have a real part that is surely positive
    shown: dict[str, Array]  # what this kind of curve adds to the `values` of its branch


class Crossings(NamedTuple):
    """By sample, which tests changed sign just before it."""

    real: Array  # the real part of a real eigenvalue
    pair: Array  # that of a complex pair
    own: Array  # each of the curve's own tests

    @classmethod
    def of(cls, samples: Sample[Spectrum]) -> Self:
        values = samples.record.eigenvalues
        crossed, own = (
            samples.crossed[..., : values.shape[-1]],
            samples.crossed[..., values.shape[-1] :],
        )
        real, pair = crossed & (values.imag == 0), crossed & (values.imag > 0)
        return cls(namespace(real).any(real, axis=-1), namespace(pair).any(pair, axis=-1), own)


class EquilibriumCurve(Curve[Spectrum]):
    """Equilibria as one parameter varies.

    The tests are the real parts of the eigenvalues, one by one, and then the curve's own. So no
    bialternate product is needed, and neutral saddles are no events.
    """

    kind: ClassVar[Kind] = Kind.EQUILIBRIUM
    system_type: ClassVar[type[EquilibriumSystem]] = EquilibriumSystem
    per_head: ClassVar[bool] = True  # whether the rates of living states are divided by them
    oscillates: ClassVar[bool] = False  # whether a frequency is the last unknown

    system: Any
    lower: Array
    upper: Array
    scale: Array  # of the states and the free parameters

    @classmethod
    def within(
        cls, model: Model, divided: Array, free: tuple[str, ...], ranges: Array, scale: Array
    ) -> Self:
        """`scale` holds a size for each state and each free parameter."""
        xp = namespace(ranges, scale)
        lower, upper = (xp.append(edge, ends) for edge, ends in zip(box(model), ranges.T))
        return cls(cls.system_type(model, divided, free), lower, upper, scale)

    @staticmethod
    def events(crossings: Crossings) -> dict[Kind, Array]:
        """For each kind of special point, which samples lie just past one."""
        real, turned = crossings.real, crossings.own[..., 0]
        # A pitchfork's side branch turns with no crossing; its trunk crosses without turning.
        return {
            Kind.FOLD: real & turned,
            Kind.BRANCH_POINT: real ^ turned,
            Kind.HOPF: crossings.pair,
        }

    def begin(self, x: Array, eigenvalue: complex) -> tuple[Self, Array, Any]:
        """The curve, its unknowns and its frame, from a state and parameters near it."""
        return self, x, None

    def limits(self, x: Array) -> tuple[Array, Array]:
        if not self.system.model.angles:
            return self.lower, self.upper
        xp, endless = namespace(x), np.pad(self._angles, (0, len(x) - len(self._angles))) > 0
        return xp.where(endless, -np.inf, self.lower), xp.where(endless, np.inf, self.upper)

    @cached_property
    def _angles(self) -> np.ndarray:
        return angle_lengths(self.system.model)

    def offset(self, to: Array, x: Array) -> Array:
        return shortest(self._angles, to - x)

    def size(self, x: Array, frame: Any) -> Array:
        known = len(self.scale)
        return arclength_units(x[:known], (self.upper - self.lower)[:known], self.scale)

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        xp, frame = namespace(x), self.system.refresh(x, frame)
        residual, jacobian = self.system.linearise(x, frame)
        extinct, jacobian = without_extinct(x, residual, jacobian)
        pushes = xp.concatenate([-residual[:, None] * np.eye(1, 2), np.eye(1, 2, 1)])
        moves = solve(xp.concatenate([jacobian, row[None]]), pushes)
        step, tangent = xp.where(extinct, 0, moves.T)
        return step, tangent, frame

    def is_parameter(self, x: Array) -> np.ndarray:
        return self.system.is_parameter(x)

    def is_unbounded(self, x: Array) -> Array | np.bool_:
        return (magnitude(x[: len(self.scale)]) > INFINITE * self.scale).any()

    def critical(self, x: Array, values: Array) -> Array:
        return np.zeros(len(values), bool)

    def own_tests(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, dict[str, Array]]:
        """Further test functions, and further values to show."""
        return (tangent[-1:] / self.size(x, frame)[-1:]) - TEST_OFFSET, {}

    def observe(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, Spectrum]:
        xp, system = namespace(x), self.system
        values = system.exponents(x)
        errors, critical = system.eigenvalue_errors(x, values), self.critical(x, values)
        growth = xp.where(critical, -1, values.real - _GROWTH_OFFSET * errors)
        stable = xp.all(critical | (values.real < -ROUNDING_MARGIN * errors))
        tests, shown = self.own_tests(x, frame, tangent)
        return xp.concatenate([growth, tests]), Spectrum(
            values, critical, stable, growth > 0, shown
        )

    def earlier_tests(self, earlier: Sample[Spectrum], sample: Sample[Spectrum]) -> Array:
        """Pair each eigenvalue with the nearest earlier one, and the critical ones with none."""
        xp, old, new = namespace(sample.x), earlier.record, sample.record
        count = len(new.critical)
        distances = magnitude(new.eigenvalues[:, None] - old.eigenvalues)
        partners = xp.where(old.critical, np.inf, distances).argmin(axis=1)
        growth = xp.where(new.critical, -1, earlier.tests[partners])
        if self.system.dynamics is Dynamics.DELAY:
            growth = xp.where(is_newcomer(distances, partners), sample.tests[:count], growth)
        # Beside an eigenvalue that stays at zero, nearness says nothing; the count still does.
        now, then = sample.tests[:count] > 0, earlier.tests[:count] > 0
        missed = (now.sum() != then.sum()) & ((growth > 0) == now).all()
        if not surely(~missed):
            closest = xp.where(new.critical, np.inf, abs(sample.tests[:count])).argmin()
            growth = xp.where(missed & (np.arange(count) == closest), xp.where(now, -1, 1), growth)
        return xp.concatenate([growth, earlier.tests[count:]])
