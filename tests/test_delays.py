"""Fixed delays, against closed forms and the reference points."""

from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded
from scipy.special import lambertw

import dynax
from dynax import Model

HUTCHINSON = reference.of_kind("hutchinson")
LINEAR = Model.from_equations({"x": "-a*x - b*delay(x, tau)"}, {"a": 0.0, "b": 1.0, "tau": 1.0})


def exact_roots(a, b, tau):
    return -a + lambertw(-b * tau * np.exp(a * tau), np.arange(-40, 41), 1e-14) / tau


@pytest.mark.parametrize("name", ["hutchinson", "mackey_glass"])
def test_reference_points(name):
    model, case = reference.of_kind(name), reference.KINDS[name]
    reference.assert_has_listed_points(name, reloaded(dynax.diagram(model, case["range"])))
    for point in case["points"]:
        here = model.with_params(**point["parameters"])
        if point["kind"] == "equilibrium":
            roots = dynax.find_equilibrium(here).eigenvalues[:4]
            assert_allclose(np.column_stack([roots.real, roots.imag]), point["roots"], 1e-9)
        if point["kind"] == "cycle":
            cycle = dynax.find_cycle(here, [0.9])
            expected = point["period"], point["min"]["x"], point["max"]["x"]
            assert_allclose([cycle.period, *cycle.minimum, *cycle.maximum], expected, 1e-8)
            assert cycle.stable


def test_switches_of_stability():
    name = "oscillator_switches"
    found = dynax.diagram(reference.of_kind(name), reference.KINDS[name]["range"], cycles=False)
    reference.assert_has_listed_points(name, found)


def test_no_root_is_missed_right_of_the_stated_line():
    for a, b, tau in np.random.default_rng(0).uniform([-1, -3, 0.05], [2, 3, 12], (25, 3)):
        point = dynax.find_equilibrium(LINEAR.with_params(a=a, b=b, tau=tau), [0.0])
        exact, found = exact_roots(a, b, tau), np.asarray(point.eigenvalues)
        exact, found = (x[x.real > point.complete_right_of + 1e-9] for x in (exact, found))
        assert point.ok and len(found) == len(exact) > 0
        assert abs(found[:, None] - exact).min(axis=0).max() < 1e-11


def test_stability_map_down_to_no_delay():
    grid = {"tau": np.linspace(0, 4, 9), "b": np.linspace(-0.9, 2.1, 7)}
    found = dynax.stability_map(LINEAR.with_params(a=1.0), grid, [0.0])
    exact = [
        [exact_roots(1, b, tau).real.max() if tau else -1 - b for b in grid["b"]]
        for tau in grid["tau"]
    ]
    assert_allclose(found.growth_rate, exact, atol=1e-10)


def test_derivative_of_the_critical_delay():
    slope = jax.grad(lambda r: dynax.find_hopf(HUTCHINSON.with_params(r=r), "tau")["tau"])(1.3)
    assert slope == pytest.approx(-np.pi / (2 * 1.3**2), rel=1e-11)


def test_an_erlang_memory_tends_to_the_fixed_delay():
    def critical(order):
        equations = {"x": f"x*(1 - memory(x, {order}/tau, {order}))"}
        found = dynax.diagram(
            Model.from_equations(equations, {"tau": 1.0}, None, [1.0]), {"tau": (1, 2.5)}, False
        )
        return found.points[0]["tau"]

    errors = np.array([*map(critical, (8, 16, 32))]) - dynax.find_hopf(HUTCHINSON, "tau")["tau"]
    assert_allclose(errors[:-1] / errors[1:], 2, rtol=0.15)


def test_curves_meet_at_a_double_hopf_point():
    """With the two frequencies w of (1 - w²)² + (cw)² = b², each root lies on the axis."""
    model = reference.of_kind("oscillator_switches")
    found = reloaded(dynax.diagram(model, {"tau": (7, 12), "b": (0.09, 0.4)}, cycles=False))
    assert sorted(point.kind for point in found.points) == ["bautin", "double_hopf"]
    point = found.points[-1]
    roots = 1j * np.asarray(point.frequencies)
    misses = roots**2 + 0.1 * roots + 1 + point["b"] * np.exp(-roots * point["tau"])
    assert abs(misses).max() < 1e-12 and np.ptp(point.frequencies) > 0.1


def test_simulation_across_the_breaks():
    def exact(t, tau):
        terms = range(int(t / tau) + 2)
        return sum((-1) ** k * (t - (k - 1) * tau) ** k / factorial(k) for k in terms)

    def orbit(tau):
        return dynax.simulate(LINEAR.with_params(tau=tau), [1.0], ts)["x"]

    ts = np.linspace(0, 2.5, 11)
    for tau in (1.0, 0.37, 0.02):
        assert_allclose(orbit(tau), [exact(t, tau) for t in ts], atol=1e-10)
    assert_allclose(orbit(0.0), np.exp(-ts), rtol=1e-10)
    slope = (exact(2.5, 1 + 1e-6) - exact(2.5, 1 - 1e-6)) / 2e-6
    assert jax.grad(lambda tau: orbit(tau)[-1])(1.0) == pytest.approx(slope, rel=1e-8)


def test_a_given_history_two_delays_and_a_file(tmp_path):
    """sin(t) solves it."""
    text = "x'=-delay(x,pi/2)/2+delay(x,3*tau)/2\naux past=delay(2*x,tau)\npar tau=1.5707963267949"
    (path := tmp_path / "delay.ode").write_text(text)
    orbit = dynax.simulate(dynax.load(path), lambda t: [jnp.sin(t)], ts := np.linspace(1, 9, 17))
    assert_allclose([orbit["x"], orbit["past"]], [np.sin(ts), -2 * np.cos(ts)], atol=1e-8)


def test_attractors():
    found = dynax.attractor_map(HUTCHINSON, {"tau": [1.0, 1.7]}, [0.9])
    assert found.attractor.values.tolist() == ["equilibrium", "cycle"]
    assert found.period[1] == pytest.approx(6.96383965258, rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("-delay(x, x)", "may not depend on the state"),
        ("-delay(x, -1)", "must not be negative"),
        ("-delay(x', 1)", "neutral"),
        ("-delay(x)", "Write delay"),
    ],
)
def test_refusals(equation, words):
    with pytest.raises(ValueError, match=words):
        Model.from_equations({"x": equation})


def test_a_range_of_negative_delays_is_refused():
    for call in (dynax.diagram, dynax.stability_map):
        with pytest.raises(ValueError, match="must not be negative"):
            call(HUTCHINSON, {"tau": (-1, 1)})
