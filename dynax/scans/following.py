"""Follow one root over a grid, from coarse to fine.

A seed is carried to the nodes of a coarse lattice, and around obstacles from node to node. Each
grid point then starts from its nearest node, so that chunks do not depend on one another.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from dynax.equilibria.single import within_domain
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.evaluation import at
from dynax.numerics.arrays import Array
from dynax.numerics.homotopy import correct, follow
from dynax.numerics.implicit import Fields, blanked
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.scans.backends import MANY_POINTS, Plan, PointKernel
from dynax.scans.grid import Chunk, Grid
from dynax.scans.lattice import NODES, Lattice

_VECTOR_CHUNK = 1 << 20  # points times (states² + 16): some milliseconds, and at most some tenths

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


def _carry(
    names: tuple[str, ...], system: EquilibriumSystem, _: None, own: tuple[_Known, Array]
) -> tuple[Root, Array]:
    """The patient way: the root at a target, and whether its state is allowed."""
    start, target = own

    def path(position: Array) -> EquilibriumSystem:
        return _at(system, names, target + (1 - position) * (start.values - target))

    root = follow(path, start.x, start.frame)
    return root, within_domain(system.model, root).code == Code.OK


def _finish(
    static: tuple[Report, tuple[str, ...]], system: EquilibriumSystem, node: Any, target: Array
) -> Fields:
    """The quick way, from the tangent plane and the frame of a node to the scan's variables."""
    (report, names), (planes, frame) = static, node
    here = _at(system, names, target)
    guess = planes[0] + sum(planes[1 + axis] * target[axis] for axis in range(len(names)))
    root = within_domain(system.model, correct(here, guess, frame))
    fields, code = report(here, jnp.asarray(root.x), root.frame)
    code = first_failure((root.code == Code.OK, root.code), (code == Code.OK, code))
    return blanked(fields, code == Code.OK) | {
        "ok": code == Code.OK,
        "status": code.astype(jnp.int8),
    }


def _plan(grid: Grid, has_frame: bool) -> Plan:
    size, many = len(grid.model.states), grid.size >= MANY_POINTS
    lanes = 16384 if size <= 4 else 4096 if size <= 8 else 256 if size <= 12 else 16
    # With eigenvectors, XLA's unrolled code is twice as fast but compiles for ten seconds longer.
    unrolled = size <= 4 and many if has_frame else size <= 6
    return Plan(lanes if unrolled else min(lanes, 1024), many, unrolled)


class Follower:
    """One seed's branch, known at the nodes of a lattice.

    The points that one of the `reports` leaves undecided go to the next.
    """

    def __init__(
        self, grid: Grid, lattice: Lattice, seed: Seed, reports: Sequence[Report], single: bool
    ) -> None:
        self.grid, self.lattice, self._reports, self._single = grid, lattice, reports, single
        self._system, self._plan = seed.system, _plan(grid, seed.root.frame is not None)
        origin = np.array([seed.system.model.params[name] for name in grid.names])
        # Every column starts as the seed, and the last one stays so.
        self._known = jax.tree.map(
            lambda leaf: np.repeat(np.asarray(leaf)[..., None], NODES + 1, axis=-1),
            _Known(origin, seed.root.x, seed.root.frame),
        )
        like, patient = (self._known, self._known.values), Plan(min(self._plan.lanes, 256))
        self._carrier = PointKernel(_carry, grid.names, self._system, None, like, patient)
        self._reached = np.zeros(lattice.size + 1, bool)
        self.any_ok = False
        self._spread()
        planes = self._level(self._known.x)
        nodes = np.where(self._reached, self._known.x[:, : lattice.size + 1], np.nan)[:, :-1]
        np.copyto(
            planes[..., : lattice.size], lattice.tangent_planes(nodes), where=self._reached[:-1]
        )
        self._table = planes, self._known.frame
        self._quick = self._finisher(reports[0], self._table, self._plan._replace(single=single))

    @property
    def lanes(self) -> int:
        """The points of a chunk."""
        if not self._quick.is_native:
            return self._plan.lanes
        return min(_VECTOR_CHUNK // (len(self._known.x) ** 2 + 16), max(self.grid.size // 8, 256))

    def _level(self, x: np.ndarray) -> np.ndarray:
        """Planes with no slope."""
        return np.pad(x[None], [(0, len(self.grid.names)), (0, 0), (0, 0)])

    def _carry(self, sources: np.ndarray, targets: np.ndarray) -> tuple[Root, np.ndarray]:
        return self._carrier(np.zeros_like(sources), (_columns(self._known, sources), targets))

    def _finisher(self, report: Report, table: Any, plan: Plan) -> PointKernel:
        static = report, self.grid.names
        return PointKernel(_finish, static, self._system, table, self._known.values, plan)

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

    def work(self, chunk: Chunk, room: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The results may be written straight into `room`."""
        targets, nodes = chunk.values(), self.lattice.nearest(chunk)
        fields = self._quick(nodes, targets, room or None)
        if not fields["ok"].all():
            fields = {name: np.require(values, requirements="W") for name, values in fields.items()}
            self._mend(chunk, fields, targets, nodes)
        if self._single:
            return {k: v.astype(np.float32) if v.dtype == float else v for k, v in fields.items()}
        return fields

    def _mend(
        self, chunk: Chunk, fields: dict[str, np.ndarray], targets: np.ndarray, nodes: np.ndarray
    ) -> None:
        """Do again the points that failed for want of precision, or of a nearer start."""

        def redo(places: np.ndarray, table: Any, columns: np.ndarray, first_report: int) -> None:
            for index, report in enumerate(self._reports[first_report:], first_report):
                if len(places):
                    plan = Plan(min(self._plan.lanes, 256)) if index else self._plan
                    found = self._finisher(report, table, plan)(columns, targets[:, places])
                    for name, values in found.items():
                        fields[name][places] = values
                    undecided = found["status"] == Code.UNDECIDED
                    places, columns = places[undecided], columns[undecided]

        rough, status = self._single and not self._quick.is_native, fields["status"]
        (close,) = np.nonzero(status != Code.OK if rough else status == Code.UNDECIDED)
        redo(close, self._table, nodes[close], 0 if rough else 1)
        (lost,) = np.nonzero(status == Code.BRANCH_LOST)
        found, roots = self._approach(chunk.indices(lost))
        for first in range(0, len(found), NODES + 1):
            some = found[first : first + NODES + 1]
            x, frame = _columns(roots, np.resize(some, NODES + 1))
            redo(lost[some], (self._level(x), frame), np.arange(len(some)), 0)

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
