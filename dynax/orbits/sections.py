"""An orbit of a forced model, seen once in each period."""

from typing import Any

import jax.numpy as jnp

from dynax.model.arguments import require_model
from dynax.model.checks import positive_integer
from dynax.model.forcing import require_period
from dynax.model.model import Model
from dynax.orbits.simulation import Trajectory, simulate


class Section(Trajectory):
    """A trajectory at whole multiples of the period of its forcing."""

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the last state against the first as dots, and return the matplotlib axes."""
        from dynax.plots.orbits import plot_section

        return plot_section(self, ax)


def stroboscopic(
    model: Model, initial: Any = None, count: int = 1000, *, transient: int = 200, **options: Any
) -> Section:
    """The states at `count` successive multiples of the forcing's period.

    Parameters
    ----------
    initial
        The state at t = 0; by default the model's.
    transient
        How many periods to discard first.
    options
        Those of `simulate`.

    Returns
    -------
    Trajectory
        Its `plot` draws the section. Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "cos(t) - x"}, period="2*pi")
    >>> round(float(dynax.stroboscopic(model, [3.0], 2, transient=10)["x"][0]), 7)
    0.5
    """
    require_model(model, timed=True)
    if model.period is None:
        raise ValueError("stroboscopic needs a model with a period=. For others, use simulate.")
    require_period(model)
    first = transient and positive_integer(transient, "transient")
    turns = jnp.append(0, first + jnp.arange(positive_integer(count, "count")))
    orbit = simulate(model, initial, model.period * turns, **options)
    later = {name: getattr(orbit, name)[1:] for name in ("ts", "states")}
    later["auxiliary"] = {name: values[1:] for name, values in orbit.auxiliary.items()}
    return Section(**vars(orbit) | later)
