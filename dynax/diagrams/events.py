"""Read the sign changes along a traced curve, and refine each on its defining system."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import failing_unless, point_at
from dynax.equilibria.single import within_domain
from dynax.model.model import Model
from dynax.numerics.compiling import quick_jit
from dynax.numerics.newton import newton
from dynax.numerics.status import Code


def events(curve_kind: str, crossed: Any, eigenvalues: Any) -> dict[str, Any]:
    """For each kind of special point, which samples lie just past one. NumPy or JAX arrays."""
    count = eigenvalues.shape[-1]
    real = (crossed[..., :count] & (eigenvalues.imag == 0)).any(axis=-1)
    pair = (crossed[..., :count] & (eigenvalues.imag > 0)).any(axis=-1)
    own = crossed[..., count:]
    if curve_kind == "equilibrium":
        # A pitchfork's side branch turns with no crossing; its trunk crosses without turning.
        return {"fold": real & own[..., 0], "branch_point": real ^ own[..., 0], "hopf": pair}
    if curve_kind == "fold":
        return {
            "cusp": own[..., 0],
            "bogdanov_takens": own[..., 1],
            "zero_hopf": pair & ~own[..., 1],
        }
    if curve_kind == "hopf":
        # At a zero-Hopf point l1 changes sign through a pole.
        return {"bautin": own[..., 0] & ~real, "zero_hopf": real, "double_hopf": pair}
    return {}


@quick_jit(0, 2)
def refine(
    kind: str, model: Model, free: tuple[str, ...], divided: Array, x: Array, reach: Array
) -> Any:
    """The special point within `reach` of x, which holds a state and the free parameters."""
    # A branch point may lie on a face, where rates per head have no derivative.
    system = SYSTEMS[kind](model, divided & (abs(x) > reach)[: len(divided)], free)
    fixed, x = jax.lax.stop_gradient((system, x))
    root = within_domain(
        fixed.model, fixed.screen(newton(fixed, *fixed.begin(x, jnp.int32(0)), max_steps=40))
    )
    return point_at(
        system, failing_unless(root, (abs(root.x[: len(x)] - x) <= reach).all(), Code.NOT_CONVERGED)
    )
