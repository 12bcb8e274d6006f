"""A history as a few numbers, and a delay equation as an ordinary one in them.

With `order` coefficients of each delayed quantity, exp(-z) is replaced by its Padé approximant of
degrees order - 1 and order: Legendre's tau method for the shift along the history.
"""

from dataclasses import dataclass
from functools import cache
from math import lgamma
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from dynax.model.derivation import derived
from dynax.model.evaluation import free_rates, part_kernel
from dynax.model.model import Model, point_size
from dynax.model.nature import Nature, Part
from dynax.model.parameters import Parameters
from dynax.numerics import arrays

ROUGH = 1e-3  # the error in exp(-z) that still gives Newton's method a good start


class Shift(NamedTuple):
    """τ·values' = matrix·values + inflow·present, and the delayed value is outflow·values."""

    matrix: np.ndarray
    inflow: np.ndarray
    outflow: np.ndarray


def _shifting(series: arrays.Array, present: arrays.Array) -> arrays.Array:
    """τ times the rates of Legendre coefficients, along the last axis, in linear time."""
    degrees = np.arange(series.shape[-1])
    signs = (-1.0) ** degrees
    both = arrays.namespace(series).stack([series, series * signs])
    if isinstance(both, np.ndarray):
        plain, signed = both.cumsum(axis=-1)
    else:
        plain, signed = lax.associative_scan(jnp.add, both, axis=both.ndim - 1)
    return (2 * degrees + 1) * (plain - plain[..., -1:] + signs * (present - signed))


@cache
def shift(order: int) -> Shift:
    """The values are those at Gauss's points, which gives the more accurate eigenvalues."""
    matrix, inflow = _shifting(np.eye(order), np.zeros(1)).T, _shifting(np.zeros(order), np.ones(1))
    to_values = legendre.legvander(legendre.leggauss(order)[0], order - 1)
    to_series = np.linalg.inv(to_values)
    return Shift(to_values @ matrix @ to_series, to_values @ inflow, to_series.sum(axis=0))


@cache
def reach(order: int, error: float = ROUGH) -> float:
    """The |z| up to which the leading term of the error stays below this."""
    constant = lgamma(order + 1) + lgamma(order) - lgamma(2 * order + 1) - lgamma(2 * order)
    return float(np.exp((np.log(error) - constant) / (2 * order)))


def at_rest(model: Model, state: arrays.Array) -> arrays.Array:
    """States along the last axis, followed by the delayed quantities after a constant history."""
    blank = np.zeros((*state.shape[:-1], point_size(model) - state.shape[-1]))
    return part_kernel(model, Part.RESTING)(arrays.namespace(state).concatenate([state, blank], -1))


def with_history(model: Model, state: arrays.Array, order: int) -> arrays.Array:
    """The state of the `unfolded` model after a constant history."""
    xp, past = arrays.namespace(state), at_rest(model, state)[..., state.shape[-1] :]
    return xp.concatenate([state, (past[:, None] * np.eye(1, order)).ravel()])


@dataclass(frozen=True)
class _Unfolded:
    model: Model
    order: int

    def __call__(self, whole: Array, p: Parameters) -> Array:
        size = len(self.model.states)
        state, series = whole[:size], whole[size:].reshape(-1, self.order)
        point = jnp.pad(state, (0, len(series)))
        present, taus = (
            free_rates(self.model, point, vars(p), part)[size:, None]
            for part in (Part.RESTING, Part.LAGS)
        )
        past = jnp.where(taus > 0, series.sum(axis=1, keepdims=True), present)
        rates = free_rates(self.model, jnp.append(state, past), vars(p), Part.LAW)[:size]
        return jnp.append(rates, _shifting(series, present) / (taus + (taus == 0)))


def _unfolded(model: Model, order: int) -> Model:
    count = (point_size(model) - len(model.states)) * order
    states = (*model.states, *(f"<history {k}>" for k in range(count)))
    other = Model(_Unfolded(model, order), states, model.params, model.bounds, angles=model.angles)
    return other._replace("_field", other._field.changed(nature=Nature(history=count)))


def is_history(model: Model) -> np.ndarray:
    """Which states of an `unfolded` model are. They are accurate only beside their scale."""
    return np.arange(len(model.states))[::-1] < model._field.nature.history


def unfolded(model: Model, order: int) -> Model:
    """With no `initial`, and so no scale for the added states."""
    return derived(model, _unfolded, order)
