"""A 200 × 200 `stability_map` with no guess, held against `find_equilibrium` and LAPACK.

python published_maps.py FOLDER, with the JSON files of `first_diagrams.py`. Models of 5 to 30
states are mapped over their own range, and over a factor of 4 in the next parameter that acts.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from first_diagrams import from_file
from timing import timed

import dynax

SAMPLES = 30


def grid_of(case, model):
    ((name, ends),) = case.ranges.items()
    state = np.abs(model.initial) + 0.1
    other = next(
        key
        for key, value in case.params.items()
        if key != name
        and not np.allclose(model.with_params(**{key: 2 * value})(state), model(state), 1e-9, 0)
    )
    return {name: np.linspace(*ends, 200), other: case.params[other] * np.linspace(0.5, 2, 200)}


def is_wrong(model, point):
    state = np.array([point[name] for name in model.states])
    found = dynax.find_equilibrium(model, state)
    values = np.asarray(found.eigenvalues)
    near = np.allclose(found.state, state, 1e-6, 1e-12 * abs(state).max())
    allowed = 1e-6 * abs(values[0].real) + 1e-12 * abs(values).max()
    return not (found.ok and near and abs(point.growth_rate - values[0].real) <= allowed)


def check(path):
    case = from_file(path)
    model = dynax.Model.from_equations(case.equations, case.params, initial=case.start)
    grid = grid_of(case, model)
    seconds, result = timed(lambda: dynax.stability_map(model, grid, progress=False))
    answered = np.random.default_rng(0).permutation(np.argwhere(result.ok.values))[:SAMPLES]
    points = [result.isel(dict(zip(grid, place))) for place in answered]
    wrong = sum(is_wrong(model.with_params(**{k: float(p[k]) for k in grid}), p) for p in points)
    share = f"{float(result.ok.mean()):6.1%} ok"
    print(
        f"{path.stem} {len(case.start):3} states {seconds:5.1f} s {share}, {wrong} wrong",
        flush=True,
    )
    jax.clear_caches()
    return wrong


if __name__ == "__main__":
    paths = [*Path(sys.argv[1]).glob(sys.argv[2] if sys.argv[2:] else "*.json")]
    sys.exit(sum(check(p) for p in sorted(paths) if 5 <= len(from_file(p).start) <= 30) > 0)
