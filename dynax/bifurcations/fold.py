"""Folds: a zero eigenvalue, where two equilibria meet and vanish."""

from typing import Any, ClassVar

from dynax.bifurcations.locate import DefiningSystem, SpecialPoint, locate, significant
from dynax.equilibria.point import number
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import Mode
from dynax.numerics.arrays import (
    Array,
    assigned,
    namespace,
)
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import generic_vector, norm, null_vectors
from dynax.numerics.status import Code, first_failure


class Fold(SpecialPoint):
    """A fold, with the normal form w' = transversality·(μ - μ0) + quadratic·w².

    The null vector has length 1, and its largest entry is positive.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "x*(1 - x) - h"}, {"h": 0.2})
    >>> fold = dynax.find_fold(model, "h", [0.7])
    >>> round(float(fold.transversality), 9), round(float(fold.quadratic), 9)
    (-1.0, -1.0)
    """

    kind: ClassVar[Kind] = Kind.FOLD
    coefficient_names: ClassVar[tuple[str, ...]] = ("quadratic", "transversality")

    quadratic: Array
    transversality: Array

    def _details(self) -> dict[str, str]:
        if self.multiplicity > 1:
            return super()._details()
        side = "<" if float(self.quadratic) * float(self.transversality) > 0 else ">"
        name, value = self._unfolding()
        return super()._details() | {"equilibria": f"two for {name} {side} {number(value)}"}


class FoldSystem(DefiningSystem):
    """f = 0 and w·A·v = 0, with the frame (v, w) of near null vectors of A."""

    result: ClassVar[type[SpecialPoint]] = Fold
    codimension: ClassVar[int] = 1

    def begin(self, x: Array, rank: Array | int) -> tuple[Array, Any]:
        size = len(self.model.states)
        scale = self.scale(x)[:size]
        frame = generic_vector(size) * scale, generic_vector(size, 1) / scale
        return x, self.refresh(x, frame)

    def singular(self, x: Array) -> Array:
        """The matrix that has the null vectors."""
        return self.jacobian(x)

    def refresh(self, x: Array, frame: Any) -> Any:
        # These borders are the nearest singular vectors in scaled states. Unlike eigenvectors
        # they stay regular at a double zero eigenvalue.
        scale = self.scale(x)[: len(self.model.states)]
        right, left = null_vectors(self.singular(x), frame[1] * scale**2, frame[0] / scale**2)
        return right / norm(right / scale), left / norm(left * scale)

    def conditions(self, x: Array, frame: Any) -> Array:
        return self.sandwich(x, frame[1], frame[0])[None]

    def condition_noise(self, x: Array, frame: Any) -> Array:
        noise = self.sandwich_noise(self.jacobian(x), *frame[::-1])
        return assigned(super().condition_noise(x, frame), 0, noise)

    def mode(self, x: Array, frame: Any) -> Mode:
        right, left = self.refresh(x, frame)[:2]
        return self.steady_mode(x, oriented(right), left)

    def unfolding_push(self, x: Array, frame: Any) -> Array:
        """How strongly the free parameters together move the rates along the null direction."""
        return norm(self.mode(x, frame).left @ self.parameter_push(x))

    def curvature(self, x: Array, frame: Any) -> Array:
        """w·B(v, v) / 2, which is the quadratic coefficient but for a positive factor."""
        return frame[1] @ self.field(x).series(x[: self.size], [frame[0], None])[2]

    def coefficients(self, x: Array, frame: Any) -> Fields:
        mode = self.mode(x, frame)
        flow = self.normal_form(x, [mode], 2)
        return {
            "quadratic": flow[0, (2,)],
            "transversality": mode.left @ self.parameter_push(x)[:, 0],
        }

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        generic = significant(values, errors, "quadratic", "transversality")
        return {}, first_failure((generic, Code.DEGENERATE))


def oriented(vector: Array) -> Array:
    """±vector, so that the first of its largest entries is positive."""
    xp = namespace(vector)
    return vector * xp.sign(vector[xp.argmax(xp.abs(vector) >= 0.999 * xp.abs(vector).max())])


@for_flows(Dynamics.MAP, Dynamics.DELAY)
def find_fold(model: Model, parameter: str, guess: Any = None) -> Fold:
    """The fold near a guess, as one parameter varies.

    Parameters
    ----------
    guess
        A state, or an earlier result, which also starts the parameter; by default `model.initial`.

    Returns
    -------
    Fold
        Not `ok` at a branch point or a cusp. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "x*(1 - x) - h"}, params={"h": 0.2})
    >>> round(float(dynax.find_fold(model, "h", [0.7])["h"]), 9)
    0.25
    """
    return locate(FoldSystem, model, parameter, guess)
