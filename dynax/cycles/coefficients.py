"""The normal form at a bifurcation of a cycle, from linear problems on the cycle's own mesh.

Near it u = u0(τ) + ξ·v(τ) + ξ²·h(τ) + ..., with v(τ + T) = μ·v(τ) and τ' = 1 + O(ξ). Each power of
ξ gives one problem for its term, and the coefficient is what makes that solvable (Kuznetsov,
Govaerts, Doedel and Dhooge, SIAM J. Numer. Anal. 43, 2005). Here time counts periods.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.critical import critical_pair
from dynax.cycles.delayed import DelayCycleSystem
from dynax.cycles.mesh import combine
from dynax.kinds import Kind
from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.linear import solve

_RAYS = np.exp(0.25j * np.pi * np.arange(4))[:, None, None, None]  # enough for cubic terms


class Coefficient(NamedTuple):
    """Per unit of time, for a v whose root mean square over time is 1."""

    value: Array
    size: Array  # of the terms that it is the sum of
    pushes: Array  # how the free parameters drive ξ; at a fold only


class _Linear:
    """Functions along a cycle, at its collocation points: interval × point × state."""

    def __init__(self, system: CycleSystem, x: Array, mesh: Array) -> None:
        self._system, self._x, self._mesh, self.xp = system, x, mesh, namespace(x)
        (orbit, self._tail), scheme = system.split(x), system.scheme
        self._points = combine(scheme.values, orbit, system.jump(orbit))
        self.flow, self._jacobians, pushes = system.jacobians(self._points, self._tail)
        self.pushes, self.period = self.xp.moveaxis(pushes, -1, 0)[1:], self.xp.exp(self._tail[0])
        self._unit, self._weights = system.swing(orbit), (mesh[:, None] * scheme.weights)[..., None]
        self._physical = self.xp.where(
            system.chart.logarithmic, system.chart.decode(self._points), 1
        )

    def generic(self, seed: int) -> Array:
        return np.random.default_rng(seed).normal(size=self.flow.shape) * self._unit

    def inner(self, a: Array, b: Array) -> Array:
        """In the model's own coordinates."""
        return (self._weights * self._physical**2 * a.conj() * b).sum()

    def length(self, a: Array) -> Array:
        return self.xp.sqrt(self.inner(a, a).real)

    def slope(self, a: Array) -> Array:
        """Of a solution of the linearised equations."""
        return (self._jacobians * a[..., None, :]).sum(axis=-1)

    def terms(self, *curve: Array | None) -> Array:
        """The last Taylor coefficient of the rates along a curve through each point."""
        shape = np.broadcast_shapes(*(each.shape for each in curve if each is not None))
        points = self.xp.broadcast_to(self._points, shape)
        return self.period * self._system.field.at(self._tail[1:]).series(points, curve)[-1]

    def solved(
        self, twist: Any, known: Array, columns: Sequence[Array] = (), first_overlap: float = 0
    ) -> tuple[Array, Array]:
        """h and c, with h' - A·h = known - Σ c·columns and h(1) = twist·h(0).

        h is orthogonal to the columns, but for an overlap with the first.
        """
        xp, system, size = self.xp, self._system, self.flow.shape[-1]
        forcing = xp.stack([*(-column for column in columns), known], axis=-1) + 0j
        parts = xp.concatenate([forcing.real, forcing.imag], axis=-1)
        local = system.by_interval(self._x, self._mesh, forcing=parts)
        cut = size + forcing.shape[-1]
        drives = local[..., size:cut] + 1j * local[..., cut:]
        local = xp.concatenate([local[..., :size], drives], axis=-1)
        (start, end, drive, _), nodes = system.expanded(local, self._unit, twist)
        nodes = nodes.reshape(len(local), -1, size * cut)
        values = combine(system.scheme.values, nodes, (twist - 1) * nodes[0, 0])
        values = values.reshape(*self.flow.shape, cut)
        weights = [stop_gradient(self._weights * c.conj() / self._unit**2) for c in columns]
        rows = [(each[..., None] * values).sum(axis=(0, 1, 2)) for each in weights]
        matrix = xp.vstack([xp.hstack([start + end, drive]), *rows])
        targets = first_overlap * (np.arange(len(matrix)) == size)
        unknowns = xp.append(solve(matrix[:, :-1], targets - matrix[:, -1]), 1)
        return values @ unknowns, unknowns[size:-1]


def _of_fold(linear: _Linear) -> Coefficient:
    flow = linear.flow
    v, (_, drift) = linear.solved(1, 0 * flow, [linear.generic(0), flow], 1)
    v = (v - linear.inner(flow, v) / linear.inner(flow, flow) * flow).real
    v, drift = v / linear.length(v), drift.real / linear.length(v)
    known = linear.terms(v, None) - drift * (linear.slope(v) - drift * flow)
    value, *pushes = (
        linear.solved(1, each, [v, flow])[1][0].real for each in (known, *linear.pushes)
    )
    return Coefficient(value, linear.length(known), linear.xp.stack(pushes))


def _of_doubling(linear: _Linear) -> Coefficient:
    v = linear.solved(-1, 0 * linear.flow, [linear.generic(0)], 1)[0].real
    v = v / linear.length(v)
    h, (drift,) = linear.solved(1, linear.terms(v, None), [linear.flow])
    known = linear.terms(v, h.real, None) - drift.real * linear.slope(v)
    return Coefficient(linear.solved(-1, known, [v])[1][0].real, linear.length(known), np.zeros(0))


def _of_torus(linear: _Linear, multiplier: Array) -> Coefficient:
    v = linear.solved(multiplier, 0 * linear.flow, [linear.generic(0)], 1)[0]
    v = v / linear.length(v)
    rays = 2 * (_RAYS * v).real
    quadratic = linear.terms(rays, None)
    double = linear.solved(multiplier**2, (quadratic / _RAYS**2).mean(axis=0))[0]
    mean, (drift,) = linear.solved(1, quadratic.mean(axis=0), [linear.flow])
    cubic = linear.terms(rays, (2 * _RAYS**2 * double + mean).real, None)
    known = (cubic / _RAYS).mean(axis=0) - drift.real * linear.slope(v)
    value = linear.solved(multiplier, known, [v])[1][0].real
    return Coefficient(value, linear.length(known), np.zeros(0))


def coefficient(
    kind: Kind, system: CycleSystem, x: Array, mesh: Array, multipliers: Array
) -> Coefficient:
    """That of ξ² at a fold, of ξ³ at a doubling, and the real part of that of ξ|ξ|² at a torus."""
    if isinstance(system, DelayCycleSystem):  # It is not worked out for a delay equation.
        unknown = np.nan * stop_gradient(x[-1])
        return Coefficient(unknown, unknown, unknown[None])
    linear = _Linear(system, x, mesh)
    if kind is Kind.TORUS:
        found = _of_torus(linear, critical_pair(multipliers)[0])
    else:
        found = (_of_fold if kind is Kind.CYCLE_FOLD else _of_doubling)(linear)
    return Coefficient(*(each / linear.period for each in found))
