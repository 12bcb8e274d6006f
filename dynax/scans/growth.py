"""What a stability map reports at a root, for each kind of model.

A kind has several reports where a quick one may leave a point undecided for the next.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from dynax.equilibria.system import EquilibriumSystem
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import added_eigenvalue
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import Array
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.graded import DOUBTFUL, graded_growth
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import magnitude
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon, has_double
from dynax.numerics.status import Code, first_failure
from dynax.scans.following import Report
from dynax.scans.responses import MULTIPLIER_ERROR

_CLEAR_IN_SINGLE = 1e-3  # of the largest eigenvalue. Below it, float32 may have the wrong sign.
_ORDERS = (5, 12, 32, 96)  # of the histories


def is_clear(value: Array, size: Array, share: float) -> tuple[Any, Code]:
    """Whether rounding leaves the sign of a value, which is to be this share of a size."""
    if value.dtype == jnp.float32:  # Unless all is in float32, it is done again in float64.
        share = _CLEAR_IN_SINGLE if has_double() else ROUNDING_MARGIN * epsilon()
    return jnp.abs(value) >= share * size, Code.UNDECIDED


def _with_growth(
    system: EquilibriumSystem, state: Array, growth: Array, stable: Array, *checks: tuple[Any, Code]
) -> tuple[Fields, Array]:
    fields = dict(zip(system.model.states, state)) | {"growth_rate": growth, "stable": stable}
    is_forced = system.dynamics is Dynamics.FORCED
    return fields, first_failure(
        (jnp.isfinite(growth), Code.NOT_FINITE),
        (is_forced or ~lies_on_kink(system.model, state, 1), Code.NOT_SMOOTH),
        *checks,
    )


def _of_flow(system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
    values = eigenvalues(system.own_jacobian(state))
    growth = values.real.max()
    clear = is_clear(growth, magnitude(values).max(), DOUBTFUL)
    return _with_growth(system, state, growth, growth < 0, clear)


def _graded(system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
    """For a growth rate that is tiny beside the largest eigenvalue."""
    # Restricting to a level set would subtract fast rates from slow ones.
    field, added = system.field(state), added_eigenvalue(system.model)
    growth, error = graded_growth(field.jacobian(state), field.jacobian_rounding(state), added)
    return _with_growth(system, state, growth, growth < -ROUNDING_MARGIN * error)


def growth_in_a_step(change: Array) -> Array:
    """From the Jacobian of a map, less one."""
    values = eigenvalues(change)
    squared = ((1 + values.real) ** 2 + values.imag**2).max()
    return jnp.log(squared + jnp.finfo(squared.dtype).tiny) / 2


def _of_map(system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
    growth = growth_in_a_step(system.own_jacobian(state))
    stable = growth < -ROUNDING_MARGIN * epsilon()
    return _with_growth(system, state, growth, stable, is_clear(growth, jnp.ones(()), 0))


def _of_response(system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
    growth = growth_in_a_step(system.own_jacobian(state))
    return _with_growth(system, state, growth / system.model.period, growth < -MULTIPLIER_ERROR)


@dataclass(frozen=True)
class _OfDelay:
    order: int

    def __call__(self, system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
        root, certain, error = system.leading_root(state, self.order)
        doubt = Code.UNRESOLVED if self.order == _ORDERS[-1] else Code.UNDECIDED
        stable = root.real < -ROUNDING_MARGIN * error
        return _with_growth(system, state, root.real, stable, (certain, doubt))


def reports_for(model: Model) -> list[Report]:
    reports: dict[Dynamics, list[Report]] = {
        Dynamics.MAP: [_of_map],
        Dynamics.FORCED: [_of_response],
        Dynamics.DELAY: [*map(_OfDelay, _ORDERS)],
    }
    return reports.get(dynamics(model), [_of_flow, _graded])
