"""The examples, against values that were recomputed with 50 digits or by other methods."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax import catalog

ROOT = Path(__file__).parent.parent


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path)])

    def run(name, expected):
        names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        plt.close("all")
        assert (tmp_path / f"{name}.png").stat().st_size > 5000
        for label, value in expected.items():
            value, rtol = value if isinstance(value, tuple) else (value, 1e-9)
            if isinstance(value, str | bool):
                assert names["report"][label] == value
            else:
                assert_allclose(
                    names["report"][label],
                    value,
                    rtol,
                    1e-60 if np.all(value) else 1e-12,
                    err_msg=label,
                )
        if expected:
            page = (ROOT / "docs" / "papers" / f"{name}.md").read_text()
            assert all(f"| {label} |" in page for label in names["report"])
        return names

    return run


def test_rosenzweig_macarthur(example):
    expected = {
        "(0, 0)": "saddle",
        "interior equilibrium": [1 / 3, 5 / 9],
        "(1, 0) loses stability at a": 1.5,
        "Hopf point a": 3,
        "frequency": 0.5**0.5,
        "transversality": 1 / 24,
        "l1, l2, l3": [-0.3428396514844, 0.1662252855682, -0.3244751155157],
        "l1 by the 1/16 formula": -0.3428396514844,
        "l1 at b = c = 0.1": -17.91421083478,
        "period and multiplier at a = 3.5": ([9.13913788, 0.779246], 1e-6),
    }
    example("rosenzweig_macarthur", expected)


def test_predator_competition(example):
    expected = {
        "Hopf point and invasion at lam, with e = 0": [4.5, 10],
        "Hopf point e": 0.0875703474072,
        "its state": [2.87082869339, 2.75958008537],
        "its frequency and l1": [0.2796387793, -0.06396399631389],
        "index of a box round the interior equilibrium": 1,
        "x of the positive equilibria, a = b = 10/3": [3.39863151, 17.38020005, 72.55450178],
        "the middle one": "saddle",
        "Hopf point e and l1, a = b = 1.1": [0.003208797272373, 0.00569977287473],
    }
    example("predator_competition", expected)


def test_immigration(example):
    expected = {
        "characteristic polynomial, m = 1": [1, 1, 8],
        "l1 and l2 of the centre": [0, 0],
        "cycles of size eps, by averaging": 0,
        "Hopf point eps and l1": [0.0356534375786, -1.299532757e-4],
        "largest x and period, eps = 0.01": ([10.010269, 3.936987774], 1e-7),
        "largest x and period, eps = 0.001": ([14.801778, 5.0325395692], 1e-7),
        "multiplier, eps = 0.01": (0.99588, 1e-5),
        "largest x and period by Melnikov's method": ([10.010269, 3.936987774], 2e-3),
        "eigenvalues, n = 0.1": -5.908988669e-4 + np.array([1j, -1j]) * 0.3160665361,
        "every orbit shrinks, n = 0.1": True,
        "Hopf point eps, n = 0.1": 1.66666606482e-4,
        "period at eps = 1e-4": 21.8803467,
    }
    names = example("immigration", expected)
    # The trace is eps·0.02·n to first order, so f1 = π·0.02·n·r / ω.
    assert names["averaged"].order == 1
    assert names["averaged"]([3.0])[0, 0] == pytest.approx(np.pi * 0.02 * 4 * 3 / 2)
    confirmed = dynax.find_cycle(names["model"], *names["predicted"][:2])
    assert confirmed.stable == names["predicted"].stable and confirmed.period == pytest.approx(
        3.936987774
    )


def test_allee_memory(example):
    expected = {
        "the integral form, rescaled, is the model": True,
        "flow at the origin": "n' = 4*n^2: unstable",
        "eigenvalues at (1, 0, 1)": [2.1, -4, -4.925],
        "it loses stability at K": 0.875,
        "interior equilibrium": [0.625, 0.267857142857, 0.625],
        "Hopf point a": 0.925,
        "Routh-Hurwitz determinants there": [5.25, 0, 0],
        "eigenvalues": [1.700183814j, -1.700183814j, -5.25],
        "transversality and l1": [-0.23730118009236, -1.032459780005],
        "G4": (-2.557149156527, 1e-12),
        "period at a = 0.825": 3.904878464076,
        "period at a = 0.414628": 6.936912059,
    }
    assert example("allee_memory", expected)["manifold"].l1 == pytest.approx(-1.032459780005)


def test_food_chain(example):
    expected = {
        "linear, rho = 0.5: Hopf point c2": 37 / 52,
        "its eigenvalues": [32 / 39, 0.5j, -0.5j],
        "its cycle attracts": False,
        "linear: l2 and regularity": [0.10432381552, -0.04116417799],
        "two: l2 and regularity": [11.1125873485, -8.575930252e-6],
        "three, p1: l2 and regularity": [5.5428830519, -3.610801727e-5],
        "three, p2: l2 and regularity": [2.120984989115, -3.13879917e-5],
        "simultaneous Hopf point d2 and rho": [0.08032886737221268, 0.8189286369295445],
        "l1 at p1 and p2": [0.01826336268918, 0.09593628617572],
        "rho = 3.8: Hopf point and fold of cycles": [40.7630539457, 41.3296426],
        "rho = 4.4: the same at p2": [49.0210260618687, 49.2936394],
        "Hopf point d2 and l1 at p1": [468.665517171824, -1.242427531594],
        "period and range of x of its cycle": ([6.2831966, 0.9997645, 1.000235], 1e-7),
        "from p2: range of x, and least z": ([0.66, 2.13, 4e-45], 0.1),
    }
    names = example("food_chain", expected)
    # Its cycles have multipliers within 2e-5 of 1, and a transient so slow is no torus.
    assert {gap.kind for key in ("nested", "second") for gap in names[key].gaps} <= {"undecided"}
    model = catalog.food_chain_three_equilibria(rho=3.8, d2=41)
    (branch,) = [branch for branch in names["nested"].branches if "hopf" in branch.ends]
    before = np.flatnonzero(np.diff(np.sign(branch["d2"] - 41)))
    cycles = [dynax.find_cycle(model, branch.states[k], branch.period[k]) for k in before]
    measured = [[c.period, c.minimum[0], c.maximum[0], c.stable] for c in cycles]
    nested = [[6.306010555, 0.950757, 1.050713, 1], [6.450773078, 0.8868019, 1.1237928, 0]]
    assert_allclose(measured, nested, rtol=1e-7)


def test_equilibria_of_the_food_chains():
    random, linear = np.random.default_rng(0), catalog.food_chain_linear()
    for _ in range(20):
        p = {name: value * random.uniform(0.6, 1.6) for name, value in linear.params.items()}
        y = p["b2"] * p["d2"] / (p["a2"] * p["c3"] - p["d2"])
        x = np.sqrt(max(0, p["a1"] * y / p["rho"] - p["b1"]))
        model = linear.with_params(**p).with_bounds(**dict.fromkeys("xyz", (0, 1e4)))
        inside = [point for point in dynax.equilibria(model) if np.all(point.state)]
        assert len(inside) == (y > 0 and p["c2"] * y < p["c1"] * x * p["rho"])
    double = min(
        dynax.equilibria(catalog.food_chain_two_equilibria()),
        key=lambda e: abs(e["x"] - 1) + abs(e["y"] - 1),
    )
    assert double.unstable_directions == 2 and not double.hyperbolic
    grid = {"d2": np.geomspace(0.01, 1000, 40), "rho": np.linspace(0.3, 4.5, 40)}
    middle = dynax.stability_map(catalog.food_chain_three_equilibria(), grid, [1.25, 1, 5e-4])
    assert_allclose(middle.x, 1.25)
    assert (middle.growth_rate > 0).all()


def test_resilience(example):
    names = example("resilience", {})
    assert names["plan"].ok and names["margin"].kind == "fold"
    assert names["plan"].points["load"] == pytest.approx(0.55)
