"""The tape of a traced function of one point, with the instructions that read and write arrays."""

from collections.abc import Sequence
from enum import Enum, auto

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from dynax.formulas import machine_code
from dynax.formulas.graph import Graph
from dynax.formulas.lowering import TooLarge
from dynax.garbage import without_collection
from dynax.lanes import machine
from dynax.lanes.assembly import Assembly, Instruction
from dynax.lanes.emitter import width
from dynax.lanes.flattening import Flattening, Unsupported, nodes_of
from dynax.lanes.machine import ARRAYS

_MOST_NODES = 400_000  # Python takes some seconds over so many.
_MOST_FUSED_NODES = 20_000  # LLVM likewise
_TABLE, _COLUMNS, _OWN, _RESULTS = range(ARRAYS, ARRAYS + 4)  # places in the context
_CACHE_LINE = 64


class Source(Enum):
    """Of an argument."""

    SHARED = auto()  # by all points
    PICKED = auto()  # from the row of a table that the point names
    OWN = auto()


def is_available() -> bool:
    """On one CPU. The functions count on a fused multiply-add, which only old processors lack."""
    alone = jax.default_backend() == "cpu" and jax.local_device_count() == 1
    host = machine_code.processor() if alone and machine_code.is_enabled() else None
    return host is not None and "-fma" not in host.features.split(",")


def _aligned(size: int) -> np.ndarray:
    """A frame of so many bytes, as slot × lane."""
    room = np.empty(size + _CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE :][:size].view(float).reshape(-1, width())


class LoopCode:
    """For `many` points it compiles longer to run faster. `packed` results share one array."""

    def __init__(
        self, formula: ClosedJaxpr, sources: Sequence[Source], many: bool, packed: bool
    ) -> None:
        flattening = Flattening(Graph(), _MOST_NODES, many)
        given = [flattening.inputs(x.shape, x.dtype.kind == "c") for x in formula.in_avals]  # type: ignore[attr-defined]
        with jax.core.eval_context():
            outputs = flattening.run(formula, given)
        shared, picked, own = (
            nodes_of([x for x, its in zip(given, sources) if its is source]) for source in Source
        )
        fused = many and len(flattening.graph) < _MOST_FUSED_NODES
        self._assembly = Assembly(shared, picked + own, flattening.stages, nodes_of(outputs), fused)
        slots = self._assembly.slots
        tape = [Instruction("pick", (slots[x], _TABLE, _COLUMNS, len(picked))) for x in picked[:1]]
        tape += [Instruction("load", (slots[x], _OWN, row)) for row, x in enumerate(own)]
        tape += self._assembly.body
        types = [np.zeros((), x.dtype).real.dtype.name for x in formula.out_avals]  # type: ignore[attr-defined]
        arrays = [("float64", outputs)] if packed else [(k, [x]) for k, x in zip(types, outputs)]
        for place, (name, entries) in enumerate(arrays, _RESULTS):
            nodes = enumerate(nodes_of(entries))
            tape += [Instruction(f"store.{name}", (slots[x], place, row)) for row, x in nodes]
        self._once, self._tape = self._assembly.linked(self._assembly.once, tape)
        self._runner = machine.runner()

    @classmethod
    def of(
        cls, formula: ClosedJaxpr, sources: Sequence[Source], many: bool, packed: bool = False
    ) -> "LoopCode | None":
        """None if the formula needs XLA."""
        try:
            with without_collection():
                return cls(formula, sources, many, packed)
        except (TooLarge, Unsupported):
            return None

    def _run(self, frame: np.ndarray, tape: np.ndarray, count: int, *arrays: np.ndarray) -> None:
        context = np.array([0, count, *(array.ctypes.data for array in arrays)], np.int64)
        self._runner(frame.ctypes.data, tape.ctypes.data, context.ctypes.data)

    def frame(self, shared: np.ndarray) -> np.ndarray:
        """With all that follows from this column of shared numbers worked out."""
        frame, constants = _aligned(self._assembly.size), self._assembly.constants
        frame[:] = 0
        frame[: len(shared)] = shared
        slots = np.fromiter(constants, int) // frame.strides[0]
        frame[slots] = np.fromiter(constants.values(), float)[:, None]
        self._run(frame, self._once, width())
        return frame

    def run(
        self,
        frame: np.ndarray,
        own: np.ndarray,
        results: Sequence[np.ndarray],
        picks: Sequence[np.ndarray] = (np.zeros(0), np.zeros(0)),
    ) -> None:
        """Fill the results, for one vector of points or more. `picks` is a table and its rows."""
        copy = _aligned(frame.nbytes)  # Other threads use the same frame.
        copy[:] = frame
        self._run(copy, self._tape, own.shape[1], *picks, own, *results)
