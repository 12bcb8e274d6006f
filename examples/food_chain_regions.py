"""The food chain with three equilibria, round both of its Bautin points."""

from report import save

import dynax

model = dynax.catalog.food_chain_three_equilibria()
found = dynax.diagram(model, {"d2": (5, 80), "rho": (3, 4.45)})
print(found)
save(dynax.plot_regions(found, model, ("x", "y")), __file__)
