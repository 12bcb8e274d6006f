"""The Allee model with a memory, over the memory's rate and the carrying capacity."""

from report import save

import dynax

model = dynax.catalog.allee_memory()
found = dynax.diagram(model, {"a": (0.1, 2), "K": (0.6, 1.8)})
print(found)
save(dynax.plot_regions(found, model, ("n", "p")), __file__)
