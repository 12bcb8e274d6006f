"""Tabares, Ferreira and Sree Hari Rao (2011): an Allee effect and a predator with a memory."""

import numpy as np
from report import Report

import dynax

report, model = Report(), dynax.catalog.allee_memory()
integral_form = dynax.Model.from_equations(
    {"N": "4*eps/K*N**2*(1 - N/K) - alpha*N*P", "P": "-gamma*P + beta*P*memory(N, a)"}, model.params
)
state = np.array([0.3, 0.7, 0.4])
rescaled = integral_form(1.4 * state) / (1.4 * 0.2)
report.add("the integral form, rescaled, is the model", np.allclose(rescaled, model(state)), True)

origin = dynax.centre_manifold(model, [0, 0, 0], 2)
report.add("flow at the origin", f"{origin.field}: {origin.stability}", "n' = 4*n^2: unstable")
report.add(
    "eigenvalues at (1, 0, 1)", dynax.find_equilibrium(model, [1, 0, 1]).eigenvalues, "one is -1"
)
report.add("it loses stability at K", dynax.find_branch_point(model, "K", [1, 0, 1])["K"], 0.875)

hopf = dynax.find_hopf(model, "a")
report.add("interior equilibrium", hopf.state, [0.625, 15 / 56, 0.625])
report.add("Hopf point a", hopf["a"], 0.925)
report.add("Routh-Hurwitz determinants there", dynax.hurwitz_determinants(model, hopf).round(9))
report.add("eigenvalues", hopf.eigenvalues)
report.add("transversality and l1", [hopf.transversality, hopf.l1], "supercritical")
values, vectors = np.linalg.eig(model.with_params(a=hopf["a"]).jacobian(hopf))
q = vectors[:, values.imag.argmax()] / vectors[2, values.imag.argmax()]
manifold = dynax.centre_manifold(model, hopf, basis=[q.real, q.imag])
report.add("G4", manifold.G4, -2.595557406)

axes = report.sheet(4, 2)
for params in [{"eps": 0.5, "a": 0.25, "beta": b} for b in (0.3, 0.8)] + [
    {"a": 0.985},
    {"a": 0.925},
]:
    orbit = dynax.simulate(model.with_params(**params), [0.7, 0.2, 0.7], np.linspace(0, 80, 2001))
    orbit.plot(ax=next(axes)).set_title(", ".join(f"{k} = {v}" for k, v in params.items()))
for a in (0.825, 0.414628):
    cycle = dynax.find_cycle(model.with_params(a=a))
    report.add(f"period at a = {a}", cycle.period, "a stable cycle")
    cycle.plot(ax=next(axes)).set_title(f"the cycle at a = {a}")
flow = dynax.simulate(manifold.model, [0.12, 0], np.linspace(0, 80, 2001))
flow.plot(ax=next(axes)).set_title("on the centre manifold at a = 0.925")
spiral = next(axes)
spiral.plot(flow["w1"], flow["w2"], linewidth=0.6)
spiral.set(xlabel="w1", ylabel="w2")
report.save(__file__)
