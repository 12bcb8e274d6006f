"""The branch of cycles from a Hopf point, with multipliers and bifurcations, beside AUTO-07p."""

import tempfile

import auto07p
import numpy as np
from dynax.diagrams.cycle_survey import CycleSurvey
from dynax.diagrams.diagram import trace_equilibria
from dynax.diagrams.tracer import Settings
from timing import fastest

import dynax

PREDATOR_PREY = {"x": "x*(1 - x - y/(x + 0.5))", "y": "y*(-1 + a*x/(x + 0.5))"}
AXON = {
    "V": "I - 120*m**3*h*(V - 50) - 36*n**4*(V + 77) - 0.3*(V + 54.387)",
    "m": "0.1*(V + 40)/(1 - exp(-(V + 40)/10))*(1 - m) - 4*exp(-(V + 65)/18)*m",
    "h": "0.07*exp(-(V + 65)/20)*(1 - h) - h/(1 + exp(-(V + 35)/10))",
    "n": "0.01*(V + 55)/(1 - exp(-(V + 55)/10))*(1 - n) - 0.125*exp(-(V + 65)/80)*n",
}
# Equations, parameter, range, rough start, and AUTO's mesh and longest steps.
CASES = {
    "rosenzweig_macarthur": (PREDATOR_PREY, "a", (2.0, 6.0), [0.5, 0.5], 40, [0.1]),
    "hodgkin_huxley": (AXON, "I", (0.0, 200.0), [-65, 0.05, 0.6, 0.3], 100, [1.0, 0.2, 0.05]),
}


def ours(model, name, span):
    tracer = trace_equilibria(model, {name: span}, Settings(2000, 0.03), 13)
    equilibrium_points = list(tracer.points)

    def follow():
        tracer.points = list(equilibrium_points)
        survey = CycleSurvey(tracer, doublings=0)
        survey.from_points()
        return survey.branches[0]

    return follow(), fastest(follow, repeats=5)


def theirs(equations, name, span, start, settings):
    with tempfile.TemporaryDirectory() as folder:
        program = auto07p.Program(folder, equations, {name: span[0]}, name, start)
        rows = program.run(DS=0.01, DSMAX=0.5, UZSTOP={1: span[1]})
        program.keep_solutions()
        label = 1 + [kind for kind, _ in rows].index("HB")
        # It does not stop at the second Hopf point, but turns there and runs back.
        stop = {"UZSTOP": {1: min(span[1], 154.5)}, "NMX": 20000, "NPR": 20000}
        settings = settings | stop | {"IPS": 2, "IRS": label, "ICP": [1, 11], "DS": 0.01}
        return program.run(**settings), fastest(lambda: program.run(**settings), repeats=3)


def main():
    for title, (equations, name, span, rough, intervals, steps) in CASES.items():
        model = dynax.Model.from_equations(equations, {name: span[0]}, initial=rough)
        branch, warm = ours(model, name, span)
        points = np.array([point[name] for point in branch.points if point.kind != "hopf"])
        print(f"{title}: dynax {warm * 1e3:.0f} ms, {len(points)} bifurcations")
        start = np.asarray(dynax.find_equilibrium(model).state)
        for step in steps if auto07p.is_installed() else ():
            rows, run = theirs(equations, name, span, start, {"NTST": intervals, "DSMAX": step})
            found = [row[0] for kind, row in rows if kind in ("LP", "PD")]
            times = f"{run * 1e3:.0f} ms, {len(found)} bifurcations"
            print(f"  AUTO-07p, DSMAX={step}: {times}; our time over its {warm / run:.2f}")
            assert all(abs(points / value - 1).min() < 1e-5 for value in found)
            if branch.ends[1] == "range":
                np.testing.assert_allclose(branch.period[-1], rows[-1][1][-1], rtol=1e-5)


if __name__ == "__main__":
    main()
