"""The characteristic polynomial and the Routh-Hurwitz determinants, with derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.equilibria.point import model_at
from dynax.model.checks import real_numbers
from dynax.model.level_set import pinned, restricted_jacobian
from dynax.model.model import Model
from dynax.model.states import read_state
from dynax.model.verbs import for_flows
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvalues


def _matrix(source: Any, state: Any) -> Any:
    if isinstance(source, Model):
        if state is None:
            raise ValueError("Give the state at which to take the model's Jacobian.")
        point = read_state(source.states, state, "state")
        return restricted_jacobian(pinned(model_at(source, state), point), point)
    matrix = real_numbers(source, "An entry of the matrix")
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"Give a model and a state, or a square matrix, not shape {matrix.shape}.")
    return matrix


def _berkowitz(matrix: Array) -> Array:
    """By bordering one row and column at a time. With no division it is smooth everywhere."""
    size = len(matrix)

    def border(k: Array, coefficients: Array) -> Array:
        inner = jnp.arange(size) < k
        row, column = inner * matrix[k], inner * matrix[:, k]
        moments = lax.scan(lambda v, _: (inner * (matrix @ v), row @ v), column, length=size - 1)[1]
        factor = jnp.concatenate([jnp.stack([1, -matrix[k, k]]), -moments])
        return jnp.convolve(coefficients, factor)[: size + 1] * (jnp.arange(size + 1) <= k + 1)

    return lax.fori_loop(0, size, border, jnp.eye(size + 1)[0])


@quick_jit()
def _polynomial(matrix: Array) -> Array:
    # The value comes from the eigenvalues, because Berkowitz's sums cancel in a stiff model.
    smooth, value = _berkowitz(matrix), jnp.poly(eigenvalues(lax.stop_gradient(matrix))).real
    return value + (smooth - lax.stop_gradient(smooth))


def _determinant(matrix: Array) -> Array:
    """With full pivoting, so that a singular matrix has its derivative too."""
    places = jnp.arange(len(matrix))

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, product = carry
        left = places >= k
        i, j = jnp.divmod(jnp.argmax(jnp.where(left[:, None] & left, abs(rows), -1)), len(rows))
        rows = rows[places.at[k].set(i).at[i].set(k)][:, places.at[k].set(j).at[j].set(k)]
        pivot = rows[k, k]
        factors = (places > k) * rows[:, k] / jnp.where(pivot == 0, 1, pivot)
        return rows - factors[:, None] * rows[k], product * jnp.where(
            (i == k) ^ (j == k), -pivot, pivot
        )

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.ones(())))[1]


@quick_jit()
def _hurwitz(matrix: Array) -> Array:
    size, places = len(matrix), np.arange(len(matrix))
    hurwitz = jnp.pad(_polynomial(matrix), size)[size + 2 * places + 1 - places[:, None]]
    leading = np.maximum.outer(places, places) <= places[:, None, None]
    return jax.vmap(_determinant)(jnp.where(leading, hurwitz, np.eye(size)))


@for_flows()
def characteristic_polynomial(model: Any, state: Any = None) -> Array:
    """The coefficients 1, a1, …, an of det(λ - J).

    Parameters
    ----------
    model, state
        J is the model's Jacobian at the state; a result also sets its free parameters. Or give a
        square matrix alone. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> dynax.characteristic_polynomial([[0, 1], [-2, -3]]).round(9).tolist()
    [1.0, 3.0, 2.0]
    """
    return _polynomial(_matrix(model, state))


@for_flows()
def hurwitz_determinants(model: Any, state: Any = None) -> Array:
    """Δ1 … Δn. All are positive if and only if J is stable, and Δ(n-1) vanishes at a Hopf point.

    The arguments are those of `characteristic_polynomial`.

    Examples
    --------
    >>> dynax.hurwitz_determinants([[0, 1], [-2, -3]]).round(9).tolist()
    [3.0, 6.0]
    """
    return _hurwitz(_matrix(model, state))
