"""Maps and batches of branches beside plain JAX, a SciPy loop and a kernel in C.

python maps.py [--against COMMIT] [CASE ...]
"""

import argparse
import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import plain
from branches import branch
from models import CASES as MODELS
from timing import code_of, compare, measure

import dynax

FOOD_CHAIN = dynax.catalog.hastings_powell()
CHECKED = 200  # points, spread over the grid


def square(side, **ranges):
    return {name: np.linspace(*ends, side) for name, ends in ranges.items()}


def flat(grid):
    return [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]


def sample(values):
    values = np.asarray(values).ravel()
    return values[np.linspace(0, len(values) - 1, CHECKED).astype(int)]


def in_c(values):
    with tempfile.TemporaryDirectory() as folder:
        source, flags = Path(__file__).with_name("kernel.c"), ["-fopenmp", "-fPIC"]
        fast = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math"]
        subprocess.run(["gcc", *flags, *fast, "-c", source], cwd=folder, check=True)
        subprocess.run(
            ["gcc", *flags, "-shared", "kernel.o", "-o", "kernel.so"], cwd=folder, check=True
        )
        library = ctypes.CDLL(f"{folder}/kernel.so")
    growth = np.empty_like(values[0])

    def call():
        library.growth_rates(ctypes.c_long(len(growth)), *(a.ctypes for a in (*values, growth)))
        return sample(growth)

    return call


def in_scipy(values):
    from scipy.optimize import approx_fprime, fsolve

    def field(u, b1, d1):
        x, y, z = u
        grazing, predation = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
        return np.array([x * (1 - x) - grazing, grazing - predation - d1 * y, predation - 0.01 * z])

    def growth(*point):
        state = fsolve(field, FOOD_CHAIN.initial, point)
        return np.linalg.eigvals(approx_fprime(state, field, 1e-8, *point)).real.max()

    points = list(zip(*map(sample, values)))
    return lambda: [growth(*point) for point in points]


def stability(contender):
    grid = square(1000, b1=(2, 3), d1=(0.3, 0.45))
    if contender in ("dynax", "float32"):
        dtype = np.float32 if contender == "float32" else np.float64
        return measure(
            lambda: sample(dynax.stability_map(FOOD_CHAIN, grid, dtype=dtype).growth_rate)
        )
    values = flat(grid)
    if contender == "SciPy":
        return measure(in_scipy(values), CHECKED / len(values[0]))
    growth = plain.growth_rates(plain.hastings_powell, FOOD_CHAIN.initial)
    return measure(in_c(values) if contender == "C" else lambda: sample(growth(*values)))


def neuron(contender):
    case, grid = MODELS["hodgkin_huxley"], square(1000, I=(0, 200), gNa=(80, 160))
    if contender == "plain":
        growth = plain.growth_rates(plain.hodgkin_huxley, np.array([-50, 0.25, 0.15, 0.55]), 12)
        values = flat(grid)
        return measure(lambda: sample(growth(*values)))
    model = dynax.Model.from_equations(case.equations, case.params, initial=case.start)
    return measure(lambda: sample(dynax.stability_map(model, grid).growth_rate))


def branches(_):
    many, heats = jax.jit(jax.vmap(branch)), np.linspace(13.6, 15, 1000)
    return measure(lambda: sample(jax.block_until_ready(many(heats)).hopfs["D"][:, 0]))


def hopf(contender):
    grid = square(1024, d1=(0.3, 0.45), d2=(0.009, 0.011))
    if contender == "dynax":
        return measure(lambda: sample(dynax.hopf_map(FOOD_CHAIN, "b1", grid).l1))
    # In one batch this deadlocks on jax 0.10.
    batches = list(zip(*(values.reshape(-1, 1024) for values in flat(grid))))
    l1 = plain.lyapunov_coefficients(np.array([0.76, 0.125, 13.2, 2.1]))
    return measure(lambda: sample([np.asarray(l1(*batch)) for batch in batches]))


def community(size, contender):
    """Species with random saturating interactions."""
    matrix = np.random.default_rng(0).normal(size=(size, size)) / size
    grid = square({6: 512, 10: 192, 20: 96, 50: 40}[size], r=(0.8, 1.2), k=(0.1, 0.6))

    def field(u, r, k):
        return u * (r - u + k * matrix @ (u / (1 + u)))

    if contender == "plain":
        growth, values = plain.growth_rates(field, jnp.ones(size)), flat(grid)
        return measure(lambda: sample(growth(*values)))
    names, params = [f"u{k}" for k in range(size)], {"r": 1.0, "k": 0.3}
    model = dynax.Model(lambda u, p: field(u, p.r, p.k), names, params, initial=np.ones(size))
    return measure(lambda: sample(dynax.stability_map(model, grid).growth_rate))


CASES = {
    "stability_map": (stability, ["float32", "plain", "SciPy", *["C"] * bool(shutil.which("gcc"))]),
    "hodgkin_huxley": (neuron, ["plain"]),
    "hopf_map": (hopf, ["plain"]),
    **{f"{n}_states": (lambda name, n=n: community(n, name), ["plain"]) for n in (6, 10, 20, 50)},
    "1000_branches": (branches, []),
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--against")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return CASES[options.measure[0]][0](options.measure[1])
    with code_of(options.against) as earlier:
        for case in options.cases or CASES:
            tolerance = 1e-5 if case == "stability_map" else 1e-8
            compare(__file__, case, CASES[case][1], tolerance, earlier)


if __name__ == "__main__":
    main()
