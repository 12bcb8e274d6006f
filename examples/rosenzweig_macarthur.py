"""Çay (2020): the Hopf bifurcation of a predator with a saturating response."""

import numpy as np
from report import Report

import dynax

model, report = dynax.catalog.rosenzweig_macarthur(), Report()
origin, inside, prey_alone = dynax.equilibria(model)
report.add("(0, 0)", origin.classification, "saddle")
report.add("interior equilibrium", inside.state, [1 / 3, 5 / 9])

diagram = dynax.diagram(model, {"a": (1, 6)})
invasion, hopf = diagram.points
report.add("(1, 0) loses stability at a", invasion["a"], 1.5)
report.add("Hopf point a", hopf["a"], 3)
report.add("frequency", hopf.frequency, 0.5**0.5)
report.add("transversality", hopf.transversality, 1 / 12)
report.add("l1, l2, l3", dynax.lyapunov_coefficients(model, hopf, 3))
report.add("l1 by the 1/16 formula", dynax.centre_manifold(model, hopf).l1)
report.add(
    "l1 at b = c = 0.1",
    dynax.centre_manifold(model.with_params(a=11 / 9, b=0.1, c=0.1), [0.45, 0.3025]).l1,
    "positive",
)
cycle = dynax.find_cycle(model.with_params(a=3.5))
report.add(
    "period and multiplier at a = 3.5", [cycle.period, cycle.multipliers[0].real], "a stable cycle"
)

axes = report.sheet(4, 2)
for a in (1, 2.5, 3.5):
    here = model.with_params(a=a).with_bounds(x=(0, 1.2), y=(0, 1.5))
    dynax.plot_portrait(here, cycles=a > 3, ax=next(axes)).set_title(f"a = {a}")
    dynax.simulate(here, [0.8, 0.5], np.linspace(0, 100, 1001)).plot(ax=next(axes))
diagram.plot("x", ax=next(axes))
diagram.plot("period", ax=next(axes))
report.save(__file__)
