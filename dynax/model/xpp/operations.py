"""The operations that only .ode files have. Those of tables and networks act on whole arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.numerics.linear import solve

_NODES = 512  # of Bessel's integrals, which then hold for arguments up to some hundreds
_NEWTON_STEPS, _HALVINGS = 60, 12


@dataclass(frozen=True)
class Numbers:
    values: tuple[float, ...]

    def __call__(self) -> Array:
        return jnp.array(self.values)


@dataclass(frozen=True)
class Take:
    """Entries of its arguments laid end to end, by an array of indices. An index of -1 gives 0."""

    indices: Any  # nested tuples

    def __call__(self, *parts: Any) -> Array:
        indices = np.array(self.indices)
        whole = jnp.hstack([*parts, 0.0]) if parts[1:] or (indices < 0).any() else parts[0]
        return whole[indices % len(whole)] if indices.ndim else whole[int(indices)]


@dataclass(frozen=True)
class Call:
    name: str

    def __call__(self, *arguments: Any) -> Array:
        return _FUNCTIONS[self.name](*(jnp.asarray(each, float) for each in arguments))


@dataclass(frozen=True)
class Lookup:
    """In a table, which goes on along its first and its last piece."""

    low: float
    spacing: float
    stepwise: bool

    def __call__(self, table: Array, x: Any) -> Array:
        place = (x - self.low) / self.spacing
        index = jnp.clip(jnp.floor(lax.stop_gradient(place)), 0, len(table) - 2).astype(int)
        inside = self.stepwise & (place >= 0) & (place < len(table) - 1)
        return table[index] + jnp.where(inside, 0, place - index) * (
            table[index + 1] - table[index]
        )


def _bessel_j(order: Array, x: Array) -> Array:
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    value = jnp.cos(jnp.trunc(order)[..., None] * angles - x[..., None] * np.sin(angles)).mean(-1)
    return jnp.where(abs(x) + abs(order) < 1.8 * _NODES, value, jnp.nan)


def _bessel_i(order: Array, x: Array) -> Array:
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    waves = jnp.cos(jnp.trunc(order)[..., None] * angles)
    return (jnp.exp(x[..., None] * np.cos(angles)) * waves).mean(axis=-1)


def _bessel_y(order: Array, x: Array) -> Array:
    """By Schläfli's two integrals. The second is cut where its integrand has died away."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, order, x = (nodes + 1) / 2, jnp.trunc(order)[..., None], x[..., None]
    waves = jnp.sin(x * np.sin(np.pi * nodes) - order * np.pi * nodes)
    reach = lax.stop_gradient(jnp.arcsinh((50 + 30 * abs(order)) / x))
    s = reach * nodes
    tails = jnp.exp(order * s - x * jnp.sinh(s)) + jnp.cos(np.pi * order) * jnp.exp(
        -order * s - x * jnp.sinh(s)
    )
    value = (waves - reach * tails / np.pi) @ weights / 2
    return jnp.where(((x > 0) & (x < _NODES))[..., 0], value, jnp.nan)


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "heav": lambda x: jnp.where(x < 0, 0.0, 1.0),
    "mod": lambda a, b: jnp.fmod(a, b) + jnp.where(jnp.fmod(a, b) < 0, b, 0),
    "besselj": _bessel_j,
    "besseli": _bessel_i,
    "bessely": _bessel_y,
    "sum_rows": partial(jnp.sum, axis=-1),
    "like": lambda value, array: value + jnp.zeros_like(array),
}


def root_near(residual: Any, guess: Array) -> Array:
    """By damped Newton steps, with exact derivatives; NaN if they do not converge."""

    def iterate(function: Any, x: Array) -> Array:
        def step(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move = jnp.asarray(solve(jax.jacfwd(function)(now[0]), -function(now[0])))
            trials = now[0] + 0.5 ** np.arange(_HALVINGS)[:, None] * move
            misses = jnp.nan_to_num((jax.vmap(function)(trials) ** 2).sum(axis=1), nan=jnp.inf)
            return (
                trials[misses.argmin()],
                (abs(move) <= tolerance * (1 + abs(now[0]))).all(),
                now[2] + 1,
            )

        tolerance, first = jnp.finfo(x.dtype).eps ** 0.6, (x, jnp.array(False), jnp.int32(0))
        x, settled, _ = lax.while_loop(lambda now: ~now[1] & (now[2] < _NEWTON_STEPS), step, first)
        return jnp.where(settled, x, jnp.nan)

    return lax.custom_root(residual, guess, iterate, lambda f, y: solve(jax.jacfwd(f)(y), y))
