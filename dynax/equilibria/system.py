"""The equations f(u, p) = 0, on which every defining system builds."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model.faces import per_capita
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import restricted_jacobian
from dynax.model.model import Model, at, state_scale
from dynax.numerics.eigenvalues import spectrum
from dynax.numerics.implicit import Fields
from dynax.numerics.newton import Root, System
from dynax.numerics.rounding import epsilon, rounding_error
from dynax.numerics.status import Code, first_failure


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

    def jacobian(self, x: Array) -> Array:
        state, model = self.split(x)
        return model.jacobian(state)

    def own_jacobian(self, x: Array) -> Array:
        """The one whose eigenvalues are reported."""
        return restricted_jacobian(*self.split(x)[::-1])

    def rates(self, x: Array) -> Array:
        state, model = self.split(x)
        return per_capita(model, state, self.divided)

    def residual(self, x: Array, frame: Any) -> Array:
        return self.rates(x)

    def noise(self, x: Array, frame: Any) -> Array:
        return rounding_error(self.rates, x)

    def scale(self, x: Array) -> Array:
        values = jnp.array([self.model.params[name] for name in self.free], x.dtype)
        known = jnp.concatenate([state_scale(self.model), jnp.where(values == 0, 1, abs(values))])
        return jnp.concatenate([known, abs(x[len(known) :])])

    def is_parameter(self, x: Array) -> np.ndarray:
        places = np.arange(len(x)) - len(self.model.states)
        return (places >= 0) & (places < len(self.free))

    def negligible(self, x: Array) -> Array:
        # However small, a parameter may multiply something huge.
        return jnp.where(self.is_parameter(x), 0, super().negligible(x))

    def plausible_jitter(self, root: Root) -> Array:
        """The root's jitter, cut to the width of a triple root where the linear estimate fails."""
        limit = epsilon() ** (1 / 3) * (abs(root.x) + 1e-3 * self.scale(root.x))
        jitter = jnp.where(jnp.isfinite(root.jitter), root.jitter, limit * (root.x != 0))
        return jitter / jnp.maximum(1, (abs(jitter) / limit).max(axis=1, keepdims=True))

    def measure(self, x: Array, frame: Any) -> Fields:
        """The result's fields that are smooth functions of the root."""
        values = spectrum(self.own_jacobian(x))
        return {"state": self.split(x)[0], "free": self.free_values(x), "eigenvalues": values}

    def judge(self, values: Fields, errors: Fields) -> tuple[Fields, Array]:
        """The fields that depend on rounding errors, and whether the point is of this kind."""
        smooth = ~lies_on_kink(self.model, values["state"], 1)
        real = jnp.where(smooth, values["eigenvalues"].real, jnp.nan)
        doubt = errors["eigenvalues"] + 30 * epsilon() * abs(values["eigenvalues"]).max()
        verdicts = {
            "stable": (real < -doubt).all(),
            "unstable_directions": (real > doubt).sum(),
            "hyperbolic": (abs(real) > doubt).all(),
        }
        verdicts |= {
            "smooth": smooth,
            "eigenvalues": jnp.where(smooth, values["eigenvalues"], jnp.nan),
        }
        return verdicts, first_failure((jnp.isfinite(real).all() | ~smooth, Code.NOT_FINITE))
