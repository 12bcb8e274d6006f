"""Results that have a spectrum: of a flow, of a map or of a delay equation."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import numpy as np

from dynax.equilibria.point import Point, eigenvalue_list, number
from dynax.equilibria.roots import ABSENT
from dynax.model.model import Model, dynamics, iterates
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import Array, namespace


def shown_spectrum(model: Model, exponents: Array) -> Array:
    """A map's are shown as multipliers, and a root that is not known as minus infinity."""
    xp = namespace(exponents)
    if dynamics(model) is Dynamics.DELAY:
        return xp.where(exponents.real == ABSENT, -np.inf, exponents)
    if not model.discrete:
        return exponents
    sizes = xp.exp(exponents.real)
    values = xp.where(exponents.imag == np.pi, -sizes, xp.exp(exponents))
    return xp.where(sizes < xp.finfo(sizes.dtype).tiny ** 0.49, 0, values)


class Spectral(Point):
    """An equilibrium, or a point of a periodic orbit of a map.

    Attributes
    ----------
    eigenvalues
        Of the Jacobian, by falling real part. Those of a map are its `multipliers`, largest first.
        With delays, the rightmost characteristic roots, and then -inf to fill the array.
    period, orbit
        Of a map: the number of steps, and the states as rows.
    complete_right_of
        With delays: no root with a larger real part is missing.
    """

    eigenvalues: Array
    steps: int = eqx.field(static=True, default=0, kw_only=True)  # the period, or 0 if no map's
    orbit: Array | None = eqx.field(default=None, kw_only=True)
    complete_right_of: Array | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def build(
        cls, model: Model, free: tuple[str, ...], values: Mapping[str, Any], code: Array
    ) -> Self:
        shown = {"eigenvalues": shown_spectrum(model, values["eigenvalues"])}
        return super().build(model, free, {**values, **shown, "steps": iterates(model)}, code)

    def _of_map(self, value: Any) -> Any:
        if not self.steps:
            raise AttributeError("Only a result for a map has that.")
        return value

    @property
    def multipliers(self) -> Array:
        return self._of_map(self.eigenvalues)

    @property
    def period(self) -> Any:
        return self._of_map(self.steps)

    def _spectrum(self, noise: float = 1e-13) -> dict[str, str]:
        values = np.asarray(self.eigenvalues)
        listed = eigenvalue_list(values[~np.isneginf(values.real)], noise)
        if self.complete_right_of is not None:
            return {"roots": listed, "none missed": f"right of {number(self.complete_right_of, 4)}"}
        return (
            {"period": str(self.steps), "multipliers": listed}
            if self.steps
            else {"eigenvalues": listed}
        )
