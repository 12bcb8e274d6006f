"""Faces u_i = 0 that the flow cannot leave, as when a population is extinct."""

import jax
import jax.numpy as jnp
from jax import Array

from dynax.model.model import Model, box, state_scale
from dynax.numerics.linear import generic_vector


def invariant_faces(model: Model, near: Array) -> Array:
    """For each state, whether its rate vanishes with it, judged at a generic point."""
    probe = jnp.where(near == 0, 0.1 * state_scale(model), near) * generic_vector(len(near), 2)
    on_faces = jnp.where(jnp.eye(len(near), dtype=bool), 0, probe)
    return jnp.diagonal(jax.vmap(model)(on_faces)) == 0


def living(model: Model, state: Array) -> Array:
    """The states that could die out but have not. Their rates may be divided by them."""
    return invariant_faces(model, state) & (state != 0)


def per_capita(model: Model, state: Array, divided: Array) -> Array:
    """The rates, with the `divided` ones per head, which removes their roots at extinction."""
    state = state + jnp.where(divided & (state == 0), 1e-17 * state_scale(model), 0)
    return model(state) / jnp.where(divided, state, 1)


def is_allowed(model: Model, state: Array, error: Array | float = 0.0) -> Array:
    """Whether no state with lower bound 0 is negative by more than its error."""
    return ((box(model)[0] != 0) | (state >= 0) | (state >= -error)).all()
