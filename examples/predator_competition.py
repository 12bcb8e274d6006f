"""Muratori and Rinaldi (1989): competition among predators shrinks their cycle."""

from report import Report

import dynax

model, report = dynax.catalog.predator_competition().with_bounds(x=(0, 12), y=(0, 9)), Report()

# lam is the prey density at which predators break even.
by_lambda = model.with_params(e=0).reparametrise(
    lambda p: {"d": p.b * p.lam / (p.a + p.lam)}, {"lam": 6.0}
)
against_lambda = dynax.diagram(by_lambda, {"lam": (2, 11)})
report.add(
    "Hopf point and invasion at lam, with e = 0",
    [p["lam"] for p in against_lambda.points],
    [4.5, 10],
)
against_e = dynax.diagram(model, {"e": (0.02, 0.15)})
(hopf,) = against_e.points
x = (2 + 14**0.5) / 2  # the root of the paper's quadratic
report.add("Hopf point e", hopf["e"], 5 * (x - 1) / ((10 - x) * (1 + x) ** 2))
report.add("its state", hopf.state, [x, (1 - x / 10) * (1 + x)])
report.add("its frequency and l1", [hopf.frequency, hopf.l1], "supercritical")
cycling = model.with_params(e=0.05)
report.add(
    "index of a box round the interior equilibrium",
    dynax.poincare_index(cycling, [[1, 1], [9, 1], [9, 5], [1, 5]]),
    1,
)

wide = dynax.catalog.predator_competition(d=1, K=100)
crowded = wide.with_params(a=10 / 3, b=10 / 3, e=0.35).with_bounds(x=(0, 105), y=(0, 10))
inside = [point for point in dynax.equilibria(crowded) if point["y"] > 0]
report.add(
    "x of the positive equilibria, a = b = 10/3", [point["x"] for point in inside], "only one"
)
report.add("the middle one", inside[1].classification, "never a saddle")
other = dynax.find_hopf(wide.with_params(a=1.1, b=1.1, e=0.003), "e", [32, 20])
report.add("Hopf point e and l1, a = b = 1.1", [other["e"], other.l1], "always supercritical")

axes = report.sheet(3, 2)
cases = {
    "predators die out": model.with_params(d=0.95),
    "stable": model.with_params(e=0.2),
    "e = 0.05": cycling,
    "three equilibria": crowded,
}
for title, case in cases.items():
    dynax.plot_portrait(case, cycles=case is cycling, ax=next(axes)).set_title(title)
against_lambda.plot("x", ax=next(axes))
against_e.plot("x", ax=next(axes))
report.save(__file__)
