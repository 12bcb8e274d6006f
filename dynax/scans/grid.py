"""A grid of parameter values, and the runs of consecutive points into which it is cut."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynax.model.arguments import require_concrete, scalar_parameters
from dynax.model.checks import real_numbers, require_known, require_mapping
from dynax.model.constants import varying
from dynax.model.forcing import corners
from dynax.model.model import Model
from dynax.numerics.status import is_concrete


class Grid:
    def __init__(self, model: Model, axes: Mapping[str, Any], states_too: bool = False) -> None:
        require_mapping(axes, "grid", "{'a': np.linspace(2, 6, 100)}")
        if not axes:
            raise ValueError("The grid is empty. Give values for at least one parameter.")
        require_concrete(model, "A scan")
        model = varying(model, axes)
        if states_too:
            require_known(axes, [*model.params, *model.states], "parameter or state")
        scalar_parameters(model, [k for k in axes if not (states_too and k in model.states)])
        self.model, self.names = model, tuple(axes)
        self.axes = [_axis(name, values) for name, values in axes.items()]
        self.shape = tuple(map(len, self.axes))
        self.size = math.prod(self.shape)
        varied = {k: axis for k, axis in zip(self.names, self.axes) if k in model.params}
        self.corners = corners(model, {k: (axis.min(), axis.max()) for k, axis in varied.items()})

    def values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([axis[index] for axis, index in zip(self.axes, indices)])


def _axis(name: str, given: Any) -> np.ndarray:
    values = real_numbers(given, f"A grid value of {name!r}")
    if not is_concrete(values):
        raise TypeError("A scan cannot run under jit, vmap or grad. Use jax.vmap there.")
    if values.ndim != 1:
        raise ValueError(f"The grid for {name!r} must be 1-D, but has shape {values.shape}.")
    if not len(values):
        raise ValueError(f"The grid for {name!r} is empty. Give at least one value.")
    return values


@dataclass(frozen=True)
class Chunk:
    """Consecutive points of a grid, in the order in which the last axis runs fastest."""

    grid: Grid
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def spread(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """axis × point, from a table along each axis. Copying runs is far quicker than indexing."""
        result, stride = np.empty((len(tables), len(self)), tables[0].dtype), self.grid.size
        for row, table in zip(result, tables):
            stride //= len(table)
            first, last = self.start // stride, (self.stop - 1) // stride
            entries = row if stride == 1 else np.empty(last - first + 1, table.dtype)
            head = table[first % len(table) :][: len(entries)]
            laps, rest = divmod(len(entries) - len(head), len(table))
            entries[: len(head)], entries[len(entries) - rest :] = head, table[:rest]
            entries[len(head) : len(entries) - rest].reshape(laps, len(table))[:] = table
            if stride > 1:
                edges = (stride * np.arange(first, last + 2)).clip(self.start, self.stop)
                row[:] = entries.repeat(edges[1:] - edges[:-1])
        return result

    def values(self) -> np.ndarray:
        return self.spread(self.grid.axes)

    def indices(self, places: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.unravel_index(self.start + places, self.grid.shape)

    def pieces(self, size: int) -> list["Chunk"]:
        starts = range(self.start, self.stop, size)
        return [Chunk(self.grid, start, min(start + size, self.stop)) for start in starts]


class Blocks:
    """Boxes of at most `size` consecutive points: the units that are stored and shared out."""

    def __init__(self, grid: Grid, size: int) -> None:
        tails = [math.prod(grid.shape[k + 1 :]) for k in range(len(grid.shape))]
        axis = next(k for k, tail in enumerate(tails) if tail <= size)
        rows = min(grid.shape[axis], size // tails[axis])
        self.grid, self.size = grid, size
        self.shape = (*[1] * axis, rows, *grid.shape[axis + 1 :])
        self._counts = [-(-length // side) for length, side in zip(grid.shape, self.shape)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def box(self, block: int) -> tuple[slice, ...]:
        corner = np.multiply(np.unravel_index(block, self._counts), self.shape)
        ends = np.minimum(corner + self.shape, self.grid.shape)
        return tuple(map(slice, corner.tolist(), ends.tolist()))

    def chunk(self, block: int) -> Chunk:
        box = self.box(block)
        start = int(np.ravel_multi_index([side.start for side in box], self.grid.shape))
        return Chunk(self.grid, start, start + math.prod(side.stop - side.start for side in box))
