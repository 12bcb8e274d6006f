"""Cusps: folds whose quadratic coefficient vanishes, where two curves of folds meet."""

from typing import Any, ClassVar

from dynax.bifurcations.fold import FoldSystem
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
from dynax.numerics.status import Code, first_failure


class Cusp(SpecialPoint):
    """A cusp, with the normal form w' = β1 + β2·w + cubic·w³ for a null vector of length 1.

    Examples
    --------
    >>> equations = {"x": "r*x*(1 - x/q) - x**2/(1 + x**2)"}
    >>> budworm = dynax.Model.from_equations(equations, {"r": 0.6, "q": 6.0})
    >>> round(float(dynax.find_cusp(budworm, ("r", "q"), [1.5])["q"]) ** 2, 9)
    27.0
    """

    kind: ClassVar[Kind] = Kind.CUSP
    coefficient_names: ClassVar[tuple[str, ...]] = ("cubic",)

    cubic: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
        outer, middle = ("stable", "unstable") if float(self.cubic) < 0 else ("unstable", "stable")
        return f"in the wedge, two {outer} equilibria and one {middle}, along the centre manifold"


class CuspSystem(FoldSystem):
    """The fold conditions and w·B(v, v) = 0."""

    result: ClassVar[type[SpecialPoint]] = Cusp
    codimension: ClassVar[int] = 2

    def conditions(self, x: Array, frame: Any) -> Array:
        return namespace(x).append(
            super().conditions(x, frame), self.curvature(x, self.refresh(x, frame))
        )

    def coefficients(self, x: Array, frame: Any) -> Fields:
        flow = self.normal_form(x, [self.mode(x, frame)], 3)
        return {"cubic": flow[0, (3,)], "push": self.unfolding_push(x, frame)}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        return {}, first_failure((significant(values, errors, "cubic", "push"), Code.DEGENERATE))


@for_flows(Dynamics.MAP, Dynamics.DELAY)
def find_cusp(model: Model, parameters: tuple[str, str], guess: Any = None) -> Cusp:
    """The cusp near a guess, as two parameters vary. The arguments are those of `find_bautin`.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "a + b*x - x**3"}, params={"a": 0.1, "b": 0.3})
    >>> round(float(dynax.find_cusp(model, ("a", "b"), [0.2]).cubic), 9)
    -1.0
    """
    return locate(CuspSystem, model, parameters, guess)
