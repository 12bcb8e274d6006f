"""Blé, Castellanos and Loreto-Hernández: Hopf and Bautin points of a food chain."""

import numpy as np
from report import Report

import dynax
from dynax import catalog

report, three = Report(), catalog.food_chain_three_equilibria
hopf = dynax.find_hopf(catalog.food_chain_linear_family(rho=0.5), "c2")
report.add("linear, rho = 0.5: Hopf point c2", hopf["c2"], (9 + 38 / 4) / 26)
report.add("its eigenvalues", hopf.eigenvalues, [32 / 39, 0.5j])
report.add("its cycle attracts", hopf.cycle_stable, True)

# The model, its parameter, a rough state, and the paper's l2 and regularity.
cases = {
    "linear": (
        catalog.food_chain_linear_family(c2=0.72, rho=0.58),
        "c2",
        [1.4, 0.8, 0.08],
        [7.40065, -0.18205],
    ),
    "two": (
        catalog.food_chain_two_equilibria(d2=430, rho=9.77),
        "d2",
        [1.5, 1, 2e-5],
        [8894.15, -0.00291456],
    ),
    "three, p1": (three(d2=34, rho=3.72), "d2", [1, 1, 9e-4], [-26718.1, -0.00291]),
    "three, p2": (three(d2=37, rho=4.37), "d2", [2, 1, 2e-4], [-161.216]),
}
for title, (model, name, rough, published) in cases.items():
    point = dynax.find_bautin(model, (name, "rho"), rough)
    report.add(f"{title}: Bautin point {name} and rho", [point[name], point["rho"]], "the same")
    report.add(f"{title}: l2 and regularity", [point.l2, point.regularity], published)

one, other = dynax.find_simultaneous(
    three(d2=0.08, rho=0.82), ("d2", "rho"), [[1, 1, 5], [2, 1, 22]]
)
report.add("simultaneous Hopf point d2 and rho", [one["d2"], one["rho"]])
report.add("l1 at p1 and p2", [one.l1, other.l1], "both subcritical")

# A narrow box round p1 or p2 keeps the other equilibria out of the diagram.
nested = dynax.diagram(three(rho=3.8).with_bounds(x=(0.7, 1.2)), {"d2": (40.2, 41.6)})
report.add("rho = 3.8: Hopf point and fold of cycles", [point["d2"] for point in nested.points])
second = dynax.diagram(
    three(rho=4.4).with_initial([2, 1, 1e-4]).with_bounds(x=(1.6, 2.4)), {"d2": (48.8, 49.5)}
)
report.add(
    "rho = 4.4: the same at p2",
    [point["d2"] for point in second.points],
    "a stable cycle at 468.6755",
)

example = three(rho=4.4, d2=468.675517171824)
hopf = dynax.find_hopf(example, "d2", [1, 1, 1e-5])
report.add("Hopf point d2 and l1 at p1", [hopf["d2"], hopf.l1])
tiny = dynax.find_cycle(example, hopf)
report.add(
    "period and range of x of its cycle",
    [tiny.period, tiny.minimum[0], tiny.maximum[0]],
    "a stable cycle",
)
p2 = dynax.find_equilibrium(example, [2, 1, 1e-5])
orbit = dynax.simulate(example, 1.001 * p2.state, np.linspace(0, 4000, 200_001))
late = np.asarray(orbit.states[150_000:])
report.add(
    "from p2: range of x, and least z",
    [late[:, 0].min(), late[:, 0].max(), late[:, 2].min()],
    "a small cycle",
)

axes = report.sheet(2, 2)
nested.plot("x", ax=next(axes)).set_title("p1 at rho = 3.8")
second.plot("x", ax=next(axes)).set_title("p2 at rho = 4.4")
dynax.simulate(example, orbit, np.linspace(0, 60, 200_001)).plot(ax=next(axes)).set_title(
    "the orbit from p2"
)
dynax.diagram(three(), {"d2": (5, 80), "rho": (3, 4.45)}, cycles=False).plot(ax=next(axes))
report.save(__file__)
