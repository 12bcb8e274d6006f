"""Bazykin's predator and prey, with saturation and competition: the whole plane."""

from report import save

import dynax

model = dynax.Model.from_equations(
    {"x": "x - x*y/(1 + alpha*x) - eps*x**2", "y": "-y + x*y/(1 + alpha*x) - delta*y**2"},
    {"alpha": 0.3, "delta": 0.01, "eps": 0.01},
    {"x": (0, 110), "y": (0, 40)},
)
found = dynax.diagram(model, {"alpha": (0.2, 0.65), "delta": (0.03, 0.35)})
print(found)
save(dynax.plot_regions(found, model), __file__)
