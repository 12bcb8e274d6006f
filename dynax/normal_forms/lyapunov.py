"""Lyapunov coefficients: l_k = Re c_k / ω in z' = iωz + c1 z|z|² + c2 z|z|⁴ + ..."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from dynax.equilibria.pencils import Pencil
from dynax.equilibria.point import model_at
from dynax.model.arguments import start_state
from dynax.model.checks import positive_integer
from dynax.model.evaluation import rates_kernel
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.region import state_scale
from dynax.model.verbs import for_flows
from dynax.normal_forms.homological import Mode, normal_form
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvalues, eigenvectors
from dynax.numerics.implicit import Fields, guarded
from dynax.numerics.newton import newton_step
from dynax.numerics.status import Code, first_failure

_NEAR_ENOUGH = 1e-4


def resonant_coefficients(pencil: Pencil, mode: Mode, count: int) -> Array:
    """c1 ... c_count."""
    flow = normal_form(pencil, [mode], 2 * count + 1).flow
    return namespace(pencil.point).stack([flow[0, (k + 1, k)] for k in range(1, count + 1)])


def lyapunov_of_mode(pencil: Pencil, mode: Mode, count: int) -> Array:
    return resonant_coefficients(pencil, mode, count).real / mode.frequency


@for_flows()
def lyapunov_coefficients(model: Model, state: Any, count: int = 2) -> Float[jax.Array, " count"]:
    """The Lyapunov coefficients l1 ... l_count at a Hopf point or a centre.

    Parameters
    ----------
    state
        The equilibrium. A result of `find_hopf` or `find_bautin` also sets its free parameters.

    Returns
    -------
    array
        All NaN unless the state is an equilibrium with an imaginary pair, to a relative 1e-4.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur(a=3)
    >>> [round(float(c), 6) for c in dynax.lyapunov_coefficients(model, [0.25, 0.5625])]
    [-0.34284, 0.166225]
    """
    start = start_state(model, state, "state")
    count = positive_integer(count, "count")
    return _lyapunov_coefficients(pinned(model_at(model, state), start), start, count)


@quick_jit(2)
def _lyapunov_coefficients(model: Model, state: Array, count: int) -> Array:
    def assess(inputs: tuple[Model, Array]) -> tuple[Fields, Array]:
        model, state = inputs
        jacobian = model.jacobian(state)
        values = eigenvalues(jacobian)
        damping = lax.stop_gradient(
            jnp.where(values.imag > 0, jnp.abs(values.real) / values.imag, jnp.inf)
        )
        critical = values[jnp.argmin(damping)]
        mode = Mode(*eigenvectors(jacobian, critical), critical.imag)
        offset = jnp.abs(newton_step(state, model(state), jacobian))
        at_rest = (offset <= _NEAR_ENOUGH * (jnp.abs(state) + 1e-3 * state_scale(model))).all()
        code = first_failure(
            (at_rest & (damping.min() <= _NEAR_ENOUGH), Code.NO_IMAGINARY_PAIR),
            (~lies_on_kink(model, state, 2 * count + 1), Code.NOT_SMOOTH),
        )
        return {"l": lyapunov_of_mode(Pencil(rates_kernel(model), state), mode, count)}, code

    return guarded(lambda inputs: assess(inputs)[0], assess, (model, state))[0]["l"]
