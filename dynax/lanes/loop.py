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

from dynax.formulas import machine_code
from dynax.formulas.graph import Graph
from dynax.formulas.lowering import TooLarge
from dynax.lanes import machine
from dynax.lanes.assembly import Assembly, Instruction
from dynax.lanes.emitter import width
from dynax.lanes.flattening import Flattening, Unsupported, nodes_of
from dynax.lanes.machine import ARRAYS
from dynax.numerics.programs import kernels_as_calls
from dynax.numerics.rounding import epsilon

LaneFunction = Callable[[Any, Any, Any, Any], Any]
_MOST_NODES = 400_000  # Python takes some seconds over so many.
_MOST_FUSED_NODES = 20_000  # LLVM likewise
_KEPT_LOOPS = 16
_TABLE, _COLUMNS, _OWN, _RESULTS = range(ARRAYS, ARRAYS + 4)  # places in the context
_CACHE_LINE = 64


class _Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    flags: bytes | None = None  # Shared flags are part of the code.


def is_available() -> bool:
    """The vector functions count on a fused multiply-add, which only the oldest processors lack."""
    host = machine_code.processor() if machine_code.is_enabled() else None
    return host is not None and "-fma" not in host.features.split(",")


def _rows(leaves: Sequence[np.ndarray], count: int) -> np.ndarray:
    """All real numbers of leaves with so many columns, in the order of their nodes."""
    parts = [p for x in leaves for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    rows = [part.reshape(-1, count) for part in parts] or [np.zeros((0, count))]
    return np.ascontiguousarray(rows[0] if len(rows) == 1 else np.concatenate(rows), float)


def _aligned(size: int) -> np.ndarray:
    """A frame of so many bytes, as slot × lane."""
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(float).reshape(-1, width())


class _Compiled:
    def __init__(
        self, function: Callable[..., Any], groups: Sequence[Sequence[_Leaf]], many: bool
    ) -> None:
        flattening = Flattening(Graph(), _MOST_NODES, many)
        varied = [[leaf for leaf in group if leaf.flags is None] for group in groups]
        blanks = [[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in group] for group in varied]
        with kernels_as_calls(True):
            formula, shapes = jax.make_jaxpr(function, return_shape=True)(*blanks)
        inputs = [[flattening.inputs(x.shape, x.dtype.kind == "c") for x in g] for g in varied]
        with jax.core.eval_context():
            outputs = flattening.run(formula, sum(inputs, []))
        self.results, self.structure = jax.tree.flatten(shapes)
        shared, picked, own = map(nodes_of, inputs)
        fused = many and len(flattening.graph) < _MOST_FUSED_NODES
        self.assembly = Assembly(shared, picked + own, flattening.stages, nodes_of(outputs), fused)
        slots = self.assembly.slots
        tape = [Instruction("pick", (slots[x], _TABLE, _COLUMNS, len(picked))) for x in picked[:1]]
        tape += [Instruction("load", (slots[x], _OWN, row)) for row, x in enumerate(own)]
        tape += self.assembly.body
        for place, (result, entries) in enumerate(zip(self.results, outputs), _RESULTS):
            name = f"store.{np.zeros((), result.dtype).real.dtype.name}"
            nodes = enumerate(nodes_of([entries]))
            tape += [Instruction(name, (slots[node], place, row)) for row, node in nodes]
        self.once, self.tape = self.assembly.linked(self.assembly.once, tape)
        self._run = machine.runner()

    def run(self, frame: np.ndarray, tape: np.ndarray, count: int, *arrays: np.ndarray) -> None:
        context = np.array([0, count, *(array.ctypes.data for array in arrays)], np.int64)
        self._run(frame.ctypes.data, tape.ctypes.data, context.ctypes.data)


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

    try:
        return _Compiled(of_leaves, groups, many)
    except (TooLarge, Unsupported):
        return None


class VectorLoop:
    """With its shared numbers and its table bound. Any number of threads may call it at once."""

    def __init__(self, code: _Compiled, shared: list[np.ndarray], table: list[np.ndarray]) -> None:
        self._code, self._frame = code, _aligned(code.assembly.size)
        numbers, constants = (
            _rows([x for x in shared if x.dtype != bool], 1),
            code.assembly.constants,
        )
        self._frame[:] = 0
        self._frame[: len(numbers)] = numbers
        slots = np.fromiter(constants, int) // self._frame.strides[0]
        self._frame[slots] = np.fromiter(constants.values(), float)[:, None]
        code.run(self._frame, code.once, width())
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
        count, code = len(columns), self._code
        if count and not 0 <= columns.min() <= columns.max() < len(self._table):
            raise IndexError("A point picks a column that the table lacks.")
        given, columns = _rows(jax.tree.leaves(own), count), np.ascontiguousarray(columns, np.int32)
        if (padded := max(count, width())) > count:
            given = np.pad(given, [(0, 0), (0, padded - count)], "edge")
            columns = np.resize(columns, padded)
        offered = [None] * len(code.results) if room is None else code.structure.flatten_up_to(room)
        results = [_array_for(*each, padded) for each in zip(code.results, offered)]
        frame = _aligned(self._frame.nbytes)
        frame[:] = self._frame
        code.run(frame, code.tape, padded, self._table, columns, given, *results)
        leaves = [
            (x[0] + 1j * x[1] if result.dtype.kind == "c" else x)[..., :count]
            for x, result in zip(results, code.results)
        ]
        return jax.tree.unflatten(code.structure, leaves)


def _array_for(result: jax.ShapeDtypeStruct, offered: np.ndarray | None, count: int) -> np.ndarray:
    if jnp.issubdtype(result.dtype, jnp.complexfloating):
        return np.empty((2, *result.shape, count), np.finfo(result.dtype).dtype)
    wanted = (*result.shape, count), result.dtype
    if offered is not None and (offered.shape, offered.dtype) == wanted and offered.flags.carray:
        return offered
    return np.empty(*wanted)
