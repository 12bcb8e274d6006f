"""Descent with optax on a loss whose solutions are carried from step to step."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.numerics.arrays import is_key, select
from dynax.numerics.compiling import quick_jit
from dynax.numerics.rounding import epsilon

# (data, z, carried) gives the loss, not finite if a solution is lost, and the new solutions.
Objective = Callable[[Any, Array, Any], tuple[Array, Any]]

_LONGEST_STEP = 1.0
_SHORTEST_STEP = 1e-12


class Stop(IntEnum):
    RUNNING = 0
    TARGET = 1
    MINIMUM = 2
    BLOCKED = 3  # every step downhill loses a solution
    STEPS = 4
    NO_START = 5


class Limits(NamedTuple):
    lower: Any
    upper: Any
    target: Any
    max_steps: Any


class Spot(NamedTuple):
    z: Any
    loss: Any
    gradient: Any
    carried: Any


class Lane(NamedTuple):
    """One descent. It first walks to `goal`, so that its solutions arrive there too."""

    here: Spot
    best: Spot
    goal: Any
    walking: Any
    move: Any
    fraction: Any
    memory: Any  # the optimiser's state
    fresh: Any  # whether that was just reset
    steps: Any
    stop: Any


def _default_optimizer() -> Any:
    import optax

    # Its own line search would compile the solves a second time.
    return optax.lbfgs(linesearch=None, memory_size=20)


def _without_keys(memory: Any) -> Any:
    """NumPy cannot hold a random key."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, memory)


def _with_keys(memory: Any, like: Any) -> Any:
    def restored(leaf: Any, own: Any) -> Any:
        return (
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(own)) if is_key(own) else leaf
        )

    return jax.tree.map(restored, memory, like)


def _tick(objective: Objective, optimizer: Any, data: Any, limits: Limits, lane: Lane) -> Lane:
    """Try one step. If it is taken, ask the optimiser for the next; if not, shorten it."""
    import optax

    monotone, old = optimizer is None, lane.here
    optimizer = optax.with_extra_args_support(_default_optimizer() if monotone else optimizer)
    z = old.z + lane.fraction * lane.move
    z = jnp.where(lane.walking, z, jnp.clip(z, limits.lower, limits.upper))
    (loss, carried), gradient = jax.value_and_grad(objective, 1, has_aux=True)(data, z, old.carried)
    found = jnp.isfinite(loss) & jnp.isfinite(gradient).all()
    gradient = jnp.where(jnp.where(gradient > 0, z <= limits.lower, z >= limits.upper), 0, gradient)
    # Near a minimum, the gradient still tells progress when the loss is lost in rounding.
    level = loss <= old.loss + 1e3 * epsilon() * abs(old.loss)
    flatter = level & (jnp.linalg.norm(gradient) < 0.7 * jnp.linalg.norm(old.gradient))
    lower = (loss < old.loss + 1e-4 * old.gradient @ (z - old.z)) | flatter
    taken = found & (lane.walking | lower | (not monotone))
    here = select(taken, Spot(z, loss, gradient, carried), old)

    tiny = lane.fraction * abs(lane.move).max() < jnp.where(lane.walking, 1e-4, _SHORTEST_STEP)
    stuck = ~taken & tiny
    walking = lane.walking & ~stuck & (abs(lane.goal - here.z).max() > _SHORTEST_STEP)
    outside = jnp.maximum(limits.lower - here.z, here.z - limits.upper).max() > _SHORTEST_STEP
    new_bounds = ((here.gradient == 0) != (old.gradient == 0)).any()
    fresh = lane.walking | stuck | (monotone & new_bounds)
    blank = optimizer.init(z)
    updates, memory = optimizer.update(
        here.gradient,
        _with_keys(select(fresh, _without_keys(blank), lane.memory), blank),
        here.z,
        value=here.loss,
        grad=here.gradient,
        value_fn=lambda z: jnp.nan_to_num(objective(data, z, here.carried)[0], nan=jnp.inf),
    )
    if monotone:
        downhill = jnp.isfinite(updates).all() & (updates @ here.gradient < 0)
        steepest = -0.1 * here.gradient / (jnp.linalg.norm(here.gradient) + 1e-300)
        updates = jnp.where(downhill & ~fresh, updates, steepest)
        updates *= jnp.minimum(1, _LONGEST_STEP / abs(updates).max())

    steps = lane.steps + (taken & ~lane.walking)
    flat = abs(here.gradient).max() <= 1e-11 * abs(here.loss)
    exhausted = stuck & ~lane.walking & (lane.fresh | (not monotone))
    endings = {
        Stop.NO_START: ~jnp.isfinite(here.loss) | (outside & ~walking),
        Stop.RUNNING: walking,
        Stop.TARGET: here.loss <= limits.target,
        Stop.MINIMUM: flat | (exhausted & found),
        Stop.BLOCKED: exhausted,
        Stop.STEPS: steps >= limits.max_steps,
    }
    stop = jnp.select(list(endings.values()), [*map(jnp.int32, endings)], jnp.int32(Stop.RUNNING))
    best = select(lane.walking | (taken & monotone) | (here.loss < lane.best.loss), here, lane.best)
    move = jnp.where(walking, lane.goal - here.z, updates)
    stride = 2 * abs(here.z - old.z).max() / (abs(move).max() + 1e-300)
    fraction = jnp.where(walking & (stride > 0), jnp.minimum(1, stride), 1.0)
    onward = Lane(
        here, best, lane.goal, walking, move, fraction, _without_keys(memory), fresh, steps, stop
    )
    shortened = lane._replace(fraction=lane.fraction / 3)
    return select(lane.stop != Stop.RUNNING, lane, select(taken | stuck, onward, shortened))


@quick_jit(0, 1, optimise=True)
def _ticks(objective: Objective, optimizer: Any, data: Any, limits: Limits, lanes: Lane) -> Lane:
    tick = partial(_tick, objective, optimizer, data, limits)
    if len(lanes.stop) > 1:
        return jax.vmap(tick)(lanes)
    return jax.tree.map(lambda leaf: leaf[None], tick(row(lanes, 0)))


def row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def descend(
    objective: Objective,
    data: Any,
    first: tuple[np.ndarray, Any],
    limits: Limits,
    optimizer: Any = None,
    goals: np.ndarray | None = None,
) -> tuple[Lane, list[list[tuple[np.ndarray, float]]]]:
    """Descend from each row of `first`, which holds the starts and the solutions there.

    Returns the lanes at their ends, and the (z, loss) of every step of each.
    """
    (starts, carried), count = first, len(first[0])
    memory = (_default_optimizer() if optimizer is None else optimizer).init(starts[0])
    memory = jax.tree.map(
        lambda leaf: np.repeat(np.asarray(leaf)[None], count, axis=0), _without_keys(memory)
    )
    spot, yes = Spot(starts, np.full(count, np.inf), 0 * starts, carried), np.ones(count, bool)
    goals, zero = starts if goals is None else goals, np.zeros(count, np.int32)
    lanes = Lane(spot, spot, goals, yes, 0 * starts, np.ones(count), memory, yes, zero, zero)
    histories: list[list[tuple[np.ndarray, float]]] = [[] for _ in starts]
    while (lanes.stop == Stop.RUNNING).any():
        lanes = jax.device_get(_ticks(objective, optimizer, data, limits, lanes))
        for index in np.flatnonzero(~lanes.walking & (lanes.steps >= [*map(len, histories)])):
            histories[index].append((lanes.here.z[index], float(lanes.here.loss[index])))
    return lanes, histories
