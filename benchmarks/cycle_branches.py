"""The branch of cycles from a Hopf point, with multipliers and bifurcations, beside AUTO-07p."""

import tempfile

import auto07p
import numpy as np
from models import CASES
from timing import fastest

import dynax

LONGEST_STEPS = {"rosenzweig_macarthur": [0.1], "hodgkin_huxley": [1.0, 0.2, 0.05]}  # AUTO's


def ours(case):
    """The branch, and the warm time of its whole diagram, with equilibria and the check."""
    model = dynax.Model.from_equations(case.equations, case.params, initial=case.start)
    warm = fastest(lambda: dynax.diagram(model, case.ranges, doublings=0), repeats=3)
    found = dynax.diagram(model, case.ranges, doublings=0)
    return next(branch for branch in found.branches if branch.kind == "cycle"), warm


def theirs(case, step):
    ((name, (_, high)),) = case.ranges.items()
    with tempfile.TemporaryDirectory() as folder:
        program = auto07p.Program(folder, case.equations, case.params, name, case.start)
        kinds = [kind for kind, _ in program.run(DS=0.01, DSMAX=0.5, UZSTOP={1: high})]
        program.keep_solutions()
        settings = auto07p.cycles_from(1 + kinds.index("HB")) | case.auto | {"DSMAX": step}
        return program.run(**settings), fastest(lambda: program.run(**settings), repeats=3)


def main():
    for title, steps in LONGEST_STEPS.items():
        (name,), (branch, warm) = CASES[title].ranges, ours(CASES[title])
        points = np.array([point[name] for point in branch.points if point.kind != "hopf"])
        print(f"{title}: dynax {warm * 1e3:.0f} ms, {len(points)} bifurcations")
        for step in steps if auto07p.is_installed() else ():
            rows, run = theirs(CASES[title], step)
            found = [row[0] for kind, row in rows if kind in ("LP", "PD")]
            times = f"{run * 1e3:.0f} ms, {len(found)} bifurcations"
            print(f"  AUTO-07p, DSMAX={step}: {times}; our time over its {warm / run:.2f}")
            assert all(abs(points / value - 1).min() < 1e-5 for value in found)
            if branch.ends[1] == "range":
                np.testing.assert_allclose(branch.period[-1], rows[-1][1][-1], rtol=1e-5)


if __name__ == "__main__":
    main()
