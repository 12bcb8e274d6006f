"""The coarse lattice from which the points of a grid take their starts."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from operator import iadd

import numpy as np

from dynax.scans.grid import Chunk, Grid

NODES = 1024


class Lattice:
    """Up to NODES of the grid's points, spread evenly through each axis's sorted values."""

    def __init__(self, grid: Grid) -> None:
        counts = [1] * len(grid.axes)
        for axis in np.argsort(grid.shape):  # short axes leave their share to the long ones
            left = sum(
                grid.shape[k] >= grid.shape[axis] and counts[k] == 1 for k in range(len(counts))
            )
            share = int((NODES / np.prod(counts)) ** (1 / left) + 1e-9)
            counts[axis] = max(1, min(grid.shape[axis], share, 256))
        self.shape = tuple(counts)
        self.places = []  # each grid value's position along the lattice, in nodes
        axes = []
        for values, count in zip(grid.axes, counts):
            nodes = np.sort(values)[np.linspace(0, len(values) - 1, count).round().astype(int)]
            self.places.append(np.interp(values, nodes, np.arange(count)))
            axes.append(nodes)
        self.values = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
        self.size = self.values.shape[1]
        self._strides = [int(np.prod(counts[k + 1 :])) for k in range(len(counts))]
        self._nearest = [p.round().astype(np.int32) * s for p, s in zip(self.places, self._strides)]

    def nearest(self, chunk: Chunk) -> np.ndarray:
        return reduce(iadd, chunk.spread(self._nearest))

    def corners(self, indices: Sequence[np.ndarray]) -> Iterable[np.ndarray]:
        """The nodes of the cells that hold these grid points."""
        places = [place[index] for place, index in zip(self.places, indices)]
        sides = [(np.floor, np.ceil) if count > 1 else (np.floor,) for count in self.shape]
        for choice in product(*sides):
            parts = (side(p) * stride for side, p, stride in zip(choice, places, self._strides))
            yield np.asarray(sum(parts), np.int32)

    def edges(self) -> np.ndarray:
        """All pairs of neighbours, in both directions, as two rows."""
        nodes = np.arange(self.size).reshape(self.shape)
        rows = [np.moveaxis(nodes, axis, 0) for axis in range(nodes.ndim)]
        pairs = np.hstack([np.stack([row[:-1].ravel(), row[1:].ravel()]) for row in rows])
        return np.hstack([pairs, pairs[::-1]])

    def tangent_planes(self, x: np.ndarray) -> np.ndarray:
        """From unknown × node, the value at zero and then the slope along each axis.

        A slope is 0 unless its neighbours confirm it, as they do not beside a gap or a jump.
        """
        slopes = np.zeros((len(self.shape), *x.shape))
        for axis in np.flatnonzero(np.array(self.shape) > 2):
            rises, runs = (
                np.diff(np.moveaxis(a.reshape(-1, *self.shape), axis + 1, -1))
                for a in (x, self.values[axis])
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                before, after = (rises / runs)[..., :-1], (rises / runs)[..., 1:]
                mean, half = (before + after) / 2, (after - before) / 2
                ends = (before - half)[..., :1], (after + half)[..., -1:]
                agreed = np.pad(
                    abs(half) < 0.3 * abs(mean), [(0, 0)] * len(self.shape) + [(1, 1)], "edge"
                )
            along = np.where(agreed, np.concatenate([ends[0], mean, ends[1]], axis=-1), 0)
            slopes[axis] = np.moveaxis(along, -1, axis + 1).reshape(x.shape)
        return np.concatenate([[x - (slopes * self.values[:, None]).sum(axis=0)], slopes])

    def samples(self, count: int = 24) -> np.ndarray:
        """The parameters of some well-spread nodes, as rows."""
        return self.values[:, np.random.default_rng(0).permutation(self.size)[:count]].T
