"""Three-level food chains whose prey defends itself in groups, and their two-parameter families."""

import math
from typing import Any

from dynax.model.model import Model


def _food_chain(growth: str, params: dict[str, float], upper: tuple[float, ...]) -> Model:
    return Model.from_equations(
        {
            "x": f"{growth} - a1*x*y/(x**2 + b1)",
            "y": "c1*a1*x*y/(x**2 + b1) - a2*y*z/(b2 + y) - c2*y",
            "z": "c3*a2*y*z/(b2 + y) - d2*z",
        },
        params=params | {"c3": 1.0},
        bounds={name: (0, high) for name, high in zip("xyz", upper)},
    )


def food_chain_linear(**params: Any) -> Model:
    """A food chain with group defence, whose prey grows exponentially.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    defaults = {"rho": 1.0, "a1": 3.0, "a2": 2.6, "b1": 1.0, "b2": 0.625}
    model = _food_chain("rho*x", defaults | {"c1": 1.0, "c2": 0.9, "d2": 1.6}, (10, 10, 20))
    return model.with_initial((1.4, 1.0, 0.3)).with_params(**params)


def food_chain_logistic(**params: Any) -> Model:
    """A food chain with group defence, whose prey grows logistically.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    defaults = {"rho": 1.0, "R": 3.0, "a1": 8 / 3, "a2": 2.0, "b1": 3.0, "b2": 1.0}
    defaults |= {"c1": 2.0, "c2": 1.0, "d2": 1.0}
    model = _food_chain("rho*x*(1 - x/R)", defaults, (6, 5, 50))
    return model.with_initial((1.0, 1.0, 0.33)).with_params(**params)


def _linear_family(p: Any) -> dict[str, Any]:
    d2 = 8 / (5 * p.rho)
    a1 = (3 * p.c2 + 1.5 * p.rho) / math.sqrt(2)
    a2 = (d2 * p.rho + 1) / p.rho
    return {"a1": a1, "a2": a2, "b1": 1, "b2": 3 / (a1 * d2), "c1": 1, "c3": 1, "d2": d2}


def food_chain_linear_family(**params: Any) -> Model:
    """The linear food chain as a family in c2 and rho, with its equilibrium at x = √2.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    return food_chain_linear().reparametrise(_linear_family, {"c2": 0.9}).with_params(**params)


def _logistic_family(p: Any) -> dict[str, Any]:
    k2 = 2 + (p.k7 + p.k8) / 2
    capacity, b1 = k2 + 1, k2 + (2 + p.k7) * (2 + p.k8) / 4
    return {
        "R": capacity,
        "a1": p.rho * (b1 + 1) * k2 / capacity,
        "a2": p.d2 * (p.b2 + 1),
        "b1": b1,
        "c1": p.c2 * (capacity + 1) / (k2 * p.rho),
        "c3": 1,
    }


def food_chain_logistic_family(**params: Any) -> Model:
    """The logistic food chain with its equilibria placed at x = 1, 1 + k7/2 and 1 + k8/2.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    family = food_chain_logistic().reparametrise(_logistic_family, {"k7": 0.0, "k8": 0.0})
    return family.with_params(**params)


def _two_equilibria(p: Any) -> dict[str, Any]:
    c2 = (581875 - 5877 * p.rho**2) / (143640 * p.rho)
    return {"k7": 0, "k8": 1, "c2": c2, "b2": (95 * c2 + p.rho) / (3 * p.rho)}


def food_chain_two_equilibria(**params: Any) -> Model:
    """The logistic family in d2 and rho with a double equilibrium at x = 1 and one at x = 1.5.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    family = food_chain_logistic_family().reparametrise(_two_equilibria, {"d2": 1.0, "rho": 5.0})
    return family.with_initial((1.5, 1.0, 0.27)).with_params(**params)


def _three_equilibria(p: Any) -> dict[str, Any]:
    c2 = (459**2 - 10358 * p.rho**2) / (140049 * p.rho)
    return {"k7": 2, "k8": 0.5, "c2": c2, "b2": 1 + 27 * c2 / p.rho}


def food_chain_three_equilibria(**params: Any) -> Model:
    """The logistic family in d2 and rho with equilibria at x = 1, 1.25 and 2.

    Source: Blé, Castellanos and Loreto-Hernández.
    """
    family = food_chain_logistic_family().reparametrise(_three_equilibria, {"d2": 41.0, "rho": 3.8})
    return family.with_initial((1.0, 1.0, 7e-4)).with_params(**params)
