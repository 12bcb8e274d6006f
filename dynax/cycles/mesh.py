"""Periodic piecewise polynomials on a mesh of [0, 1].

An orbit is an array interval × node × state of its values at DEGREE evenly spaced nodes of each
interval; the right end is the next interval's first node. A mesh is the array of interval widths.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

DEGREE = 4
_NODES = np.arange(DEGREE + 1) / DEGREE
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))


def basis(places: Any, derivative: int = 0) -> np.ndarray:
    """The Lagrange polynomials of the nodes, or a derivative, as place × node."""
    powers = np.polynomial.polynomial.polyder(_TO_POWERS, derivative)
    return np.polynomial.polynomial.polyval(np.asarray(places), powers).T


GAUSS = (np.polynomial.legendre.leggauss(DEGREE)[0] + 1) / 2


def closed(orbit: Array) -> Array:
    """With each interval's right end as a further node."""
    return jnp.concatenate([orbit, jnp.roll(orbit[:, :1], -1, axis=0)], axis=1)


def combine(weights: np.ndarray, orbit: Array) -> Array:
    """interval × place × state, from weights place × node."""
    # From differences, or the rounding in a derivative's weights would act as a steady drift.
    nodes, total = closed(orbit), weights.sum(axis=1).round(9)
    rises = (
        weights[:, k, None] * (nodes[:, k] - nodes[:, 0])[:, None] for k in range(1, DEGREE + 1)
    )
    return sum(rises, total[:, None] * nodes[:, :1])


def node_times(mesh: Array) -> Array:
    return (jnp.cumsum(mesh) - mesh)[:, None] + mesh[:, None] * _NODES[:-1]


def mean(mesh: Array, values: Array) -> Array:
    """The average over time of something given at the nodes."""
    return (mesh[:, None, None] * values).sum(axis=(0, 1)) / DEGREE


def _horner(powers: Array, place: Array) -> Array:
    """Polynomials whose coefficients lie along the last axis but one."""
    total = powers[..., -1, :]
    for k in range(powers.shape[-2] - 2, -1, -1):
        total = total * place + powers[..., k, :]
    return total


def evaluate(mesh: Array, orbit: Array, times: Array) -> Array:
    starts, times = jnp.cumsum(mesh) - mesh, times % 1
    interval = jnp.searchsorted(starts, times, side="right") - 1
    place = (times - starts[interval]) / mesh[interval]
    return _horner(combine(_TO_POWERS, orbit)[interval], place[..., None])


def maximum(orbit: Array) -> Array:
    """Each state's largest value, between the nodes too."""
    powers = combine(_TO_POWERS, orbit)
    fixed = lax.stop_gradient(powers)
    slope = powers[:, 1:] * np.arange(1.0, DEGREE + 1)[:, None]
    bend = slope[:, 1:] * np.arange(1.0, DEGREE)[:, None]
    samples = jnp.stack([_horner(fixed, place) for place in np.linspace(0, 1, 9)])
    place = jnp.argmax(samples, axis=0) / 8
    for _ in range(3):
        curvature = _horner(bend, place)
        peaked = curvature < 0
        step = jnp.where(peaked, _horner(slope, place) / jnp.where(peaked, curvature, 1), 0)
        place = jnp.clip(place - step, 0, 1)
    return _horner(powers, place).max(axis=0)


def roughness(mesh: Array, orbit: Array, size: Array) -> Array:
    """By interval, the size of the derivative of order DEGREE + 1, from jumps in the one below."""
    top = combine(basis([0], DEGREE), orbit)[:, 0] / mesh[:, None] ** DEGREE / size
    jumps = abs(top - jnp.roll(top, 1, 0)).max(axis=1) * 2 / (mesh + jnp.roll(mesh, 1))
    return (jumps + jnp.roll(jumps, -1)) / 2


def interpolation_error(mesh: Array, orbit: Array, size: Array) -> Array:
    """The error between mesh points, relative to `size`; at them it is far smaller."""
    places = np.linspace(0, 1, 101)
    node_polynomial = np.polynomial.Polynomial.fromroots(GAUSS).integ()(places)
    constant = abs(node_polynomial).max() / np.prod(np.arange(1, DEGREE + 1))
    return constant * (mesh ** (DEGREE + 1) * roughness(mesh, orbit, size)).max()


def equidistributed(mesh: Array, loads: Array, count: int) -> Array:
    """`count` widths that share equally the loads of the present intervals."""
    edges, totals = (jnp.append(0, jnp.cumsum(each)) for each in (mesh, loads))
    return jnp.diff(jnp.interp(jnp.linspace(0, totals[-1], count + 1), totals, edges))
