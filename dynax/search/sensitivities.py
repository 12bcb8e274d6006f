"""Which parameters move a bifurcation most."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from dynax.connections.results import Homoclinic
from dynax.cycles.cycle import Cycle
from dynax.equilibria.point import Point, entries, html_table, number, table
from dynax.equilibria.single import Equilibrium
from dynax.model.arguments import require_concrete
from dynax.model.checks import require_known
from dynax.model.model import Model
from dynax.numerics.compiling import quick_jit
from dynax.numerics.status import Status
from dynax.search.tracking import found_again, tracked

_MOST_ROWS = 25


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """How the quantity `of`, which has this `value` at `point`, responds to each parameter.

    Attributes
    ----------
    derivatives, elasticities
        By parameter, in its own shape. An elasticity is the relative change for a relative change.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> found = dynax.sensitivity(model, dynax.find_hopf(model, "a"))
    >>> round(float(found.elasticities["b"]), 6)
    1.333333
    """

    of: str
    value: float
    point: Any
    derivatives: dict[str, Any]
    elasticities: dict[str, Any]

    @property
    def ok(self) -> bool:
        return bool(self.point.ok)

    @property
    def status(self) -> Status:
        return self.point.status

    @property
    def ranking(self) -> list[tuple[str, float, float]]:
        """(name, derivative, elasticity) for every number, the most influential first."""
        sizes, slopes = entries(self.point.params), entries(self.derivatives)
        names = sorted(slopes, key=lambda name: -abs(slopes[name] * sizes[name]))
        elasticities = entries(self.elasticities)
        return [(name, slopes[name], elasticities[name]) for name in names]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the largest elasticities as bars, and return the matplotlib axes."""
        from dynax.plots.sensitivity import plot_sensitivity

        return plot_sensitivity(self, ax)

    def _report(self) -> tuple[str, list[list[str]]]:
        rows = [[name, number(d, 8), number(e, 5)] for name, d, e in self.ranking]
        more = [[f"{len(rows) - _MOST_ROWS} more", "", ""]] * (len(rows) > _MOST_ROWS)
        title = f"Sensitivity of {self.of} = {number(self.value)} ({self.point.kind})"
        return title, [["parameter", "derivative", "elasticity"], *rows[:_MOST_ROWS], *more]

    def __repr__(self) -> str:
        title, rows = self._report()
        return "\n".join([title, *table(rows)]) if self.ok else str(self.point)

    def _repr_html_(self) -> str | None:
        return html_table(*self._report()) if self.ok else None


def _read(point: Any, of: str) -> Array:
    return point[of] if of in point else getattr(point, of)


@quick_jit(0)
def _gradient(of: str, model: Model, point: Any) -> Model:
    return jax.grad(lambda model: _read(tracked(model, point), of))(model)


def _quantities(point: Point) -> list[str]:
    if isinstance(point, Homoclinic):
        return [*point.free, "saddle_quantity"]
    if isinstance(point, Cycle):  # Its first point has no meaning of its own.
        return [*point.free, "period", *getattr(point, "coefficient_names", ())]
    names = ["frequency", "period"] * (not getattr(point, "steps", 0))
    names += getattr(point, "coefficient_names", ())
    return [*point.free, *point.state_names, *(name for name in names if hasattr(point, name))]


def sensitivity(model: Model, point: Any, of: str | None = None) -> Sensitivity:
    """The exact derivative and the elasticity of a bifurcation value, for every parameter.

    Parameters
    ----------
    point
        A result of a `find_*` function, or such a point of a diagram. It is solved again
        for the model's parameters.
    of
        What to differentiate: a free parameter, a state, or a field such as "l1" or "period". By
        default the first free parameter, or a cycle's period.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> found = dynax.sensitivity(model, dynax.find_hopf(model, "a"))
    >>> round(float(found.derivatives["b"]), 9), found.ranking[0][0]
    (8.0, 'b')
    """
    require_concrete(model, "sensitivity")
    if isinstance(point, Point):
        known = _quantities(point)
        if of is None and isinstance(point, Equilibrium):
            raise ValueError(f"Say which state to differentiate: of={known[0]!r}, for example.")
        of = known[0] if of is None else of
        require_known([of], known, "quantity")
    point = jax.device_get(found_again(model, point))
    assert of is not None
    return _result(of, point, jax.device_get(_gradient(of, model, point)).params)


def _result(of: str, point: Any, slopes: dict[str, Any]) -> Sensitivity:
    value = np.float64(_read(point, of) if point.ok else np.nan)
    derivatives = {name: slope for name, slope in slopes.items() if name not in point.free}
    with np.errstate(divide="ignore", invalid="ignore"):
        elasticities = {name: v * point.params[name] / value for name, v in derivatives.items()}
    return Sensitivity(of, float(value), point, derivatives, elasticities)
