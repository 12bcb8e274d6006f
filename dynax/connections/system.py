"""The equations of an orbit from one saddle to another, on a long but finite time.

At its start the velocity has no part that decays, and at its end none that grows. That errs by the
square of the distance from the saddles, as the usual projections do, and adds no unknowns.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.mesh import DEGREE
from dynax.numerics.arrays import Array, Tree, modulus, namespace, static, stop_gradient, while_loop
from dynax.numerics.eigenvalues import spectrum
from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon

_MOST_SIGN_STEPS = 80


class OpenOrbit(CycleSystem):
    """Collocation of an orbit that ends a `gap` from where it began."""

    gap: Any = None

    def jump(self, orbit: Array) -> Array:
        return self.gap


class Parts(NamedTuple):
    """Of the unknowns."""

    orbit: Array  # interval × node × state
    gap: Array
    tail: Array  # the logarithm of the duration, and the free parameters

    def joined(self) -> Array:
        return namespace(*self).concatenate([self.orbit.ravel(), self.gap, self.tail])

    def ends(self) -> Array:
        return namespace(self.gap).stack([self.orbit[0, 0], self.orbit[0, 0] + self.gap])

    def edges(self) -> Array:
        """The ends of all intervals."""
        return namespace(self.gap).concatenate([self.orbit[:, 0], self.ends()[1:]])


def split_rates(values: Array, unstable: Array) -> tuple[Array, Array]:
    """Of eigenvalues by falling real part: the last of the growing ones, and the next."""
    return values[unstable - 1], values[unstable]


def _growing_part(matrix: Array, unstable: Array) -> Array:
    """The projector onto so many leading eigenvalues, by Newton's iteration for the sign."""
    xp, identity = namespace(matrix), np.eye(len(matrix))
    above, below = (value.real for value in split_rates(spectrum(matrix), unstable))

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sign, _, count = state
        inverse = solve(sign, identity)
        balance = xp.where(count < 6, xp.sqrt(modulus(inverse).sum() / modulus(sign).sum()), 1)
        new = (balance * sign + inverse / balance) / 2
        return new, abs(new - sign).sum() / abs(new).sum(), count + 1

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > epsilon() ** 0.5) & (state[2] < _MOST_SIGN_STEPS)

    first = matrix - (above + below) / 2 * identity, xp.ones((), matrix.dtype), xp.int32(0)
    return (while_loop(xp, going, iterate, first)[0] + identity) / 2


class ConnectionSystem(Tree):
    """The frame is the mesh. Newton's method holds the duration."""

    flow: CycleSystem
    unstable: Array  # how many directions grow at each saddle
    is_loop: bool = static()  # whether the two saddles are one

    def split(self, x: Array) -> Parts:
        size, cut = len(self.flow.model.states), len(x) - 1 - len(self.flow.free)
        return Parts(x[: cut - size].reshape(-1, DEGREE, size), x[cut - size : cut], x[cut:])

    def opened(self, x: Array) -> tuple[OpenOrbit, Array]:
        """The collocation of this orbit, and its own unknowns."""
        flow, (orbit, gap, tail) = self.flow, self.split(x)
        system = OpenOrbit(flow.model, flow.chart, flow.free, flow.damped, gap)
        return system, namespace(x).append(orbit, tail)

    def with_model(self, model: Any) -> "ConnectionSystem":
        return replace(self, flow=replace(self.flow, model=model))

    def _end_conditions(self, parts: Parts, unit: Array) -> Array:
        """Rows for (the first node's change, the gap's, the parameters', 1), in swings."""
        xp, size = namespace(unit), len(unit)
        rates, slopes, pushes = self.flow.jacobians(parts.ends(), parts.tail)
        slopes = slopes * unit / unit[:, None]
        start, end = (_growing_part(stop_gradient(each), self.unstable) for each in slopes)
        # Between two saddles, the growing directions may lie anyhow to one another.
        mixing = np.eye(size) + (not self.is_loop) * np.random.default_rng(0).normal(
            size=(size,) * 2
        )
        weights = np.eye(size) - start, start @ mixing @ end
        others = xp.concatenate([pushes[..., 1:], rates[..., None]], axis=-1) / unit[:, None]
        early, late = (weight @ xp.hstack(both) for weight, *both in zip(weights, slopes, others))
        whole = early + late
        return xp.hstack([whole[:, :size], late[:, :size], whole[:, size:]])

    def steps(self, x: Array, mesh: Array, rows: Sequence[Array] = ()) -> tuple[Array, Array]:
        """The Newton step with rows·step = 0, and the tangent with rows·t = 1.

        There is one row less than there are free parameters.
        """
        xp, parts, (system, own) = namespace(x), self.split(x), self.opened(x)
        unit, (count, _, size) = system.swing(parts.orbit), parts.orbit.shape
        local = system.by_interval(own, mesh)
        closing = np.zeros((count, DEGREE * size, size))
        closing[-1, -size:] = -np.eye(size)
        local = xp.concatenate([local[..., :size], closing, local[..., size + 1 :]], axis=-1)
        (start, end, drive, _), nodes = system.expanded(local, unit)
        picks = np.eye(local.shape[-1])
        gap = picks[size : 2 * size] * unit[:, None]
        expansion = xp.vstack([nodes, gap, 0 * picks[:1], picks[2 * size : -1]])
        sliding = system.phase_row(own)[: len(nodes)] @ nodes
        flow, ends = xp.hstack([start + end, drive]), self._end_conditions(parts, unit)
        matrix = xp.vstack([flow, ends, sliding, *(row @ expansion for row in rows)])
        found = solve(matrix[:, :-1], xp.stack([-matrix[:, -1], picks[-2, :-1]], axis=1))
        step, tangent = (expansion @ xp.vstack([found, np.array([1.0, 0.0])])).T
        frozen = xp.broadcast_to(system.extinct(parts.orbit), (count * DEGREE + 1, size))
        frozen = xp.append(frozen, xp.zeros(len(parts.tail), bool))
        return xp.where(frozen, 0, step), xp.where(frozen, 0, tangent)

    def response(self, x: Array, frame: Array, change: Any) -> Array | None:
        return eqx.filter_jvp(lambda system: system.steps(x, frame)[0], (self,), (change,))[1]
