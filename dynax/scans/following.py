"""Follow one root over a grid, from coarse to fine.

A seed is carried to the nodes of a coarse lattice, and around obstacles from node to node. Each
grid point then starts from its nearest node, so that chunks do not depend on one another.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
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
from dynax.numerics.compiling import quick_jit
from dynax.numerics.homotopy import correct, follow
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.numerics.unrolling import map_lanes
from dynax.scans.grid import Grid, in_chunks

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


@partial(jax.jit, static_argnums=(0, 1))
def _finish(
    report: Report, names: tuple[str, ...], system: EquilibriumSystem, starts: Any, targets: Array
) -> Fields:
    """The quick way, from (x, frame) close to the roots, to the variables of the scan."""

    def finish_one(lane: tuple[Any, Array]) -> Fields:
        here = _at(system, names, lane[1])
        root = within_domain(system.model, correct(here, *lane[0]))
        fields, code = report(here, root.x, root.frame)
        code = first_failure((root.code == Code.OK, root.code), (code == Code.OK, code))
        return fields | {"status": code.astype(jnp.int8)}

    if starts[1] is None and len(system.model.states) <= _LARGEST_UNROLLED_MODEL:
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

    def nearest(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        return sum(table[index] for table, index in zip(self._nearest, indices))  # type: ignore[return-value]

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

    def __init__(self, grid: Grid, lattice: Lattice, seed: Seed, report: Report) -> None:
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
            lambda leaf: np.repeat(np.asarray(leaf)[..., None], lattice.size + 1, axis=-1),
            _Known(origin, seed.root.x, seed.root.frame),
        )
        self._reached = np.zeros(lattice.size + 1, bool)
        self.any_ok = False
        self._spread()

    def _carry(self, sources: np.ndarray, targets: np.ndarray) -> tuple[Root, np.ndarray]:
        kernel = partial(_carry, self.grid.names, self._system)
        return in_chunks(kernel, self._patient_lanes, _columns(self._known, sources), targets)

    def _finish(self, starts: Any, targets: np.ndarray) -> dict[str, np.ndarray]:
        kernel = partial(_finish, self._report, self.grid.names, self._system)
        return in_chunks(kernel, self.lanes, starts, targets)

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

    def work(self, indices: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
        targets, nodes = self.grid.values(indices), self.lattice.nearest(indices)
        starts = jax.tree.map(lambda table: table.take(nodes, axis=-1), self._known[1:])
        fields = self._finish(starts, targets)
        if not fields["status"].any():
            return fields | {"ok": fields["status"] == Code.OK}
        fields = {name: np.array(values) for name, values in fields.items()}
        (lost,) = np.nonzero(fields["status"] == Code.BRANCH_LOST)
        if len(lost):
            starts = _columns(starts, lost)
            self._approach([index[lost] for index in indices], starts)
            for name, values in self._finish(starts, targets[:, lost]).items():
                fields[name][lost] = values
        ok = fields["status"] == Code.OK
        for name in fields.keys() - {"status"}:
            fields[name][~ok] = False if fields[name].dtype == bool else np.nan
        return fields | {"ok": ok}

    def _approach(self, indices: list[np.ndarray], starts: Any) -> None:
        """Overwrite `starts` with the roots that can be reached from the corners of their cells."""
        targets, pending = self.grid.values(indices), np.ones(len(indices[0]), bool)
        for corner in self.lattice.corners(indices):
            (trying,) = np.nonzero(pending & self._reached[corner])
            if len(trying):
                root, _ = self._carry(corner[trying], targets[:, trying])
                pending[trying] = root.code != Code.OK
                for table, new in zip(jax.tree.leaves(starts), jax.tree.leaves(root[:2])):
                    table[..., trying] = np.where(pending[trying], np.nan, new)
