"""Floquet multipliers, with the trivial one split off interval by interval.

Along the cycle the flow maps the velocity to the velocity. In frames that start with the velocity
each interval's map is block triangular, so the other multipliers come from the lower blocks alone.
They then neither form a Jordan block with the trivial one at a fold, nor drown beside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.cycles.collocation import CycleSystem
from dynax.numerics.cyclic import condense, product
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import solve


class Floquet(NamedTuple):
    multipliers: Array  # largest first
    error: Array  # the trivial multiplier's distance from 1
    leak: Array  # how far the intervals fail to map velocity to velocity, summed


def normal_maps(system: CycleSystem, x: Array, transfers: Array) -> tuple[Array, Array, Array]:
    """Each interval's map across the orbit, the trivial multiplier, and the leak."""
    orbit, tail = system.split(x)
    velocity = jax.vmap(system.rates, (0, None))(orbit[:, 0], tail) / system.swing(orbit)
    speed = jnp.linalg.norm(velocity, axis=1)
    heading = velocity / speed[:, None]
    sign = jnp.where(heading[:, :1] < 0, -1, 1)
    mirror = heading + sign * np.eye(1, orbit.shape[2])
    frames = sign[..., None] * (
        mirror[:, :, None] * mirror[:, None] / abs(mirror[:, :1, None]) - np.eye(orbit.shape[2])
    )
    framed = product(jnp.roll(frames, -1, axis=0), product(transfers, frames))
    stretch = framed[:, :, 0] * (speed / jnp.roll(speed, -1))[:, None]
    leak = abs(stretch - np.eye(1, orbit.shape[2])).max(axis=1).sum()
    return framed[:, 1:, 1:], stretch[:, 0].prod(), leak


def chained(maps: Array) -> tuple[Array, Array]:
    """The product of the maps scaled to a size near 1, and the logarithm of that scale."""
    if maps.shape[1] == 1:
        return jnp.sign(maps).prod(axis=0), jnp.log(abs(maps)).sum()

    def multiply(total: Array, matrix: Array) -> tuple[Array, Array]:
        total = product(matrix, total)
        size = lax.stop_gradient(abs(total).sum())
        return total / size, size

    total, sizes = lax.scan(multiply, jnp.eye(maps.shape[1]), maps)
    return total, jnp.log(sizes).sum()


def _by_size(values: Array) -> Array:
    return values[jnp.lexsort(lax.stop_gradient((-values.imag, -abs(values))))]


def floquet(system: CycleSystem, x: Array, transfers: Array) -> Floquet:
    maps, trivial, leak = normal_maps(system, x, transfers)
    total, growth = chained(maps)
    largest = 0.2 * jnp.log(jnp.finfo(x.dtype).max)
    multipliers = _by_size(eigenvalues(total)) * jnp.exp(jnp.minimum(growth, largest))
    if maps.shape[1] > 1:
        # Beside a huge multiplier the product loses the others; a shifted inverse keeps them.
        start, end, *_ = condense(maps, jnp.zeros((*maps.shape[:2], 0)))
        shift = -0.37
        inverted = eigenvalues(solve(start + shift * end, end))
        modest = _by_size(shift - 1 / jnp.where(inverted == 0, 1e-30, inverted))
        drowned = (abs(multipliers) < 1e-6 * jnp.exp(growth)) & (abs(modest) < 1e6) & (growth > 5)
        multipliers = jnp.where(drowned, modest, multipliers)
    return Floquet(multipliers, abs(trivial - 1), leak)
