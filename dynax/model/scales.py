"""A size for each state that changes with the state's units, even where its value is zero."""

import numpy as np

from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.model.region import box

_ROUNDING = 1e-13  # A state this small beside what drives it is zero but for rounding.
_TRIALS = 10.0 ** np.arange(-24, 24.1, 0.5)
_NONLINEAR = 0.1  # the change in a rate, relative to itself, that marks a state's own size


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _paces(slopes: np.ndarray) -> np.ndarray:
    """How fast each state relaxes or swings. Products J[i, k]·J[k, i] have no unit of state."""
    paces = np.sqrt(abs(slopes * slopes.T)).max(axis=1)
    typical = np.median(paces[paces > 0]) if paces.any() else abs(np.linalg.eigvals(slopes)).max()
    return np.where(paces > 0, paces, typical)


def _driven(sizes: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """With each missing size as far as the states that have one can push it."""
    while True:
        passed = np.where(sizes > 0, sizes, _finite(gains @ sizes))
        if (passed == sizes).all():
            return sizes
        sizes = passed


def _reach_of_linearity(model: Model, state: np.ndarray, index: int, paces: np.ndarray) -> float:
    """How far one state moves before the model's rates change; 0 if they never do."""
    field, way = rates_kernel(model), np.arange(len(state)) == index
    own = _finite(np.asarray(field.jacobian(state)))
    for trial in _TRIALS:  # No farther than need be: a solver within the field may raise there.
        slopes = np.asarray(field.jacobian(state + trial * way))
        if (abs((slopes - own) * slopes.T) / np.outer(paces, paces) > _NONLINEAR).any():
            return float(trial) * (trial > _TRIALS[0])
    return 0.0


@np.errstate(all="ignore")
def natural_scale(model: Model, state: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """The width of a state's bounds, or else its value.

    At zero it is how far the other states push it, or else where the model ceases to be linear.
    """
    lower, upper = box(model)
    bounded = np.isfinite(upper - lower)
    sizes = np.where(bounded, upper - lower, abs(state))
    if bounded.all():
        return sizes
    rates, slopes = map(_finite, map(np.asarray, rates_kernel(model).linearise(state)))
    paces, others = _paces(slopes), abs(slopes) * (1 - np.eye(len(state)))
    gains = _finite(others / np.maximum.outer(paces, paces))
    noise = _ROUNDING * _finite(others @ sizes / paces)
    sizes = np.where(bounded | (sizes > noise), sizes, 0)
    # No smaller than it was: in a stiff model, a tiny value may be the true one.
    sizes = np.where(bounded, sizes, np.maximum(_driven(sizes, gains), abs(state)))
    for index in np.flatnonzero(sizes == 0).tolist() if paces.all() else ():
        sizes[index] = _reach_of_linearity(model, state, index, paces.clip(np.median(paces)))
    sizes = _driven(sizes, gains)
    sizes = _driven(np.where(sizes > 0, sizes, _finite(abs(rates) / paces)), gains)
    return np.where(sizes > 0, sizes, fallback)


def starting_scale(model: Model) -> np.ndarray:
    """At `initial`, or else at the point of the bounds that is nearest to zero."""
    state = np.clip(0, *box(model)) if model.initial is None else model.initial
    return natural_scale(model, np.asarray(state, float), 1.0)
