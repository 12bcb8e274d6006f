"""Lima and Llibre (2024): cycles of a Lotka-Volterra system with small immigration."""

import numpy as np
from report import Report

import dynax

report, general, model = (
    Report(),
    dynax.catalog.immigration(),
    dynax.catalog.immigration_perturbed(),
)
steep = general.with_params(m=1)
report.add(
    "characteristic polynomial, m = 1", dynax.characteristic_polynomial(steep, [2, 0.5]), [1, 1, 8]
)
report.add(
    "l1 and l2 of the centre", dynax.lyapunov_coefficients(general, [4, 1]).round(13), [0, 0]
)

form = dynax.standard_form(model.with_params(eps=0), "eps", [4, 1], order=2)
averaged = dynax.averaging(form, {"r": (0.01, 100)}, order=2)
report.add("cycles of size eps, by averaging", len(averaged.zeros), 1)

hopf = dynax.find_hopf(model, "eps")
report.add("Hopf point eps and l1", [hopf["eps"], hopf.l1])
cycles = {eps: dynax.find_cycle(model.with_params(eps=eps), [10, 1]) for eps in (0.01, 0.001)}
for (eps, cycle), claim in zip(cycles.items(), ("a stable cycle", "a smaller one")):
    report.add(f"largest x and period, eps = {eps}", [cycle.maximum[0], cycle.period], claim)
report.add("multiplier, eps = 0.01", cycles[0.01].multipliers[0].real)

# The whole perturbation at eps = 0.01, scaled by s.
scaled = general.reparametrise(
    lambda p: {"h": 2e-4 * p.s, "c1": 1e-4 * p.s, "c2": 2e-4 * p.s}, {"s": 0.0}
)
melnikov = dynax.melnikov(scaled, "s", reach=12, samples=30)
(predicted,) = melnikov.cycles
report.add("largest x and period by Melnikov's method", [predicted.state[0], predicted.period])

slow, ts = model.with_params(n=0.1), np.linspace(0, 150, 150_001)
focus = dynax.find_equilibrium(slow, [0.1, 1])
report.add("eigenvalues, n = 0.1", focus.eigenvalues)
starts, returns = float(focus["x"]) * np.linspace(1.2, 20, 12), []
for x in starts:
    orbit = np.asarray(dynax.simulate(slow, [x, focus["y"]], ts)["x"])
    returns.append(orbit[np.argmax(orbit < focus["x"]) :].max())
report.add("every orbit shrinks, n = 0.1", bool((returns < starts).all()), "a stable cycle")
report.add(
    "Hopf point eps, n = 0.1",
    dynax.find_hopf(slow.with_params(eps=2e-4), "eps", focus.state)["eps"],
)
report.add("period at eps = 1e-4", dynax.find_cycle(slow.with_params(eps=1e-4), [0.25, 1]).period)

phase, function, spiral, shrinking = report.sheet(2, 2)
for eps, cycle in cycles.items():
    phase.plot(*np.asarray(cycle.states).T, label=f"eps = {eps}")
phase.set(xlabel="x", ylabel="y", title="the cycle grows as eps falls")
phase.legend()
function.plot(4 + melnikov.distances, melnikov.values, [4, 16], [0, 0], "k:")
function.set(xlabel="x", ylabel="Melnikov function")
dynax.simulate(slow, [0.3, 1], 20 * ts).plot(ax=spiral).set_title("n = 0.1: a slow spiral")
shrinking.plot(starts, returns / starts, "o-")
shrinking.set(xlabel="largest x", ylabel="next largest x / largest x", title="n = 0.1")
report.save(__file__)
