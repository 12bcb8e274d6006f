"""Follow one root over a grid, from coarse to fine.

A seed is carried to the nodes of a coarse lattice, and around obstacles from node to node. Each
grid point then starts from its nearest node, so that chunks do not depend on one another.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dynax.equilibria.single import within_domain
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.model import at
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit, wide_jit
from dynax.numerics.homotopy import correct, follow
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.numerics.unrolling import map_lanes
from dynax.scans.devices import in_chunks
from dynax.scans.grid import Chunk, Grid
from dynax.scans.lattice import NODES, Lattice

_MANY_POINTS = 250_000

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


@wide_jit(0, 1, 2)
def _finish(
    report: Report,
    unrolled: bool,
    names: tuple[str, ...],
    system: EquilibriumSystem,
    known: Any,
    nodes: Array,
    targets: Array,
) -> Fields:
    """The quick way, from the tangent planes and frames of some nodes to the scan's variables."""
    starts = jax.tree.map(lambda table: table.at[..., nodes].get(mode="promise_in_bounds"), known)

    def finish_one(lane: tuple[Any, Array]) -> Fields:
        here = _at(system, names, lane[1])
        (planes, frame), target = lane
        guess = planes[0] + sum(slope * value for slope, value in zip(planes[1:], target))
        root = within_domain(system.model, correct(here, guess, frame))
        fields, code = report(here, jnp.asarray(root.x), root.frame)
        code = first_failure((root.code == Code.OK, root.code), (code == Code.OK, code))
        return fields | {"status": code.astype(jnp.int8)}

    if unrolled:
        return map_lanes(finish_one, (starts, targets))
    return jax.vmap(finish_one, -1, -1)((starts, targets))


class Follower:
    """One seed's branch, known at the nodes of a lattice."""

    def __init__(
        self, grid: Grid, lattice: Lattice, seed: Seed, report: Report, single: bool
    ) -> None:
        self.grid, self.lattice, self._report = grid, lattice, report
        self._system = jax.device_put(seed.system)
        size = len(grid.model.states)
        self.lanes = 16384 if size <= 4 else 4096 if size <= 8 else 256 if size <= 12 else 16
        self._unrolled = size <= 6
        if seed.root.frame is not None:
            # With eigenvectors it runs twice as fast, but compiles for ten seconds longer.
            self._unrolled = size <= 4 and grid.size >= _MANY_POINTS
            self.lanes = self.lanes if self._unrolled else min(self.lanes, 1024)
        self._patient_lanes = min(self.lanes, 256)
        origin = np.array([seed.system.model.params[name] for name in grid.names])
        # Every column starts as the seed, and the last one stays so.
        self._known = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[..., None], NODES + 1, axis=-1),
            _Known(origin, seed.root.x, seed.root.frame),
        )
        self._reached = np.zeros(lattice.size + 1, bool)
        self.any_ok = False
        self._spread()
        planes = self._level(self._known.x)
        nodes = np.where(self._reached, self._known.x[:, : lattice.size + 1], np.nan)[:, :-1]
        np.copyto(
            planes[..., : lattice.size], lattice.tangent_planes(nodes), where=self._reached[:-1]
        )
        self._tables = jax.device_put((planes, self._known.frame))
        self._single = jax.device_get((self._system, self._tables)) if single else None

    def _level(self, x: np.ndarray) -> np.ndarray:
        """Planes with no slope."""
        return np.pad(x[None], [(0, len(self.grid.names)), (0, 0), (0, 0)])

    def _carry(self, sources: np.ndarray, targets: np.ndarray) -> tuple[Root, np.ndarray]:
        starts = _columns(self._known, sources)
        return in_chunks(
            _carry, [self.grid.names], [self._system], self._patient_lanes, starts, targets
        )

    def _finish(self, shared: Any, nodes: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
        return in_chunks(
            _finish,
            [self._report, self._unrolled, self.grid.names],
            shared,
            self.lanes,
            nodes,
            targets,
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
        for first in range(0, len(found), NODES + 1):
            columns = np.arange(len(found))[first : first + NODES + 1]
            x, frame = _columns(roots, np.resize(found[columns], NODES + 1))
            table = self._level(x), frame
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
