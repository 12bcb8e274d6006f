"""The Lyapunov spectrum of an orbit."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from dynax.model.arguments import start_state
from dynax.model.checks import positive_number, real_numbers
from dynax.model.model import Model
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit
from dynax.numerics.implicit import Fields, guarded
from dynax.numerics.linear import generic_vector
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import is_concrete
from dynax.orbits.coordinates import LogCoordinates

_MOST_STEPS = 16**6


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
        NaN if the integration fails. Works under `jit`, `vmap` and differentiation.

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
    return _exponents(bool(stiff), model, state, transient, duration)


def _orthonormal(vectors: Array) -> Array:
    """Gram-Schmidt on the rows."""

    def take_out(index: Array, rows: Array) -> Array:
        unit = rows[index] / jnp.linalg.norm(rows[index])
        later = jnp.arange(len(rows)) > index
        return (rows - (later * (rows @ unit))[:, None] * unit).at[index].set(unit)

    return lax.fori_loop(0, len(vectors), take_out, vectors, unroll=len(vectors) <= 4)


def _rates(chart: LogCoordinates, model: Model, packed: Array) -> Array:
    """The orbit, an orthonormal frame that it carries, and the frame's logarithmic growth."""
    size = len(model.states)
    y, frame = packed[:size], _orthonormal(packed[size:-size].reshape(size, size))
    seen = frame @ model.jacobian(chart.decode(y)) @ frame.T
    spin = jnp.tril(seen, -1)
    return jnp.concatenate(
        [chart.rates(model, y), ((spin.T - spin) @ frame).ravel(), jnp.diagonal(seen)]
    )


@quick_jit(0, optimise=True)
def _exponents(stiff: bool, model: Model, state: Array, transient: Array, duration: Array) -> Array:
    from dynax.orbits.stepping import Stepping  # diffrax takes a second to import

    size, rtol = len(state), epsilon() ** 0.5

    def assess(inputs: Any, reversible: bool = False) -> tuple[Fields, Array]:
        model, state, transient, duration = inputs
        chart = LogCoordinates.around(*lax.stop_gradient((model, state)))
        frame = _orthonormal(generic_vector(size**2).reshape(size, size) - 1)
        start = jnp.concatenate([chart.encode(state), frame.ravel(), jnp.zeros(size)])
        atol = rtol * jnp.append(chart.tolerance(model, state), jnp.ones(size**2 + size))
        ts = jnp.stack([0, transient, transient + duration])
        path, code, _ = Stepping(stiff, _MOST_STEPS).run(
            eqx.Partial(_rates, chart, model), start, ts, rtol, atol, reversible
        )
        return {"spectrum": -jnp.sort((path[1, -size:] - path[2, -size:]) / duration)}, code

    inputs = model, state, transient, duration
    return guarded(lambda inputs: assess(inputs, True)[0], assess, inputs)[0]["spectrum"]
