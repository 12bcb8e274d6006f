"""The cyclic block system d[j+1] = A[j] d[j] + B[j] p, with d[N] = d[0], in time linear in N.

Multiplying the blocks together would lose everything but the most unstable direction, so they are
merged by reflections instead (Wright, SIAM J. Sci. Stat. Comput. 13, 1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dynax.numerics.linear import solve


class Condensed(NamedTuple):
    """start·d[0] + end·d[N] + drive·p = 0, and d[j] = nodes[j]·(d[0], p) if d[N] = d[0]."""

    start: Array
    end: Array
    drive: Array
    nodes: Array


def _triangularised(rows: Array, count: int) -> Array:
    """Householder reflections that clear the first `count` columns below the diagonal."""
    places = jnp.arange(len(rows))

    def reflect(k: Array, rows: Array) -> Array:
        column = jnp.where(places >= k, rows[:, k], 0)
        length = jnp.sqrt((column**2).sum())
        normal = column + jnp.where(places == k, jnp.where(column < 0, -length, length), 0)
        overlaps = (normal[:, None] * rows).sum(axis=0) / (normal * column).sum()
        return rows - normal[:, None] * overlaps

    return lax.fori_loop(0, count, reflect, rows, unroll=count <= 4)


def product(left: Array, right: Array) -> Array:
    """left @ right for stacks of tiny matrices, which XLA's matrix product handles slowly."""
    if left.shape[-1] > 8:
        return left @ right
    return sum(left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))  # type: ignore[return-value]


def condense(transfers: Array, drives: Array) -> Condensed:
    size = transfers.shape[1]
    identity, zeros = jnp.eye(size), jnp.zeros((size, size))

    def merge(relation: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        # Columns: d[j], d[j + 1], d[0], p.
        known = jnp.hstack([relation[:, :size], zeros, relation[:, size:]])
        added = jnp.hstack([-block[0], identity, zeros, -block[1]])
        rows = _triangularised(jnp.vstack([known, added]), size)
        return rows[size:, size:], rows[:size]

    first = jnp.hstack([identity, -transfers[0], -drives[0]])
    relation, eliminated = lax.scan(merge, first, (transfers[1:], drives[1:]))
    rules = jax.vmap(lambda rows: solve(rows[:, :size], -rows[:, size:]))(eliminated)

    def substitute(following: Array, rule: Array) -> tuple[Array, Array]:
        node = product(rule[:, :size], following) + rule[:, size:]
        return node, node

    origin = jnp.eye(size, size + drives.shape[2])
    inner = lax.scan(substitute, origin, rules, reverse=True)[1]
    end, start, drive = jnp.split(relation, [size, 2 * size], axis=1)
    return Condensed(start, end, drive, jnp.concatenate([origin[None], inner]))
