"""Logarithms for the states whose rate has that state as a factor."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dynax.model.faces import invariant_faces
from dynax.model.model import Model, state_scale


class LogCoordinates(eqx.Module):
    """In these a population can dip to 1e-45 and recover, with its relative accuracy intact."""

    logarithmic: Array
    invariant: Array  # states that stay at zero once there

    @classmethod
    def around(cls, model: Model, state: Array) -> "LogCoordinates":
        # A rate like -sqrt(x) vanishes with x too, but reaches zero in finite time.
        on_faces = jnp.where(jnp.eye(len(state), dtype=bool), 0, state)
        rates, slopes = jax.vmap(lambda u, e: jax.jvp(model, (u,), (e,)))(
            on_faces, jnp.eye(len(state))
        )
        factor = (jnp.diagonal(rates) == 0) & jnp.isfinite(jnp.diagonal(slopes))
        invariant = invariant_faces(model, state) & factor
        return cls(invariant & (state > 0), invariant)

    def tolerance(self, model: Model, state: Array) -> Array:
        """The absolute error allowed in each coordinate, for a relative error of 1."""
        scale = state_scale(model)
        size = jnp.where(state == 0, scale, jnp.minimum(abs(state), scale))
        return jax.lax.stop_gradient(jnp.where(self.logarithmic, 1, 1e-3 * size))

    def encode(self, state: Array) -> Array:
        return jnp.where(self.logarithmic, jnp.log(jnp.where(self.logarithmic, state, 1)), state)

    def decode(self, y: Array) -> Array:
        return jnp.where(self.logarithmic, jnp.exp(jnp.where(self.logarithmic, y, 0)), y)

    def rates(self, model: Model, y: Array) -> Array:
        # The rate per head has long reached its limit where the state itself would underflow.
        smallest = 0.3 * jnp.log(jnp.finfo(y.dtype).tiny)
        state = self.decode(jnp.where(self.logarithmic, jnp.maximum(y, smallest), y))
        return model(state) / jnp.where(self.logarithmic, state, 1)
