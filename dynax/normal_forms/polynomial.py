"""Polynomial maps that print, evaluate and differentiate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import factorial, prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.point import number
from dynax.model.checks import require_known
from dynax.model.model import Model

Powers = tuple[tuple[int, ...], ...]


def monomial_values(powers: Powers, point: Any) -> Array:
    one = jnp.ones_like(point[0])
    return jnp.stack([prod((w**k for w, k in zip(point, each) if k), start=one) for each in powers])


@dataclass(frozen=True)
class _PolynomialField:
    powers: Powers

    def __call__(self, state: Array, p: Any) -> Array:
        return p.coefficients @ monomial_values(self.powers, state)


@dataclass(frozen=True, eq=False, repr=False)
class Polynomial:
    """A polynomial in `variables` for each of `names`.

    `coefficients` is name × monomial, and `powers` has the exponents of each monomial.
    """

    names: tuple[str, ...]
    variables: tuple[str, ...]
    powers: Powers
    coefficients: np.ndarray

    def __call__(self, point: Any) -> Array:
        return self.coefficients @ monomial_values(
            self.powers, jnp.atleast_1d(jnp.asarray(point, float))
        )

    def coefficient(self, name: str, /, **powers: int) -> float:
        """Of one monomial in one polynomial, as in `coefficient("n'", n=2)`."""
        require_known([name], self.names, "polynomial")
        require_known(powers, self.variables, "variable")
        monomial = tuple(powers.get(variable, 0) for variable in self.variables)
        if sum(monomial) > max(map(sum, self.powers)):
            raise ValueError(f"Terms of degree {sum(monomial)} were not computed. Raise the order.")
        columns = dict(zip(self.powers, self.coefficients[self.names.index(name)]))
        return float(columns.get(monomial, 0))

    def derivatives(self, degree: int) -> np.ndarray:
        """All derivatives of one order at zero: name × variable × ... × variable."""
        count, columns = len(self.variables), dict(zip(self.powers, self.coefficients.T))
        tensor: Any = np.zeros((len(self.names), *[count] * degree))
        for index in product(range(count), repeat=degree):
            monomial = tuple(map(int, np.bincount(index, minlength=count)))
            tensor[:, *index] = columns.get(monomial, 0) * prod(map(factorial, monomial))
        return tensor

    def as_model(self) -> Model:
        return Model(
            _PolynomialField(self.powers), self.variables, {"coefficients": self.coefficients}
        )

    def __repr__(self) -> str:
        return "\n".join(f"{k} = {self._sum(row)}" for k, row in zip(self.names, self.coefficients))

    def _sum(self, row: Sequence[float]) -> str:
        terms = []
        for value, monomial in zip(row, self.powers):
            factors = [w + f"^{k}" * (k > 1) for w, k in zip(self.variables, monomial) if k]
            size = [number(abs(value))] if number(abs(value)) != "1" or not factors else []
            terms += [("- " if value < 0 else "+ ") + "*".join(size + factors)] * bool(value)
        text = " ".join(terms) or "+ 0"
        return text[2:] if text[0] == "+" else "-" + text[2:]
