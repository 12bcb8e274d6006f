"""The Poincaré index: how often a planar field turns along a closed curve."""

from typing import Any

import numpy as np

from dynax.equilibria.point import assignments
from dynax.model.arguments import require_concrete
from dynax.model.checks import real_numbers
from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.model.verbs import for_flows

_SAMPLES = 4096


@for_flows()
def poincare_index(model: Model, curve: Any) -> int:
    """The index of a simple closed curve, whichever way round it is given.

    It is the number of nodes, foci and centres inside, less the number of saddles.

    Parameters
    ----------
    curve
        The corners of a polygon as rows, or a cycle.

    Examples
    --------
    >>> square = [[0.8, -0.1], [1.2, -0.1], [1.2, 0.1], [0.8, 0.1]]
    >>> dynax.poincare_index(dynax.catalog.rosenzweig_macarthur(), square)
    -1
    """
    field = rates_kernel(require_concrete(model, "poincare_index"))
    if len(model.states) != 2:
        raise ValueError(f"The index needs a planar model, not one of {len(model.states)} states.")
    corners = real_numbers(getattr(curve, "states", curve), "A point of the curve")
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
        raise ValueError("curve must hold three or more points of the plane, as rows.")
    x, y = (corners - corners.mean(axis=0)).T
    area = x @ np.roll(y, -1) - y @ np.roll(x, -1)
    if not abs(area) > 1e-9 * np.ptp(x) * np.ptp(y):
        raise ValueError("The curve encloses no area, or it crosses itself.")

    def points(places: np.ndarray) -> np.ndarray:
        knots = np.arange(len(corners))
        return np.column_stack([np.interp(places, knots, c, period=len(knots)) for c in corners.T])

    places = np.union1d(np.arange(len(corners)), np.linspace(0, len(corners), _SAMPLES))
    for _ in range(45):
        rates = field(points(places))
        if not np.isfinite(rates).all():
            raise ValueError("The model is not finite everywhere on the curve.")
        arrows = rates / (np.abs(rates).mean(axis=0) + 1e-300) @ [1, 1j]
        steps, sizes = abs(np.diff(arrows)), np.minimum(abs(arrows[1:]), abs(arrows[:-1]))
        # Refine until the field changes by less than its size, and so cannot hide a turn.
        (unclear,) = np.nonzero(~(steps < 0.3 * sizes))
        if not len(unclear):
            turns = np.angle(arrows[1:] / arrows[:-1]).sum() / (2 * np.pi)
            return int(np.sign(area) * round(turns))
        worst = points(places[unclear])[np.argmin(sizes[unclear])]
        if not sizes.all() or len(places) > 100 * _SAMPLES:
            break
        places = np.insert(places, unclear + 1, (places[unclear] + places[unclear + 1]) / 2)
    where = assignments(dict(zip(model.states, worst)), 6)
    raise ValueError(f"The curve passes through an equilibrium or a jump, near {where}. Move it.")
