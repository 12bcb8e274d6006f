"""A model beside an equilibrium, where exp(λt)·v is a solution if M(λ)·v = J·v.

In a flow M(λ) is λ, and in a map exp(λ). A delay equation has λ for each state, and exp(λτ) for
each delayed quantity. So for every kind of model, λ grows if its real part is positive.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.eigenvalues import normalised
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import generic_vector, magnitude, null_vectors

_REAL = 1e-6  # A pair that turns by less, in a step or within a delay, is real but for rounding.


def _exp(values: Array) -> Array:
    """A vector loop has no complex exponential."""
    xp = namespace(values)
    if xp is np or values.dtype.kind != "c":
        return xp.exp(values)
    return xp.exp(values.real) * (xp.cos(values.imag) + 1j * xp.sin(values.imag))


@dataclass(frozen=True)
class Pencil:
    """Of a flow."""

    field: Kernel
    point: Array

    @cached_property
    def jacobian(self) -> Array:
        return self.field.jacobian(self.point)

    def symbol(self, value: Any, order: int = 0) -> Any:
        """The diagonal of the Taylor coefficient of M of this order."""
        return value if order == 0 else int(order == 1)

    def shifted(self, value: Any) -> Array:
        return self.jacobian - self.symbol(value) * np.eye(len(self.point))

    def sandwich(self, left: Array, right: Array) -> Array:
        """left·J·right, from one directional derivative if `right` is real and two if not."""
        if right.dtype.kind == "c":
            real, imaginary = (self.field.along(self.point, x) for x in (right.real, right.imag))
            return left @ (real + 1j * imaginary)
        return left @ self.field.along(self.point, right)

    def defect(self, value: Any, right: Array, left: Array) -> Array:
        """Newton's step to the eigenvalue, for `normalised` vectors."""
        return self.sandwich(left, right) - value

    def normalised(self, value: Any, right: Array, left: Array) -> tuple[Array, Array]:
        """The state's part of `right` has length 1, and left·M'·right is 1."""
        return normalised(right, left)

    def vectors(self, value: Any, near: Any = None) -> tuple[Array, Array]:
        """Right and left eigenvectors for the eigenvalue near this one."""
        size = len(self.point)
        near = (generic_vector(size), generic_vector(size, 1)) if near is None else near
        return self.normalised(value, *null_vectors(self.shifted(value), *near))

    def principal(self, frequency: Array) -> Array:
        return frequency

    def rotates(self, frequency: Array, right: Array, left: Array) -> Array:
        """The conjugate vector is orthogonal to `left` only if its eigenvalue is another one."""
        return magnitude(left @ right.conj()) < 1e-3


@dataclass(frozen=True)
class LaggedPencil(Pencil):
    """Of a map or a delay equation."""

    lags: Array
    size: int  # of the state
    flowing: int  # how many entries of the point have a rate

    def symbol(self, value: Any, order: int = 0) -> Array:
        xp = namespace(value, self.lags)
        lagged = _exp(value * self.lags)
        for _ in range(order):
            lagged = lagged * self.lags
        flows = np.arange(len(self.lags)) < self.flowing
        return xp.where(flows, super().symbol(value, order), lagged / factorial(order))

    def defect(self, value: Any, right: Array, left: Array) -> Array:
        return self.sandwich(left, right) - left @ (self.symbol(value) * right)

    def normalised(self, value: Any, right: Array, left: Array) -> tuple[Array, Array]:
        own = right[: self.size]
        right = right * (1 / namespace(right).sqrt((own * own.conj()).real.sum()))
        return right, left / (left @ (self.symbol(value, 1) * right))

    def principal(self, frequency: Array) -> Array:
        """The angle of a map lies between -π and π."""
        turns = 0 if self.flowing else namespace(frequency).round(frequency / (2 * np.pi))
        return frequency - 2 * np.pi * stop_gradient(turns)

    def rotates(self, frequency: Array, right: Array, left: Array) -> Array:
        xp = namespace(frequency)
        if not self.flowing:
            return xp.abs(xp.sin(frequency)) > _REAL
        # A real root has real vectors, up to a factor.
        flat = xp.abs(right @ right) / (right @ right.conj()).real
        return xp.abs(frequency * self.lags.max()) + (1 - flat) > _REAL
