"""function(static, shared, picked, own) at many points, as one vector loop.

All three are pytrees. The leaves of `own` have the points along their last axis. Those of `picked`
are the columns that the points choose from a table. Results have the points last too.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dynax.lanes.code import LoopCode, Source
from dynax.lanes.emitter import width
from dynax.numerics.programs import kernels_as_calls
from dynax.numerics.rounding import epsilon

LaneFunction = Callable[[Any, Any, Any, Any], Any]
_KEPT_LOOPS = 16


class _Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    flags: bytes | None = None  # Shared flags are part of the code.


def _rows(leaves: Sequence[np.ndarray], count: int) -> np.ndarray:
    """All real numbers of leaves with so many columns, in the order of their nodes."""
    parts = [p for x in leaves for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    rows = [part.reshape(-1, count) for part in parts] or [np.zeros((0, count))]
    return np.ascontiguousarray(rows[0] if len(rows) == 1 else np.concatenate(rows), float)


class _Compiled(NamedTuple):
    code: LoopCode
    results: list[jax.ShapeDtypeStruct]
    structure: Any


@lru_cache(maxsize=_KEPT_LOOPS)
def _compiled(
    function: LaneFunction,
    static: Hashable,
    structures: tuple[Any, ...],
    groups: tuple[tuple[_Leaf, ...], ...],
    many: bool,
    precision: float,
) -> _Compiled | None:
    def of_leaves(*given: list[Any]) -> Any:
        trees = []
        for structure, group, supply in zip(structures, groups, map(iter, given)):
            leaves = [
                next(supply) if x.flags is None else np.frombuffer(x.flags, bool).reshape(x.shape)
                for x in group
            ]
            trees.append(jax.tree.unflatten(structure, leaves))
        return function(static, *trees)

    varied = [[leaf for leaf in group if leaf.flags is None] for group in groups]
    blanks = [[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in group] for group in varied]
    with kernels_as_calls(True):
        formula, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*blanks)
    code = LoopCode.of(formula, [own for own, group in zip(Source, varied) for _ in group], many)
    return None if code is None else _Compiled(code, *jax.tree.flatten(shapes))


class VectorLoop:
    """With its shared numbers and its table bound. Any number of threads may call it at once."""

    def __init__(self, made: _Compiled, shared: list[np.ndarray], table: list[np.ndarray]) -> None:
        self._made = made
        self._frame = made.code.frame(_rows([x for x in shared if x.dtype != bool], 1))
        self._table = np.ascontiguousarray(_rows(table, table[0].shape[-1] if table else 1).T)

    @classmethod
    def of(
        cls, function: LaneFunction, static: Hashable, shared: Any, table: Any, own: Any, many: bool
    ) -> "VectorLoop | None":
        """None if the function needs XLA. For `many` points, it compiles longer to run faster."""
        trees, structures = zip(*map(jax.tree.flatten, (shared, table, own)))
        numbers, *others = ([*map(np.asarray, leaves)] for leaves in trees)
        real = jax.dtypes.canonicalize_dtype
        groups = (
            tuple(
                _Leaf(x.shape, real(x.dtype), x.tobytes() if x.dtype == bool else None)
                for x in numbers
            ),
            *(tuple(_Leaf(x.shape[:-1], real(x.dtype)) for x in leaves) for leaves in others),
        )
        code = _compiled(function, static, structures, groups, many, epsilon())
        return None if code is None else cls(code, numbers, others[0])

    def __call__(self, columns: np.ndarray, own: Any, room: Any = None) -> Any:
        """`room` may offer an array for each result, which is filled if it fits."""
        count, (code, shapes, structure) = len(columns), self._made
        if count and not 0 <= columns.min() <= columns.max() < len(self._table):
            raise IndexError("A point picks a column that the table lacks.")
        given, columns = _rows(jax.tree.leaves(own), count), np.ascontiguousarray(columns, np.int32)
        if (padded := max(count, width())) > count:
            given = np.pad(given, [(0, 0), (0, padded - count)], "edge")
            columns = np.resize(columns, padded)
        offered = [None] * len(shapes) if room is None else structure.flatten_up_to(room)
        results = [_array_for(*each, padded) for each in zip(shapes, offered)]
        code.run(self._frame, given, results, (self._table, columns))
        leaves = [
            (x[0] + 1j * x[1] if result.dtype.kind == "c" else x)[..., :count]
            for x, result in zip(results, shapes)
        ]
        return jax.tree.unflatten(structure, leaves)


def _array_for(result: jax.ShapeDtypeStruct, offered: np.ndarray | None, count: int) -> np.ndarray:
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        return np.empty((2, *result.shape, count), np.finfo(result.dtype).dtype)
    wanted = (*result.shape, count), result.dtype
    if offered is not None and (offered.shape, offered.dtype) == wanted and offered.flags.carray:
        return offered
    return np.empty(*wanted)
