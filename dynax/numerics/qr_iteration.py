"""Eigenvalues in plain JAX, for accelerators, where `eig` calls back to the host or is missing."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _balanced(matrix: Array) -> Array:
    """A similar matrix whose rows are as long as its columns, whatever the units of the states."""

    def sweep(_: int, matrix: Array) -> Array:
        off = abs(matrix) * (1 - np.eye(len(matrix)))
        rows, columns = off.sum(axis=1), off.sum(axis=0)
        factors = jnp.where((rows > 0) & (columns > 0), rows / columns, 1) ** 0.25
        return matrix * factors / factors[:, None]

    return lax.fori_loop(0, 40, sweep, matrix)


def qr_eigenvalues(matrix: Array) -> Array:
    """Shifted QR steps on the leading block, which shrinks as its last row vanishes."""
    size, start = len(matrix), _balanced(matrix) + 0j
    places, identity = jnp.arange(size), np.eye(size)
    negligible = jnp.finfo(matrix.dtype).eps * abs(start).max()

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, last, count = carry
        remainder = jnp.where(places < last, abs(a[last]), 0).max()
        half = (a[last - 1, last - 1] - a[last, last]) / 2
        root = jnp.sqrt(half**2 + a[last - 1, last] * a[last, last - 1])
        nearer = jnp.where(abs(half + root) < abs(half - root), half + root, half - root)
        # An odd shift now and then breaks the symmetry on which Wilkinson's can cycle.
        shift = a[last, last] + jnp.where(count % 10 == 9, (0.6 + 0.4j) * remainder, nearer)
        block = (places[:, None] <= last) & (places <= last)
        q, r = jnp.linalg.qr(jnp.where(block, a - shift * identity, identity))
        done = remainder <= negligible
        return jnp.where(block & ~done, r @ q + shift * identity, a), last - done, count + 1

    def going(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > 0) & (carry[2] < 100 * size) & jnp.isfinite(negligible)

    end, last, _ = lax.while_loop(going, step, (start, jnp.int32(size - 1), jnp.int32(0)))
    values = jnp.diagonal(end)
    # Averaging each value with its mirror image makes real ones real and pairs exact.
    mirror = values[jnp.argmin(abs(values[:, None] - values.conj()), axis=1)].conj()
    return jnp.where(last == 0, (values + mirror) / 2, jnp.nan)
