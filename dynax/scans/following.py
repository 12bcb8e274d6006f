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
from dynax.numerics.batching import map_lanes
from dynax.numerics.homotopy import follow
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.scans.grid import Grid, padded

_NODES = 1024
_QUICK, _PATIENT = 7, 400  # Newton iterations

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


@partial(jax.jit, static_argnums=(0, 1))
def _carry(
    report: Report,
    names: tuple[str, ...],
    system: EquilibriumSystem,
    known: _Known,
    sources: Array,
    targets: Array,
    budget: Array,
) -> tuple[Fields, Root]:
    def carry_one(lane: tuple[_Known, Array]) -> tuple[Fields, Root]:
        start, target = lane

        def system_at(values: Array) -> EquilibriumSystem:
            return eqx.tree_at(lambda s: s.model, system, at(system.model, names, values))

        def path(position: Array) -> EquilibriumSystem:
            return system_at(target + (1 - position) * (start.values - target))

        root = follow(path, start.x, start.frame, budget)
        checked = within_domain(system.model, root)
        fields, code = report(system_at(target), checked.x, root.frame)
        code = first_failure((checked.code == Code.OK, checked.code), (code == Code.OK, code))
        ok = code == Code.OK
        fields = {
            name: ok & value if value.dtype == bool else jnp.where(ok, value, jnp.nan)
            for name, value in fields.items()
        }
        return fields | {"ok": ok, "status": code.astype(jnp.int8)}, root

    starts = jax.tree.map(lambda table: table.at[..., sources].get(mode="promise_in_bounds"), known)
    return map_lanes(carry_one, (starts, targets))


class Lattice:
    """Up to _NODES of the grid's points, spread evenly through each axis's sorted values."""

    def __init__(self, grid: Grid) -> None:
        counts = [1] * len(grid.axes)
        for axis in np.argsort(grid.shape):  # short axes leave their share to the long ones
            left = sum(grid.shape[k] >= grid.shape[axis] and counts[k] == 1 for k in range(len(counts)))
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
        self.grid, self.lattice = grid, lattice
        size = len(grid.model.states)
        self.lanes = 2048 if size <= 4 else 512 if size <= 8 else 128 if size <= 12 else 16
        self._kernel = partial(_carry, report, grid.names, jax.device_put(seed.system))
        origin = np.array([seed.system.model.params[name] for name in grid.names])
        # Every column starts as the seed, and the last one stays so.
        self._known = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[..., None], _NODES + 1, axis=-1),
            _Known(origin, seed.root.x, seed.root.frame),
        )
        self._reached = np.zeros(lattice.size, bool)
        self.any_ok = False
        self._spread()
        self._known = jax.device_put(self._known)

    def _carry(self, sources: np.ndarray, targets: np.ndarray, budget: int) -> Any:
        """Fields and roots for at most one chunk of targets."""
        sources32 = padded(sources.astype(np.int32, copy=False), self.lanes)
        results = self._kernel(self._known, sources32, padded(targets, self.lanes), np.int32(budget))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[..., : len(sources)], results)

    def _spread(self) -> None:
        edges = self.lattice.edges()
        untried = np.ones(edges.shape[1], bool)
        sources, nodes = np.full(self.lattice.size, _NODES), np.arange(self.lattice.size)
        while len(nodes):
            for start in range(0, len(nodes), self.lanes):
                self._visit(sources[start : start + self.lanes], nodes[start : start + self.lanes])
            frontier = np.flatnonzero(untried & self._reached[edges[0]] & ~self._reached[edges[1]])
            frontier = frontier[np.unique(edges[1, frontier], return_index=True)[1]]
            untried[frontier] = False
            sources, nodes = edges[:, frontier]

    def _visit(self, sources: np.ndarray, nodes: np.ndarray) -> None:
        targets = self.lattice.values[:, nodes]
        fields, root = self._carry(sources, targets, _PATIENT)
        # A root with a negative population is no answer, but still leads on to others.
        reached = root.code == Code.OK
        found = _Known(targets, root.x, root.frame)
        for table, new in zip(jax.tree.leaves(self._known), jax.tree.leaves(found)):
            table[..., nodes[reached]] = new[..., reached]
        self._reached[nodes[reached]] = True
        self.any_ok |= bool(fields["ok"].any())

    def work(self, indices: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
        targets = self.grid.values(indices)
        fields, root = self._carry(self.lattice.nearest(indices), targets, _QUICK)
        (lost,) = np.nonzero(root.code != Code.OK)
        if not len(lost):
            return fields
        fields = {name: np.array(values) for name, values in fields.items()}
        pending = np.ones(len(lost), bool)
        for corner in self.lattice.corners([index[lost] for index in indices]):
            (trying,) = np.nonzero(pending & self._reached[corner])
            if len(trying):
                again, root = self._carry(corner[trying], targets[:, lost[trying]], _PATIENT)
                for name, values in again.items():
                    fields[name][lost[trying]] = values
                pending[trying] = root.code != Code.OK
        return fields
