"""Zero-Hopf points: a zero eigenvalue together with an imaginary pair."""

from functools import cached_property
from typing import Any, ClassVar

from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem, OscillatoryPoint
from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, locate, significant
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import (
    Array,
    namespace,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure


class ZeroHopf(OscillatoryPoint):
    """A zero-Hopf point: w' = b·w² + c·|z|², z' = iωz + d·w·z, up to cubic terms.

    Attributes
    ----------
    b, c
        For eigenvectors of length 1, with the largest entry of the real one positive.
    theta
        Re d / b.
    e
        The coefficient of w²z in Gavrilov's form, which decides the stability of the torus.

    Examples
    --------
    >>> equations = {"x": "(a + z)*x - y", "y": "(a + z)*y + x", "z": "b - z**2 - x**2 - y**2"}
    >>> model = dynax.Model.from_equations(equations, {"a": -0.1, "b": 0.01})
    >>> round(float(dynax.find_zero_hopf(model, ("a", "b"), [0, 0, 0.1]).theta), 9)
    -1.0
    """

    kind: ClassVar[Kind] = Kind.ZERO_HOPF
    coefficient_names: ClassVar[tuple[str, ...]] = ("b", "c", "theta", "e")

    b: Array
    c: Array
    theta: Array
    e: Array
    degenerate: Array

    @property
    def case(self) -> str:
        """What the normal form implies."""
        if self.degenerate:
            return "degenerate: b, c or theta is zero within its rounding error"
        s, theta = (1 if float(self.b) * float(self.c) > 0 else -1), float(self.theta)
        torus = "a torus bifurcates nearby" if s * theta < 0 else "no torus"
        return f"s = {s:+d} and theta {'>' if theta > 0 else '<'} 0: {torus}"

    def _title(self) -> str:
        return "Zero-Hopf point"


class ZeroHopfSystem(DefiningSystem):
    """The fold and the Hopf conditions, with a frame for each."""

    result: ClassVar[type[SpecialPoint]] = ZeroHopf
    codimension: ClassVar[int] = 2

    @cached_property
    def _parts(self) -> tuple[FoldSystem, HopfSystem]:
        fields = self.model, self.divided, self.free
        return FoldSystem(*fields), HopfSystem(*fields)

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        (_, real), (x, rotating) = (part.begin(x, rank) for part in self._parts)
        return x, (real, rotating)

    def refresh(self, x: Array, frame: Any) -> Any:
        return tuple(part.refresh(x, each) for part, each in zip(self._parts, frame))

    def conditions(self, x: Array, frame: Any) -> Array:
        return namespace(x).concatenate(
            [part.conditions(x, each) for part, each in zip(self._parts, frame)]
        )

    def screen(self, root: Root) -> Root:
        screened = self._parts[1].screen(root._replace(frame=root.frame[1]))
        return screened._replace(frame=(root.frame[0], screened.frame))

    def coefficients(self, x: Array, frame: Any) -> Fields:
        modes = [self._parts[0].mode(x, frame[0]), self._parts[1].mode(x, frame[1])]
        flow = self.normal_form(x, modes, 3)
        b, c, d = flow[0, (2, 0, 0)], flow[0, (0, 1, 1)], flow[1, (1, 1, 0)].real
        www, wzz = flow[0, (3, 0, 0)], flow[0, (1, 1, 1)]
        wwz, zzz = flow[1, (2, 1, 0)].real, flow[1, (0, 2, 1)].real
        e = wwz + d * (zzz / c - 3 * www / (2 * b) + wzz / (2 * c)) - zzz * b / c
        return {"frequency": x[-1], "b": b, "c": c, "theta": d / b, "e": e}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        verdict = {"degenerate": ~significant(values, errors, "b", "c", "theta")}
        return verdict, first_failure(
            (significant(values, errors, "frequency"), Code.NO_IMAGINARY_PAIR),
            (namespace(values["state"]).isfinite(values["b"]), Code.DEGENERATE),
        )


@for_flows()
def find_zero_hopf(model: Model, parameters: tuple[str, str], guess: Any = None) -> ZeroHopf:
    """The zero-Hopf point near a guess. The arguments are those of `find_bautin`.

    Examples
    --------
    >>> equations = {"x": "(a + z)*x - y", "y": "(a + z)*y + x", "z": "b - z**2 - x**2 - y**2"}
    >>> model = dynax.Model.from_equations(equations, {"a": -0.1, "b": 0.01})
    >>> point = dynax.find_zero_hopf(model, ("a", "b"), [0, 0, 0.1])
    >>> round(abs(float(point["a"])), 9), round(float(point.frequency), 9)
    (0.0, 1.0)
    """
    return locate(ZeroHopfSystem, model, parameters, guess)
