"""Eigenvalues of a matrix whose rates differ by many orders, each to its own accuracy.

LAPACK errs by a rounding of the largest eigenvalue. The eigenvalues of (A - σ)⁻¹ err by a rounding
of σ, so a ladder of ever smaller shifts resolves them all.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.numerics.arrays import Array
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import magnitude, solve
from dynax.numerics.rounding import epsilon, scattered_signs

_RUNG, _RUNGS = 1e-6, 4
_SHIFT = 0.7311  # no eigenvalue's likely share of a rung
_SAMPLES = 3
DOUBTFUL = 1e-8  # A real part below this share of the largest eigenvalue has lost half its digits.


def graded_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """By rising size. NumPy only."""
    values = np.asarray(eigenvalues(matrix))
    values, identity = values[np.argsort(abs(values))], np.eye(len(matrix))
    level = abs(values[-1])
    for _ in range(_RUNGS):
        level *= _RUNG
        if not abs(values[0]) < 100 * level:
            break
        shift = _SHIFT * level
        inverted = eigenvalues(solve(matrix - shift * identity, identity))
        with np.errstate(all="ignore"):
            finer = np.where(inverted == 0, np.inf, shift + 1 / inverted)
        finer = finer[np.argsort(abs(finer))]
        count = int((abs(finer) < level / np.sqrt(_RUNG)).sum())
        if np.sign(values[count:].imag).sum() == 0:  # Otherwise the cut would split a pair.
            values = np.append(finer[:count], values[count:])
    return values


def sampled_errors(
    values: np.ndarray, matrix: np.ndarray, noise: np.ndarray, spectrum: Callable[..., np.ndarray]
) -> np.ndarray:
    """How far each eigenvalue moves when the entries of its matrix move by their noise."""
    noise = 2 * np.fmax(noise, epsilon() * abs(matrix))
    moved = [spectrum(matrix + noise * signs) for signs in scattered_signs(_SAMPLES, *matrix.shape)]
    misses = abs(values[:, None] - np.array(moved)[:, None]).min(axis=2)
    return misses.max(axis=0) + epsilon() * abs(values)


def graded_growth(matrix: Array, noise: Array, ignored: Array | float) -> tuple[Array, Array]:
    """The largest real part and its rounding error, in JAX. An `ignored` eigenvalue is not 0.

    Each rung of the ladder answers for a band of sizes, and the bands overlap.
    """
    identity, reach = np.eye(len(matrix)), 1 / np.sqrt(_RUNG)
    noise = 2 * jnp.maximum(jnp.where(jnp.isfinite(noise), noise, 0), epsilon() * magnitude(matrix))

    def leading(values: Array, low: Array, high: Array | float) -> Array:
        """The largest real part in a band, and the same if its eigenvalue were rounded up."""
        sizes = magnitude(values)
        own = magnitude(values - ignored) >= -1e-6 * jnp.asarray(ignored)
        wanted = (sizes >= low) & (sizes <= high) & own
        real = jnp.where(wanted, values.real, -np.inf)
        return jnp.stack([real.max(), (real + jnp.where(wanted, epsilon() * sizes, 0)).max()])

    def growth(matrix: Array) -> Array:
        def descend(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            best, level, _, rung = state
            shift, last = _SHIFT * level, rung == _RUNGS
            inverted = eigenvalues(solve(matrix - shift * identity, identity))
            values = shift + 1 / inverted
            deeper = ~last & (magnitude(values) < level / reach).any()
            found = leading(values, jnp.where(deeper, level / reach / 2, 0), 2 * level * reach)
            return jnp.maximum(best, found), level * _RUNG, deeper, rung + 1

        values = eigenvalues(matrix)
        top = magnitude(values).max()
        start = leading(values, top / reach / 2, np.inf), top * _RUNG, top > 0, jnp.int32(1)
        best = lax.while_loop(lambda state: state[2], descend, start)[0]
        return jnp.where(jnp.isfinite(top), best, np.nan)

    (found, rounded), signs = growth(matrix), scattered_signs(2, *matrix.shape)
    moved = jnp.stack([growth(matrix + noise * each)[0] for each in signs])
    return found, abs(moved - found).max() + (rounded - found)
