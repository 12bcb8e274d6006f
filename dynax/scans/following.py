"""Follow one root over a grid, from coarse to fine.

A seed is carried to the nodes of a coarse lattice, and around obstacles from node to node. Each
grid point then starts from its nearest node, so that chunks do not depend on one another.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from itertools import product
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.single import within_domain
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.model import at
from dynax.numerics.compiling import quick_jit, wide_jit
from dynax.numerics.homotopy import correct, follow
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.numerics.unrolling import map_lanes
from dynax.scans.devices import in_chunks
from dynax.scans.grid import Chunk, Grid

_NODES = 1024
_LARGEST_UNROLLED_MODEL = 6

# Gives the variables of the scan at a root, and a status code.
Report = Callable[[Any, Array, Any], tuple[Fields, Array]]


class Seed(NamedTuple):
    system: EquilibriumSystem  # at the parameters where the root lies
    root: Root


class _Known(NamedTuple):
    """Roots and their grid parameters, along the last axis."""

    values: Any
    x: Any
    frame: Any


def _at(system: EquilibriumSystem, names: tuple[str, ...], values: Array) -> EquilibriumSystem:
    return eqx.tree_at(lambda s: s.model, system, at(system.model, names, values))


def _columns(tree: Any, columns: Any) -> Any:
    return jax.tree.map(lambda table: table[..., columns], tree)


@quick_jit(0, optimise=True)
def _carry(
    names: tuple[str, ...], system: EquilibriumSystem, starts: _Known, targets: Array
) -> tuple[Root, Array]:
    """The patient way: the roots at the targets, and whether their states are allowed."""

    def carry_one(start: _Known, target: Array) -> tuple[Root, Array]:
        def path(position: Array) -> EquilibriumSystem:
            return _at(system, names, target + (1 - position) * (start.values - target))

        root = follow(path, start.x, start.frame)
        return root, within_domain(system.model, root).code == Code.OK

    return jax.vmap(carry_one, -1, -1)(starts, targets)


@wide_jit(0, 1)
def _finish(
    report: Report,
    names: tuple[str, ...],
    system: EquilibriumSystem,
    known: Any,
    nodes: Array,
    targets: Array,
) -> Fields:
    """The quick way, from the columns `nodes` of known (x, frame) to the variables of the scan."""
    starts = jax.tree.map(lambda table: table.at[..., nodes].get(mode="promise_in_bounds"), known)

    def finish_one(lane: tuple[Any, Array]) -> Fields:
        here = _at(system, names, lane[1])
        root = within_domain(system.model, correct(here, *lane[0]))
        fields, code = report(here, root.x, root.frame)
        code = first_failure((root.code == Code.OK, root.code), (code == Code.OK, code))
        return fields | {"status": code.astype(jnp.int8)}

    if len(system.model.states) <= _LARGEST_UNROLLED_MODEL:
        return map_lanes(finish_one, (starts, targets))
    return jax.vmap(finish_one, -1, -1)((starts, targets))


class Lattice:
    """Up to _NODES of the grid's points, spread evenly through each axis's sorted values."""

    def __init__(self, grid: Grid) -> None:
        counts = [1] * len(grid.axes)
        for axis in np.argsort(grid.shape):  # short axes leave their share to the long ones
            left = sum(
                grid.shape[k] >= grid.shape[axis] and counts[k] == 1 for k in range(len(counts))
            )
            share = int((_NODES / np.prod(counts)) ** (1 / left) + 1e-9)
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
        return chunk.spread(self._nearest).sum(axis=0, dtype=np.int32)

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

    def samples(self, count: int = 24) -> np.ndarray:
        """The parameters of some well-spread nodes, as rows."""
        return self.values[:, np.random.default_rng(0).permutation(self.size)[:count]].T


class Follower:
    """One seed's branch, known at the nodes of a lattice."""

    def __init__(
        self, grid: Grid, lattice: Lattice, seed: Seed, report: Report, single: bool
    ) -> None:
        self.grid, self.lattice, self._report = grid, lattice, report
        self._system = jax.device_put(seed.system)
        size = len(grid.model.states)
        self.lanes = 16384 if size <= 4 else 4096 if size <= 8 else 256 if size <= 12 else 16
        if seed.root.frame is not None:
            self.lanes = min(self.lanes, 1024)
        self._patient_lanes = min(self.lanes, 256)
        origin = np.array([seed.system.model.params[name] for name in grid.names])
        # Every column starts as the seed, and the last one stays so.
        self._known = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[..., None], _NODES + 1, axis=-1),
            _Known(origin, seed.root.x, seed.root.frame),
        )
        self._reached = np.zeros(lattice.size + 1, bool)
        self.any_ok = False
        self._spread()
        self._tables = jax.device_put(self._known[1:])
        self._single = jax.device_get((self._system, self._tables)) if single else None

    def _carry(self, sources: np.ndarray, targets: np.ndarray) -> tuple[Root, np.ndarray]:
        starts = _columns(self._known, sources)
        return in_chunks(
            _carry, [self.grid.names], [self._system], self._patient_lanes, starts, targets
        )

    def _finish(self, shared: Any, nodes: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
        return in_chunks(
            _finish, [self._report, self.grid.names], shared, self.lanes, nodes, targets
        )

    def _spread(self) -> None:
        edges = self.lattice.edges()
        untried = np.ones(edges.shape[1], bool)
        sources, nodes = np.full(self.lattice.size, -1), np.arange(self.lattice.size)
        while len(nodes):
            targets = self.lattice.values[:, nodes]
            root, allowed = self._carry(sources, targets)
            # A root with a negative population is no answer, but still leads on to others.
            reached = root.code == Code.OK
            found = _columns(_Known(targets, root.x, root.frame), reached)
            for table, new in zip(jax.tree.leaves(self._known), jax.tree.leaves(found)):
                table[..., nodes[reached]] = new
            self._reached[nodes[reached]] = True
            self.any_ok |= bool(allowed.any())
            frontier = np.flatnonzero(untried & self._reached[edges[0]] & ~self._reached[edges[1]])
            frontier = frontier[np.unique(edges[1, frontier], return_index=True)[1]]
            untried[frontier] = False
            sources, nodes = edges[:, frontier]

    def work(self, chunk: Chunk) -> dict[str, np.ndarray]:
        targets, nodes = chunk.values(), self.lattice.nearest(chunk)
        exact = self._system, self._tables
        with nullcontext() if self._single is None else jax.enable_x64(False):
            fields = self._finish(self._single or exact, nodes, targets)
        if not fields["status"].any():
            return fields | {"ok": fields["status"] == Code.OK}
        fields = {name: np.array(values) for name, values in fields.items()}

        def redo(places: np.ndarray, shared: Any, columns: np.ndarray) -> None:
            for name, values in self._finish(shared, columns, targets[:, places]).items():
                fields[name][places] = values

        if self._single is not None:
            (close,) = np.nonzero(fields["status"])
            redo(close, exact, nodes[close])
        (lost,) = np.nonzero(fields["status"] == Code.BRANCH_LOST)
        found, roots = self._approach(chunk.indices(lost))
        for first in range(0, len(found), _NODES + 1):
            columns = np.arange(len(found))[first : first + _NODES + 1]
            table = _columns(roots, np.resize(found[columns], _NODES + 1))
            redo(
                lost[found[columns]],
                (self._system, jax.device_put(table)),
                (columns - first).astype(np.int32),
            )
        ok = fields["status"] == Code.OK
        for name in fields.keys() - {"status"}:
            fields[name][~ok] = False if fields[name].dtype == bool else np.nan
        return fields | {"ok": ok}

    def _approach(self, indices: Sequence[np.ndarray]) -> tuple[np.ndarray, Any]:
        """Which points can be reached from the corners of their cells, and the roots at all."""
        targets, pending = self.grid.values(indices), np.ones(len(indices[0]), bool)
        roots = _columns(self._known[1:], np.zeros(len(pending), int))
        for corner in self.lattice.corners(indices):
            (trying,) = np.nonzero(pending & self._reached[corner])
            if len(trying):
                root, _ = self._carry(corner[trying], targets[:, trying])
                pending[trying] = root.code != Code.OK
                for table, new in zip(jax.tree.leaves(roots), jax.tree.leaves(root[:2])):
                    table[..., trying] = new
        return np.flatnonzero(~pending), roots
