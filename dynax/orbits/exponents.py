"""The Lyapunov spectrum of an orbit."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from dynax.model.arguments import start_state
from dynax.model.checks import positive_number, real_numbers
from dynax.model.evaluation import at
from dynax.model.forcing import require_period
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, guarded
from dynax.numerics.reversal import reversible
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import is_concrete
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.generations import generic_frame, mean_stretching, orthonormal
from dynax.orbits.twins import Twin

_MOST_STEPS = 16**6
_OF_HISTORY = 3  # exponents of a delay equation, beyond one for each state


def lyapunov_exponents(
    model: Model, initial: Any, duration: Any, *, transient: Any = None, stiff: bool = False
) -> Float[jax.Array, " n"]:
    """The mean growth rates of small displacements along an orbit, largest first.

    Parameters
    ----------
    initial
        A state, or None for the model's own.
    duration
        The time to average over. On a chaotic attractor the error falls as its square root.
    transient
        The time to discard before that; by default a tenth of `duration`.

    Returns
    -------
    array
        One for each state, and with delays three more. Those of a map are per step. NaN if the
        integration fails. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "y - x", "y": "-2*y"})
    >>> [round(float(rate), 3) for rate in dynax.lyapunov_exponents(model, [1, 1], 200)]
    [-1.0, -2.0]
    """
    state, duration = start_state(model, initial, "initial"), positive_number(duration, "duration")
    transient = 0.1 * duration if transient is None else real_numbers(transient, "transient")
    if np.ndim(transient) or (is_concrete(transient) and transient < 0):
        raise ValueError(f"transient must be one number, 0 or more, not {transient!r}.")
    if model.discrete:
        return _of_map(model, state, transient, duration)
    require_period(model)
    count = len(state)
    if dynamics(model) is Dynamics.DELAY:
        twin, count = Twin.of(model, state), count + _OF_HISTORY
        model, state = twin.flow(), twin.state(state)
    return _exponents(bool(stiff), count, model, state, transient, duration)


def _rates(count: int, chart: LogCoordinates, model: Model, packed: Array) -> Array:
    """The time, the orbit, an orthonormal frame that it carries, and the frame's growth."""
    time, y, frame = jnp.split(packed[:-count], [1, 1 + len(model.states)])
    model = at(model, [*filter(None, [model.time])], time)
    frame = orthonormal(frame.reshape(count, -1))[0]
    moved = frame @ model.jacobian(chart.decode(y)).T
    seen = moved @ frame.T
    turn = moved - (jnp.tril(seen) + jnp.tril(seen.T, -1)) @ frame
    return jnp.concatenate([jnp.ones(1), chart.rates(model, y), turn.ravel(), jnp.diagonal(seen)])


@quick_jit(0, 1, optimise=True)
def _exponents(
    stiff: bool, count: int, model: Model, state: Array, transient: Array, duration: Array
) -> Array:
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    rtol = epsilon() ** 0.5

    def assess(inputs: Any, reversible: bool = False) -> tuple[Fields, Array]:
        model, state, transient, duration = inputs
        chart = LogCoordinates.around(*lax.stop_gradient((model, state)))
        frame = generic_frame(count, len(state)).ravel()
        start = jnp.concatenate([jnp.zeros(1), chart.encode(state), frame, jnp.zeros(count)])
        own = jnp.append(1, chart.tolerance(model, state))
        atol = rtol * jnp.append(own, jnp.ones(len(frame) + count))
        ts = jnp.stack([0, transient, transient + duration])
        path, code, _ = Stepping(stiff, _MOST_STEPS).run(
            eqx.Partial(partial(_rates, count), chart, model), start, ts, rtol, atol, reversible
        )
        return {"spectrum": -jnp.sort((path[1, -count:] - path[2, -count:]) / duration)}, code

    inputs = model, state, transient, duration
    return guarded(lambda inputs: assess(inputs, True)[0], assess, inputs)[0]["spectrum"]


@quick_jit(optimise=True)
def _of_map(*inputs: Any) -> Array:
    return -jnp.sort(-reversible(lambda inputs: mean_stretching(*inputs))(inputs))
