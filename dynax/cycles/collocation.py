"""The collocation equations of a cycle at the Gauss points, and Newton steps on them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.cycles import mesh as meshes
from dynax.cycles.mesh import DEGREE, GAUSS, basis, combine
from dynax.model.model import Model, at, state_scale
from dynax.numerics.cyclic import Condensed, condense, product
from dynax.numerics.linear import solve
from dynax.numerics.newton import System
from dynax.orbits.coordinates import LogCoordinates


class Linearisation(NamedTuple):
    condensed: Condensed
    nodes: Array  # each node's change, from (first node's, log period's, parameters', 1)


class CycleSystem(System):
    """Unknowns: the orbit in the chart's coordinates, the logarithm of the period, the free
    parameters. The frame is the mesh.
    """

    model: Model
    chart: LogCoordinates
    free: tuple[str, ...] = eqx.field(static=True, default=())

    def split(self, x: Array) -> tuple[Array, Array]:
        """The orbit, and the tail of log period and parameters."""
        cut = len(x) - 1 - len(self.free)
        return x[:cut].reshape(-1, DEGREE, len(self.model.states)), x[cut:]

    def rates(self, y: Array, tail: Array) -> Array:
        """The field in a time that counts periods."""
        return jnp.exp(tail[0]) * self.chart.rates(at(self.model, self.free, tail[1:]), y)

    def jacobians(self, points: Array, tail: Array) -> tuple[Array, Array, Array]:
        """The rates and their derivatives at interval × place × state."""

        def at_point(y: Array) -> tuple[Array, ...]:
            return self.rates(y, tail), *jax.jacfwd(self.rates, (0, 1))(y, tail)

        results = jax.vmap(at_point)(points.reshape(-1, points.shape[-1]))
        return jax.tree.map(lambda a: a.reshape(*points.shape[:2], *a.shape[1:]), results)

    def swing(self, orbit: Array) -> Array:
        """Each state's range, or a small share of its size if it hardly moves."""
        ranges = jnp.ptp(orbit, axis=(0, 1))
        size = jnp.where(
            self.chart.logarithmic, 1, abs(orbit).max(axis=(0, 1)) + 1e-6 * state_scale(self.model)
        )
        return jax.lax.stop_gradient(ranges + 1e-2 * (ranges / size).max() * size + 1e-12 * size)

    def _by_interval(self, x: Array, mesh: Array) -> Array:
        """The change of each interval's later nodes, from (its first node's, the tail's, 1)."""
        orbit, tail = self.split(x)
        count, _, size = orbit.shape
        values, slopes = basis(GAUSS), basis(GAUSS, 1)
        rates, jacobian, push = self.jacobians(combine(values, orbit), tail)
        # In units of each state's swing, so that pivots and reflections see comparable entries.
        unit, width = self.swing(orbit), mesh[:, None, None]
        defect = (combine(slopes, orbit) - width * rates) / unit
        jacobian = width[..., None] * jacobian * unit / unit[:, None]
        blocks = (
            slopes[:, None, :, None] * np.eye(size)[:, None]
            - values[:, None, :, None] * jacobian[..., None, :]
        )
        drives = jnp.concatenate(
            [width[..., None] * push / unit[:, None], -defect[..., None]], axis=-1
        )
        rights = jnp.concatenate([-blocks[..., 0, :], drives], axis=-1).reshape(
            count, DEGREE * size, -1
        )
        return jax.vmap(solve)(blocks[..., 1:, :].reshape(count, DEGREE * size, -1), rights)

    def transfers(self, x: Array, mesh: Array) -> Array:
        """The flow's derivative across each interval, in units of each state's swing."""
        size = len(self.model.states)
        return self._by_interval(x, mesh)[:, -size:, :size]

    def linearised(self, x: Array, mesh: Array) -> Linearisation:
        orbit, local = self.split(x)[0], self._by_interval(x, mesh)
        (count, _, size), unit = orbit.shape, self.swing(orbit)
        condensed = condense(local[:, -size:, :size], local[:, -size:, size:])
        inner = local[:, :-size]
        inner = product(inner[..., :size], condensed.nodes) + inner * (
            np.arange(inner.shape[-1]) >= size
        )
        nodes = jnp.concatenate([condensed.nodes, inner], axis=1).reshape(count, DEGREE, size, -1)
        return Linearisation(condensed, (nodes * unit[:, None]).reshape(orbit.size, -1))

    def phase_row(self, x: Array) -> Array:
        """A change orthogonal to this does not slide along the orbit."""
        orbit, tail = self.split(jax.lax.stop_gradient(x))
        slopes = combine(basis(np.arange(DEGREE) / DEGREE, 1), orbit) / self.swing(orbit) ** 2
        return jnp.append(slopes.ravel(), jnp.zeros_like(tail))

    def reduced(self, linear: Linearisation, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The small system for (first node's change, the tail's, 1), the map from that to x's
        change, and which entries of x belong to extinct states.
        """
        start, end, drive, _ = linear.condensed
        expansion = jnp.vstack([linear.nodes, np.eye(linear.nodes.shape[1])[len(start) : -1]])
        borders = jnp.vstack([self.phase_row(x), rows]) @ expansion
        orbit, tail = self.split(x)
        extinct = (orbit == 0).all(axis=(0, 1)) & self.chart.invariant & ~self.chart.logarithmic
        frozen = jnp.append(jnp.broadcast_to(extinct, orbit.shape), jnp.zeros(len(tail), bool))
        return jnp.vstack([jnp.hstack([start + end, drive]), borders]), expansion, frozen

    def solve_with(
        self, linear: Linearisation, x: Array, rows: Array, targets: Array
    ) -> tuple[Array, Array]:
        """The Newton step with rows·step = targets, and the tangent with rows·t = (0, ..., 1)."""
        system, expansion, frozen = self.reduced(linear, x, rows)
        wanted = jnp.append(np.zeros(len(system) - len(rows)), targets) - system[:, -1]
        solutions = solve(system[:, :-1], jnp.stack([wanted, np.eye(len(system))[-1]], axis=1))
        step, tangent = jnp.where(
            frozen, 0, (expansion @ jnp.vstack([solutions, np.array([1.0, 0.0])])).T
        )
        return step, tangent

    def step(self, x: Array, mesh: Array) -> Array:
        """The Newton step at fixed parameters."""
        return self.solve_with(self.linearised(x, mesh), x, jnp.zeros((0, len(x))), jnp.zeros(0))[0]

    def response(self, x: Array, frame: Any, change: Any) -> Array | None:
        # At a root, the derivative of the Newton step is -J⁻¹ dF, without a dense J.
        return eqx.filter_jvp(lambda system: system.step(x, frame), (self,), (change,))[1]

    def loads(self, x: Array, mesh: Array) -> Array:
        """Each interval's share of the error, mixed with its share of the linearised flow's.

        The latter keeps the multipliers right where the orbit itself is flat, as near a saddle.
        """
        orbit, tail = self.split(x)
        shape = mesh * meshes.roughness(mesh, orbit, self.swing(orbit)) ** (1 / (DEGREE + 1))
        jacobian = self.jacobians(orbit[:, 2:3], tail)[1][:, 0]
        speed = mesh * jnp.sqrt(abs(jacobian * jnp.swapaxes(jacobian, 1, 2)).sum(axis=(1, 2)))
        loads = shape / shape.sum() + 0.5 * speed / speed.sum() + 0.05 * mesh
        return (
            2 * loads
            + (jnp.roll(loads / mesh, 1) + jnp.roll(loads / mesh, -1)).clip(max=4 * loads / mesh)
            * mesh
        ) / 4

    def moved(self, x: Array, mesh: Array, new_mesh: Array, share: Any = 1.0) -> Array:
        """x on another mesh, run through `share` times."""
        orbit, tail = self.split(x)
        return jnp.append(
            meshes.evaluate(mesh, orbit, share * meshes.node_times(new_mesh)).ravel(), tail
        )
