"""Analysis on one level set of a model's conserved totals.

A pinned model gains a term that vanishes on that set and draws other states onto it. The dynamics
there are unchanged and the Jacobian is regular, so every solver works with all states as it is. Its
extra eigenvalues, all equal to minus the rate of that term, are left out of results.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from dynax.model.conservation import Laws, laws_of
from dynax.model.model import Model, require_model, state_scale
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import generic_vector


def pinned(model: Model, guess: Any = None) -> Model:
    """The model on the level set of its initial state, or else of the guess."""
    require_model(model)
    anchor = guess if model.initial is None else model.initial
    return model if model._level is not None or anchor is None else pinned_at(model, anchor)


def pinned_at(model: Model, anchor: Any) -> Model:
    if laws_of(model._field, model._values) is None:
        return model
    return model._replace("_level", (anchor, _rate(*lax.stop_gradient((model, anchor)))))


@quick_jit()
def _rate(model: Model, anchor: Array) -> Array:
    """Of the order of the model's own rates, so that it adds no stiffness."""
    jacobian = model.jacobian(anchor + 0.01 * state_scale(model) * generic_vector(len(anchor)))
    rate = 0.37 * jnp.sqrt(abs(jacobian * jacobian.T).max())
    return jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1)


def held_laws(model: Model) -> Laws | None:
    return None if model._level is None else laws_of(model._field, model._values)


def held_totals(model: Model) -> tuple[str, ...]:
    return () if (laws := held_laws(model)) is None else laws.texts()


def restricted_jacobian(model: Model, state: Any) -> Array:
    """The Jacobian within the level set, whose eigenvalues are the true ones."""
    jacobian, laws = model.jacobian(state), held_laws(model)
    if laws is None:
        return jacobian
    rows = jacobian[laws.independent]
    return rows[:, laws.independent] + rows[:, laws.dependent] @ laws.weights(model._values)


def own_multipliers(model: Model, multipliers: Array, period: Any) -> Array:
    """Without those that pinning adds."""
    if not (count := len(held_totals(model))):
        return multipliers
    gaps = lax.stop_gradient(abs(multipliers - jnp.exp(-model._level[1] * period)))
    return multipliers[jnp.sort(jnp.argsort(gaps)[count:])]


def dimension(model: Model) -> int:
    return len(model.states) - len(held_totals(model))
