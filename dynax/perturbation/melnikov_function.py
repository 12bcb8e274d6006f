"""Which closed orbits of a planar centre survive a small perturbation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.equilibria.point import assignments, number
from dynax.equilibria.single import find_equilibrium
from dynax.model.arguments import require_concrete, scalar_parameters, start_state
from dynax.model.checks import positive_integer, positive_number
from dynax.model.evaluation import at
from dynax.model.model import Model
from dynax.model.region import box
from dynax.model.verbs import for_flows
from dynax.numerics.compiling import quick_jit
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import integrator_steps

_RTOL = 1e-11


class PredictedCycle(NamedTuple):
    """A closed orbit near which a cycle lies. `stable` holds for a small rise of the parameter."""

    state: np.ndarray
    period: float
    stable: bool


def _cross(a: Array, b: Array) -> Array:
    return a[0] * b[1] - a[1] * b[0]


def _with_response(name: str, chart: LogCoordinates, model: Model, packed: Array) -> Array:
    """The orbit, its derivative with respect to the parameter, and the summed size of the push."""
    y, moved, value = packed[:2], packed[2:4], jnp.asarray(model.params[name])
    rates, linear = jax.linearize(lambda y, v: chart.rates(at(model, [name], [v]), y), y, value)
    push = linear(0 * y, jnp.ones_like(value))
    return jnp.concatenate([rates, linear(moved, 0 * value) + push, jnp.sqrt(push @ push)[None]])


@quick_jit(0, optimise=True)
def _one_turn(name: str, model: Model, state: Array) -> tuple[Array, Array, Array]:
    """The Melnikov function, its error and the period; NaN unless the orbit closes."""
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    chart = LogCoordinates.around(model, state)
    y, tolerance = chart.encode(state), chart.tolerance(model, state)
    ts, ys = integrator_steps(chart, model, y, 2000, stiff=False)
    # The next crossing of the ray in the same sense is the return.
    velocity = chart.rates(model, y)
    height = (ys[:, 1] - y[1]) * jnp.sign(velocity[1])
    turn = jnp.argmax((height[:-1] < 0) & (height[1:] >= 0) & jnp.isfinite(ts[1:]))
    extent = jnp.where(jnp.arange(len(ts))[:, None] <= turn, jnp.abs(ys - y), 0).max(axis=0)
    field = eqx.Partial(lambda *arguments: _with_response(name, *arguments), chart, model)
    atol = _RTOL * jnp.concatenate([tolerance, tolerance, jnp.array([1e30])])

    def improve(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        span = jnp.stack([0, jnp.nan_to_num(carry[0])])
        end = Stepping(False, 20_000).run(field, jnp.pad(y, (0, 3)), span, _RTOL, atol, False)[0][
            -1
        ]
        return carry[0] - (end[1] - y[1]) / chart.rates(model, end[:2])[1], end

    period, end = lax.fori_loop(0, 4, improve, (ts[turn], jnp.zeros(5)))
    closed = (turn > 0) & (abs(end[:2] - y) <= 1e-6 * extent).all()
    along = jnp.where(chart.logarithmic[0], state[0], 1)
    value = along * _cross(end[2:4], jnp.asarray(velocity)) / velocity[1]
    error = 1e-8 * abs(along) * end[4] * jnp.linalg.norm(velocity) / abs(velocity[1])
    return jnp.where(closed, value, jnp.nan), error, jnp.where(closed, period, jnp.nan)


@dataclass(frozen=True, eq=False, repr=False)
class Melnikov:
    """How far an orbit moves outwards in one turn, per unit of the parameter, to first order.

    Called with a distance from the centre along the first state, it gives that number. It is the
    classical Melnikov integral divided by the first integral's slope there.

    Attributes
    ----------
    distances, values, periods
        Samples; NaN where orbits do not close.
    cycles
        A `state`, `period` and `stable` for each simple zero, ready for `find_cycle`.
    vanishes
        Whether it is zero within its error everywhere, so that first order decides nothing.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "y", "y": "m*(1 - x**2)*y - x"}, {"m": 0.0})
    >>> outwards = dynax.melnikov(model, "m", [0, 0], reach=3)
    >>> bool(outwards(1.0) > 0 > outwards(2.5))
    True
    """

    model: Model
    parameter: str
    centre: np.ndarray
    distances: np.ndarray
    values: np.ndarray
    periods: np.ndarray
    cycles: list[PredictedCycle]
    vanishes: bool

    def __call__(self, distance: float) -> float:
        return float(_one_turn(self.parameter, self.model, self.centre + [distance, 0])[0])

    def __repr__(self) -> str:
        lines = [
            f"{'stable' if stable else 'unstable'} cycle through "
            f"{assignments(dict(zip(self.model.states, state)))}, period {number(period)}"
            for state, period, stable in self.cycles
        ]
        none = "it vanishes, so higher orders decide" if self.vanishes else "it has no simple zero"
        reach = number(self.distances[np.isfinite(self.values)].max(), 4)
        return "\n  ".join([f"Melnikov function up to a distance of {reach}", *(lines or [none])])


@for_flows()
def melnikov(
    model: Model,
    parameter: str,
    centre: Any = None,
    *,
    reach: float | None = None,
    samples: int = 60,
) -> Melnikov:
    """The Melnikov function of a planar centre that a change of `parameter` perturbs.

    Parameters
    ----------
    model
        Unperturbed: at its value of the parameter, the orbits round the centre are closed.
    centre
        A state near it; by default `model.initial`.
    reach
        How far from the centre to look, along the first state; by default to its upper bound.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "y", "y": "m*(1 - x**2)*y - x"}, {"m": 0.0})
    >>> round(float(dynax.melnikov(model, "m", [0, 0], reach=3).cycles[0].state[0]), 7)
    2.0
    """
    from scipy.optimize import brentq

    require_concrete(model, "melnikov")
    (name,), count = scalar_parameters(model, parameter, 1), positive_integer(samples, "samples")
    if len(model.states) != 2:
        raise ValueError(f"melnikov needs a planar model, not one of {len(model.states)} states.")
    if reach is None and np.isinf(box(model)[1][0]):
        raise ValueError(f"Say how far to look: give `reach`, or bounds for {model.states[0]!r}.")
    point = jax.device_get(find_equilibrium(model, start_state(model, centre, "centre")))
    middle, no_centre = point.state, f"is no centre at {name} = {model.params[name]:g}"
    if not point.ok or not abs(point.eigenvalues[0].real) < 1e-7 * abs(point.eigenvalues[0].imag):
        raise ValueError(f"The equilibrium {no_centre}: it has no imaginary eigenvalues.")
    reach = box(model)[1][0] - middle[0] if reach is None else positive_number(reach, "reach")
    # Denser near the centre, since the bounds may be far wider than the closed orbits.
    distances = reach * (np.arange(1, count + 1) / (count + 0.0137)) ** 2

    def turn(distance: float) -> np.ndarray:
        return np.array(_one_turn(name, model, middle + [distance, 0]))

    values, errors, periods = np.array([*map(turn, distances)]).T
    if np.isnan(values[: max(3, count // 10)]).any():
        raise ValueError(f"The equilibrium {no_centre}: the orbits near it do not close.")
    clear, cycles = np.flatnonzero(abs(values) > errors), []
    for inner, outer in zip(clear, clear[1:]):
        if values[inner] * values[outer] < 0 and np.isfinite(values[inner:outer]).all():
            zero = brentq(lambda s: turn(s)[0], *distances[[inner, outer]], xtol=1e-12 * reach)
            cycles.append(
                PredictedCycle(middle + [zero, 0], turn(zero)[2], bool(values[inner] > 0))
            )
    return Melnikov(model, name, middle, distances, values, periods, cycles, not len(clear))
