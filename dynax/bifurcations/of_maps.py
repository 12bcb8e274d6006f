"""The bifurcations that only maps have: a multiplier -1, and a complex pair on the unit circle."""

from typing import Any, ClassVar

import numpy as np

from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem, criticality_of, l1_sign, oscillatory_eigenvalue
from dynax.bifurcations.locate import SpecialPoint, significant
from dynax.equilibria.point import number
from dynax.kinds import Kind
from dynax.numerics.arrays import Array, namespace, slope
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import solve
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure

STRONG_ANGLES = {Kind.RESONANCE_1_3: 2 * np.pi / 3, Kind.RESONANCE_1_4: np.pi / 2}
_RESONANT = 1e-7  # So near such an angle, further terms are as large as the cubic one.


class MapBifurcation(SpecialPoint):
    """In one period, |ξ| grows by the factor 1 + transversality·(p - p0) + cubic·|ξ|².

    ξ multiplies an eigenvector of length 1 at `state`.
    """

    coefficient_names: ClassVar[tuple[str, ...]] = ("cubic", "transversality")

    cubic: Array
    coefficient_error: Array
    transversality: Array

    @property
    def criticality(self) -> Any:
        """ "supercritical", "subcritical", "degenerate" or "failed"; an array for a batch."""
        return criticality_of(self.cubic, self.coefficient_error, self.ok)

    @property
    def side(self) -> Array:
        """+1 if what is born here exists above the critical value, -1 if below, and else 0."""
        return -l1_sign(self.cubic, self.coefficient_error) * (2 * (self.transversality > 0) - 1)

    def _details(self) -> dict[str, str]:
        name, value = self._unfolding()
        where = f", for {name} {'<>'[int(self.side) > 0]} {number(value)}" * bool(self.side)
        return super()._details() | {"criticality": self.criticality + where}


class MapDoubling(MapBifurcation):
    """An orbit of twice the period branches off."""

    kind: ClassVar[Kind] = Kind.PERIOD_DOUBLING


class MapTorus(MapBifurcation):
    """An invariant circle is born, 2·Re(ξ·q) from the orbit. The multipliers are exp(±i·angle)."""

    kind: ClassVar[Kind] = Kind.TORUS
    coefficient_names: ClassVar[tuple[str, ...]] = ("cubic", "transversality", "angle")

    angle: Array


class DoublingSystem(FoldSystem):
    """As a fold, for the map's Jacobian plus one. That of its rates is the former less one."""

    result: ClassVar[type[SpecialPoint]] = MapDoubling

    def singular(self, x: Array) -> Array:
        return self.jacobian(x) + 2 * np.eye(self.size)

    def conditions(self, x: Array, frame: Any) -> Array:
        return super().conditions(x, frame) + 2 * (frame[1] * frame[0]).sum()

    def cubic(self, x: Array, frame: Any) -> Array:
        (right, left, _), field, state = self.mode(x, frame), self.field(x), x[: self.size]
        bend = solve(self.jacobian(x), -field.series(state, [right, None])[2])
        return -left @ field.series(state, [right, bend, None])[3]

    def coefficients(self, x: Array, frame: Any) -> Fields:
        right, left, _ = self.mode(x, frame)
        speed = slope(lambda x: self.sandwich(x, left, right), x, self.along_branch(x))
        return {"cubic": self.cubic(x, frame), "transversality": -speed}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        return {"coefficient_error": errors["cubic"]}, first_failure(
            (namespace(values["state"]).isfinite(values["cubic"]), Code.DEGENERATE),
            (significant(values, errors, "transversality"), Code.DEGENERATE),
        )


def without_flips(exponents: Array) -> Array:
    """With those of negative multipliers made real."""
    return namespace(exponents).where(exponents.imag == np.pi, exponents.real, exponents)


class TorusSystem(HopfSystem):
    """The frequency is the angle of one step."""

    result: ClassVar[type[SpecialPoint]] = MapTorus

    def candidate(self, values: Array, rank: Array | int) -> Array:
        return oscillatory_eigenvalue(without_flips(values), rank)

    def screen(self, root: Root) -> Root:
        root = super().screen(root)
        is_real = root.code == Code.NO_IMAGINARY_PAIR
        return root._replace(code=first_failure((~is_real, Code.NO_ROTATION), (is_real, root.code)))

    def coefficients(self, x: Array, frame: Any) -> Fields:
        fields = super().coefficients(x, frame)
        return fields | {"cubic": fields["l1"] * x[-1], "angle": x[-1]}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        xp = namespace(values["state"])
        resonant = xp.abs(values["angle"] - np.array([*STRONG_ANGLES.values()])).min() < _RESONANT
        error = xp.where(resonant, np.inf, errors["cubic"])
        return {"coefficient_error": error}, super().judge(values, errors)[1]
