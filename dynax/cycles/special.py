"""Bifurcations of cycles as results."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from dynax.cycles.coefficients import coefficient
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.critical import critical_pair, with_slopes
from dynax.cycles.cycle import Cycle, Measures
from dynax.cycles.floquet import floquet
from dynax.equilibria.point import number
from dynax.kinds import Kind
from dynax.numerics.arrays import Array, modulus, namespace, stop_gradient
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import norm

_LEAST_LEAK, _MARGIN = 1e-10, 10


class SpecialCycle(Cycle):
    """A cycle at a bifurcation, with a normal form for the distance ξ from it.

    ξ multiplies the critical Floquet eigenfunction, whose root mean square over time is 1.
    """

    coefficient_names: ClassVar[tuple[str, ...]] = ()

    transversality: Array
    coefficient_error: Array

    @property
    def coefficients(self) -> dict[str, Array]:
        """The coefficients of the normal form, by name."""
        return {name: getattr(self, name) for name in self.coefficient_names}

    def _sign(self) -> Array:
        value, xp = getattr(self, self.coefficient_names[0]), namespace(self.period)
        return xp.where(abs(value) > self.coefficient_error, xp.sign(value), 0).astype(xp.int8)

    def _words(self) -> list[str]:
        """For the signs 0, 1 and -1."""
        return ["degenerate", "subcritical", "supercritical"]

    @property
    def criticality(self) -> Any:
        """ "supercritical", "subcritical", "degenerate" or "failed"; an array for a batch.

        A fold that is not degenerate is "generic". With no coefficient, as for a delay equation,
        it is "unknown".
        """
        names = np.array(self._words())[np.asarray(self._sign())]
        names = np.where(np.isnan(self.coefficient_error), "unknown", names)
        names = np.where(np.asarray(self.ok), names, "failed")
        return names if names.ndim else str(names)

    @property
    def side(self) -> Array:
        """+1 if what is born here exists above the critical value, -1 if below, and else 0."""
        return -self._sign() * (2 * (self.transversality > 0) - 1)

    def _details(self) -> dict[str, str]:
        lines = {name: number(value) for name, value in self.coefficients.items()}
        name, value = self._unfolding()
        where = f", for {name} {'<>'[int(self.side) > 0]} {number(value)}" * bool(self.side)
        return super()._details() | lines | {"criticality": self.criticality + where}


class CycleFold(SpecialCycle):
    """Two cycles meet and vanish: ξ' = transversality·(p - p0) + quadratic·ξ².

    ξ points to the side on which `transversality` is positive.

    Examples
    --------
    >>> fold = dynax.find_cycle_fold(dynax.catalog.hodgkin_huxley(I=7), "I")
    >>> round(float(fold["I"]), 2), fold.criticality
    (6.26, 'generic')
    """

    kind: ClassVar[Kind] = Kind.CYCLE_FOLD
    coefficient_names: ClassVar[tuple[str, ...]] = ("quadratic", "transversality")

    quadratic: Array

    def _words(self) -> list[str]:
        return ["degenerate", "generic", "generic"]


class PeriodDoubling(SpecialCycle):
    """A cycle of twice the period branches off: ξ' = transversality·(p - p0)·ξ + cubic·ξ³.

    Examples
    --------
    >>> point = dynax.find_period_doubling(dynax.catalog.hastings_powell(b1=2.2), "b1")
    >>> bool(point.cubic < 0), int(point.side)
    (True, 1)
    """

    kind: ClassVar[Kind] = Kind.PERIOD_DOUBLING
    coefficient_names: ClassVar[tuple[str, ...]] = ("cubic", "transversality")

    cubic: Array


class Torus(SpecialCycle):
    """A torus is born: |ξ|' = transversality·(p - p0)·|ξ| + cubic·|ξ|³.

    The critical multipliers are exp(±i·angle), and the orbit lies 2·Re(ξ·v) from the cycle.

    Examples
    --------
    >>> equations = {
    ...     "x": "(z - 0.7)*x - 3.5*y",
    ...     "y": "3.5*x + (z - 0.7)*y",
    ...     "z": "0.6 + a*z - z**3/3 - (x**2 + y**2)*(1 + z/4)",
    ... }
    >>> model = dynax.Model.from_equations(equations, {"a": 0.6})
    >>> point = dynax.find_torus(model, "a", [1, 0, 0.7])
    >>> round(float(abs(point.multipliers[0])), 6)
    1.0
    """

    kind: ClassVar[Kind] = Kind.TORUS
    coefficient_names: ClassVar[tuple[str, ...]] = ("cubic", "transversality", "angle")

    cubic: Array
    angle: Array


class CycleBranchPoint(Cycle):
    """Two branches of cycles cross: a multiplier is 1."""

    kind: ClassVar[Kind] = Kind.CYCLE_BRANCH_POINT


class CycleMark(Cycle):
    """A point of codimension two on a curve of bifurcations of cycles."""

    mark: str = eqx.field(static=True)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return Kind(self.mark)


SPECIAL_CYCLES: dict[Kind, type[SpecialCycle]] = {
    each.kind: each for each in (CycleFold, PeriodDoubling, Torus)
}


def coefficient_error(size: Array, leak: Array) -> Array:
    return stop_gradient(_MARGIN * namespace(leak).maximum(leak, _LEAST_LEAK) * size)


def _crossing_speed(kind: Kind, system: CycleSystem, x: Array, mesh: Array) -> Array:
    """How fast the logarithm of the critical multiplier's size grows with the parameter."""
    xp, row = namespace(x), np.eye(1, len(x), len(x) - 1)
    tangent = system.solve_with(system.linearised(x, mesh), x, row, xp.zeros(1))[1]
    (orbit, tail), swing = system.split(stop_gradient(tangent)), system.swing(system.split(x)[0])
    length = norm(xp.append(modulus(orbit / swing).max(), tail / xp.append(1, 1 + modulus(x[-1]))))

    def growth(x: Array) -> Array:
        values = floquet(system, x, mesh).multipliers
        doubling = values[modulus(stop_gradient(values) + 1).argmin()]
        return xp.log(abs(critical_pair(values)[0] if kind is Kind.TORUS else doubling))

    # To both sides, since NumPy takes differences.
    ways = np.array([1.0, -1.0] if xp is np else [1.0])
    length = stop_gradient(length)
    return length * (ways * with_slopes(growth, x, tangent[:, None] * ways / length)[1]).mean()


def normal_form_fields(
    kind: Kind, system: CycleSystem, x: Array, mesh: Array, cycle: Measures
) -> Fields:
    """What a `SpecialCycle` adds to a cycle, in one free parameter."""
    xp, (value, size, pushes) = namespace(x), coefficient(kind, system, x, mesh, cycle.multipliers)
    fields = {"coefficient_error": coefficient_error(size, cycle.leak)}
    if kind is Kind.CYCLE_FOLD:
        way = xp.where(pushes[0] < 0, -1, 1)
        return fields | {"quadratic": way * value, "transversality": way * pushes[0]}
    if kind is Kind.TORUS:
        fields["angle"] = abs(xp.angle(critical_pair(cycle.multipliers)[0]))
    speed = _crossing_speed(kind, system, x, mesh) / cycle.period
    return fields | {"cubic": value, "transversality": speed}
