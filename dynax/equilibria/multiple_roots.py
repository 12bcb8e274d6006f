"""Locate a multiple equilibrium exactly, where Newton's method stops in rounding noise."""

import numpy as np

from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.numerics.linear import bordered, solve

_ORDER = 5


def _reduced_equation(
    model: Model, state: np.ndarray, size: np.ndarray, extinct: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Lyapunov-Schmidt: series u(s), g(s) with f(u(s)) = g(s) w, and the noise in g.

    Extinct states stay at zero.
    """
    count, field = len(state), rates_kernel(model)
    curve, reduced = np.zeros((_ORDER + 1, count)), np.zeros(_ORDER + 1)
    curve[0], jacobian, noise = state, field.jacobian(state) * size, field.rounding(state)
    weights = np.where(extinct | (noise == 0), 1, 1e-16 / noise)
    matrix = np.where(extinct[:, None] | extinct, np.eye(count), weights[:, None] * jacobian)
    if not np.isfinite(matrix).all():
        return curve, reduced * np.nan, np.nan
    left, _, right = np.linalg.svd(matrix)
    system = bordered(matrix, -left[:, -1], right[-1])
    for order in range(_ORDER + 1):
        known = np.where(extinct, 0, weights * field.series(curve[0], list(curve[1:]))[order])
        terms = solve(system, np.append(-known, order == 1))
        curve[order] += np.where(extinct, 0, size * terms[:-1])
        reduced[order] = terms[-1]
    return curve, reduced, abs(left[:, -1]) @ (weights * noise)


def centre_of_cluster(
    model: Model, state: np.ndarray, size: np.ndarray, on_face: bool = True
) -> tuple[np.ndarray, bool]:
    """The centre of the roots that rounding cannot tell apart, and whether it is isolated.

    With m roots of g in the cluster, the centre is the simple root of its (m - 1)th derivative.
    """
    powers = np.arange(1, _ORDER + 1)
    for _ in range(3):
        curve, reduced, noise = _reduced_equation(model, state, size, on_face & (state == 0))
        if not np.isfinite(reduced).all():
            break
        radii = (1e3 * noise / abs(reduced[1:])) ** (1 / powers)
        if not (radii < 0.1).any():
            return state, False
        multiplicity = powers[np.nanargmin(radii)]
        shift = -reduced[multiplicity - 1] / (multiplicity * reduced[multiplicity])
        state = np.polynomial.polynomial.polyval(shift, curve)
    return state, True
