"""The first and the second default diagram, each model in a fresh process with no cache.

python first_diagrams.py [--against COMMIT] [--cases FOLDER] [--only NAME ...]

`--against` runs each case on an earlier commit too. `--cases` adds a folder of JSON files with
"equations", "parameters", "start", "vary" and "range". The clock starts after the import.
"""

import argparse
import json
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import auto07p
from models import CASES, Case
from timing import ROOT, code_of, peak_megabytes, run, timed

COMMAND = "dynax diagram hodgkin_huxley --vary I=0:200"
LIMIT, LIMIT_IN_FOLDER = 600, 100  # seconds for a first diagram


def measure(case, limit):
    """Runs in the fresh process. Prints a line of JSON after each diagram."""
    import faulthandler

    import dynax

    def first():
        model = dynax.Model.from_equations(case.equations, case.params, case.bounds, case.start)
        dynax.diagram(model, case.ranges)
        return model

    warnings.simplefilter("ignore")
    faulthandler.dump_traceback_later(limit, exit=True)
    seconds, model = timed(first)
    print(json.dumps({"first": seconds, "peak": peak_megabytes()}), flush=True)
    faulthandler.dump_traceback_later(limit, exit=True)
    fixed = [name for name, value in case.params.items() if value and name not in case.ranges]
    moved = model.with_params(**{name: 1.001 * case.params[name] for name in fixed[:1]})
    print(json.dumps({"second": timed(lambda: dynax.diagram(moved, case.ranges))[0]}))


def figures(code, case, limit):
    if case is None:
        return {"first": timed(lambda: run(code, ["-m", *COMMAND.split()], check=True))[0]}
    done = run(code, [Path(__file__).resolve(), "--measure", str(limit)], input=json.dumps(case))
    found = {"first": limit} if "Timeout" in done.stderr else {}
    for line in done.stdout.splitlines():
        found |= json.loads(line)
    assert found, done.stderr
    return found


def with_auto(case):
    """Compile, follow the equilibria, and follow the cycles from the first Hopf point."""
    ((name, (_, high)),) = case.ranges.items()
    with tempfile.TemporaryDirectory() as folder:
        program = auto07p.Program(folder, case.equations, case.params, name, case.start)
        kinds = [kind for kind, _ in program.run(DS=0.01, DSMAX=0.5, UZSTOP={1: high})]
        program.keep_solutions()
        program.run(**auto07p.cycles_from(1 + kinds.index("HB")) | case.auto)


def line(found):
    shown = {"first": "{:6.2f} s", "second": "second {:6.2f} s", "peak": "{:4.0f} MB"}
    return "  ".join(text.format(found[key]) for key, text in shown.items() if key in found)


def compare(name, case, limit, earlier):
    """The seconds of a first diagram for this code, and for the earlier one if there is one."""
    results = [figures(code, case, limit) for code in (ROOT, earlier) if code]
    text = f"{name:22} {line(results[0])}"
    if earlier:
        ratio = results[1]["first"] / results[0]["first"]
        text += f"  | earlier {line(results[1])}  | {ratio:5.1f} times as fast"
    if case and case.auto and auto07p.is_installed():
        text += f"  | AUTO {timed(lambda: with_auto(case))[0]:.2f} s"
    print(text, flush=True)
    return [found["first"] for found in results]


def from_file(path):
    case = json.loads(path.read_text())
    return Case(case["equations"], case["parameters"], case["start"], {case["vary"]: case["range"]})


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--against")
    parser.add_argument("--cases", type=Path)
    parser.add_argument("--only", nargs="*")
    parser.add_argument("--measure", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(Case(*json.load(sys.stdin)), options.measure)
    with code_of(options.against) as earlier:
        for name, case in (CASES | {"command": None}).items():
            if options.only is None or name in options.only:
                compare(name, case, LIMIT, earlier)
        paths = sorted(options.cases.glob("*.json")) if options.cases else []
        times = [compare(path.stem, from_file(path), LIMIT_IN_FOLDER, earlier) for path in paths]
    if times:
        print("Medians:", *(f"{statistics.median(column):.2f} s" for column in zip(*times)))


if __name__ == "__main__":
    main()
