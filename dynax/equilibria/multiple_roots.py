"""Locate a multiple equilibrium exactly, where Newton's method stops in rounding noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.equilibria.system import EquilibriumSystem
from dynax.model.model import Model
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import bordered, solve
from dynax.numerics.taylor import taylor

_ORDER = 5


@quick_jit()
def _reduced_equation(
    model: Model, state: Array, size: Array, extinct: Array
) -> tuple[Array, Array, Array]:
    """Lyapunov-Schmidt: series u(s), g(s) with f(u(s)) = g(s) w, and the noise in g.

    Extinct states stay at zero.
    """
    count = len(state)
    jacobian = model.jacobian(state) * size
    noise = EquilibriumSystem(model, jnp.zeros(count, bool)).noise(state, None)
    weights = jnp.where(extinct | (noise == 0), 1, 1e-16 / noise)
    matrix = jnp.where(extinct[:, None] | extinct, jnp.eye(count), weights[:, None] * jacobian)
    left, _, right = jnp.linalg.svd(matrix)
    system = bordered(matrix, -left[:, -1], right[-1])

    def add_order(order: Array, series: tuple[Array, Array]) -> tuple[Array, Array]:
        curve, reduced = series
        known = jnp.where(extinct, 0, weights * jnp.stack(taylor(model, list(curve)))[order])
        terms = solve(system, jnp.append(-known, order == 1))
        step = jnp.where(extinct, 0, size * terms[:-1])
        return curve.at[order].add(step), reduced.at[order].set(terms[-1])

    start = jnp.zeros((_ORDER + 1, count)).at[0].set(state), jnp.zeros(_ORDER + 1)
    curve, reduced = lax.fori_loop(0, _ORDER + 1, add_order, start)
    return curve, reduced, abs(left[:, -1]) @ (weights * noise)


def centre_of_cluster(
    model: Model, state: np.ndarray, size: np.ndarray, on_face: bool = True
) -> tuple[np.ndarray, bool]:
    """The centre of the roots that rounding cannot tell apart, and whether it is isolated.

    With m roots of g in the cluster, the centre is the simple root of its (m - 1)th derivative.
    """
    powers = np.arange(1, _ORDER + 1)
    for _ in range(3):
        curve, reduced, noise = map(
            np.asarray, _reduced_equation(model, state, size, on_face & (state == 0))
        )
        if not np.isfinite(reduced).all():
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            radii = (1e3 * noise / abs(reduced[1:])) ** (1 / powers)
        if not (radii < 0.1).any():
            return state, False
        multiplicity = powers[np.nanargmin(radii)]
        shift = -reduced[multiplicity - 1] / (multiplicity * reduced[multiplicity])
        state = np.polynomial.polynomial.polyval(shift, curve)
    return state, True
