"""The cyclic block system d[j+1] = A[j] d[j] + B[j] p, with d[N] = d[0], in time linear in N.

Multiplying the blocks together would lose everything but the most unstable direction, so they are
merged by reflections instead (Wright, SIAM J. Sci. Stat. Comput. 13, 1992).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.numerics.arrays import Array, namespace
from dynax.numerics.linear import solve

_LARGEST_UNROLLED_PRODUCT = 8
_MODEST = 1e3  # A product of blocks with entries below this has lost at most three digits.


class Condensed(NamedTuple):
    """start·d[0] + end·d[N] + drive·p = 0, and d[j] = nodes[j]·(d[0], p) if d[N] = d[0]."""

    start: Array
    end: Array
    drive: Array
    nodes: Array


def _triangularised(rows: Array, count: int) -> Array:
    """Householder reflections that clear the first `count` columns below the diagonal."""
    if namespace(rows) is np:
        return np.asarray(np.linalg.qr(rows, mode="r"))
    places = jnp.arange(len(rows))

    def reflect(k: Array, rows: Array) -> Array:
        column = jnp.where(places >= k, rows[:, k], 0)
        length = jnp.sqrt((column * column.conj()).real.sum())
        head = jnp.where(column[k] == 0, 1, column[k])
        way = head / jnp.abs(head) if jnp.iscomplexobj(head) else jnp.where(head < 0, -1, 1)
        normal = column + jnp.where(places == k, way * length, 0)
        overlaps = (normal.conj()[:, None] * rows).sum(axis=0) / (normal.conj() * column).sum()
        return rows - normal[:, None] * overlaps

    return lax.fori_loop(0, count, reflect, rows, unroll=count <= 4)


def product(left: Array, right: Array) -> Array:
    """left @ right for stacks of tiny matrices, which XLA's matrix product handles slowly."""
    if namespace(left, right) is np or left.shape[-1] > _LARGEST_UNROLLED_PRODUCT:
        return left @ right
    return sum(left[..., :, k, None] * right[..., None, k, :] for k in range(left.shape[-1]))  # type: ignore[return-value]


def _merged(first: Array, second: Array) -> tuple[Array, Array]:
    """Two relations in (start, end, p) that meet at a node, as one; and the rows for that node."""
    xp, size = namespace(first), first.shape[-2]
    zeros = xp.zeros_like(first[..., :size])
    # Columns: the node, the start, the end, p.
    above = [first[..., size : 2 * size], first[..., :size], zeros, first[..., 2 * size :]]
    below = [second[..., :size], zeros, second[..., size:]]
    rows = xp.concatenate([xp.concatenate(half, axis=-1) for half in (above, below)], axis=-2)
    rows = _triangularised(rows, size)
    return rows[..., size:, size:], rows[..., :size, :]


def _rules(eliminated: Array) -> Array:
    """Each node in terms of (start, end, p)."""
    size = eliminated.shape[-2]
    return solve(eliminated[..., :size], -eliminated[..., size:])


def _node(rule: Array, start: Array, end: Array) -> Array:
    """A node in terms of (d[0], p), from the start and the end of its rule in those terms."""
    size = rule.shape[-2]
    drive = rule[..., size:] * (np.arange(size, rule.shape[-1]) >= 2 * size)
    return product(rule[..., :size], start) + product(rule[..., size : 2 * size], end) + drive


def _relations(steps: Array) -> Array:
    """From [A | B] for each interval, its relation in (start, end, p)."""
    xp, size = namespace(steps), steps.shape[1]
    identity = xp.broadcast_to(xp.eye(size), steps[..., :size].shape)
    return xp.concatenate([-steps[..., :size], identity, -steps[..., size:]], axis=-1)


def _in_turn(steps: Array, origin: Array) -> tuple[Array, Array]:
    """A compiled loop merges one interval after another."""
    relations = _relations(steps)
    whole, eliminated = lax.scan(_merged, relations[0], relations[1:])

    def substitute(following: Array, rule: Array) -> tuple[Array, Array]:
        return (_node(rule, origin, following),) * 2

    inner = lax.scan(substitute, origin, _rules(eliminated), reverse=True)[1]
    return whole, jnp.concatenate([origin[None], inner])


def _after(steps: Array, earlier: Array) -> Array:
    """[A | B] applied to something that is in terms of (d, p) too."""
    size = steps.shape[1]
    result = steps[..., :size] @ earlier
    result[..., size:] += steps[..., size:]
    return result


def _in_pairs(steps: Array, origin: Array, with_nodes: bool) -> tuple[Array, Array]:
    """Python must take few steps, so it merges all pairs of neighbours at once.

    While the blocks stay modest, multiplying them loses little and is far quicker.
    """
    count, size, multiplied, reflected = len(steps), steps.shape[1], [], []
    while len(steps) > 1:
        pairs = _after(steps[1::2], steps[:-1:2])
        if not np.abs(pairs[..., :size]).max() < _MODEST:
            break
        multiplied.append(steps[:-1:2])
        steps = np.concatenate([pairs, steps[-1:]]) if len(steps) % 2 else pairs
    relations = _relations(steps)
    while len(relations) > 1:
        merged, eliminated = _merged(relations[:-1:2], relations[1::2])
        relations = np.concatenate([merged, relations[2 * len(merged) :]])
        reflected.append(eliminated)
    nodes = np.repeat(origin[None], count + 1, axis=0)
    for level, rows in reversed([*enumerate(multiplied + reflected)]) if with_nodes else ():
        stride = 2**level
        places, starts = slice(stride, count, 2 * stride), nodes[: count - stride : 2 * stride]
        if level < len(multiplied):
            nodes[places] = _after(rows, starts)
        else:
            ends = nodes[np.minimum(np.arange(count)[places] + stride, count)]
            nodes[places] = _node(_rules(rows), starts, ends)
    return relations[0], nodes[:-1]


def condense(transfers: Array, drives: Array, with_nodes: bool = True) -> Condensed:
    xp, size = namespace(transfers), transfers.shape[1]
    steps, origin = xp.concatenate([transfers, drives], -1), xp.eye(size, size + drives.shape[2])
    origin = origin.astype(steps.dtype)
    whole, nodes = _in_pairs(steps, origin, with_nodes) if xp is np else _in_turn(steps, origin)
    return Condensed(whole[:, :size], whole[:, size : 2 * size], whole[:, 2 * size :], nodes)
