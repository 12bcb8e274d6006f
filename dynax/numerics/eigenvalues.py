"""Eigenvalues that are quick in a batch and have derivatives of every order.

A batch of small matrices goes through characteristic polynomials, each root with an error bound.
The few that miss the bound (repeated eigenvalues, mostly) are redone singly: by LAPACK on a CPU.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad, mlir
from scipy.linalg import lapack

from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.linear import define_primitive, generic_vector, null_vectors, one_at_a_time
from dynax.numerics.polynomials import (
    characteristic_polynomial,
    polynomial_roots,
    roots_are_accurate,
)
from dynax.numerics.qr_iteration import qr_eigenvalues
from dynax.numerics.unrolling import map_lanes

LARGEST_POLYNOMIAL = 6
Single = Callable[[jax.Array], Array]  # the eigenvalues of one matrix


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues in no particular order; NaN if the matrix is not finite."""
    if namespace(matrix) is jnp:
        return eigenvalues_p.bind(matrix)
    if np.isfinite(matrix).all():
        real, imaginary, *_, failed = lapack.dgeev(matrix, compute_vl=0, compute_vr=0)
        if not failed:
            return real + 1j * imaginary
    return np.full(len(matrix), complex(np.nan))


def spectrum(matrix: Array) -> Array:
    return by_falling_real_part(eigenvalues(matrix))


def by_falling_real_part(values: Array) -> Array:
    """And then by falling imaginary part."""
    return values[namespace(values).lexsort(stop_gradient((-values.imag, -values.real)))]


def eigenvectors(matrix: Array, value: Array | complex) -> tuple[Array, Array]:
    """Right and left eigenvectors v, w of a simple eigenvalue, with |v| = 1 and w·v = 1."""
    size = len(matrix)
    shifted = matrix - value * np.eye(size)
    return normalised(*null_vectors(shifted, generic_vector(size), generic_vector(size, 1)))


def normalised(right: Array, left: Array) -> tuple[Array, Array]:
    right = right * (1 / namespace(right).sqrt((right * right.conj()).real.sum()))
    return right, left / (left * right).sum()


def _lapack(matrix: Array) -> Array:
    finite = jnp.isfinite(matrix).all()
    return jnp.where(finite, jnp.linalg.eigvals(jnp.where(finite, matrix, 0)), jnp.nan)


def _cluster_centre(matrix: Array) -> jax.Array:
    """The mean eigenvalue if all lie near it, else 0. A polynomial blurs a distant cluster."""
    mean = jnp.stack([matrix[k, k] for k in range(len(matrix))]).mean()
    return jnp.where(jnp.abs(matrix * matrix.T).sum() < 1.9876 * len(matrix) * mean**2, mean, 0)


def polynomial_eigenvalues(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of one matrix, and whether they miss their error bound."""
    centre = _cluster_centre(matrix) if len(matrix) > 3 else 0.0
    coefficients, errors = characteristic_polynomial(
        jnp.asarray(matrix - centre * np.eye(len(matrix), dtype=matrix.dtype))
    )
    roots = polynomial_roots(coefficients)
    accurate = roots_are_accurate(coefficients, errors, roots, centre)
    return roots + centre, ~accurate & ~jnp.isnan(errors[-1])


def _from_polynomial(single: Single, matrices: jax.Array) -> Array:
    roots, doubtful = map_lanes(polynomial_eigenvalues, matrices)

    def redo(roots: Array) -> Array:
        (lanes,) = jnp.nonzero(doubtful, size=len(doubtful))

        def redo_one(index: Array, roots: jax.Array) -> jax.Array:
            return roots.at[:, lanes[index]].set(single(matrices[:, :, lanes[index]]))

        return lax.fori_loop(0, doubtful.sum(), redo_one, roots)

    return lax.cond(doubtful.any(), redo, lambda roots: roots, roots)


def _eigenvalues(single: Single, matrix: jax.Array) -> Array:
    size = len(matrix)
    if size == 1:
        return lax.complex(matrix[0], jnp.zeros_like(matrix[0]))
    if matrix.ndim == 2:
        return single(matrix)
    if size > LARGEST_POLYNOMIAL:
        return one_at_a_time(single, matrix)
    return _from_polynomial(single, matrix.reshape(size, size, -1)).reshape(matrix.shape[1:])


def _abstract(matrix: Any) -> Any:
    return jax.core.ShapedArray(matrix.shape[1:], jnp.result_type(matrix.dtype, jnp.complex64))


def _batched(arguments: tuple[Array], axes: tuple[int]) -> tuple[Array, int]:
    matrix = jnp.moveaxis(arguments[0], axes[0], -1)
    return eigenvalues_p.bind(matrix), matrix.ndim - 2


def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    def slope(matrix: Array, change: Array, value: Array) -> Array:
        right, left = eigenvectors(matrix, value)
        weights = left[:, None] * right
        # A repeated eigenvalue has no derivative, and must not spoil those of the others.
        return (jnp.where(jnp.isfinite(weights), weights, 0) * change).sum()

    slopes = jax.vmap(slope, (None, None, 0))
    for _ in primals[0].shape[2:]:
        slopes = jax.vmap(slopes, -1, -1)
    values = eigenvalues_p.bind(*primals)
    return values, slopes(primals[0], tangents[0], values)


eigenvalues_p = define_primitive(
    "dynax_eigenvalues", partial(_eigenvalues, qr_eigenvalues), _abstract, _batched
)
mlir.register_lowering(
    eigenvalues_p,
    mlir.lower_fun(partial(_eigenvalues, _lapack), multiple_results=False),
    platform="cpu",
)
ad.primitive_jvps[eigenvalues_p] = _jvp
