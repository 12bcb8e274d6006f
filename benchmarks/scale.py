"""The command's second run, ten times the points, and 1e8 points into a store."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import ROOT, code_of, fastest, peak_megabytes, run, timed

import dynax

COMMAND = "scan hastings_powell --vary b1=2:3:1000 --vary d1=0.2:0.5:1000 -o map.nc --plot map.png"


def scan(rows, columns, **options):
    grid = {"b1": np.linspace(2, 3, rows), "d1": np.linspace(0.3, 0.45, columns)}
    return dynax.stability_map(dynax.catalog.hastings_powell(), grid, progress=False, **options)


def time_command(name, code):
    """The quickest of three pairs of runs, each pair from an empty cache."""
    pairs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            once = partial(run, code, ["-m", "dynax", *COMMAND.split()], cache, check=True)
            pairs.append([timed(once)[0] for _ in "12"])
    print(
        "a million points by the command, {}: {:.1f} s, then {:.1f} s".format(
            name, *np.min(pairs, axis=0)
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT")
    with code_of(parser.parse_args().against) as earlier:
        time_command("now", ROOT)
        if earlier:
            time_command("earlier", earlier)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "map.zarr"
        seconds, result = timed(lambda: scan(10_000, 10_000, store=store))
        size = sum(file.stat().st_size for file in store.rglob("*")) / 1e9
        print(f"1e8 points, {size:.1f} GB: {seconds:.0f} s, peak {peak_megabytes():.0f} MB")
        assert all(result.ok[rows : rows + 1000].all() for rows in range(0, 10_000, 1000))
    small, large = (fastest(lambda n=n: scan(n, 1000), 5) for n in (1000, 10_000))
    print(f"1e6 points {small:.3f} s, 1e7 points {large:.2f} s ({large / small:.1f} times)")


if __name__ == "__main__":
    main()
