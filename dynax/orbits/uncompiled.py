"""An orbit of a model file with nothing compiled. XLA takes minutes over thousands of scalars."""

import jax.numpy as jnp
import numpy as np

from dynax.model.evaluation import at, rates_kernel
from dynax.model.model import Model, file_of
from dynax.model.paths import with_drifting
from dynax.numerics.arrays import Array
from dynax.numerics.kernels import Kernel
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import Lsoda

_FINER, _FINEST = 0.02, 1e-13  # LSODA's errors add up to more than those of a Runge-Kutta method.
_UNDERFLOW = 1e-200
_MOST_DIFFERENTIATED = 50  # states; beyond them the Jacobian is taken by differences


@np.errstate(all="ignore")
def with_lsoda(
    model: Model, state: np.ndarray, ts: np.ndarray, rtol: float, longest: float, max_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The states, which are NaN after a failure, and the absolute error allowed in each."""
    size = len(state)
    if model.time is not None:
        model, state = (
            with_drifting(at(model, [model.time], ts[:1]), model.time, 1.0),
            np.append(state, 0),
        )
    chart, rtol = LogCoordinates.around(model, state), max(_FINER * rtol, _FINEST)
    # A population keeps its relative accuracy, however rare.
    atol = np.where(chart.logarithmic, _UNDERFLOW, rtol * chart.tolerance(model, state))
    solver, steps = Lsoda(rates_kernel(model), rtol, atol), max(max_steps // len(ts), 500)
    exact = size <= _MOST_DIFFERENTIATED
    return solver.at_times(state, ts - ts[0], steps, longest, exact)[:, :size], atol[:size]


def _auxiliary(_: None, model: Model, point: Array, __: Array) -> Array:
    file = file_of(model)
    assert file is not None
    return jnp.array([0.0, *file.auxiliary(point[0], point[1:], model.params).values()])  # type: ignore[arg-type]


def auxiliary_columns(model: Model, ts: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.asarray(Kernel(_auxiliary, None, model)(np.column_stack([ts, states]))).T[1:]
