"""The equations f(u, p) = 0, on which every defining system builds."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from dynax.model.faces import per_capita
from dynax.model.model import Model, at, state_scale
from dynax.numerics.newton import System
from dynax.numerics.rounding import epsilon, with_error


class EquilibriumSystem(System):
    """Unknowns: the state, then the free parameters, then any that a subclass adds."""

    model: Model
    divided: Array  # the rates that are taken per head
    free: tuple[str, ...] = eqx.field(static=True, default=())

    def split(self, x: Array) -> tuple[Array, Model]:
        """The state in x, and the model at the parameters in x."""
        size = len(self.model.states)
        return x[:size], at(self.model, self.free, x[size:])

    def free_values(self, x: Array) -> Array:
        size = len(self.model.states)
        return x[size : size + len(self.free)]

    def rates(self, x: Array) -> Array:
        state, model = self.split(x)
        return per_capita(model, state, self.divided)

    def residual(self, x: Array, frame: Any) -> Array:
        return self.rates(x)

    def noise(self, x: Array, frame: Any) -> Array:
        return with_error(self.rates, x, epsilon() * abs(x))[1]

    def scale(self, x: Array) -> Array:
        values = jnp.array([self.model.params[name] for name in self.free], x.dtype)
        known = jnp.concatenate([state_scale(self.model), jnp.where(values == 0, 1, abs(values))])
        return jnp.concatenate([known, abs(x[len(known) :])])
