import jax
import jax.numpy as jnp
import numpy as np
import pytest
from disguise import disguised, rotating
from numpy.testing import assert_allclose

import dynax
from dynax import Model, catalog

RM = catalog.rosenzweig_macarthur()


def linear_l1(rho):
    top = np.polyval([30074175488, 9866010240, -2504091294, -1131103197, -80677701], rho**2)
    bottom = (4096 * rho**2 + 1521) * (16384 * rho**2 + 1521) * np.polyval([100, 1252, 81], rho**2)
    return (64 * rho**2 + 9) * top / (169 * rho**3 * bottom)


def two_d2(rho):
    return 320060160 * rho**3 / ((116375 - 873 * rho**2) * (581875 - 5877 * rho**2))


three = catalog.food_chain_three_equilibria
# model, parameter, its value, a rough state, and further known values
PUBLISHED = [
    (RM, "a", 3, [0.25, 0.56],
     {"l1": -0.3428396514844, "transversality": 1 / 24, "frequency": 0.5**0.5}),
    (RM.with_params(b=0.1, c=0.1), "a", 11 / 9, [0.45, 0.3], {"l1": -17.91421083478}),
    (catalog.predator_competition(), "e", 0.0875703474072, [2.87, 2.76],
     {"l1": -0.06396399631389, "frequency": 0.2796387793}),
    (catalog.predator_competition(K=100, d=1, a=1.1, b=1.1), "e", 0.003208797272373, [32, 20],
     {"l1": 0.00569977287473}),
    (catalog.immigration_perturbed(), "eps", 0.0356534375786, [4, 1], {"l1": -1.299532757e-4}),
    (catalog.immigration_perturbed(n=0.1), "eps", 1.66666606482e-4, [0.1, 1], {}),
    (catalog.allee_memory(), "a", 0.925, [0.625, 0.27, 0.625],
     {"l1": -1.032459780005, "transversality": -0.23730118009236}),
    (catalog.food_chain_linear_family(), "c2", 47 / 52, [1.41, 1, 0.3],
     {"l1": linear_l1(1.0), "transversality": -1664 / 17905}),
    (catalog.food_chain_two_equilibria(), "d2", two_d2(5), [1.5, 1, 0.3],
     {"l1": 1.702250378206, "frequency": 1}),
    (three(rho=0.8189286369295445), "d2", 0.08032886737221268, [1, 1, 5], {"l1": 0.01826336268918}),
    (three(rho=0.8189286369295445), "d2", 0.08032886737221268, [2, 1, 22],
     {"l1": 0.09593628617572}),
    (three(rho=3.8), "d2", 40.7630539457, [1, 1, 7e-4], {"frequency": 1}),
    (three(rho=4.4), "d2", 468.665517171824, [1, 1, 1e-5], {"l1": -1.242427531594}),
    (three(rho=4.4), "d2", 49.0210260618687, [2, 1, 1e-4], {"l1": -0.01358936632812}),
]  # fmt: skip


@pytest.mark.parametrize(("model", "name", "value", "rough", "known"), PUBLISHED)
def test_published_points_from_one_per_cent_off(model, name, value, rough, known):
    exact = dynax.find_hopf(model.with_params(**{name: value}), name, rough)
    random = np.random.default_rng(0)
    for _ in range(20):
        off = 1 + 0.01 * random.choice([-1, 1], len(rough) + 1)
        hopf = dynax.find_hopf(
            model.with_params(**{name: value * off[0]}), name, exact.state * off[1:]
        )
        assert hopf[name] == pytest.approx(value, rel=1e-9, abs=0)
        for field, expected in known.items():
            assert getattr(hopf, field) == pytest.approx(expected, rel=1e-8, abs=0)
        assert hopf.criticality == ("supercritical" if hopf.l1 < 0 else "subcritical")


def test_higher_coefficients():
    found = dynax.lyapunov_coefficients(RM, dynax.find_hopf(RM, "a"), 3)
    assert_allclose(found, [-0.3428396514844, 0.1662252855682, -0.3244751155157], rtol=1e-10)
    assert np.isnan(dynax.lyapunov_coefficients(RM, [1 / 3, 5 / 9], 3)).all()
    assert np.isnan(dynax.lyapunov_coefficients(RM.with_params(a=3), [0.3, 0.5], 3)).all()


def test_report_keeps_criticality_and_stability_apart():
    report = str(dynax.find_hopf(RM, "a"))
    assert (
        "Supercritical" in report and "a > 3" in report and "attracts in the whole space" in report
    )
    hopf = dynax.find_hopf(catalog.food_chain_linear_family(rho=0.5), "c2")
    assert hopf.criticality == "supercritical" and not hopf.cycle_stable and hopf.cycle_side == -1
    assert "only within the centre manifold" in str(hopf)


def test_neutral_saddle_is_no_hopf_point():
    # At (1, 0) the eigenvalues are -1 and 1 when a = 3.
    hopf = dynax.find_hopf(RM.with_params(a=3), "a", [1, 0])
    assert not hopf.ok and np.isnan([hopf["a"], hopf.l1, hopf.frequency, *hopf.state]).all()
    assert hopf.criticality == "failed" and "guess" in str(hopf.status)


def test_zero_frequency_and_centres_are_no_hopf_points():
    model = Model.from_equations(
        {"x": "y", "y": "k*x + m*y + x**2"}, {"k": 0.0, "m": 0.01, "idle": 1.0}
    )
    assert not dynax.find_hopf(model, "m", [0.01, 0.01]).ok
    assert not dynax.find_hopf(model, "m", [0.0, 0.0]).ok
    linear = dynax.find_hopf(model.with_params(k=-1), "m", [0.01, 0.01])
    assert (
        linear.ok
        and linear["m"] == pytest.approx(0, abs=1e-14)
        and linear.criticality == "degenerate"
    )
    assert not dynax.find_hopf(catalog.immigration(), "n", [4, 1]).ok


def test_lotka_volterra_centre():
    assert_allclose(dynax.lyapunov_coefficients(catalog.immigration(), [4, 1], 3), 0, atol=1e-15)
    for n in np.random.default_rng(0).uniform(0.2, 9, 30):
        hopf = dynax.find_hopf(catalog.immigration(n=n, m=0.01, a=0.7), "m", [n, 1.4])
        assert hopf.criticality == "degenerate" and "zero within" in str(hopf)


def test_disguised_normal_form_returns_its_own_coefficients():
    def normal_form(w, p):
        squared = (w @ w) / 2  # |z|², for |q| = 1
        growth = p.mu + 1.7 * sum(p.l[k] * squared ** (k + 1) for k in range(4))
        return rotating(*w, growth, 1.7 + 0.4 * squared)

    model, state, _ = disguised(normal_form, 2, 2, {"mu": 0.0, "l": np.zeros(4)})
    for first in range(4):
        own = np.array([-0.3, 0.8, -1.1, 0.6]) * (np.arange(4) >= first)
        found = dynax.lyapunov_coefficients(model.with_params(l=own), state, 4)
        assert_allclose(found[: first + 1], own[: first + 1], atol=1e-9)
        hopf = dynax.find_hopf(model.with_params(l=own, mu=0.02), "mu", state + 0.01)
        assert_allclose([hopf["mu"], hopf.l1, hopf.transversality], [0, own[0], 1], atol=1e-11)
        assert hopf.criticality == ("degenerate" if first else "supercritical")


def test_unusual_operations():
    turn = np.array([[0.0, -1], [1, 0]])

    def field(u, p):
        x, y = u
        cubic = jnp.tan(x) - jnp.arctan(x) + jnp.where(x > -1, (1 + x) ** 2.5, 0) - 1 - 2.5 * x
        rates = (turn @ u).at[0].add(p.mu * x + cubic)
        return rates.at[1].set(rates[1] + jax.nn.softplus(x) - np.log(2) - x / 2)

    hopf = dynax.find_hopf(Model(field, ("x", "y"), {"mu": 0.1}), "mu", [0.01, 0.01])
    # The planar 1/16 formula, with f_xxx = 4 + 1.875, f_xx = 3.75 and g_xx = 1/4; l1 = 2a.
    assert hopf.l1 == pytest.approx(2 * (5.875 - 3.75 / 4) / 16, rel=1e-12)


def test_classic_models():
    hopf = dynax.find_hopf(catalog.hodgkin_huxley(), "I")
    assert (
        hopf["I"] == pytest.approx(9.77543799539313, rel=1e-11)
        and hopf.criticality == "subcritical"
    )
    upper = dynax.find_hopf(catalog.hodgkin_huxley(), "I", [-43, 0.42, 0.07, 0.64])
    assert upper["I"] == pytest.approx(154.522433665808, rel=1e-11)


def test_transformations_in_any_order():
    def critical(b):
        return dynax.find_hopf(RM.with_params(b=b), "a", [0.3, 0.5])["a"]

    b = np.array([0.4, 0.5, 1.5])
    expected = np.where(b < 1, 4 / (1 - b) ** 3, np.nan)
    assert_allclose(jax.jit(jax.vmap(jax.jacfwd(jax.grad(critical))))(b), expected, rtol=1e-9)


def test_large_batch_under_the_users_own_vmap():
    b = np.linspace(0.05, 0.9, 20_000)
    hopf = jax.vmap(lambda b: dynax.find_hopf(RM.with_params(b=b), "a", [0.3, 0.5]))(b)
    assert_allclose(hopf["a"], (1 + b) / (1 - b), rtol=1e-10)
    assert set(hopf.criticality) == {"supercritical"}


def test_new_numbers_compile_nothing(compilations):
    def analyses(model, guess):
        hopf = dynax.find_hopf(model, "a", guess)
        dynax.find_hopf(model, "a", hopf)
        dynax.lyapunov_coefficients(model, hopf, 3)
        return hopf["a"]

    analyses(RM, [0.3, 0.5])
    with compilations() as count:
        critical = analyses(catalog.rosenzweig_macarthur(b=0.6, c=2).with_bounds(x=(0, 3)), (1, 1))
    assert count() == 0 and float(critical) == pytest.approx(4)
