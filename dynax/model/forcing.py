"""A periodically forced model as an autonomous one, with states for the phase of its forcing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.model.arguments import is_plain
from dynax.model.derivation import derived
from dynax.model.evaluation import at, free_rates, rates_kernel
from dynax.model.model import Model, dynamics, require_lags, with_nature
from dynax.model.nature import Dynamics, Part
from dynax.model.origins import origin_of, with_origin
from dynax.model.parameters import Parameters
from dynax.model.region import state_scale
from dynax.numerics import arrays

TURN = 2 * np.pi
_SAME_RATE = 1e-7  # of the largest; a period that is given to fewer digits is another one
_SAMPLES = 12


@np.errstate(all="ignore")
def require_period(model: Model) -> None:
    """That the rates repeat as the model says. Traced numbers cannot be checked."""
    if dynamics(model) is not Dynamics.FORCED or not is_plain(model):
        return
    model, random = jax.device_get(model), np.random.default_rng(0)
    if not 0 < (period := float(model.period)) < np.inf:
        raise ValueError(f"The period of the forcing must be positive, not {period:g}.")
    states = state_scale(model) * random.uniform(0.1, 0.5, (_SAMPLES, len(model.states)))
    field, times = rates_kernel(model, (str(model.time),)), period * random.random((_SAMPLES, 1))
    now, later = (field.at(times + shift)(states) for shift in (0, period))
    if (np.abs(later - now) > _SAME_RATE * np.abs(now).max(axis=0)).any():
        raise ValueError(
            f"The rates do not repeat after the period {period:.10g}. Give the true one: as a "
            "formula such as '2*pi/omega', if it depends on a parameter."
        )


def corners(model: Model, ranges: Mapping[str, Sequence[float]]) -> list[Model]:
    """The model at each corner of a box, checked, if it has a period or delays."""
    if dynamics(model) not in (Dynamics.FORCED, Dynamics.DELAY):
        return []
    models = [at(model, [*ranges], np.array(corner)) for corner in product(*ranges.values())]
    for each in models:
        require_lags(each)
        require_period(each)
    return models


@dataclass(frozen=True)
class _Phased:
    model: Model

    def rates(self, state: Array, phase: Array, p: Parameters) -> tuple[Array, Array]:
        """And the rate of the phase."""
        speed = TURN / free_rates(self.model, jnp.zeros(1), vars(p), Part.PERIOD)[0]
        return free_rates(self.model, state, vars(p) | {str(self.model.time): phase / speed}), speed

    def clocked(self, state: Array, p: Parameters) -> Array:
        return jnp.append(*self.rates(state[:-1], state[-1], p))

    def origin(self, _: Array, p: Parameters) -> Array:
        return jnp.append(origin_of(self.model, vars(p)), 0)

    def driven(self, state: Array, p: Parameters) -> Array:
        x, y = state[-2:]
        rates, speed = self.rates(state[:-2], jnp.arctan2(y, x) % TURN, p)
        pull = (1 - x**2 - y**2) / 2
        return jnp.append(rates, speed * jnp.stack([pull * x - y, pull * y + x]))


def _extended(model: Model, start: list[float]) -> Array | np.ndarray | None:
    if model.initial is None:
        return None
    return arrays.namespace(model.initial).append(model.initial, np.array(start))


def _clocked(model: Model) -> Model:
    states, bounds = (*model.states, "<phase>"), model.bounds | {"<phase>": (0, TURN)}
    angles = model.angles | {"<phase>": TURN}
    other = Model(_Phased(model).clocked, states, model.params, bounds, angles=angles)
    other = with_nature(other, Dynamics.CLOCKED)
    return with_origin(other, _Phased(model).origin) if model._field.follows else other


def clocked(model: Model) -> Model:
    """With the phase as a last state, an angle. A response is then a cycle that rotates."""
    require_period(model)
    return derived(model, _clocked)._replace("initial", _extended(model, [0.0]))


def _driven(model: Model) -> Model:
    added = dict.fromkeys(["<cosine>", "<sine>"], (-1, 1))
    return Model(_Phased(model).driven, (*model.states, *added), model.params, model.bounds | added)


def driven(model: Model) -> Model:
    """With the cosine and the sine of the phase as two last states, which stay bounded."""
    require_period(model)
    return derived(model, _driven)._replace("initial", _extended(model, [1.0, 0.0]))
