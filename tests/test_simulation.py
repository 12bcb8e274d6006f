import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynax
from dynax import Model, catalog

GROWTH = Model.from_equations({"x": "r*x*(1 - x/K)"}, {"r": 1.0, "K": 1.0}, {"x": (0, 1)})


def logistic(start, r, t):
    return 1 / (1 + (1 / start - 1) * jax.numpy.exp(-r * t))


def test_logistic_growth_from_a_tiny_start(compilations):
    ts = np.linspace(0, 120, 13)
    assert_allclose(dynax.simulate(GROWTH, [1e-45], ts)["x"], logistic(1e-45, 1, ts), rtol=1e-6)
    with compilations() as count:
        decay = dynax.simulate(GROWTH.with_params(r=-2), {"x": 0.5}, ts)
    assert count() == 0 and decay.states.shape == (13, 1)
    assert_allclose(decay["x"], logistic(0.5, -2, ts), rtol=1e-6)
    assert not dynax.simulate(GROWTH, [0], ts)["x"].any()


def test_blow_up_is_a_status():
    orbit = dynax.simulate(GROWTH.with_params(K=-1), [1.0], np.linspace(0, 120, 13))
    assert not orbit.ok and np.isnan(orbit.states).all() and "infinity" in str(orbit.status)


def test_a_model_that_drives_a_population_negative_is_reported():
    model = Model.from_equations({"x": "-1"}, bounds={"x": (0, 1)})
    assert dynax.simulate(model, [1.0], [0, 2]).status == "negative_state"


def test_deep_dips_stay_positive():
    model = catalog.food_chain_three_equilibria(rho=4.4, d2=468.675517171824)
    orbit = dynax.simulate(model, [2.01, 1, 1e-5], np.linspace(0, 6000, 30_001))
    assert orbit.ok and 0 < orbit["z"].min() < 1e-30 and orbit["x"].min() < 0.7


def test_stiff_kinetics_match_scipy():
    model = Model.from_equations(
        {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b**2", "c": "3e7*b**2"},
        bounds=dict.fromkeys("abc", (0, 1)),
    )
    ts = np.array([0, 1, 100, 1e4])
    orbit = dynax.simulate(model, [1, 0, 0], ts, stiff=True)
    expected = solve_ivp(
        lambda t, u: model(u), ts[[0, -1]], [1, 0, 0], "LSODA", ts, rtol=1e-11, atol=1e-16
    )
    assert_allclose(orbit.states, expected.y.T, rtol=1e-5, atol=1e-20)
    explicit = dynax.simulate(model, [1, 0, 0], ts, max_steps=2000)
    assert explicit.status == "too_many_steps" and "stiff=True" in str(explicit)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives(derivative):
    def end(r):
        return dynax.simulate(GROWTH.with_params(r=r), [0.1], [0, 2])["x"][-1]

    r = np.array([0.5, 1.5])
    expected = jax.vmap(jax.grad(lambda r: logistic(0.1, r, 2)))(r)
    assert_allclose(jax.jit(jax.vmap(derivative(end)))(r), expected, rtol=1e-6)
