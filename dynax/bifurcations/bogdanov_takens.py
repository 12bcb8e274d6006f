"""Bogdanov-Takens points: a double zero eigenvalue, where a Hopf curve ends on a fold curve."""

from typing import Any, ClassVar

from dynax.bifurcations.fold import FoldSystem, oriented
from dynax.bifurcations.locate import SpecialPoint, locate, significant
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import Mode
from dynax.numerics.arrays import (
    Array,
    namespace,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import bordered, norm, solve
from dynax.numerics.status import Code, first_failure


class BogdanovTakens(SpecialPoint):
    """A Bogdanov-Takens point, with the normal form w0' = w1, w1' = a·w0² + b·w0·w1.

    The null vector has length 1, and its largest entry is positive.

    Examples
    --------
    >>> equations = {"x": "y", "y": "r + s*x + 2*x**2 + 3*x*y"}
    >>> model = dynax.Model.from_equations(equations, {"r": -0.01, "s": 0.1})
    >>> point = dynax.find_bogdanov_takens(model, ("r", "s"), [0.05, 0])
    >>> round(float(point.a), 9), round(float(point.b), 9)
    (2.0, 3.0)
    """

    kind: ClassVar[Kind] = Kind.BOGDANOV_TAKENS
    coefficient_names: ClassVar[tuple[str, ...]] = ("a", "b")

    a: Array
    b: Array
    degenerate: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
        if self.degenerate:
            return "degenerate: a·b is zero within its rounding error"
        criticality = "supercritical" if float(self.a) * float(self.b) < 0 else "subcritical"
        return f"the Hopf curve starts {criticality}, and its cycle ends in a homoclinic loop"

    def _title(self) -> str:
        return "Bogdanov-Takens point"


class BogdanovTakensSystem(FoldSystem):
    """The fold conditions and w·v = 0, which makes the zero eigenvalue double."""

    result: ClassVar[type[SpecialPoint]] = BogdanovTakens
    codimension: ClassVar[int] = 2

    def conditions(self, x: Array, frame: Any) -> Array:
        right, left = self.refresh(x, frame)
        return namespace(x).append(super().conditions(x, frame), left @ right)

    def coefficients(self, x: Array, frame: Any) -> Fields:
        xp = namespace(x)
        right, left = self.refresh(x, frame)
        right = oriented(right) / norm(right)
        scale, jacobian = self.scale(x)[: len(right)], self.jacobian(x)
        system = bordered(jacobian, left * scale**2, right / scale**2)
        # Jordan chains: A q1 = q0 on the right, and likewise on the left.
        rights = xp.stack([right, solve(system, xp.append(right, 0))[:-1]])
        lefts = xp.stack([solve(system.T, xp.append(left, 0))[:-1], left])
        duals = solve(lefts @ rights.T, lefts)
        flow = self.normal_form(x, [*map(Mode, rights, duals)], 2)
        return {"a": flow[1, (2, 0)], "b": flow[1, (1, 1)] + 2 * flow[0, (2, 0)]}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        finite = namespace(values["state"]).isfinite(values["a"] + values["b"])
        verdict = {"degenerate": ~significant(values, errors, "a", "b")}
        return verdict, first_failure((finite, Code.DEGENERATE))


@for_flows()
def find_bogdanov_takens(
    model: Model, parameters: tuple[str, str], guess: Any = None
) -> BogdanovTakens:
    """The Bogdanov-Takens point near a guess. The arguments are those of `find_bautin`.

    Examples
    --------
    >>> equations = {"x": "y", "y": "r + s*x + x**2 - x*y"}
    >>> model = dynax.Model.from_equations(equations, params={"r": -0.01, "s": 0.1})
    >>> round(float(dynax.find_bogdanov_takens(model, ("r", "s"), [0.05, 0]).b), 9)
    -1.0
    """
    return locate(BogdanovTakensSystem, model, parameters, guess)
