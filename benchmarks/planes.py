"""Whole planes: Bazykin's beside one of its slices, two curves beside AUTO-07p, and the regions
of the planar models against simulation.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import auto07p
import numpy as np
from timing import ROOT, timed

import dynax
from dynax.diagrams.plane.connections import Connections
from dynax.diagrams.plane.criticals import CriticalCurves

sys.path.append(str(ROOT / "tests"))
import reference  # noqa: E402

POINTS, STARTS = 200, 9  # random ones in a box, and along each state


def first_diagram(count):
    """Of Bazykin's model, in so many parameters."""
    box = dict([*reference.PLANES["bazykin"]["box"].items()][: int(count)])
    model = reference.plane_model("bazykin", delta=0.19)
    print(timed(lambda: dynax.diagram(model, box))[0])


def bazykin():
    command = [sys.executable, Path(__file__), "first_diagram"]
    line, plane = (float(subprocess.check_output([*command, count])) for count in "12")
    print(
        f"Bazykin: one parameter {line:.1f} s, the plane {plane:.1f} s ({plane / line:.1f} times)"
    )


def first_curve(name, owner, method):
    """The seconds of the first call of a method that traces a whole curve."""

    class Done(Exception):
        pass

    def once(*arguments):
        raise Done(timed(lambda: original(*arguments))[0])

    original = getattr(owner, method)
    setattr(owner, method, once)
    try:
        dynax.diagram(reference.plane_model(name), reference.PLANES[name]["box"])
    except Done as done:
        return done.args[0]
    finally:
        setattr(owner, method, original)


def with_auto(name, stop, end, steps, curve):
    """From the equilibria to the cycles, to a point of this kind, and then along its curve."""
    case, (first, second) = reference.PLANES[name], reference.PLANES[name]["box"]
    with tempfile.TemporaryDirectory() as folder:
        start = [*case["start"].values()]
        program = auto07p.Program(
            folder, case["equations"], case["parameters"], first, start, second
        )
        kinds = [kind for kind, _ in program.run(DS=0.01, DSMAX=steps, UZSTOP={1: end})]
        program.keep_solutions()
        cycles = auto07p.cycles_from(1 + kinds.index("HB")) | {"NTST": 100, "DSMAX": steps} | stop
        label = len(kinds) + len(program.run(**cycles))
        program.keep_solutions()
        cycles |= {
            "IRS": label,
            "UZSTOP": {1: case["box"][first], 2: case["box"][second]},
            "STOP": [],
        }
        if curve.get("ISW") == 2:  # A first run only extends the solution.
            cycles["IRS"] += len(program.run(**cycles | curve | {"NMX": 2}))
            program.keep_solutions()
        return sum(
            timed(lambda s=s: program.run(**cycles | curve | {"DS": s}))[0] for s in (0.01, -0.01)
        )


def curves():
    homoclinic = {"UZSTOP": {11: 200.0}}, 150, 1.0, {"ICP": [1, 2], "ISP": 0, "ILP": 0}
    doubling = {"STOP": ["PD1"]}, 3.2, 0.1, {"ICP": [1, 2, 11], "ISW": 2, "ISP": 0, "ILP": 0}
    for title, name, traced, settings in (
        ("homoclinic", "morris_lecar_homoclinic", (Connections, "follow"), homoclinic),
        ("period doubling", "hastings_powell", (CriticalCurves, "_trace"), doubling),
    ):
        text = f"{title} curve of {name}: dynax {first_curve(name, *traced):.2f} s"
        print(text + (f", AUTO-07p {with_auto(name, *settings):.2f} s" * auto07p.is_installed()))


def counted(model, starts):
    """The stable equilibria and cycles that orbits reach; None if one was undecided."""
    fates = dynax.attractor_map(model, starts, max_steps=600_000, progress=False)
    found = {"equilibrium": [], "cycle": []}
    ends = np.stack(
        [fates[f"{k}_{end}"].values.ravel() for k in model.states for end in ("min", "max")], 1
    )
    for kind, own in zip(fates.attractor.values.flat, ends):
        if kind not in found:
            return None
        if not any(np.allclose(own, other, 1e-2, 1e-6) for other in found[kind]):
            found[kind].append(own)
    return len(found["equilibrium"]), len(found["cycle"])


def regions():
    for name in ("allee_predator_prey", "bazykin", "morris_lecar_homoclinic"):
        model, box = reference.plane_model(name), reference.PLANES[name]["box"]
        found, random = dynax.diagram(model, box), np.random.default_rng(0)
        ends = np.vstack([each[2:] for region in found.regions for each in region.attractors])
        low, high = ends.min(axis=0), ends.max(axis=0)
        model = model.with_bounds(**dict(zip(model.states, zip(low, high + (high - low)))))
        tally = {"agree": 0, "differ": 0, "undecided": 0}
        for values in random.uniform(*np.transpose([*box.values()]), (POINTS, 2)):
            point = dict(zip(box, values))
            here, region = model.with_params(**point), found.region_at(**point)
            # A grid of starts, whose lines pass close by every equilibrium.
            near = [np.asarray(each.state) + 1e-3 * (high - low) for each in dynax.equilibria(here)]
            starts = np.vstack(
                [low + (high - low) * np.linspace(0.02, 1.2, STARTS)[:, None], *near]
            )
            counts = counted(here, dict(zip(model.states, starts.T)))
            same = counts == (region.stable_equilibria, region.stable_cycles)
            tally["undecided" if counts is None else "agree" if same else "differ"] += 1
            if counts and not same:
                print(f"  at {point}: {counts} in {region}")
        print(f"{name}: {tally}", flush=True)


if __name__ == "__main__":
    for job in [sys.argv[1]] if sys.argv[1:] else ["bazykin", "curves", "regions"]:
        globals()[job](*sys.argv[2:])
