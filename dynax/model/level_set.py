"""Analysis on one level set of a model's conserved totals.

A pinned model gains a term that vanishes on that set and draws other states onto it. The dynamics
there are unchanged and the Jacobian is regular, so every solver works with all states as it is. Its
extra eigenvalues, all equal to minus the rate of that term, are left out of results.
"""

from typing import Any

import numpy as np

from dynax.model.conservation import Laws
from dynax.model.model import (
    Level,
    Model,
    numbers,
    rates_kernel,
    require_model,
    state_scale,
    structure,
)
from dynax.numerics.arrays import Array, namespace, stop_gradient, tree_namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import generic_vector


def pinned(model: Model, guess: Any = None) -> Model:
    """The model on the level set of its initial state, or else of the guess."""
    require_model(model)
    anchor = guess if model.initial is None else model.initial
    return model if model._level is not None or anchor is None else pinned_at(model, anchor)


def pinned_at(model: Model, anchor: Array) -> Model:
    if structure(model).laws is None:
        return model
    rate = _rate if tree_namespace(model, anchor) is np else _traced_rate
    return model._replace("_level", Level(anchor, rate(*stop_gradient((model, anchor)))))


def _rate(model: Model, anchor: Array) -> Array:
    """Of the order of the model's own rates, so that it adds no stiffness."""
    xp, near = namespace(anchor), anchor + 0.01 * state_scale(model) * generic_vector(len(anchor))
    jacobian = rates_kernel(model).jacobian(near)
    with np.errstate(all="ignore"):
        rate = 0.37 * xp.sqrt(xp.abs(jacobian * jacobian.T).max())
    return xp.where(xp.isfinite(rate) & (rate > 0), rate, 1)


_traced_rate = quick_jit()(_rate)


def held_laws(model: Model) -> Laws | None:
    return None if model._level is None else structure(model).laws


def held_totals(model: Model) -> tuple[str, ...]:
    return () if (laws := held_laws(model)) is None else laws.texts(model.states)


def restricted(model: Model, jacobian: Array) -> Array:
    """The model's Jacobian within the level set, whose eigenvalues are the true ones."""
    if (laws := held_laws(model)) is None:
        return jacobian
    rows = jacobian[laws.independent]
    return rows[:, laws.independent] + rows[:, laws.dependent] @ laws.weights(numbers(model))


def restricted_jacobian(model: Model, state: Array) -> Array:
    return restricted(model, model.jacobian(state))


def own_multipliers(model: Model, multipliers: Array, period: Array) -> Array:
    """Without those that pinning adds."""
    if model._level is None or (laws := held_laws(model)) is None:
        return multipliers
    xp = namespace(multipliers)
    gaps = stop_gradient(abs(multipliers - xp.exp(-model._level.rate * period)))
    return multipliers[xp.sort(xp.argsort(gaps)[len(laws.dependent) :])]


def dimension(model: Model) -> int:
    return len(model.states) - len(held_totals(model))
