"""Analysis on one level set of a model's conserved totals.

A pinned model gains a term that vanishes on that set and draws other states onto it. The dynamics
there are unchanged and the Jacobian is regular, so every solver works with all states as it is. Its
extra eigenvalues, all equal to minus the rate of that term, are left out of results.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from dynax.model.arguments import require_model
from dynax.model.conservation import Laws
from dynax.model.evaluation import numbers, rates_kernel
from dynax.model.model import Level, Model, dynamics, general_laws, structure
from dynax.model.nature import Dynamics
from dynax.model.origins import origin_kernel
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, namespace, stop_gradient, tree_namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import generic_vector
from dynax.numerics.rounding import epsilon

_DEPENDENT = 1e-8  # a generous bound on the singular value that rounding leaves of a total


def pinned(model: Model, guess: Any = None) -> Model:
    """The model on the level set of its initial state, or else of the guess."""
    require_model(model)
    anchor = guess if model.initial is None else model.initial
    return (
        model
        if model._level is not None or anchor is None
        else pinned_at(model, anchor, model._field.follows)
    )


def pinned_at(model: Model, anchor: Array, follows: bool = False) -> Model:
    if general_laws(model) is None:
        return model
    rate = _rate if tree_namespace(model, anchor) is np else _traced_rate
    return model._replace(
        "_level", Level(anchor, rate(*stop_gradient((model, anchor))), None, follows)
    )


def unpinned(model: Model) -> Model:
    return model._replace("_level", None)


def pinned_for_survey(model: Model, free: Collection[str], scale: np.ndarray) -> Model:
    """`pinned`, also by the totals that hold only for the values of the fixed parameters."""
    anchor = model.initial if model._level is None else model._level.anchor
    if anchor is None:
        return model
    loose, general = unpinned(model).with_initial(scale), general_laws(model)
    count, laws = 0 if general is None else len(general.dependent), None
    if dynamics(model) is not Dynamics.DELAY and _rank_of_rates(loose) < len(scale) - count:
        given = [None if name in free else np.asarray(x) for name, x in model.params.items()]
        laws = structure(model).laws_given(given)
        laws = laws if laws is not None and len(laws.dependent) > count else None
    follows = (model._level or model._field).follows
    level = Level(anchor, _rate(loose, anchor), laws, follows) if laws or general else None
    return model._replace("_level", level)


def _rank_of_rates(model: Model) -> int:
    """Of the rates at random states. Only if it falls short is the formula read again."""
    size = len(model.states)
    states = model.initial * np.random.default_rng(0).uniform(0.2, 1, (size + 4, size))
    rates = np.nan_to_num(rates_kernel(model)(states), posinf=0, neginf=0)
    for axis in (0, 1):
        rates = rates / (abs(rates).max(axis, keepdims=True) + np.finfo(float).tiny)
    return int(np.linalg.matrix_rank(rates, rtol=_DEPENDENT))


def _rate(model: Model, anchor: Array) -> Array:
    """Of the order of the model's own rates, so that it adds no stiffness."""
    if model.discrete:
        return namespace(anchor).full((), 0.37)
    xp, near = namespace(anchor), anchor + 0.01 * state_scale(model) * generic_vector(len(anchor))
    jacobian = rates_kernel(model).jacobian(near)
    with np.errstate(all="ignore"):
        rate = 0.37 * xp.sqrt(xp.abs(jacobian * jacobian.T).max())
    return xp.where(xp.isfinite(rate) & (rate > 0), rate, 1)


_traced_rate = quick_jit()(_rate)


def held_laws(model: Model) -> Laws | None:
    return None if model._level is None else model._level.laws or general_laws(model)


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


def added_eigenvalue(model: Model) -> Array | float:
    """The one that pinning adds for each total."""
    return 0.0 if model._level is None else -model._level.rate


def without_added(model: Model, values: Array, added: Array | float) -> Array:
    """Eigenvalues or multipliers, less one near `added` for each total."""
    if (laws := held_laws(model)) is None:
        return values
    xp = namespace(values)
    return values[xp.sort(xp.argsort(stop_gradient(xp.abs(values - added)))[len(laws.dependent) :])]


def level_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that gives the held totals of a state, and their values."""
    if model._level is None or (laws := held_laws(model)) is None:
        return np.zeros((0, len(model.states))), np.zeros(0)
    matrix = np.asarray(laws.matrix(numbers(model)))
    anchor = np.asarray(model._level.anchor)
    return matrix, matrix @ (origin_kernel(model)(anchor) if model._level.follows else anchor)


def pinning_noise(model: Model, state: np.ndarray) -> np.ndarray:
    """The rounding of each total, which pinning passes on to one of its states, however small."""
    noise = np.zeros(len(state))
    if (laws := held_laws(model)) is not None and model._level is not None:
        noise[laws.dependent] = epsilon() * abs(level_of(model)[0]) @ abs(state)
    return noise


def dimension(model: Model) -> int:
    return len(model.states) - (0 if (laws := held_laws(model)) is None else len(laws.dependent))


def freedom(model: Model) -> float:
    """The dimension that orbits move in. A history has infinitely many."""
    return np.inf if dynamics(model) is Dynamics.DELAY else dimension(model)
