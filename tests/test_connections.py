"""Homoclinic and heteroclinic orbits."""

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import dynax
from dynax import Model

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FRONT = Model.from_equations({"u": "v", "v": "c*v - u*(1 - u)*(u - a)"}, {"c": 0.3, "a": 0.25})
# For m = 0 the level y² = x² - x³ is invariant, whatever k.
FISH = Model.from_equations(
    {"x": "2*y", "y": "2*x - 3*x**2 - k*y*(x**3 - x**2 + y**2) + (m - k**2)*y"},
    {"m": 1.03, "k": 1.0},
)


def test_front_matches_the_closed_form():
    front = dynax.find_heteroclinic(FRONT, "c", ([0.02, 0.01], [0.97, 0]))
    u, v = front.states.T
    assert front["c"] == pytest.approx(0.5**1.5, rel=1e-11)
    assert_allclose(v, u * (1 - u) / 2**0.5, atol=1e-9)
    assert_allclose([front.equilibrium, front.target], [[0, 0], [1, 0]], atol=1e-14)
    assert_allclose([front.saddle_quantity, front.target_saddle_quantity], front["c"], rtol=1e-10)
    assert u[0] < 1e-5 and u[-1] > 1 - 1e-5 and "target" in str(front)


@pytest.mark.parametrize("a", [0.05, 0.15, 0.45, 0.6])
def test_fronts_from_a_far_speed(a):
    front = dynax.find_heteroclinic(FRONT.with_params(a=a), "c", ([0, 0], [1, 0]))
    assert front["c"] == pytest.approx(2**0.5 * (0.5 - a), rel=1e-9)


def test_fronts_in_a_batch_from_two_equilibria():
    def speed(a):
        ends = [0, 0], [1, 0]
        return dynax.find_heteroclinic(FRONT.with_params(a=a), "c", ends, intervals=80)["c"]

    a = np.array([0.2, 0.35])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(speed)))(a)
    assert_allclose([values, slopes], [2**0.5 * (0.5 - a), [-(2**0.5)] * 2], rtol=1e-8)


def test_loop_from_a_cycle_and_its_optimum():
    cycle = dynax.find_cycle(FISH.with_params(m=0.98), [0.8, 0])
    loop = dynax.find_homoclinic(FISH, "m", cycle)
    x, y = loop.states.T
    assert loop["m"] == pytest.approx(1, rel=1e-10) and loop.maximum[0] == pytest.approx(1)
    assert_allclose(y**2, x**2 - x**3, atol=1e-8)
    best = dynax.optimize(FISH, "k", lambda _, point: [point["m"] - 1.44], loop)
    assert best.ok and best["k"] == pytest.approx(1.2, rel=1e-7)


def test_loops_match_the_reference():
    loop = dynax.find_homoclinic(reference.plane_model("lrz", rho=15.0), "rho", [0, 0, 0])
    slow = (-11 + np.sqrt(81 + 40 * loop["rho"])) / 2
    assert loop.saddle_quantity == pytest.approx(slow - 8 / 3) and not loop.focus
    reference.assert_finds_curve(dynax.find_homoclinic, "lrz", 0, loop)
    model = reference.plane_model("morris_lecar_homoclinic", I=37.0)
    loop = dynax.find_homoclinic(model, "I", dynax.find_cycle(model, [15, 0.25]))
    reference.assert_finds_curve(dynax.find_homoclinic, "morris_lecar_homoclinic", 0, loop)


def test_connection_between_saddles_on_a_face():
    model = reference.plane_model("allee_predator_prey", m=0.615)
    for guess in (([1, 0.01], [0.3, 0]), dynax.find_cycle(model, [0.6, 0.1])):
        found = dynax.find_heteroclinic(model, "m", guess)
        assert_allclose([found.equilibrium, found.target], [[1, 0], [0.3, 0]], rtol=1e-12)
    reference.assert_finds_curve(dynax.find_heteroclinic, "allee_predator_prey", 0, found)


def test_loop_to_a_saddle_focus_is_an_orbit():
    equations = {"x": "y", "y": "z", "z": "-z - b*y + c*x - x**2"}
    model = Model.from_equations(equations, {"b": 2.0, "c": 4.0})
    loop = dynax.find_homoclinic(model, "c", [0, 0, 0])
    assert loop.focus and "saddle-focus" in str(loop)
    core = np.flatnonzero(abs(loop.states).max(axis=1) > 0.05)
    orbit = dynax.simulate(
        model.with_params(c=loop["c"]), loop.states[core[0]], loop.ts[core], rtol=1e-12
    )
    assert_allclose(orbit.states, loop.states[core], atol=1e-3)


def test_no_connection():
    failed = dynax.find_homoclinic(dynax.catalog.rosenzweig_macarthur(), "a", [1, 0])
    assert failed.status == "no_connection" and np.isnan(failed["a"])
    with pytest.raises(ValueError, match="two equilibria"):
        dynax.find_heteroclinic(FRONT, "c", [0, 0])
