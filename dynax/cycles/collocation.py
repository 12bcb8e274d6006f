"""The collocation equations of a cycle, and Newton steps on them."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.mesh import DEGREE, GAUSS, RADAU, SLOPE_AT_NODES, Scheme, combine
from dynax.model.angles import whole_turns
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import angle_lengths, box, into_window, state_scale
from dynax.numerics.arrays import (
    Array,
    namespace,
    remembered,
    static,
    stop_gradient,
)
from dynax.numerics.cyclic import Condensed, condense, product
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import magnitude, solve
from dynax.numerics.newton import System
from dynax.orbits.coordinates import LogCoordinates

_NOISE = 1e-8  # of its scale
_MOST_ENTRIES = 1 << 16  # of the blocks that NumPy solves at once, so that they stay in its cache


class Linearisation(NamedTuple):
    condensed: Condensed
    nodes: Array  # each node's change, from (first node's, log period's, parameters', 1)


def _by_state(orbit: Array) -> Array:
    """state × node. NumPy reduces a long last axis many times as fast as a long first one."""
    rows = orbit.reshape(-1, orbit.shape[-1]).T
    return np.ascontiguousarray(rows) if namespace(orbit) is np else rows


@cache
def _weights(size: int, damped: bool) -> tuple[np.ndarray, np.ndarray]:
    """point × equation × node × state: how a defect depends on a node, and on its Jacobian."""
    scheme = RADAU if damped else GAUSS
    slopes = scheme.slopes[:, None, :, None] * np.eye(size)[:, None]
    return slopes, -scheme.values[:, None, :, None]


class CycleSystem(System):
    """Unknowns: the orbit in the chart's coordinates, the logarithm of the period, the free
    parameters. The frame is the mesh.
    """

    model: Model
    chart: LogCoordinates
    free: tuple[str, ...] = static(default=())
    damped: bool = static(default=False)  # whether it collocates at Radau's points, not Gauss's

    @property
    def scheme(self) -> Scheme:
        return RADAU if self.damped else GAUSS

    @cached_property
    def angles(self) -> np.ndarray | None:
        """The length of each state's circle, if any state has one."""
        return angle_lengths(self.model) if self.model.angles else None

    def jump(self, orbit: Array) -> Array | None:
        """The whole turns that each angle makes along the orbit."""
        return (
            None if self.angles is None else whole_turns(self.angles, orbit[-1, -1] - orbit[0, 0])
        )

    def in_windows(self, low: Array, high: Array, jump: Array | None) -> tuple[Array, Array]:
        """Extremes, with angles moved into their bounds. One that rotates spans them."""
        if jump is None:
            return low, high
        xp, shift = namespace(low), into_window(self.model, (low + high) / 2)
        lower, upper = box(self.model)
        return xp.where(jump != 0, lower, low + shift), xp.where(jump != 0, upper, high + shift)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The orbit, and the tail of log period and parameters."""
        cut = len(x) - 1 - len(self.free)
        return x[:cut].reshape(-1, DEGREE, len(self.model.states)), x[cut:]

    @cached_property
    def field(self) -> Kernel:
        return self.chart.kernel(self.model, self.free)

    @remembered
    def state_scale(self) -> Array:
        return state_scale(self.model)

    def rates(self, points: Array, tail: Array) -> Array:
        """The field in a time that counts periods, at points along any leading axes."""
        return namespace(points).exp(tail[0]) * self.field.at(tail[1:])(points)

    def jacobians(self, points: Array, tail: Array) -> tuple[Array, Array, Array]:
        """The rates, and their derivatives by the point and by the tail."""
        xp = namespace(points)
        period, size = xp.exp(tail[0]), points.shape[-1]
        rates, slopes = (period * each for each in self.field.at(tail[1:]).linearise(points, True))
        return rates, slopes[..., :size], xp.concatenate([rates[..., None], slopes[..., size:]], -1)

    def state_size(self, orbit: Array, floor: float) -> Array:
        """Each state's largest size in the chart, and at least this share of its scale."""
        xp, largest = namespace(orbit), magnitude(_by_state(orbit)).max(axis=1)
        if self.angles is not None:
            largest = xp.where(self.angles > 0, self.angles / 4, largest)
        return xp.where(self.chart.logarithmic, 1, largest + floor * self.state_scale)

    def swing(self, orbit: Array) -> Array:
        """Each state's range, or a small share of its size if it hardly moves."""
        orbit = stop_gradient(orbit)
        rows, size = _by_state(orbit), self.state_size(orbit, 1e-6)
        # In units of its own rounding noise, a state that symmetry holds at zero would swamp all.
        is_noise = (size < (1e-6 + _NOISE) * self.state_scale) & ~self.chart.logarithmic
        size = namespace(orbit).where(is_noise, self.state_scale, size)
        ranges = rows.max(axis=1) - rows.min(axis=1)
        return stop_gradient(ranges + (1e-2 * (ranges / size).max() + 1e-12) * size)

    def by_interval(self, x: Array, mesh: Array, forcing: Array | None = None) -> Array:
        """The change of each interval's later nodes, from (its first node's, the tail's, 1).

        Columns of `forcing`, at the collocation points, take the place of the last two.
        """
        orbit, tail = self.split(x)
        xp, (count, _, size), jump = namespace(x), orbit.shape, self.jump(orbit)
        # In units of each state's swing, so that pivots and reflections see comparable entries.
        unit, (slopes, values) = self.swing(orbit), _weights(size, self.damped)
        points = combine(self.scheme.values, orbit, jump)
        rises = combine(self.scheme.slopes, orbit, jump) if forcing is None else points

        def solved(part: slice) -> Array:
            (rates, jacobian, push), width = (
                self.jacobians(points[part], tail),
                mesh[part, None, None],
            )
            jacobian = width[..., None] * (jacobian * (unit / unit[:, None]))
            blocks = values[..., 1:, :] * jacobian[..., None, :]
            blocks += slopes[..., 1:, :]
            rights = -values[..., 0, :] * jacobian - slopes[..., 0, :]
            if forcing is None:
                defect = (rises[part] - width * rates) / unit
                drives = [width[..., None] * push / unit[:, None], -defect[..., None]]
                rights = xp.concatenate([rights, *drives], axis=-1)
            elif forcing.size:
                drive = width[..., None] * forcing[part] / unit[:, None]
                rights = xp.concatenate([rights, drive], axis=-1)
            blocks, rights = (x.reshape(len(width), DEGREE * size, -1) for x in (blocks, rights))
            if self.damped:  # Fast rates must not steer the pivoting.
                rows = 1 / (1 + xp.abs(jacobian).sum(axis=-1).reshape(len(width), -1, 1))
                blocks *= rows
                rights *= rows
            return solve(blocks, rights, balanced=True)

        step = max(1, _MOST_ENTRIES // (DEGREE * size) ** 2) if xp is np else count
        parts = [solved(slice(start, start + step)) for start in range(0, count, step)]
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def transfers(self, x: Array, mesh: Array) -> Array:
        """The flow's derivative across each interval, in units of each state's swing."""
        size = len(self.model.states)
        return self.by_interval(x, mesh, forcing=np.zeros(0))[:, -size:]

    def linearised(self, x: Array, mesh: Array) -> Linearisation:
        return self.expanded(self.by_interval(x, mesh), self.swing(self.split(x)[0]))

    def expanded(self, local: Array, unit: Array, twist: Any = None) -> Linearisation:
        """From `by_interval`, for changes that return to their start, or to `twist` times it."""
        xp, count, size = namespace(local), len(local), len(unit)
        ends, inner = local[:, -size:], local[:, :-size]
        if twist is not None:
            ends = xp.concatenate([ends[:-1], ends[-1:] / twist])
        condensed = condense(ends[..., :size], ends[..., size:])
        drives = inner * (np.arange(inner.shape[-1]) >= size)
        inner = product(inner[..., :size], condensed.nodes) + drives
        nodes = xp.concatenate([condensed.nodes, inner], axis=1).reshape(count, DEGREE, size, -1)
        return Linearisation(condensed, (nodes * unit[:, None]).reshape(-1, local.shape[-1]))

    def phase_row(self, x: Array) -> Array:
        """A change orthogonal to this does not slide along the orbit."""
        xp = namespace(x)
        orbit, tail = self.split(stop_gradient(x))
        if dynamics(self.model) is Dynamics.CLOCKED:  # A response starts at t = 0.
            return xp.asarray(np.arange(len(x)) == orbit.shape[-1] - 1, x.dtype)
        slopes = combine(SLOPE_AT_NODES, orbit, self.jump(orbit)) / self.swing(orbit) ** 2
        return xp.append(slopes.ravel(), xp.zeros_like(tail))

    def extinct(self, orbit: Array) -> Array:
        return (orbit == 0).all(axis=(0, 1)) & self.chart.invariant & ~self.chart.logarithmic

    def reduced(self, linear: Linearisation, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The small system for (first node's change, the tail's, 1), the map from that to x's
        change, and which entries of x belong to extinct states.
        """
        xp = namespace(x)
        start, end, drive, _ = linear.condensed
        expansion = xp.vstack([linear.nodes, np.eye(linear.nodes.shape[1])[len(start) : -1]])
        borders = xp.vstack([self.phase_row(x), rows]) @ expansion
        orbit, tail = self.split(x)
        frozen = xp.append(
            xp.broadcast_to(self.extinct(orbit), orbit.shape), xp.zeros(len(tail), bool)
        )
        return xp.vstack([xp.hstack([start + end, drive]), borders]), expansion, frozen

    def solve_with(
        self, linear: Linearisation, x: Array, rows: Array, targets: Array
    ) -> tuple[Array, Array]:
        """The Newton step with rows·step = targets, and the tangent with rows·t = (0, ..., 1)."""
        xp = namespace(x)
        system, expansion, frozen = self.reduced(linear, x, rows)
        wanted = xp.append(np.zeros(len(system) - len(rows)), targets) - system[:, -1]
        solutions = solve(system[:, :-1], xp.stack([wanted, np.eye(len(system))[-1]], axis=1))
        step, tangent = xp.where(
            frozen, 0, (expansion @ xp.vstack([solutions, np.array([1.0, 0.0])])).T
        )
        return step, tangent

    def solutions(self, linear: Linearisation, x: Array, size: Array) -> np.ndarray:
        """As columns: the shortest Newton step, and then the directions that may be added to it."""
        system, expansion, frozen = self.reduced(linear, x, np.zeros((0, len(x))))
        # An extinct state stays so, even where it could invade.
        kept = np.append(~self.extinct(self.split(x)[0]), np.ones(1 + len(self.free), bool))
        lengths = np.linalg.norm(expansion[:, :-1] / size[:, None], axis=0)[kept]
        matrix, right = np.nan_to_num(system[:, :-1][:, kept] / lengths), -system[:, -1]
        rows = abs(matrix).max(axis=1)
        rows = rows.clip(min=_NOISE * rows.max())
        left, singular, vectors = np.linalg.svd(np.nan_to_num(matrix / rows[:, None]))
        rank = len(lengths) - len(self.free)
        step = vectors[:rank].T @ (left[:, :rank].T @ (right / rows) / singular[:rank])
        columns = np.zeros((len(kept) + 1, 1 + len(self.free)))
        columns[:-1][kept], columns[-1, 0] = (
            np.column_stack([step, *vectors[rank:]]) / lengths[:, None],
            1,
        )
        return np.where(frozen[:, None], 0, expansion @ columns)

    def step(self, x: Array, mesh: Array) -> Array:
        """The Newton step at fixed parameters."""
        xp = namespace(x)
        return self.solve_with(self.linearised(x, mesh), x, xp.zeros((0, len(x))), xp.zeros(0))[0]

    def response(self, x: Array, frame: Any, change: Any) -> Array | None:
        # At a root, the derivative of the Newton step is -J⁻¹ dF, without a dense J.
        return eqx.filter_jvp(lambda system: system.step(x, frame), (self,), (change,))[1]

    def loads(self, x: Array, mesh: Array) -> Array:
        """Each interval's share of the error, mixed with its share of the linearised flow's.

        The latter keeps the multipliers right where the orbit itself is flat, as near a saddle.
        """
        xp = namespace(x)
        orbit, tail = self.split(x)
        roughness = meshes.roughness(mesh, orbit, self.swing(orbit), self.jump(orbit))
        shape = mesh * roughness ** (1 / (DEGREE + 1))
        jacobian = self.jacobians(orbit[:, 2:3], tail)[1][:, 0]
        speed = mesh * xp.sqrt(abs(jacobian * xp.swapaxes(jacobian, 1, 2)).sum(axis=(1, 2)))
        loads = shape / shape.sum() + 0.5 * speed / (speed.sum() + 1e-30) + 0.05 * mesh
        return (
            2 * loads
            + (meshes.preceding(loads / mesh) + meshes.following(loads / mesh)).clip(
                max=4 * loads / mesh
            )
            * mesh
        ) / 4

    def moved(
        self, vectors: Sequence[Array], mesh: Array, new_mesh: Array, share: Any = 1.0
    ) -> list[Array]:
        """x, and any changes of it, on another mesh and run through `share` times."""
        xp, (orbits, tails) = namespace(*vectors), zip(*map(self.split, vectors))
        times, jump = share * meshes.node_times(new_mesh), self.jump(orbits[0])
        jump = None if jump is None else xp.pad(jump, (0, len(jump) * (len(vectors) - 1)))
        values = meshes.evaluate(mesh, xp.concatenate(orbits, axis=-1), times, jump)
        return [*map(xp.append, xp.split(values, len(vectors), axis=-1), tails)]
