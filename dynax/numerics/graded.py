"""Eigenvalues of a matrix whose rates differ by many orders, each to its own accuracy. NumPy only.

LAPACK errs by a rounding of the largest eigenvalue. The eigenvalues of (A - σ)⁻¹ err by a rounding
of σ, so a ladder of ever smaller shifts resolves them all.
"""

from collections.abc import Callable

import numpy as np

from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon, scattered_signs

_RUNG, _RUNGS = 1e-6, 4
_SHIFT = 0.7311  # no eigenvalue's likely share of a rung
_SAMPLES = 3
DOUBTFUL = 1e-8  # A real part below this share of the largest eigenvalue has lost half its digits.


def graded_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """By rising size."""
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
