"""Maps, forced models and delay equations beside ordinary ones, each in a fresh process."""

import sys
from pathlib import Path

import numpy as np
from timing import ROOT, fastest, run, timed

sys.path.append(str(ROOT / "tests"))
NODES = 20  # of the discretised generator
RICKER_WITH_PREDATOR = {"x": "x*exp(r*(1 - x) - a*y)", "y": "x*(1 - exp(-a*y))"}


def first_diagram(name):
    import reference

    import dynax

    def job():
        if name == "rosenzweig_macarthur":
            return dynax.diagram(dynax.catalog.rosenzweig_macarthur(), {"a": (1, 6)})
        return dynax.diagram(reference.of_kind(name), reference.KINDS[name]["range"])

    print(timed(job)[0])


def diagrams():
    import reference

    times = {}
    for name in ["rosenzweig_macarthur", *reference.KINDS]:
        done = run(ROOT, [Path(__file__).resolve(), "first_diagram", name], check=True)
        times[name] = float(done.stdout)
        print(
            f"{name:22} {times[name]:5.1f} s ({times[name] / times['rosenzweig_macarthur']:.1f} ×)"
        )


def million_points():
    import dynax

    given, box = ({"r": 1.0, "a": 2.0}, {"x": (0, 2), "y": (0, 2)}), {"r": (0.5, 2), "a": (1.5, 4)}
    rates = {name: f"{step} - {name}" for name, step in RICKER_WITH_PREDATOR.items()}
    cases = {
        "map": (dynax.Model.from_equations(RICKER_WITH_PREDATOR, *given, discrete=True), box),
        "ODE with those fixed points": (dynax.Model.from_equations(rates, *given), box),
        "ODE with no exponential": (
            dynax.catalog.rosenzweig_macarthur(),
            {"a": (2, 6), "b": (0.1, 0.6)},
        ),
    }
    for name, (model, box) in cases.items():
        grid = {key: np.linspace(*ends, 1000) for key, ends in box.items()}
        first, found = timed(job := lambda m=model, g=grid: dynax.stability_map(m, g))
        assert found.ok.all()
        print(f"1e6 points, {name}: first {first:.2f} s, warm {fastest(job) * 1e3:.0f} ms")


def with_numpy(taus, powers):
    """Mackey and Glass's equilibrium is 1, so only the eigenvalues are left to do."""
    nodes = np.cos(np.pi * np.arange(NODES + 1) / NODES)
    weights = np.r_[2, np.ones(NODES - 1), 2] * (-1.0) ** np.arange(NODES + 1)
    slopes = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(NODES + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    growth = np.empty((len(taus), len(powers)))
    for i, j in np.ndindex(growth.shape):
        generator = slopes * (2 / taus[i])
        generator[0] = 0
        generator[0, [0, -1]] = -0.1, 0.1 - 0.05 * powers[j]
        growth[i, j] = np.linalg.eigvals(generator).real.max()
    return growth


def delay_map():
    import dynax

    grid = {"tau": np.linspace(0.5, 20, 200), "n": np.linspace(2.5, 12, 200)}
    first, found = timed(job := lambda: dynax.stability_map(dynax.catalog.mackey_glass(), grid))
    loop, growth = timed(lambda: with_numpy(*grid.values()))
    assert np.allclose(found.growth_rate, growth, 0, 1e-7)
    warm = fastest(job)
    print(f"200 × 200 with a delay: first {first:.2f} s, warm {warm:.3f} s; NumPy {loop:.1f} s")


if __name__ == "__main__":
    for job in [sys.argv[1]] if sys.argv[1:] else ["diagrams", "million_points", "delay_map"]:
        globals()[job](*sys.argv[2:])
