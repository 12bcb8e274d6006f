import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynax
from dynax import Model, catalog
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import integrator_steps

RM = catalog.rosenzweig_macarthur()


def test_lorenz_exponents():
    spectrum = dynax.lyapunov_exponents(catalog.lorenz(), [1, 1, 1], 1500)
    assert_allclose(spectrum, [0.906, 0, -14.57], atol=0.02)
    assert spectrum.sum() == pytest.approx(-41 / 3, rel=1e-9)


def test_regimes_match_the_closed_form():
    a, b = np.linspace(0.51, 6, 47), np.linspace(0.1, 0.9, 31)
    result = dynax.regime_map(RM, {"a": a, "b": b})
    coexist = a[:, None] > 1 + b
    assert_array_equal(result.equilibria, 2 + coexist)
    assert_array_equal(result.stable_equilibria, a[:, None] < (1 + b) / (1 - b))
    assert "3 equilibria, 0 stable" in [
        text.get_text() for text in dynax.plot_map(result).get_legend().texts
    ]


def test_regimes_of_a_cusp_and_of_a_line():
    model = Model.from_equations(
        {"x": "k*(a + b*x - x**3)"}, {"a": 0.0, "b": 0.0, "k": 1.0}, {"x": (-3, 3)}
    )
    a, b = np.linspace(-1.01, 1, 120), np.linspace(-1, 2.01, 100)
    result = dynax.regime_map(model, {"a": a, "b": b})
    assert_array_equal(result.stable_equilibria, 1 + (4 * b**3 > 27 * a[:, None] ** 2))
    assert not dynax.regime_map(model.with_params(k=0), {"a": [0.0], "b": [1.0]}).ok.any()


def test_attractors_of_predator_and_prey():
    result = dynax.attractor_map(RM, {"a": [1.2, 2.5, 2.99, 2.999999, 3.5, 6]})
    assert list(result.attractor.values) == [*["equilibrium"] * 3, "undecided", "cycle", "cycle"]
    assert_array_equal(result.y_survives, [False, True, True, False, True, True])
    assert_allclose(result.period[-2:], [9.139137881023, 11.58953611169], rtol=1e-5)
    assert_allclose([result.x_min[4], result.x_max[4]], [0.06013661, 0.4725397], rtol=1e-4)
    assert_allclose(result.exponent[[0, 1, 4]], [-0.2, -1 / 30, 0], atol=1e-9)


def test_slowly_fading_predator_does_not_survive():
    equations = {"x": "x*(1 - x/K) - x*y/(1 + x)", "y": "y*(x/(1 + x) - d) - 0.01*y*y"}
    model = Model.from_equations(
        equations, {"K": 3, "d": 0.3}, {"x": (0, 12), "y": (0, 12)}, [1, 1]
    )
    K, d = np.linspace(0.2, 10, 60)[6:9], np.linspace(0.05, 0.8, 60)[45:50]
    assert not dynax.attractor_map(model, {"K": K, "d": d}).y_survives.any()


def test_basins_and_escape():
    model = Model.from_equations({"x": "x*(x**2 - 1)*(x**2 - 4)"})
    result = dynax.attractor_map(model, {"x": [-2.5, -1.9, -0.1, 0.1, 1.9]})
    assert list(result.attractor.values) == ["unbounded", *["equilibrium"] * 4]
    assert_allclose(result.x_max, [np.nan, -1, -1, 1, 1])
    assert len(dynax.plot_map(result).get_legend().texts) == 3


def test_chaos_and_its_orbit_diagram():
    result = dynax.attractor_map(catalog.lorenz(), {"rho": [10, 28, 350]}, [1, 1, 1])
    assert list(result.attractor.values) == ["equilibrium", "chaos", "cycle"]
    assert result.exponent[1] == pytest.approx(0.906, abs=0.06)
    maxima = dynax.local_maxima(catalog.lorenz(), {"rho": [10, 28, 350]}, "z", [1, 1, 1])
    assert_allclose(maxima.maxima[0], 9, rtol=1e-5)
    assert_allclose(maxima.maxima[2], result.z_max[2].item(), rtol=1e-5)
    assert np.ptp(maxima.maxima[1].values) > 5 and len(dynax.plot_map(maxima).lines) == 64


def test_two_frequencies():
    equations = {"x": "x*(1 - x**2 - y**2) - y", "y": "y*(1 - x**2 - y**2) + x"}
    equations |= {"u": "u*(m - u**2 - v**2) - 1.618034*v", "v": "v*(m - u**2 - v**2) + 1.618034*u"}
    result = dynax.attractor_map(
        Model.from_equations(equations, {"m": 1.0}), {"m": [-1, 1]}, [0.5] * 4
    )
    assert list(result.attractor.values) == ["cycle", "quasi-periodic"]


def test_portrait():
    ax = dynax.plot_portrait(RM.with_params(a=3.5))
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert {
        "x' = 0",
        "y' = 0",
        "unstable manifold",
        "stable manifold",
        "saddle equilibrium",
    } <= set(lines)
    assert lines["stable cycle"][:, 0].max() == pytest.approx(0.4725397, rel=1e-4)
    assert dynax.plot_portrait(catalog.lorenz(), cycles=False).get_zlabel() == "z"


def test_stiff_orbits_go_implicit():
    """x is 2 at rest for f = 3, but for terms in q."""
    equations = {"x": "s*(y - x*y + x - q*x**2)", "y": "(f*z - y - x*y)/s", "z": "w*(x - z)"}
    params = {"s": 77.27, "q": 8.375e-6, "w": 0.161, "f": 1.0}
    oregonator, grid = Model.from_equations(equations, params, initial=[1, 2, 3]), {"f": [1, 3]}
    result = dynax.attractor_map(oregonator, grid)
    assert list(result.attractor.values) == ["cycle", "equilibrium"]
    assert result.period[0] == pytest.approx(302.85805, rel=1e-6)
    maxima = dynax.local_maxima(oregonator, grid, "x", count=2).maxima
    orbit = dynax.simulate(oregonator, None, [0, *np.linspace(322, 324, 20_000)], stiff=True)
    assert_allclose(maxima, [[orbit["x"].max()] * 2, [2, 2]], rtol=1e-4)


def test_a_drifting_orbit_has_no_maxima():
    equations = {"x": "y", "y": "-x", "z": "e*(1 - z)"}
    model = Model.from_equations(equations, {"e": 1.0}, initial=[1, 0, 0])
    result = dynax.local_maxima(model, {"e": [1e-5, 1]}, "z", count=2)
    assert_allclose(result.maxima, [[np.nan] * 2, [1, 1]], rtol=1e-7)


def test_an_escaped_population_takes_few_steps():
    rising = Model.from_equations({"x": "x"}, bounds={"x": (0, 1)})
    chart = LogCoordinates.around(rising, np.ones(1))
    with np.errstate(all="ignore"):
        ts, logarithms = integrator_steps(chart, rising, np.zeros(1), 4000, False)
    assert len(ts) < 1000 and logarithms.max() > 700


def test_everything_dies_out():
    equations = {"x": "x*(x - l)*(1 - x) - x*y", "y": "y*(x - 0.4)"}
    model = Model.from_equations(equations, {"l": 0.3}, {"x": (0, 2), "y": (0, 1)})
    result = dynax.attractor_map(model, {"x": np.linspace(0.1, 1.2, 9), "y": [0.01, 0.1, 0.3]})
    assert (result.attractor == "equilibrium").all() and not result.x_survives.any()
