import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import dynax
from dynax import Model, catalog

VAN_DER_POL = Model.from_equations({"x": "y", "y": "m*(1 - x**2)*y - x"}, {"m": 0.0})


def van_der_pol(t, r, eps):
    cos, sin = jnp.cos(t), jnp.sin(t)
    damping = 1 - (r * cos) ** 2
    return eps * r * damping * sin**2 / (1 - eps * damping * sin * cos)


def second_order(t, x, eps, xp=jnp):
    return eps * (x**2 * xp.sin(t) + xp.exp(x) * xp.cos(t)) + eps**2 * (xp.sin(t) * x - 1)


def third_order(t, x, eps):
    return eps * x * jnp.cos(t) + eps**2 * x**2 * jnp.sin(2 * t) + eps**3 * (2 - x**3)


def periodic_start(field, eps, near):
    """By shooting with SciPy."""

    def miss(x):
        rate = lambda t, y: field(t, y, eps, np)  # noqa: E731
        return solve_ivp(rate, [0, 2 * np.pi], [x], "DOP853", rtol=1e-13, atol=1e-14).y[0, -1] - x

    return brentq(miss, 0.8 * near, 1.2 * near, xtol=1e-13)


def test_van_der_pol_from_the_first_function():
    averaged = dynax.averaging(van_der_pol, {"r": (0.3, 4)}, order=1)
    (zero,) = averaged.zeros
    assert averaged.order == 1 and zero.stable and zero["r"] == pytest.approx(2, rel=1e-12)
    assert averaged([1.0])[0, 0] == pytest.approx(0.75 * np.pi, rel=1e-12)
    assert "stable orbit at r = 2" in str(averaged)


def test_second_function_matches_the_integral_formula():
    averaged, y = dynax.averaging(second_order, {"x": (-1, 1.2)}, order=2), 0.7

    def integrand(t):
        inner = y**2 * (1 - np.cos(t)) + np.exp(y) * np.sin(t)
        return -1 + np.sin(t) * y + (2 * y * np.sin(t) + np.exp(y) * np.cos(t)) * inner

    assert averaged.order == 2
    assert_allclose(averaged([y])[:, 0], [0, quad(integrand, 0, 2 * np.pi)[0]], atol=1e-12)


def test_third_function():
    averaged = dynax.averaging(third_order, {"x": (0.5, 3)})
    (zero,) = averaged.zeros
    assert averaged.order == 3 and zero.stable
    # With x = v·exp(ε sin t), the third order averages to 2 - v³, as sin t·sin 2t averages to 0.
    assert zero["x"] == pytest.approx(2 ** (1 / 3), rel=1e-10)
    assert dynax.averaging(third_order, {"x": (0.5, 3)}, order=2).order is None


def test_error_against_the_real_orbit_is_of_first_order():
    (zero,) = dynax.averaging(second_order, {"x": (-1, 1.2)}, order=2).zeros
    errors = [periodic_start(second_order, eps, zero["x"]) - zero["x"] for eps in (2e-3, 1e-3)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.03)


def test_hopf_standard_form_with_a_further_direction():
    model = catalog.allee_memory()
    hopf = dynax.find_hopf(model, "a")
    reversed_ = model.reparametrise(lambda p: {"a": 0.925 - p.m}, {"m": 0.0})
    form = dynax.standard_form(reversed_, "m", hopf.state, power=2, order=2)
    (zero,) = dynax.averaging(form, {"r": (0.05, 2)}, order=2).zeros
    assert zero.stable
    assert zero["r"] ** 2 / 2 == pytest.approx(hopf.transversality / hopf.frequency / hopf.l1)
    cycle = form.cycle(zero, 0.02)
    assert cycle.stable
    assert abs(cycle.states - form.state(zero.state, 0.02)).max(axis=1).min() < 3e-4


def test_zero_hopf_standard_form():
    equations = {"x": "m*x - y - x*z", "y": "x + m*y - y*z", "z": "-2*m*z + x**2 + y**2"}
    form = dynax.standard_form(Model.from_equations(equations, {"m": 0.0}), "m", [0, 0, 0], order=1)
    (zero,) = dynax.averaging(form, {"r": (0.2, 3), "w": (-3, 3)}, order=1).zeros
    assert zero.stable
    assert_allclose(zero.state, [2**0.5, 1], rtol=1e-11)


def test_melnikov_function_of_van_der_pol():
    found = dynax.melnikov(VAN_DER_POL, "m", [0, 0], reach=3)
    assert_allclose(found.values, np.pi * found.distances * (1 - found.distances**2 / 4), atol=1e-7)
    ((state, period, stable),) = found.cycles
    assert stable and [*state, period] == pytest.approx([2, 0, 2 * np.pi], abs=1e-8)
    with pytest.raises(ValueError, match="no centre"):
        dynax.melnikov(VAN_DER_POL.with_params(m=0.1), "m", [0, 0], reach=3)


def test_fields_out_of_standard_form_are_refused():
    with pytest.raises(ValueError, match="not periodic"):
        dynax.averaging(van_der_pol, {"r": (0.3, 4)}, period=3.0, order=1)
    with pytest.raises(ValueError, match="does not vanish"):
        dynax.averaging(lambda t, x, eps: x + eps * jnp.sin(t), {"x": (0, 1)})
