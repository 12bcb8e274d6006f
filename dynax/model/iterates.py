"""A map that takes several steps at once. Its fixed points are the orbits of that period."""

from dataclasses import dataclass

from jax import Array

from dynax.model.derivation import derived
from dynax.model.evaluation import free_rates, part_kernel
from dynax.model.model import Model, iterates, with_nature
from dynax.model.nature import Change, Dynamics, Part
from dynax.model.origins import origin_of, with_origin
from dynax.model.parameters import Parameters
from dynax.numerics import arrays
from dynax.numerics.kernels import Kernel

LONGEST_PERIOD = 256


@dataclass(frozen=True)
class _Steps:
    model: Model
    count: int

    def __call__(self, state: Array, p: Parameters) -> Array:
        for _ in range(self.count):
            state = free_rates(self.model, state, vars(p), Part.ONE_STEP)
        return state


def _iterated(model: Model, period: int) -> Model:
    steps, states = _Steps(model, period), model.states
    other = Model(
        Change(steps, states, model._field.angles),
        states,
        model.params,
        model.bounds,
        angles=model.angles,
    )
    other = with_nature(other, Dynamics.MAP, [steps, _Steps(model, 1)], states, period)
    if model._field.origin is None:
        return other
    following = model._replace("_field", model._field.changed(follows=True))
    return with_origin(other, lambda _, p: origin_of(following, vars(p)), model._field.follows)


def iterated(model: Model, period: int) -> Model:
    if period == iterates(model):
        return model
    other = derived(model, _iterated, period)
    return other._replace("initial", model.initial)._replace("_level", model._level)


def step_kernel(model: Model, free: tuple[str, ...] = ()) -> Kernel:
    return part_kernel(model, Part.ONE_STEP, free)


def orbit_of(step: Kernel, state: arrays.Array, count: int) -> arrays.Array:
    """So many states from this one on, along the last axis but one."""
    states = [state]
    while len(states) < count:
        states.append(step(states[-1]))
    return arrays.namespace(*states).stack(states, axis=-2)
