"""Double Hopf points: two imaginary pairs at once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dynax.bifurcations.hopf import HopfSystem, oscillatory_eigenvalue
from dynax.bifurcations.locate import (
    DefiningSystem,
    SpecialPoint,
    locate,
    significant,
)
from dynax.equilibria.point import number
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import (
    Array,
    namespace,
    select,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root, failing_unless
from dynax.numerics.status import Code, first_failure

_CUBIC = {
    "p11": (0, (2, 1, 0, 0)),
    "p12": (0, (1, 0, 1, 1)),
    "p21": (2, (1, 1, 1, 0)),
    "p22": (2, (0, 0, 2, 1)),
}


class DoubleHopf(SpecialPoint):
    """A double Hopf point: r1' = r1(p11·r1² + p12·r2²), r2' = r2(p21·r1² + p22·r2²).

    Attributes
    ----------
    frequencies
        The larger first. r1 and r2 are their amplitudes, for eigenvectors of length 1.
    theta, delta
        p12 / p22 and p21 / p11.

    Examples
    --------
    >>> equations = {
    ...     "x": "(a - x**2 - y**2)*x - y",
    ...     "y": "(a - x**2 - y**2)*y + x",
    ...     "u": "(b - u**2 - v**2)*u - 2.7*v",
    ...     "v": "(b - u**2 - v**2)*v + 2.7*u",
    ... }
    >>> model = dynax.Model.from_equations(equations, {"a": 0.1, "b": -0.1})
    >>> point = dynax.find_double_hopf(model, ("a", "b"), [0, 0, 0, 0])
    >>> round(float(point.p11), 9), round(float(point.p22), 9)
    (-2.0, -2.0)
    """

    kind: ClassVar[Kind] = Kind.DOUBLE_HOPF
    coefficient_names: ClassVar[tuple[str, ...]] = (*_CUBIC, "theta", "delta")

    frequencies: Array
    p11: Array
    p12: Array
    p21: Array
    p22: Array
    theta: Array
    delta: Array
    degenerate: Array

    @property
    def case(self) -> str:
        """What the normal form implies: its type in Kuznetsov's classification."""
        high, low = np.asarray(self.frequencies)
        if any(abs(high / low - ratio) < 1e-6 for ratio in (2, 3, 4, 1.5)):
            return "resonant: the cubic normal form does not apply"
        if self.degenerate:
            return "degenerate: a cubic coefficient is zero within its rounding error"
        theta, delta = float(self.theta), float(self.delta)
        signs = f"theta {'>' if theta > 0 else '<'} 0, delta {'>' if delta > 0 else '<'} 0"
        product = f"theta·delta {'>' if theta * delta > 1 else '<'} 1"
        simple = float(self.p11) * float(self.p22) > 0
        return f"{'simple' if simple else 'difficult'} type, with {signs} and {product}"

    def _title(self) -> str:
        return "Double Hopf point"

    def _details(self) -> dict[str, str]:
        return {
            "frequencies": ", ".join(map(number, np.asarray(self.frequencies)))
        } | super()._details()


class DoubleHopfSystem(DefiningSystem):
    """The Hopf conditions twice. The last two unknowns are the frequencies."""

    result: ClassVar[type[SpecialPoint]] = DoubleHopf
    codimension: ClassVar[int] = 2

    @cached_property
    def _single(self) -> HopfSystem:
        return HopfSystem(self.model, self.divided, self.free)

    def _each(self, method: Callable[..., Any], x: Array, frame: Any) -> list[Any]:
        xs = [namespace(x).append(x[:-2], omega) for omega in x[-2:]]
        return [method(self._single, *each) for each in zip(xs, frame)]

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        xp = namespace(x)
        pencil, every = self.pencil(x), self.exponents(x)
        values = [oscillatory_eigenvalue(every, k) for k in (xp.zeros_like(rank), rank + 1)]
        frequencies = xp.stack(values).imag
        return xp.append(x, frequencies), [*map(pencil.vectors, values)]

    def refresh(self, x: Array, frame: Any) -> Any:
        return self._each(HopfSystem.refresh, x, frame)

    def conditions(self, x: Array, frame: Any) -> Array:
        return namespace(x).concatenate(self._each(HopfSystem.conditions, x, frame))

    def screen(self, root: Root) -> Root:
        xp = namespace(root.x)
        single = self._single
        first = single.screen(Root(root.x[:-1], root.frame[0], root.code, root.jitter[:, :-1]))
        second = single.screen(Root(root.x, root.frame[1], first.code, root.jitter))
        pairs = [(part.x[-1], part.frame) for part in (first, second)]
        (high, one), (low, other) = select(pairs[0][0] > pairs[1][0], pairs, pairs[::-1])
        root = Root(
            xp.append(root.x[:-2], xp.stack([high, low])), [one, other], second.code, root.jitter
        )
        return failing_unless(root, high - low > 1e-6 * high, Code.DEGENERATE)

    def coefficients(self, x: Array, frame: Any) -> Fields:
        flow = self.normal_form(x, self._each(HopfSystem.mode, x, frame), 3)
        p = {name: flow[term].real for name, term in _CUBIC.items()}
        return p | {
            "frequencies": x[-2:],
            "theta": p["p12"] / p["p22"],
            "delta": p["p21"] / p["p11"],
        }

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        rotating = (values["frequencies"] > errors["frequencies"]).all()
        verdict = {"degenerate": ~significant(values, errors, *_CUBIC)}
        return verdict, first_failure((rotating, Code.NO_IMAGINARY_PAIR))


@for_flows(Dynamics.DELAY)
def find_double_hopf(model: Model, parameters: tuple[str, str], guess: Any = None) -> DoubleHopf:
    """The double Hopf point near a guess. The arguments are those of `find_bautin`.

    Examples
    --------
    >>> equations = {
    ...     "x": "(a - x**2 - y**2)*x - y",
    ...     "y": "(a - x**2 - y**2)*y + x",
    ...     "u": "(b - u**2 - v**2)*u - 2.7*v",
    ...     "v": "(b - u**2 - v**2)*v + 2.7*u",
    ... }
    >>> model = dynax.Model.from_equations(equations, {"a": 0.1, "b": -0.1})
    >>> point = dynax.find_double_hopf(model, ("a", "b"), [0, 0, 0, 0])
    >>> [round(float(frequency), 9) for frequency in point.frequencies]
    [2.7, 1.0]
    """
    return locate(DoubleHopfSystem, model, parameters, guess)
