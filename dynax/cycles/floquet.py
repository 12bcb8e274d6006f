"""Floquet multipliers, with the trivial one split off interval by interval.

Along the cycle the flow maps the velocity to the velocity. In frames that start with the velocity
each interval's map is block triangular, so the other multipliers come from the lower blocks alone.
They then neither form a Jordan block with the trivial one at a fold, nor drown beside it.
"""

from typing import NamedTuple

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.delayed import DelayCycleSystem
from dynax.cycles.mesh import combine, following, preceding
from dynax.model.level_set import added_eigenvalue, dimension, without_added
from dynax.numerics.arrays import (
    Array,
    namespace,
    stop_gradient,
    surely,
)
from dynax.numerics.cyclic import condense, product
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import norm, solve

_HUGE_GROWTH = 5  # the logarithm of a multiplier beside which others may be lost
_DROWNED = 1e-6  # A multiplier below this share of the largest has lost digits in their product.
_LISTED, _BESIDE_ONE = 10, 0.05  # multipliers of a delay equation, beside one for each state
_SHIFT = -0.37  # no multiplier's likely value


class Floquet(NamedTuple):
    multipliers: Array  # largest first
    error: Array  # the trivial multiplier's distance from 1
    leak: Array  # how far the intervals fail to map velocity to velocity, summed


def _framed(system: CycleSystem, x: Array, transfers: Array) -> tuple[Array, Array]:
    """Each interval's map in frames that start with the velocity, and the speeds."""
    orbit, tail = system.split(x)
    size = orbit.shape[2]
    velocity = system.rates(orbit[:, 0], tail) / system.swing(orbit)
    if system.damped:  # A fast rate magnifies the orbit's error, and one interval damps it again.
        velocity = preceding(product(transfers, velocity[..., None])[..., 0])
    speed = norm(velocity)
    heading = velocity / speed[:, None]
    sign = namespace(x).where(heading[:, :1] < 0, -1, 1)
    mirror = heading + sign * np.eye(1, size)
    reflection = mirror[:, :, None] * mirror[:, None] / abs(mirror[:, :1, None]) - np.eye(size)
    frames = sign[..., None] * reflection
    return product(following(frames), product(transfers, frames)), speed


def _chained(maps: Array) -> tuple[Array, Array]:
    """The product of the maps scaled to a size near 1, and the logarithm of that scale."""
    xp = namespace(maps)
    growth = xp.zeros((), maps.dtype)
    while len(maps) > 1:
        pairs = product(maps[1::2], maps[:-1:2])
        sizes = xp.abs(stop_gradient(pairs)).sum(axis=(1, 2)) + xp.finfo(maps.dtype).tiny
        maps = xp.concatenate([pairs / sizes[:, None, None], maps[2 * len(pairs) :]])
        growth = growth + xp.log(sizes).sum()
    return maps[0], growth


def return_map(system: CycleSystem, x: Array, mesh: Array) -> Array:
    """The derivative of the Poincaré map, for a cycle whose multipliers are modest."""
    total, growth = _chained(_framed(system, x, system.transfers(x, mesh))[0][:, 1:, 1:])
    return namespace(x).exp(growth) * total


def _by_size(values: Array) -> Array:
    return values[
        namespace(values).lexsort(stop_gradient((-values.imag, -namespace(values).abs(values))))
    ]


def _by_liouville(system: CycleSystem, x: Array, mesh: Array) -> Array:
    """In a plane, the one multiplier is exp ∮ div f, however stiff the cycle is."""
    (orbit, tail), scheme = system.split(x), system.scheme
    jacobian = system.jacobians(combine(scheme.values, orbit, system.jump(orbit)), tail)[1]
    added = (orbit.shape[-1] - 2) * added_eigenvalue(system.model) * np.exp(tail[0])
    growth = mesh @ np.trace(jacobian, axis1=2, axis2=3) @ scheme.weights - added
    return np.exp([complex(min(growth, _largest_growth(x)))])


def _largest_growth(x: Array) -> float:
    return 0.2 * float(np.log(np.finfo(x.dtype).max))


def _of_delay_equation(system: DelayCycleSystem, x: Array, mesh: Array) -> Floquet:
    """The largest few. Near 1, only the product of a multiplier and the trivial one is accurate."""
    xp, values = namespace(x), eigenvalues(system.monodromy(x, mesh))
    values = values[xp.argsort(stop_gradient(xp.abs(values - 1)))]
    (trivial, second), gap = values[:2], xp.abs(values[1] - 1)
    paired = (gap < _BESIDE_ONE) & ((second.imag == 0) | (second.imag == -trivial.imag))
    values = xp.append(xp.where(paired, (trivial * second).real, second), values[2:])
    added = xp.exp(added_eigenvalue(system.model) * xp.exp(system.split(x)[1][0]))
    values = _by_size(without_added(system.model, values, added))
    values = values[: _LISTED + len(system.model.states)]
    # Half of a pair would spoil the signs of determinants.
    values = xp.append(values[:-1], xp.where(values[-1].imag > 0, 0, values[-1]))
    error = xp.abs(trivial - 1) * xp.minimum(1, gap + _BESIDE_ONE / 5)
    return Floquet(values, error, error)


def floquet(system: CycleSystem, x: Array, mesh: Array) -> Floquet:
    xp = namespace(x)
    if isinstance(system, DelayCycleSystem):
        return _of_delay_equation(system, x, mesh)
    framed, speed = _framed(system, x, system.transfers(x, mesh))
    maps, stretch = framed[:, 1:, 1:], framed[:, :, 0] * (speed / following(speed))[:, None]
    leak = xp.abs(stretch - np.eye(1, framed.shape[2])).max(axis=1).sum()
    error, size = xp.abs(stretch[:, 0].prod() - 1), dimension(system.model)
    if size == 1:
        return Floquet(xp.zeros(0, complex), error, leak)
    if size == 2 and xp is np:
        return Floquet(_by_liouville(system, x, mesh), error, leak)
    total, growth = _chained(maps)
    multipliers = _by_size(eigenvalues(total)) * xp.exp(xp.minimum(growth, _largest_growth(x)))
    drowned = (xp.abs(multipliers) < _DROWNED * xp.exp(growth)) & (growth > _HUGE_GROWTH)
    if maps.shape[1] > 1 and not surely(~drowned.any()):
        # Beside a huge multiplier the product loses the others; a shifted inverse keeps them.
        start, end, *_ = condense(maps, xp.zeros((*maps.shape[:2], 0)), with_nodes=False)
        inverted = eigenvalues(solve(start + _SHIFT * end, end))
        modest = _by_size(_SHIFT - 1 / xp.where(inverted == 0, 1e-30, inverted))
        multipliers = xp.where(drowned & (xp.abs(modest) < 1 / _DROWNED), modest, multipliers)
    added = xp.exp(added_eigenvalue(system.model) * xp.exp(system.split(x)[1][0]))
    return Floquet(without_added(system.model, multipliers, added), error, leak)
