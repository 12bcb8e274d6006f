"""Classics that are not ordinary equations: maps, forced models and delay equations."""

from typing import Any

from dynax.model.model import Model


def ricker(**params: Any) -> Model:
    """A map for yearly generations, which doubles its period at r = 2 and goes on to chaos.

    Source: Ricker, Journal of the Fisheries Research Board of Canada 11(5), 1954.
    """
    return Model.from_equations(
        {"x": "x*exp(r*(1 - x))"}, {"r": 1.5}, {"x": (0, 3)}, [0.5], discrete=True
    ).with_params(**params)


def seasonal_rosenzweig_macarthur(**params: Any) -> Model:
    """Prey and predator, with a carrying capacity that swings by the share eps in each period T.

    Source: Rinaldi, Muratori and Kuznetsov, Bulletin of Mathematical Biology 55(1), 1993.
    """
    return Model.from_equations(
        {
            "x": "x*(1 - x/(1 + eps*sin(2*pi*t/T)) - y/(x + b))",
            "y": "c*y*(a*x/(x + b) - 1)",
        },
        params={"a": 3.5, "b": 0.5, "c": 1.0, "eps": 0.2, "T": 4.0},
        bounds={"x": (0, 2), "y": (0, 2)},
        initial=(0.3, 0.5),
        period="T",
    ).with_params(**params)


def mackey_glass(**params: Any) -> Model:
    """Blood cells that take the time tau to mature. It oscillates, and from tau = 17 is chaotic.

    Source: Mackey and Glass, Science 197(4300), 1977.
    """
    return Model.from_equations(
        {"x": "beta*delay(x, tau)/(1 + delay(x, tau)**n) - gamma*x"},
        params={"tau": 2.0, "beta": 0.2, "gamma": 0.1, "n": 10.0},
        bounds={"x": (0, 2)},
        initial=[0.8],
    ).with_params(**params)
