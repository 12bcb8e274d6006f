"""Logarithms for the states whose rate has that state as a factor."""

import numpy as np

from dynax.model.faces import invariant_faces, on_faces
from dynax.model.model import Model, at, rates_kernel
from dynax.model.region import state_scale
from dynax.numerics.arrays import Array, Tree, namespace, stop_gradient, surely
from dynax.numerics.kernels import Kernel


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
            rates, slopes = field(faces), field.along(faces, xp.eye(len(state)))
            invariant &= (xp.diagonal(rates) == 0) & xp.isfinite(xp.diagonal(slopes))
        return cls(invariant & (state > 0), invariant)

    def tolerance(self, model: Model, state: Array) -> Array:
        """The absolute error allowed in each coordinate, for a relative error of 1."""
        xp = namespace(state)
        scale = state_scale(model)
        size = xp.where(state == 0, scale, xp.minimum(abs(state), scale))
        return stop_gradient(xp.where(self.logarithmic, 1, 1e-3 * size))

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

    def rates(self, model: Model, y: Array) -> Array:
        xp = namespace(y)
        # The rate per head has long reached its limit where the state itself would underflow.
        smallest = 0.3 * xp.log(xp.finfo(y.dtype).tiny)
        state = self.decode(xp.where(self.logarithmic, xp.maximum(y, smallest), y))
        return model(state) / xp.where(self.logarithmic, state, 1)

    def kernel(self, model: Model, free: tuple[str, ...] = ()) -> Kernel:
        """The rates in these coordinates. Its values are those of the free parameters."""
        if surely(~self.logarithmic.any()):
            return rates_kernel(model, free)
        return Kernel(_rates_at, free, (self, model))


def _rates_at(
    free: tuple[str, ...], shared: tuple[LogCoordinates, Model], y: Array, values: Array
) -> Array:
    return shared[0].rates(at(shared[1], free, values), y)
