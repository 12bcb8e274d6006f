"""Large linear systems with few entries. NumPy solves them as such, and JAX as dense ones."""

from typing import TYPE_CHECKING

import numpy as np

from dynax.numerics.arrays import Array, namespace
from dynax.numerics.linear import solve

if TYPE_CHECKING:
    from scipy.sparse import coo_array

Block = tuple[Array, Array, Array]  # rows, columns and entries, which broadcast together


def assembled(shape: tuple[int, int], *blocks: Block) -> "coo_array":
    """Entries in the same place add up."""
    xp = namespace(*(part for block in blocks for part in block))
    parts = [[x.ravel() for x in xp.broadcast_arrays(*block)] for block in blocks]
    rows, columns, entries = map(xp.concatenate, zip(*parts))
    if xp is not np:
        return xp.zeros(shape, entries.dtype).at[rows, columns].add(entries)
    from scipy.sparse import coo_array  # slow to import

    return coo_array((entries, (rows, columns)), shape).tocsc()


def solve_sparse(matrix: "coo_array", right: Array) -> Array:
    if namespace(matrix, right) is not np:
        return solve(matrix, right)
    from scipy.sparse.linalg import splu

    try:
        return splu(matrix).solve(right)
    except RuntimeError:  # singular, or not finite
        return np.full_like(right, np.nan)


def dense(matrix: "coo_array") -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
