"""Models of one predator and its prey."""

from typing import Any

from dynax.model.model import Model


def rosenzweig_macarthur(**params: Any) -> Model:
    """Logistic prey and a predator with a saturating response.

    Source: Çay, Turkish Journal of Science 5(3), 2020.
    """
    return Model.from_equations(
        {"x": "x*(1 - x - y/(x + b))", "y": "c*y*(-1 + a*x/(x + b))"},
        params={"a": 2.5, "b": 0.5, "c": 1.0},
        bounds={"x": (0, 2), "y": (0, 2)},
        initial=(0.3, 0.5),
    ).with_params(**params)


def predator_competition(**params: Any) -> Model:
    """Predators that compete with one another, at the rate e.

    Source: Muratori and Rinaldi, 1989.
    """
    return Model.from_equations(
        {"x": "x*(r*(1 - x/K) - (b/c)*y/(a + x))", "y": "y*(b*x/(a + x) - d - e*y)"},
        params={"r": 1.0, "K": 10.0, "a": 1.0, "b": 1.0, "c": 1.0, "d": 0.5, "e": 0.1},
        bounds={"x": (0, 120), "y": (0, 120)},
        initial=(3.0, 2.8),
    ).with_params(**params)


def immigration(**params: Any) -> Model:
    """A Lotka-Volterra system with a Holling response and steady immigration.

    Source: Lima and Llibre, 2024.
    """
    return Model.from_equations(
        {
            "x": "d*x - a*x**(m + 1)*y/(1 + h*x**(m + 1)) + c1",
            "y": "-n*y + b*x**(m + 1)*y/(1 + h*x**(m + 1)) + c2",
        },
        params={"a": 1.0, "b": 1.0, "d": 1.0, "n": 4.0, "m": 0.0, "h": 0.0, "c1": 0.0, "c2": 0.0},
        bounds={"x": (0, 30), "y": (0, 30)},
        initial=(4.5, 1.0),
    ).with_params(**params)


def _small_immigration(p: Any) -> dict[str, Any]:
    return {"a": 1, "b": 1, "d": 1, "m": 0, "h": 0.02 * p.eps, "c1": p.eps**2, "c2": 2 * p.eps**2}


def immigration_perturbed(**params: Any) -> Model:
    """The Lotka-Volterra centre, perturbed by handling time and immigration of size eps.

    Source: Lima and Llibre, 2024.
    """
    return immigration().reparametrise(_small_immigration, {"eps": 0.01}).with_params(**params)


def allee_memory(**params: Any) -> Model:
    """Prey with an Allee effect, and a predator that grows on a fading memory q of the prey.

    Source: Tabares, Ferreira and Sree Hari Rao, 2011.
    """
    return Model.from_equations(
        {
            "n": "4*n**2*(1 - n) - (alpha*K/eps)*n*p",
            "p": "(-gamma + beta*K*q)*p/eps",
            "q": "(a/eps)*(n - q)",
        },
        params={"eps": 0.2, "K": 1.4, "alpha": 0.5, "gamma": 0.7, "beta": 0.8, "a": 0.985},
        bounds={"n": (0, 2), "p": (0, 3), "q": (0, 2)},
        initial=(0.6, 0.27, 0.6),
    ).with_params(**params)
