"""Periodic piecewise polynomials on a mesh of [0, 1].

An orbit is an array interval × node × state of its values at DEGREE evenly spaced nodes of each
interval; the right end is the next interval's first node. A mesh is the array of interval widths.
Where angles rotate, a `jump` holds the whole turns by which the last end exceeds the first node.
"""

from functools import reduce
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.cyclic import product

DEGREE = 4
_NODES = np.arange(DEGREE + 1) / DEGREE
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def basis(places: Any, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials of the nodes, or a derivative, as place × node."""
    powers = np.polynomial.polynomial.polyder(_TO_POWERS, derivative)
    return np.polynomial.polynomial.polyval(np.asarray(places), powers).T


class Scheme(NamedTuple):
    """Collocation points in an interval."""

    values: np.ndarray  # point × node
    slopes: np.ndarray
    weights: np.ndarray  # of quadrature
    points: np.ndarray

    @classmethod
    def at(cls, points: np.ndarray) -> "Scheme":
        weights = np.linalg.solve(
            np.vander(points, increasing=True).T, 1 / np.arange(1, DEGREE + 1)
        )
        return cls(basis(points), basis(points, 1), weights, points)


_GAUSS_POINTS = (np.polynomial.legendre.leggauss(DEGREE)[0] + 1) / 2
GAUSS = Scheme.at(_GAUSS_POINTS)
# One order less, but it damps what is too fast for the mesh, where Gauss's points preserve it.
RADAU = Scheme.at((np.polynomial.legendre.legroots([0] * (DEGREE - 1) + [-1, 1]) + 1) / 2)
SLOPE_AT_NODES = basis(_NODES[:-1], 1)
_AT_SAMPLES, _PEAKS = basis(np.linspace(0, 1, 9)), 8
_TOP_DERIVATIVE = basis([0], DEGREE)
# The largest error within an interval of width 1, for a next derivative of size 1.
_ERROR_CONSTANT = abs(
    np.polynomial.Polynomial.fromroots(_GAUSS_POINTS).integ()(np.linspace(0, 1, 101))
).max() / factorial(DEGREE)


def following(rows: Array) -> Array:
    """For each interval, the row of the next one."""
    return namespace(rows).concatenate([rows[1:], rows[:1]])


def preceding(rows: Array) -> Array:
    return namespace(rows).concatenate([rows[-1:], rows[:-1]])


def combine(weights: np.ndarray, orbit: Array, jump: Array | None = None) -> Array:
    """interval × place × state, from weights place × node."""
    # From differences, or the rounding in a derivative's weights would act as a steady drift.
    first, total = orbit[:, :1], np.rint(weights.sum(axis=1))
    xp, end = namespace(orbit), first[:1] if jump is None else first[:1] + jump
    rises = xp.concatenate([orbit[:, 1:], xp.concatenate([first[1:], end])], axis=1) - first
    return product(weights[:, 1:], rises) + total[:, None] * first


def node_times(mesh: Array) -> Array:
    return (namespace(mesh).cumsum(mesh) - mesh)[:, None] + mesh[:, None] * _NODES[:-1]


def mean(mesh: Array, values: Array) -> Array:
    """The average over time of something given at the nodes."""
    return (mesh[:, None, None] * values).sum(axis=(0, 1)) / DEGREE


def _horner(powers: Array, place: Array) -> Array:
    """Polynomials whose coefficients lie along the last axis but one."""
    total = powers[..., -1, :]
    for k in range(powers.shape[-2] - 2, -1, -1):
        total = total * place + powers[..., k, :]
    return total


def _located(mesh: Array, times: Array) -> tuple[Array, Array]:
    """The interval of each time, and its place in that."""
    xp = namespace(mesh, times)
    starts, times = xp.cumsum(mesh) - mesh, times % 1
    interval = xp.maximum(xp.searchsorted(starts, times, side="right") - 1, 0)
    return interval, (times - starts[interval]) / mesh[interval]


def stencil(mesh: Array, times: Array) -> tuple[Array, Array, Array]:
    """The interval of each time, and the weights of its nodes for the value and for the slope."""
    interval, place = _located(mesh, times)
    slopes = _horner(np.polynomial.polynomial.polyder(_TO_POWERS), place[..., None])
    return interval, _horner(_TO_POWERS, place[..., None]), slopes / mesh[interval][..., None]


def evaluate(mesh: Array, orbit: Array, times: Array, jump: Array | None = None) -> Array:
    (interval, place), laps = _located(mesh, times), times // 1
    values = _horner(combine(_TO_POWERS, orbit, jump)[interval], place[..., None])
    return values if jump is None else values + laps[..., None] * jump


def maximum(orbit: Array, jump: Array | None = None) -> Array:
    """Each state's largest value, between the nodes too."""
    xp, size = namespace(orbit), orbit.shape[-1]
    # The few intervals with the highest samples are enough, even if two peaks are nearly level.
    samples = stop_gradient(combine(_AT_SAMPLES, orbit, jump))
    highest = xp.argsort(reduce(xp.maximum, samples.swapaxes(0, 1)), axis=0)[-_PEAKS:]
    powers = combine(_TO_POWERS, orbit, jump)[highest, :, np.arange(size)].mT
    place = samples[highest, :, np.arange(size)].argmax(axis=-1) / (len(_AT_SAMPLES) - 1)
    slope = powers[:, 1:] * np.arange(1.0, DEGREE + 1)[:, None]
    bend = slope[:, 1:] * np.arange(1.0, DEGREE)[:, None]
    for _ in range(3):
        curvature = _horner(bend, place)
        peaked = curvature < 0
        step = xp.where(peaked, _horner(slope, place) / xp.where(peaked, curvature, 1), 0)
        place = xp.minimum(xp.maximum(place - step, 0), 1)
    return _horner(powers, place).max(axis=0)


def roughness(mesh: Array, orbit: Array, size: Array, jump: Array | None) -> Array:
    """By interval, the size of the derivative of order DEGREE + 1, from jumps in the one below."""
    top = combine(_TOP_DERIVATIVE, orbit, jump)[:, 0] / mesh[:, None] ** DEGREE / size
    jumps = namespace(top).abs(top - preceding(top)).max(axis=1) * 2 / (mesh + preceding(mesh))
    return (jumps + following(jumps)) / 2


def interpolation_error(mesh: Array, orbit: Array, size: Array, jump: Array | None) -> Array:
    """The error between mesh points, relative to `size`; at them it is far smaller."""
    return _ERROR_CONSTANT * (mesh ** (DEGREE + 1) * roughness(mesh, orbit, size, jump)).max()


def equidistributed(mesh: Array, loads: Array, count: int) -> Array:
    """`count` widths that share equally the loads of the present intervals."""
    xp = namespace(mesh)
    edges, totals = (xp.append(0, xp.cumsum(each)) for each in (mesh, loads))
    return xp.diff(xp.interp(xp.linspace(0, totals[-1], count + 1), totals, edges))
