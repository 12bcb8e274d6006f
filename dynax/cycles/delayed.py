"""Collocation of a cycle of a delay equation, whose past is the cycle itself."""

from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem, Linearisation
from dynax.cycles.mesh import DEGREE, combine
from dynax.model.evaluation import part_kernel
from dynax.model.history import is_history
from dynax.model.model import Model, dynamics, point_size
from dynax.model.nature import Dynamics, Part
from dynax.numerics.arrays import Array, namespace, static, stop_gradient
from dynax.numerics.cyclic import Condensed
from dynax.numerics.kernels import Kernel
from dynax.numerics.sparse import Block, assembled, dense, solve_sparse
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.twins import Twin

# Terms of the polynomial for a history: at least, for each interval that it spans, and under JAX.
_FEWEST_TERMS, _TERMS_PER_INTERVAL, _TRACED_TERMS = 12, 0.55, 80
_MOST_TERMS, _MOST_TERMS_PER_PERIOD = 90, 30


class _Recalled(NamedTuple):
    """Each delayed quantity at times of its own: arrays end in delay, or in delay × something."""

    nodes: Array  # × node: those of the interval, where the end of the cycle is a node of its own
    weights: Array  # × node
    values: Array
    by_state: Array  # × state
    by_free: Array  # × parameter
    by_time: Array


class _Equations(NamedTuple):
    """By interval × point × state, in units of the swings."""

    present: Block
    into: Array  # × delay: how each delayed quantity enters
    past: _Recalled
    times: Array  # of the past, in periods
    spans: Array  # the delays, in periods
    drives: Array  # × (log period, parameters, 1)


@cache
def _chebyshev(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of (-1, 0), and the map from values there to coefficients."""
    angles = np.pi * (np.arange(terms) + 0.5) / terms
    return (np.cos(angles) - 1) / 2, np.linalg.inv(np.cos(np.outer(angles, np.arange(terms))))


def _polynomials(times: Array, spans: Array, terms: int) -> Array:
    """Chebyshev's on the history, along a new last axis; 0 at a time that is not in it."""
    xp, early = namespace(times), times < 0
    places = xp.where(early, 1 + 2 * times / xp.where(spans > 0, spans, 1), 0)
    return early[..., None] * xp.cos(xp.arccos(places)[..., None] * np.arange(terms))


class DelayCycleSystem(CycleSystem):
    @cached_property
    def _kernels(self) -> tuple[Kernel, Kernel, Kernel]:
        law, resting = (
            self.chart.kernel(self.model, self.free, k) for k in (Part.LAW, Part.RESTING)
        )
        return law, resting, part_kernel(self.model, Part.LAGS, self.free)

    def _recalled(self, x: Array, mesh: Array, times: Array) -> _Recalled:
        xp, (orbit, tail) = namespace(x), self.split(x)
        size, count, jump = orbit.shape[-1], times.shape[-1], self.jump(orbit)
        interval, weights, slopes = meshes.stencil(mesh, times)
        corners = combine(np.eye(DEGREE + 1), orbit, jump)[interval]
        points, speeds = ((each[..., None] * corners).sum(axis=-2) for each in (weights, slopes))
        points = points if jump is None else points + (times // 1)[..., None] * jump
        points = xp.concatenate([points, xp.zeros((*times.shape, count), x.dtype)], axis=-1)
        values, rows = self._kernels[1].at(tail[1:]).linearise(points, True)
        own = np.arange(count)
        values, rows = values[..., own, size + own], rows[..., own, size + own, :]
        by_state, nodes = rows[..., :size], DEGREE * interval[..., None] + np.arange(DEGREE + 1)
        by_time = (by_state * speeds).sum(axis=-1)
        by_state = by_state * self.swing(orbit)
        return _Recalled(nodes, weights, values, by_state, rows[..., size + count :], by_time)

    def _equations(self, x: Array, mesh: Array) -> _Equations:
        xp, (orbit, tail), scheme = namespace(x), self.split(x), self.scheme
        (count, _, size), total = orbit.shape, point_size(self.model)
        period, unit, jump = xp.exp(tail[0]), self.swing(orbit), self.jump(orbit)
        lags, moves = self._kernels[2].at(tail[1:]).linearise(xp.zeros(total, x.dtype), True)
        spans, moves = lags[size:] / period, moves[size:, total:] / period
        starts = xp.cumsum(mesh) - mesh
        times = (starts[:, None] + mesh[:, None] * scheme.points)[..., None] - spans
        past = self._recalled(x, mesh, times)
        points = xp.concatenate([combine(scheme.values, orbit, jump), past.values], axis=-1)
        rates, slopes = self._kernels[0].at(tail[1:]).linearise(points, True)
        factor = period * mesh[:, None, None] / unit
        rates, slopes = factor * rates[..., :size], factor[..., None] * slopes[..., :size, :]
        into = slopes[..., size:total]
        by_period = rates + (into * (past.by_time * spans)[:, :, None]).sum(axis=-1)
        by_free = slopes[..., total:] + into @ (past.by_free - past.by_time[..., None] * moves)
        defect = combine(scheme.slopes, orbit, jump) / unit - rates
        drives = xp.concatenate([by_period[..., None], by_free, -defect[..., None]], axis=-1)
        own = (slopes[..., :size] * unit)[..., None, :]
        entries = scheme.slopes[:, None, :, None] * np.eye(size)[:, None]
        entries = entries - scheme.values[:, None, :, None] * own
        nodes = DEGREE * np.arange(count)[:, None] + np.arange(DEGREE + 1)
        columns = (size * nodes[..., None] + np.arange(size))[:, None, None]
        rows = np.arange(orbit.size).reshape(orbit.shape)[..., None, None]
        return _Equations((rows, columns, entries), into, past, times, spans, drives)

    def _solved(self, equations: _Equations, wraps: Array | bool, drives: Array) -> Array:
        """All nodes from (the first one, the drives). Where the past `wraps`, it is this cycle."""
        (rows, *_), past, size = equations.present, equations.past, len(self.model.states)
        xp, count = namespace(drives), rows.size
        pulls = (wraps * past.weights)[..., None] * past.by_state[..., None, :]
        columns = (size * past.nodes[..., None] + np.arange(size))[:, :, None]
        delayed = rows[..., None], columns, -equations.into[..., None, None] * pulls[:, :, None]
        matrix = assembled((count, count + size), equations.present, delayed)
        rights = xp.hstack([-dense(matrix[:, :size]), drives.reshape(count, -1)])
        return xp.vstack([np.eye(size, rights.shape[1]), solve_sparse(matrix[:, size:], rights)])

    def linearised(self, x: Array, mesh: Array) -> Linearisation:
        equations, unit = self._equations(x, mesh), self.swing(self.split(x)[0])
        xp, size, nodes = namespace(x), len(unit), self._solved(equations, True, equations.drives)
        end, nodes = nodes[-size:], nodes[:-size]
        closing = Condensed(-end[:, :size], xp.eye(size), -end[:, size:], nodes)
        return Linearisation(closing, nodes * xp.tile(unit, len(nodes) // size)[:, None])

    def monodromy(self, x: Array, mesh: Array) -> Array:
        """What one period does to a change in the state and in each history, as a polynomial."""
        xp, size, equations = namespace(x), len(self.model.states), self._equations(x, mesh)
        spans, terms = equations.spans, _TRACED_TERMS
        if xp is np:
            longest = np.nan_to_num(spans.max(), posinf=0).clip(0, 20)
            wanted = _FEWEST_TERMS + _TERMS_PER_INTERVAL * len(mesh) * longest
            terms = int(min(wanted, _MOST_TERMS + _MOST_TERMS_PER_PERIOD * longest))
        old = _polynomials(equations.times, spans, terms)
        drives = (equations.into[..., None] * old[:, :, None]).reshape(-1, len(spans) * terms)
        nodes = self._solved(equations, (equations.times >= 0)[..., None], drives)
        places, to_series = _chebyshev(terms)
        times = 1 + places[:, None] * spans
        times = times - 1e-14 * (stop_gradient(times) >= 1)
        new = self._recalled(x, mesh, times)
        corners = nodes.reshape(-1, size, nodes.shape[1])[new.nodes]
        pulls = (times >= 0)[..., None, None] * new.weights[..., None] * new.by_state[..., None, :]
        pulls = pulls.reshape(terms, len(spans), 1, -1)
        values = (pulls @ corners.reshape(*pulls.shape[:2], -1, nodes.shape[1]))[:, :, 0].swapaxes(
            0, 1
        )
        kept = xp.einsum("tdk,de->dtek", _polynomials(times, spans, terms), np.eye(len(spans)))
        kept = xp.pad(kept.reshape(len(spans), terms, -1), [(0, 0), (0, 0), (size, 0)])
        return xp.vstack([nodes[-size:], (to_series @ (values + kept)).reshape(-1, nodes.shape[1])])


class TwinSystem(CycleSystem):
    """For the orbits of a delay equation's twin, in which each history counts as one quantity."""

    order: int = static(default=1)

    @classmethod
    def of(cls, twin: Twin, chart: LogCoordinates) -> "TwinSystem":
        return cls(twin.flow(), twin.chart(chart), order=twin.order)

    def swing(self, orbit: Array) -> Array:
        xp, swings = namespace(orbit), super().swing(orbit)
        own, history = xp.split(swings, [int((~is_history(self.model)).sum())])
        return xp.append(own, xp.repeat(history.reshape(-1, self.order).max(axis=1), self.order))


def cycle_system(model: Model, chart: LogCoordinates, *more: Any, **options: Any) -> CycleSystem:
    """The one for this kind of model."""
    kind = DelayCycleSystem if dynamics(model) is Dynamics.DELAY else CycleSystem
    return kind(model, chart, *more, **options)
