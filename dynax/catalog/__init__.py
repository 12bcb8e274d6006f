"""Ready models. Call one to get it, with any parameter values: `lorenz(rho=20)`.

Examples
--------
>>> dynax.catalog.lorenz(rho=20).states
('x', 'y', 'z')
"""

from dynax.catalog.classics import hastings_powell, hodgkin_huxley, lorenz
from dynax.catalog.food_chains import (
    food_chain_linear,
    food_chain_linear_family,
    food_chain_logistic,
    food_chain_logistic_family,
    food_chain_three_equilibria,
    food_chain_two_equilibria,
)
from dynax.catalog.kinds import mackey_glass, ricker, seasonal_rosenzweig_macarthur
from dynax.catalog.predator_prey import (
    allee_memory,
    immigration,
    immigration_perturbed,
    predator_competition,
    rosenzweig_macarthur,
)

__all__ = [
    "allee_memory",
    "food_chain_linear",
    "food_chain_linear_family",
    "food_chain_logistic",
    "food_chain_logistic_family",
    "food_chain_three_equilibria",
    "food_chain_two_equilibria",
    "hastings_powell",
    "hodgkin_huxley",
    "immigration",
    "immigration_perturbed",
    "lorenz",
    "mackey_glass",
    "predator_competition",
    "ricker",
    "rosenzweig_macarthur",
    "seasonal_rosenzweig_macarthur",
]
