"""A response of one period to a forcing, as a fixed point of the stroboscopic map.

Shooting needs only the state, so a scan follows it as it does an equilibrium.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.cycles.find import cycle_root
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.angles import shortest
from dynax.model.evaluation import at, rates
from dynax.model.forcing import clocked
from dynax.model.level_set import pinned, restricted
from dynax.model.model import Model
from dynax.model.region import angle_lengths, box, state_scale
from dynax.numerics.arrays import Array, select
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code
from dynax.orbits.batched import next_step, runge_kutta
from dynax.orbits.tracks import finite_orbit

MULTIPLIER_ERROR = 1e-8
_MOST_STEPS, _FEWEST_STEPS, _INTERVALS = 20_000, 16, 40


def _one_period(model: Model, state: Array) -> tuple[Array, Array]:
    """The state after it, and the monodromy matrix; NaN if the steps run out."""
    size, period, scale = len(state), model.period, state_scale(model)

    def field(packed: Array) -> Array:
        here, rows = at(model, [str(model.time)], packed[:1]), packed[1:].reshape(-1, size)
        value, linear = jax.linearize(lambda u: rates(here, u), rows[0])
        return jnp.concatenate([jnp.ones(1), value, jax.vmap(linear)(rows[1:]).ravel()])

    def attempt(now: tuple[Array, ...]) -> tuple[Array, ...]:
        packed, slope, step, count = now
        step = jnp.minimum(jnp.minimum(step, period / _FEWEST_STEPS), period - packed[0])
        new, new_slope, error = runge_kutta(field, packed, slope, step)
        # Each vector is held to its own length, so that a strong decay keeps its digits.
        errors, lengths = (
            ((x[1:].reshape(-1, size) / scale) ** 2).sum(axis=1) for x in (error, packed)
        )
        floor = np.append(1e-12, np.full(size, 1e-200))
        error = jnp.sqrt((errors / (lengths + floor)).max()) / epsilon() ** 0.6
        return (
            *select(error <= 1, (new, new_slope), (packed, slope)),
            next_step(step, error),
            count + 1,
        )

    def going(now: tuple[Array, ...]) -> Array:
        return (now[0][0] < period * (1 - 10 * epsilon())) & (now[3] < _MOST_STEPS) & (now[2] > 0)

    start = jnp.concatenate([jnp.zeros(1), state, (np.eye(size) * scale).ravel()])
    first: tuple[Array, ...] = start, field(start), period, jnp.int32(0)
    end = lax.while_loop(going, attempt, first)[0]
    rows = jnp.where(end[0] >= period * (1 - 10 * epsilon()), end[1:], jnp.nan).reshape(-1, size)
    return rows[0], rows[1:].T / scale


class ResponseSystem(EquilibriumSystem):
    def linearise(self, x: Array, frame: Any) -> tuple[Array, Array]:
        end, monodromy = _one_period(self.model, x)
        return shortest(angle_lengths(self.model), end - x), monodromy - np.eye(len(x))

    def own_jacobian(self, x: Array) -> Array:
        return restricted(self.model, self.linearise(x, None)[1])


def responses(model: Model, guess: np.ndarray | None) -> Iterator[np.ndarray]:
    """Their states at t = 0: near the guess, or else near where its orbit goes."""
    if guess is None and model.initial is None:
        middle = np.mean(box(model), axis=0)
        guess = np.where(np.isfinite(middle), middle, 1.0)
    start = np.asarray(model.initial if guess is None else guess)

    def starts() -> Iterator[tuple[np.ndarray, float, int]]:
        yield start, model.period, 1
        orbit = finite_orbit(model, start)
        yield orbit[len(orbit) // 2 :].mean(axis=0), model.period, 1
        yield start, np.nan, 24

    for state, period, attempts in starts():
        state = np.append(state, 0.0)
        whole = pinned(clocked(model), state)
        system, root = cycle_root(
            _INTERVALS, False, whole, state, np.float64(period), True, attempts
        )
        orbit, tail = system.split(root.x)
        if root.code == Code.OK and np.exp(tail[0]) < 1.5 * model.period:
            yield np.asarray(system.chart.decode(orbit[0, 0]))[:-1]
