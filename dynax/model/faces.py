"""Faces u_i = 0 that the flow cannot leave, as when a population is extinct."""

import numpy as np

from dynax.model.evaluation import at, numbers, rates, rates_kernel
from dynax.model.model import Model, structure
from dynax.model.region import angle_lengths, box, state_scale
from dynax.numerics.arrays import Array, namespace, surely
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import generic_vector

_VANISHING = 1e-17  # of a state's scale: where a rate per head has reached its limit at zero


def on_faces(state: Array) -> Array:
    """Rows of the state, each with its own entry at zero."""
    return namespace(state).where(np.eye(len(state), dtype=bool), 0, state)


def invariant_faces(model: Model, near: Array) -> Array:
    """For each state, whether its rate vanishes with it, by the formula and at a generic point."""
    xp, possible = namespace(near), structure(model).may_vanish_with_state(numbers(model))
    possible = possible & (angle_lengths(model) == 0)
    if surely(~possible.any()):
        return xp.zeros(len(near), bool)
    probe = xp.where(near == 0, 0.1 * state_scale(model), near) * generic_vector(len(near), 2)
    return possible & (xp.diagonal(rates_kernel(model)(on_faces(probe))) == 0)


def living(model: Model, state: Array) -> Array:
    """The states that could die out but have not. Their rates may be divided by them."""
    return invariant_faces(model, state) & (state != 0)


def per_capita(model: Model, state: Array, divided: Array) -> Array:
    """The rates, with the `divided` ones per head, which removes their roots at extinction."""
    xp = namespace(state)
    state = state + xp.where(divided & (state == 0), _VANISHING * state_scale(model), 0)
    return rates(model, state) / xp.where(divided, state, 1)


def _per_capita_at(
    free: tuple[str, ...], shared: tuple[Model, Array], state: Array, values: Array
) -> Array:
    return per_capita(at(shared[0], free, values), state, shared[1])


def per_capita_kernel(model: Model, free: tuple[str, ...], divided: Array) -> Kernel:
    if surely(~divided.any()):
        return rates_kernel(model, free)
    return Kernel(_per_capita_at, free, (model, divided))


def is_allowed(model: Model, state: Array, error: Array | float = 0.0) -> Array:
    """Whether no state with lower bound 0 is negative by more than its error."""
    return ((box(model)[0] != 0) | (state >= 0) | (state >= -error)).all()
