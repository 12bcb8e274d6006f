"""The centre eigenspace of an equilibrium, and coordinates on it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg

from dynax.equilibria.point import eigenvalue_list, model_at
from dynax.equilibria.survey import layout
from dynax.model.arguments import start_state
from dynax.model.checks import real_numbers
from dynax.model.level_set import pinned, restricted_jacobian
from dynax.model.model import Model
from dynax.numerics.linear import generic_vector


@dataclass(frozen=True)
class CentreSpace:
    model: Model
    state: np.ndarray
    jacobian: np.ndarray
    span: np.ndarray  # state × direction
    cospan: np.ndarray  # its rows annihilate the other eigenspaces
    critical: np.ndarray  # the eigenvalues on the imaginary axis, and the others
    others: np.ndarray
    rate: float  # a typical size of the eigenvalues

    @classmethod
    def of(cls, model: Model, given: Any, tolerance: float) -> "CentreSpace":
        state = np.asarray(start_state(model, given, "state"))
        model = jax.device_get(pinned(model_at(model, given), state))
        jacobian = np.asarray(model.jacobian(state))
        if not np.isfinite(jacobian).all():
            raise ValueError("The state is a failed result, or the model is not finite there.")
        size = abs(state) + 1e-3 * np.asarray(layout(model)[0])
        # All eigenvalues may vanish at the point itself.
        nearby = np.asarray(
            model.jacobian(state + 0.1 * size * np.asarray(generic_vector(len(size))))
        )
        rate = max(abs(np.linalg.eigvals(np.nan_to_num(m))).max() for m in (jacobian, nearby))
        if (abs(np.asarray(model(state))) > tolerance * (abs(jacobian) + abs(nearby)) @ size).any():
            raise ValueError("The state is no equilibrium. Give a result of a find_* function.")
        balanced, units = scipy.linalg.matrix_balance(jacobian, permute=False)
        values = np.linalg.eigvals(balanced)
        central = abs(values.real) <= tolerance * rate
        if not central.any():
            raise ValueError(
                f"The equilibrium is hyperbolic, with the eigenvalues {eigenvalue_list(values)}, "
                "so it has no centre manifold. Move to a bifurcation point first."
            )
        right, left = (
            scipy.linalg.schur(m, sort=lambda real, _: abs(real) <= tolerance * rate)[1][
                :, : central.sum()
            ]
            for m in (balanced, balanced.T)
        )
        spans = units @ right, left.T / np.diag(units)
        own = np.linalg.eigvals(restricted_jacobian(model, state))
        others = own[abs(own.real) > tolerance * rate]
        return cls(model, state, jacobian, *spans, values[central], others, rate)

    @property
    def frequencies(self) -> np.ndarray:
        return self.critical.imag[self.critical.imag > 1e-6 * self.rate]

    def dual(self, basis: np.ndarray) -> np.ndarray:
        """The coordinates along a basis, projected along the other eigenspaces."""
        return np.linalg.solve(self.cospan @ basis, self.cospan)

    def jordan_basis(self) -> np.ndarray:
        """For one imaginary pair, √2·(Re q, -Im q) with |q| = 1; then any null vectors."""
        values, vectors = np.linalg.eig(self.dual(self.span) @ self.jacobian @ self.span)
        vectors = self.span @ vectors
        vectors /= vectors[np.argmax(abs(vectors), axis=0), np.arange(len(values))]
        vectors /= np.linalg.norm(vectors, axis=0)
        q, still = 2**0.5 * vectors[:, np.argmax(values.imag)], abs(values) < 1e-6 * self.rate
        return np.column_stack([q.real, -q.imag, vectors[:, still].real])

    def checked(self, given: Any) -> np.ndarray:
        """A user's basis, given as a list of vectors, as columns."""
        basis = np.atleast_2d(real_numbers(given, "An entry of basis")).T
        if basis.shape != self.span.shape:
            size, count = self.span.shape
            raise ValueError(f"basis must hold {count} vector(s) of {size} entries, as rows.")
        inside = self.span @ (self.dual(self.span) @ basis)
        if (abs(inside - basis) > 1e-6 * abs(basis).max(axis=0)).any():
            raise ValueError("The vectors of basis do not lie in the centre eigenspace.")
        if np.linalg.matrix_rank(inside) < basis.shape[1]:
            raise ValueError("The vectors of basis are not independent.")
        return inside

    def telling_states(self) -> list[int]:
        """The first states that serve well as coordinates on this space."""
        rows, chosen = self.span.copy(), []
        for _ in self.span.T:
            lengths = np.linalg.norm(rows, axis=1)
            chosen.append(int(np.argmax(lengths > 0.05 * lengths.max())))
            unit = rows[chosen[-1]] / lengths[chosen[-1]]
            rows -= np.outer(rows @ unit, unit)
        return sorted(chosen)
