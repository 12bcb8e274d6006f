"""Standard test cases of bifurcation analysis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from dynax.model.model import Model


def hastings_powell(**params: Any) -> Model:
    """A three-species food chain that turns chaotic as b1 grows.

    Source: Hastings and Powell, Ecology 72(3), 1991.
    """
    return Model.from_equations(
        {
            "x": "x*(1 - x) - a1*x*y/(1 + b1*x)",
            "y": "a1*x*y/(1 + b1*x) - a2*y*z/(1 + b2*y) - d1*y",
            "z": "a2*y*z/(1 + b2*y) - d2*z",
        },
        params={"a1": 5.0, "b1": 2.0, "a2": 0.1, "b2": 2.0, "d1": 0.4, "d2": 0.01},
        bounds={"x": (0, 1.5), "y": (0, 1.5), "z": (0, 30)},
        initial=(0.75, 0.125, 13.75),
    ).with_params(**params)


def lorenz(**params: Any) -> Model:
    """Convection in a layer of fluid, reduced to three modes.

    Source: Lorenz, Journal of the Atmospheric Sciences 20(2), 1963.
    """
    return Model.from_equations(
        {"x": "sigma*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - beta*z"},
        params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        bounds={"x": (-40, 40), "y": (-50, 50), "z": (-10, 100)},
        initial=(8.0, 8.0, 27.0),
    ).with_params(**params)


def _hodgkin_huxley(u: Array, p: Any) -> list[Array]:
    v, m, h, n = u
    ionic = p.gNa * m**3 * h * (v - p.ENa) + p.gK * n**4 * (v - p.EK) + p.gL * (v - p.EL)
    return [
        (p.I - ionic) / p.C,
        0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
        0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + jnp.exp(-(v + 35) / 10)),
        0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10)) * (1 - n)
        - 0.125 * jnp.exp(-(v + 65) / 80) * n,
    ]


def hodgkin_huxley(**params: Any) -> Model:
    """The squid's giant axon under a steady current I, resting near -65 mV.

    Source: Hodgkin and Huxley, Journal of Physiology 117(4), 1952.
    """
    conductances = {"gNa": 120.0, "gK": 36.0, "gL": 0.3}
    return Model(
        _hodgkin_huxley,
        states=("V", "m", "h", "n"),
        params={"I": 0.0, "C": 1.0, **conductances, "ENa": 50.0, "EK": -77.0, "EL": -54.387},
        bounds={"V": (-100, 60), "m": (0, 1), "h": (0, 1), "n": (0, 1)},
        initial=(-65.0, 0.053, 0.596, 0.318),
    ).with_params(**params)
