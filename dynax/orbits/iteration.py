"""What many orbits of a map finally do. NumPy only."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.model.angles import shortest
from dynax.model.evaluation import at, rates
from dynax.model.faces import invariant_faces
from dynax.model.iterates import LONGEST_PERIOD
from dynax.model.model import Model
from dynax.model.nature import Part
from dynax.model.region import angle_lengths, into_window
from dynax.numerics.arrays import Array
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import generic_vector
from dynax.orbits.attractors import Attractor

ROUND = 2 * LONGEST_PERIOD  # steps
_AT_ONCE = 16  # steps in one call of native code
_HISTORY = 8  # rounds on which chaos and quasi-periodicity are judged
_ENDLESS = 1e30  # of a state's scale
# How far a state is from an earlier one, relative to its size: if it repeats, if it does so to
# rounding, and if it does not. Between those, a slow alternation may still be dying down.
_REPEATS, _EXACTLY, _DIFFERS = 1e-9, 1e-13, 1e-4
_RARE, _FADING = 1e-9, 0.9  # A population dies out below this share, falling so in half a round.
_STUCK = 1e-11  # Below this share, rounding in a term like 1 - exp(-x) can halt the fall.
_STRETCHING = 10  # the logarithm, over half of the history
_NEUTRAL, _STEADY = 3, 5e-3  # the same on a torus, and the drift of its extremes in their range
# A slow spiral onto a short cycle hardly changes its range, but that is much beside its thickness.
_SHORT, _OF_THICKNESS = 8, 0.03


class Fate(NamedTuple):
    """By orbit."""

    kind: np.ndarray
    period: np.ndarray  # 0 if it has none
    exponent: np.ndarray  # the largest, per step
    state: np.ndarray  # the last
    minimum: np.ndarray
    maximum: np.ndarray


def _steps(names: tuple[str, ...], model: Model, packed: Array, values: Array) -> Array:
    """From a state, a tangent and a scale: each step's state and stretching, then the tangent."""
    model, (state, tangent, scale) = at(model, names, values), jnp.split(packed, 3)

    def step(both: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state, tangent = jax.jvp(lambda u: rates(model, u, Part.ONE_STEP), both[:1], both[1:])
        length = jnp.abs(tangent / scale).max()
        # At a superstable point the tangent is lost.
        tangent = jnp.where(length > 0, tangent / length, 0)
        state = state + into_window(model, state) if model.angles else state
        return (state, tangent), jnp.append(state, length)

    first: tuple[Array, Array] = state, tangent
    (_, last), rows = lax.scan(step, first, length=_AT_ONCE)
    return jnp.append(rows.ravel(), last)


def _round(
    steps: Kernel, states: np.ndarray, tangents: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step × orbit × state, the last tangents, and step × orbit of their logarithmic growth."""
    (count, size), parts = states.shape, []
    for _ in range(ROUND // _AT_ONCE):
        rows, tangents = np.hsplit(np.asarray(steps(np.hstack([states, tangents, scale]))), [-size])
        parts.append(rows.reshape(count, _AT_ONCE, -1).swapaxes(0, 1))
        states = parts[-1][-1, :, :-1]
    rows = np.concatenate(parts)
    return rows[..., :-1], tangents, np.log(np.maximum(rows[..., -1], np.finfo(float).tiny))


def _periods(model: Model, path: np.ndarray, scale: np.ndarray) -> np.ndarray:
    offsets = shortest(angle_lengths(model), path[-2 : -2 - LONGEST_PERIOD : -1] - path[-1])
    misses = np.abs(offsets / (np.abs(path[-1]) + 1e-3 * scale)).max(axis=-1)
    first, lanes = (misses < _DIFFERS).argmax(axis=0), np.arange(path.shape[1])
    exact = (misses < _EXACTLY).argmax(axis=0)
    slow = (misses[exact, lanes] < _EXACTLY) & (misses[first, lanes] > 1e3 * _REPEATS)
    return np.where(misses[first, lanes] < _REPEATS, first + 1, np.where(slow, exact + 1, 0))


def _thickness(model: Model, path: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """How far each orbit lately is from repeating with a short period, in its extent."""
    late, lengths = path[-2 * _SHORT :], angle_lengths(model)
    offsets = (
        shortest(lengths, late - path[-2 * _SHORT - lag : -lag]) for lag in range(1, _SHORT + 1)
    )
    return np.min([np.abs(each / extent).max(axis=(0, 2)) for each in offsets], axis=0)


@np.errstate(all="ignore")
def long_run(
    model: Model,
    names: tuple[str, ...],
    values: np.ndarray,
    states: np.ndarray,
    scale: Array,
    rounds: int = 40,
) -> Fate:
    """Each orbit has a row of `states`, and one of values for the named parameters."""
    count, step, scale = (
        len(states),
        Kernel(_steps, names, model),
        np.broadcast_to(scale, states.shape),
    )
    fate = Fate._make([*np.zeros((2, count), int), np.zeros(count), *np.zeros((3, *states.shape))])
    faces = invariant_faces(at(model, names, values[count // 2]), scale[0])
    present = ~(faces & (states == 0))
    pending, history = np.arange(count), list[list[np.ndarray]]()
    tangents = fresh = present * scale * generic_vector(states.shape[1])
    path = _round(step.at(values), states, tangents, scale)[0]
    states, lost = path[-1], (np.abs(path) > _ENDLESS * scale).any(axis=(0, 2))
    for _ in range(rounds):
        here, size = step.at(values[pending]), scale[pending]
        tangents = np.where(tangents.any(axis=1, keepdims=True), tangents, fresh[pending])
        path, tangents, growth = _round(here, states, tangents, size)
        history = [*history[1 - _HISTORY :], [growth.sum(axis=0), path.min(0), path.max(0)]]
        growths, lows, highs = map(np.array, zip(*history))
        period, states = _periods(model, path, size), path[-1]
        latest = np.arange(ROUND)[::-1, None] < period
        rate = (growth * latest).sum(axis=0) / period
        # A rare species that grows has not settled, however still all looks.
        period = period * (
            (rate < 0) | (path[-1 - period, np.arange(len(period))] == states).all(1)
        )
        half, (low, high) = len(history) // 2, (lows.min(axis=0), highs.max(axis=0))
        shifts = [v[: half or 1].max(axis=0) - v[half:].max(axis=0) for v in (highs, -lows)]
        extent = high - low + _DIFFERS * (abs(high) + size)
        drift = (np.abs(shifts) / extent).max(axis=(0, 2))
        moving = (high - low > _DIFFERS * (abs(high) + size)).any(axis=1) & (
            len(history) == _HISTORY
        )
        stretched = np.minimum(growths[:half].sum(axis=0), growths[half:].sum(axis=0))
        cases = {
            Attractor.UNBOUNDED: lost[pending] | (np.abs(path) > _ENDLESS * size).any(axis=(0, 2)),
            Attractor.EQUILIBRIUM: period == 1,
            Attractor.CYCLE: period > 1,
            Attractor.CHAOS: moving & (stretched > _STRETCHING) & (drift < 0.3),
            Attractor.QUASI_PERIODIC: moving
            & (np.abs(np.cumsum(growths, axis=0)).max(axis=0) < _NEUTRAL)
            & (drift < np.minimum(_STEADY, _OF_THICKNESS * _thickness(model, path, extent)))
            & (states.shape[1] > 1 or bool(model.angles)),
        }
        kind, repeats = np.select([*cases.values()], [*cases]), period[:, None] > 0
        low = np.where(repeats, np.where(latest[..., None], path, np.inf).min(axis=0), low)
        high = np.where(repeats, np.where(latest[..., None], path, -np.inf).max(axis=0), high)
        rate = np.where(period > 0, rate, growths.mean(axis=0) / ROUND)
        rate = np.where(kind == Attractor.QUASI_PERIODIC, 0, rate)
        earlier, later = np.abs(path).reshape(2, -1, *states.shape).max(axis=1)
        fading = np.where(later < _STUCK * size, 1, _FADING)
        alive = ~(faces & (later < _RARE * size) & (later <= fading * earlier))
        for whole, part in zip(
            fate, (kind, period, rate, states * alive, low * alive, high * alive)
        ):
            whole[pending] = part
        if not (open_ := (kind == Attractor.UNDECIDED) & ~np.isnan(states).any(axis=1)).any():
            break
        pending, states, tangents = pending[open_], states[open_], tangents[open_]
        history = [[each[open_] for each in row] for row in history]
    return fate
