"""Load each .ode file in some folders, and compare its orbit with XPPAUT's (apt install xppaut)."""

import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import dynax
from dynax.model.evaluation import rates_kernel
from dynax.model.model import file_of

STEPS, TOLERANCE = 20, 1e-5
SETTINGS = "trans=0,bound=1e30,poimap=none,output=output.dat,toler=1e-11,atoler=1e-11"


def their_orbit(path, ts, methods):
    """XPPAUT stores single precision. Its last options win, so ours go at the end."""
    text = re.split(r"(?im)^\s*d(?:one)?\s*$", path.read_text("latin-1"))[0]
    text = re.sub(r"(?im)^(only|set) (.*\\ *\n)*.*$", "", text)
    for method, substeps in methods:
        span = f"t0={ts[0]},total={ts[-1] - ts[0]},dt={(ts[1] - ts[0]) / substeps}"
        options = f"@ {span},meth={method},nout={substeps},njmp={substeps}\n@ {SETTINGS}\n"
        with tempfile.TemporaryDirectory() as folder:
            for table in path.parent.glob("*.tab"):
                shutil.copy(table, folder)
            (Path(folder) / "model.ode").write_text(f"{text}\n{options}done\n", "latin-1")
            command, output = ["xppaut", "model.ode", "-silent"], Path(folder) / "output.dat"
            subprocess.run(command, cwd=folder, capture_output=True, input="", timeout=120)
            rows = np.loadtxt(output, ndmin=2) if output.exists() else []
            if len(rows) >= len(ts):
                return rows[: len(ts), 1:]
    return None


def by_euler(model, ts):
    field, states = rates_kernel(model, (model.time,) if model.time else ()), [model.initial]
    for time, step in zip(ts, np.diff(ts)):
        states.append(
            states[-1] + step * field.at(np.full(int(bool(model.time)), time))(states[-1])
        )
    return np.array(states)


def distance(ours, theirs):
    if theirs is None or ours.shape != theirs.shape:
        return np.inf
    return (abs(ours - theirs) / (abs(theirs).max(axis=0) + 1e-6)).max()


def verdict(path):
    try:
        with warnings.catch_warnings(action="ignore"):
            model = dynax.load(path, ignore=["events", "noise"])
    except ValueError as error:
        reason = str(error).removeprefix(str(path))
        return "refused by name" if "does not support" in reason else "refused as invalid", reason
    if file_of(model).notes.left_out:
        return "loads without its events or noise", ""
    options = file_of(model).notes.options
    span = min(1.0, float(options.get("total", 20)))
    ts = float(options.get("t0", 0)) + np.linspace(0, span, STEPS + 1)
    ts = np.arange(6.0) if model.discrete else ts
    # Its adaptive method gives up on a few files, and has no delays.
    methods = [("qualrk", 1), ("rungekutta", 1000)][bool(model.delays) :]
    theirs = their_orbit(path, ts, [("discrete", 1)] if model.discrete else methods)
    orbit = dynax.simulate(model, None, ts)
    error = distance(np.column_stack([orbit.states, *orbit.auxiliary.values()]), theirs)
    if error < TOLERANCE:
        return "agrees", f"{error:.0e}"
    # Where the rates jump, no two adaptive methods agree.
    steps = None if model.discrete or model.delays else their_orbit(path, ts, [("euler", 1)])
    if (
        steps is not None
        and distance(by_euler(model, ts), steps[:, : len(model.states)]) < TOLERANCE
    ):
        return "agrees in Euler's steps", f"{error:.0e}"
    if theirs is None:
        return "XPPAUT gives no orbit", f"dynax: {orbit.status.name}"
    return "DIFFERS", f"{error:.0e}"


def main():
    counts = Counter()
    for root in map(Path, sys.argv[1:] or ["/usr/share/doc/xppaut"]):
        for path in sorted(root.rglob("*.ode")) if root.is_dir() else [root]:
            outcome, detail = verdict(path)
            counts[outcome] += 1
            print(f"{path.name}: {outcome} {detail}", flush=True)
            jax.clear_caches()
    print(dict(counts))


if __name__ == "__main__":
    main()
