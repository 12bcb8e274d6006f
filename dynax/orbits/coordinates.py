"""Logarithms for the states whose rate has that state as a factor."""

import numpy as np

from dynax.model.evaluation import at, part_kernel, rates, rates_kernel
from dynax.model.faces import invariant_faces, on_faces
from dynax.model.history import at_rest, is_history
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics, Part
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, Tree, namespace, stop_gradient, surely
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import generic_vector


class LogCoordinates(Tree):
    """In these a population can dip to 1e-45 and recover, with its relative accuracy intact."""

    logarithmic: Array
    invariant: Array  # states that stay at zero once there
    signs: Array | None = None  # of the states, if some logarithms are of negative ones

    @classmethod
    def around(cls, model: Model, state: Array) -> "LogCoordinates":
        xp, invariant = namespace(state), invariant_faces(model, state)
        if not surely(~invariant.any()):
            # A rate like -sqrt(x) vanishes with x too, but reaches zero in finite time.
            field, faces = rates_kernel(model), on_faces(state)
            values, slopes = field(faces), field.along(faces, xp.eye(len(state)))
            invariant &= (xp.diagonal(values) == 0) & xp.isfinite(xp.diagonal(slopes))
        if dynamics(model) is Dynamics.DELAY:  # The rate must vanish whatever the past.
            past = at_rest(model, (xp.abs(state) + state_scale(model)) * generic_vector(len(state)))
            past = xp.tile((past * generic_vector(len(past), 1))[len(state) :], (len(state), 1))
            values = part_kernel(model, Part.LAW)(xp.hstack([on_faces(state), past]))
            invariant &= xp.diagonal(values) == 0
        return cls(invariant & (state > 0), invariant)

    def tolerance(self, model: Model, state: Array) -> Array:
        """The absolute error allowed in each coordinate, for a relative error of 1."""
        xp = namespace(state)
        scale = state_scale(model)
        size = xp.where(state == 0, scale, xp.minimum(abs(state), scale))
        size = xp.where(is_history(model), scale, 1e-3 * size)
        return stop_gradient(xp.where(self.logarithmic, 1, size))

    def encode(self, state: Array) -> Array:
        xp, state = namespace(state), self._signed(state)
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, state, 1)), state)

    def decode(self, y: Array) -> Array:
        xp = namespace(y)
        return self._signed(xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, y, 0)), y))

    def _signed(self, state: Array) -> Array:
        return state if self.signs is None else self.signs * state

    def beyond_faces(self, state: np.ndarray) -> "LogCoordinates":
        """Also with logarithms for the states that are negative, and so stay negative."""
        negative = self.invariant & (state < 0)
        signs = np.where(negative, -1.0, 1.0)
        return (
            LogCoordinates(self.logarithmic | negative, self.invariant, signs)
            if negative.any()
            else self
        )

    def rates(self, model: Model, y: Array, part: Part | None = None) -> Array:
        """For a part of a delay equation, the delayed quantities follow y and the result."""
        xp, size = namespace(y), len(self.logarithmic)
        # The rate per head has long reached its limit where the state itself would underflow.
        smallest = 0.3 * xp.log(xp.finfo(y.dtype).tiny)
        state = self.decode(xp.where(self.logarithmic, xp.maximum(y[:size], smallest), y[:size]))
        divisors = xp.where(self.logarithmic, state, 1)
        if part is None:
            return rates(model, state) / divisors
        values = rates(model, xp.append(state, y[size:]), part)
        return xp.append(values[:size] / divisors, values[size:])

    def kernel(self, model: Model, free: tuple[str, ...] = (), part: Part | None = None) -> Kernel:
        """The rates in these coordinates. Its values are those of the free parameters."""
        if surely(~self.logarithmic.any()):
            return rates_kernel(model, free) if part is None else part_kernel(model, part, free)
        return Kernel(_rates_at, (free, part), (self, model))


def _rates_at(
    static: tuple[tuple[str, ...], Part | None],
    shared: tuple[LogCoordinates, Model],
    y: Array,
    values: Array,
) -> Array:
    return shared[0].rates(at(shared[1], static[0], values), y, static[1])
