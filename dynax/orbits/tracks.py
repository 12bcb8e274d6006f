"""The shape of an orbit for drawing, with no need to know the unit of time."""

import numpy as np
from jax import Array

from dynax.model.model import Model, box
from dynax.numerics.compiling import quick_jit
from dynax.orbits.coordinates import LogCoordinates

_MOST_STEPS = 3000


@quick_jit()
def _steps(model: Model, start: Array, sense: Array) -> Array:
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    chart = LogCoordinates.around(model, start)
    return chart.decode(
        Stepping(False, _MOST_STEPS).steps(chart, model, chart.encode(start), sense)[1]
    )


def track(
    model: Model, start: np.ndarray, backwards: bool = False, steps: int = _MOST_STEPS
) -> np.ndarray:
    """The integrator's own points, until they are far outside the bounds."""
    points = np.asarray(_steps(model, start, np.float64(-1 if backwards else 1)))[:steps]
    lower, upper = box(model)
    near = (abs(points - (lower + upper) / 2) < 3 * (upper - lower)).all(axis=1)
    return points[: max(1, int(np.cumprod(near).sum()))]


def finite_orbit(model: Model) -> np.ndarray:
    """The integrator's points from `initial`, for many steps or until they cease to be finite."""
    points = np.asarray(_steps(model, model.initial, np.float64(1)))
    return points[: max(1, int(np.cumprod(np.isfinite(points).all(axis=1)).sum()))]
