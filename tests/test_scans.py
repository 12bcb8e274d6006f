import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynax
from dynax import Model, catalog

RM = catalog.rosenzweig_macarthur()


def rosenzweig_macarthur_exactly(a, b):
    x = b / (a - 1)
    trace, determinant = x * ((1 - x) / (x + b) - 1), a * b * x * (1 - x) / (x + b) ** 2
    return x, (1 - x) * (x + b), (trace + np.sqrt(trace**2 - 4 * determinant + 0j).real) / 2


@pytest.mark.parametrize("guess", [None, [0.3, 0.5]])
def test_stability_map_matches_the_closed_form(guess):
    a, b = np.linspace(2, 6, 301), np.linspace(0.05, 0.9, 203)
    result = dynax.stability_map(RM, {"a": a, "b": b}, guess)
    x, y, growth = rosenzweig_macarthur_exactly(a[:, None], b)
    assert result.ok.all() and result.ok.dims == ("a", "b")
    assert_allclose([result.x, result.y], [x, y], rtol=1e-11)
    assert_allclose(result.growth_rate, growth, atol=1e-10)
    assert_array_equal(result.stable, growth < -1e-12)


def test_unsorted_grid_across_extinction_and_a_pole(compilations):
    random = np.random.default_rng(0)
    dynax.stability_map(RM, {"a": [2.0], "b": [0.5]})
    a, b = random.uniform(0.5, 6, 150), random.uniform(0.01, 3, 90)
    with compilations() as count:
        result = dynax.stability_map(RM.with_params(a=2.6), {"a": a, "b": b})
    exists = a[:, None] > b + 1
    assert count() == 0
    assert_array_equal(result.ok, exists)
    assert_allclose(
        result.y,
        np.where(exists, rosenzweig_macarthur_exactly(a[:, None], b)[1], np.nan),
        rtol=1e-9,
    )
    assert (result.status.values[~exists] != 0).all() and not result.stable.values[~exists].any()


def test_start_is_found_on_the_grid_when_the_defaults_have_none():
    assert dynax.stability_map(RM.with_params(a=0.5), {"a": [2, 3], "b": [0.5]}).ok.all()
    nowhere = dynax.stability_map(RM.with_params(a=0.5), {"a": [0.4], "b": [0.5]})
    assert not nowhere.ok.any() and np.isnan(nowhere.x).all()


def test_a_guess_on_a_face_stays_there():
    result = dynax.stability_map(RM, {"a": [1.2, 1.5, 2], "b": [0.5]}, guess=[1, 0])
    assert_allclose(result.growth_rate[:, 0], [-0.2, 0, 1 / 3], atol=1e-14)
    assert not result.y.any()


def test_branch_ends_at_its_fold_and_does_not_jump():
    model = Model.from_equations({"x": "mu + x - x**3"}, {"mu": 0.0})
    mu = np.linspace(-2, 2, 4001)
    result = dynax.stability_map(model, {"mu": mu}, guess=[1.0])
    assert_array_equal(result.ok, mu > -2 / 27**0.5)
    assert result.x.min() > 3**-0.5


@pytest.mark.parametrize("guess", [None, [0.3, 0.5]])
def test_hopf_map_matches_the_closed_form(guess):
    b, c = np.linspace(0.05, 0.9, 171), np.array([0.1, 1, 5])
    result = dynax.hopf_map(RM, "a", {"b": b, "c": c}, guess)
    assert result.ok.all()
    assert_allclose(result["a"], np.outer((1 + b) / (1 - b), [1, 1, 1]), rtol=1e-11)
    assert_allclose(result.frequency, np.sqrt(np.outer(b, c)), rtol=1e-11)
    assert result.l1.sel(b=0.5, c=1, method="nearest") == pytest.approx(-0.3428396514844, rel=1e-10)
    assert result.l1.sel(b=0.1, c=0.1, method="nearest") == pytest.approx(
        -17.91421083478, rel=1e-10
    )


def test_large_hopf_map_is_unrolled_and_as_exact():
    b, c = np.linspace(0.1, 0.9, 501), np.linspace(0.1, 1, 500)
    result = dynax.hopf_map(RM, "a", {"b": b, "c": c})
    assert_allclose(result["a"].T, np.tile((1 + b) / (1 - b), (500, 1)), rtol=1e-11)
    assert_allclose(
        result.l1[::50, ::50], dynax.hopf_map(RM, "a", {"b": b[::50], "c": c[::50]}).l1, rtol=1e-10
    )
    assert result.l1[250, -1] == pytest.approx(-0.3428396514844, rel=1e-10)


def test_hopf_map_fails_where_there_is_no_hopf_point():
    b = np.linspace(-0.205, 1.495, 171)
    result = dynax.hopf_map(RM, "a", {"b": b, "c": [1.0]})
    assert_array_equal(result.ok[:, 0], (b > 0) & (b < 1))


@pytest.mark.parametrize("size", [3, 6, 14])
def test_growth_rates_match_lapack_when_badly_scaled_or_repeated(size):
    random = np.random.default_rng(size)
    units = 10.0 ** np.linspace(-6, 6, size)
    mixing = random.normal(size=(size, size)) / size

    def field(u, p):
        shifted = u / units - 1
        return units * ((p.k * mixing - p.d * np.eye(size)) @ shifted + shifted**2)

    model = Model(field, [f"u{k}" for k in range(size)], {"k": 0.0, "d": 1.0}, initial=units)
    k, d = np.append(0, 10.0 ** np.linspace(-12, -0.5, 60)), np.array([1.0, 2.0])
    result = dynax.stability_map(model, {"k": k, "d": d})
    assert_allclose(
        result.growth_rate, k[:, None] * np.linalg.eigvals(mixing).real.max() - d, atol=1e-9
    )


def test_own_analysis(capsys):
    def analysis(model):
        point = dynax.find_equilibrium(model, [1.0])
        return {
            "root": point["x"],
            "powers": point["x"] ** jnp.arange(1, 3),
            "status": point.status,
        }

    model = Model.from_equations({"x": "a - x**2"}, {"a": 1.0})
    a = np.linspace(-1, 4, 700)
    result = dynax.scan(model, {"a": a}, analysis, progress=True)
    assert_array_equal(result.ok, a > 0)
    assert_allclose(result.powers[:, 1], np.where(a > 0, a, np.nan), rtol=1e-12)
    assert "700 points" in capsys.readouterr().err
    assert_array_equal(
        dynax.scan(model, {"a": a}, lambda m: {"v": jnp.log(m.params["a"])}).ok, a > 0
    )


def test_picture_marks_the_change_of_criticality():
    model = catalog.predator_competition(K=100, d=1, a=1.1, b=1.1, e=0.002)
    grid = {"K": np.linspace(20, 100, 60), "e": np.linspace(0, 0.005, 60)}
    ax = dynax.plot_map(dynax.stability_map(model, grid, [15, 12]), model)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    half_cell = 0.005 / 59 / 2
    assert_allclose(max(lines["subcritical Hopf"].tolist()), [100, 0.003208797], atol=half_cell)
    # Without competition the Hopf point is supercritical, at K = a + 2ad/(b - d).
    assert_allclose(min(lines["supercritical Hopf"].tolist()), [23.1, 0], atol=80 / 59 / 2)


def test_default_start_where_a_pair_of_states_dies_out_together():
    equations = {"s": "a - s - s*i", "e": "s*i - 2*e", "i": "e - i"}
    model = Model.from_equations(equations, {"a": 1.0}, initial=[1e4, 30, 20])
    a = np.linspace(0.2, 1.9, 9)
    result = dynax.stability_map(model, {"a": a})
    assert_allclose([result.s, result.i], [a, 0 * a], atol=1e-14)
    assert_allclose(result.growth_rate, (np.sqrt(1 + 4 * a) - 3) / 2, rtol=1e-10)


def test_a_total_that_holds_because_a_rate_is_zero():
    equations = {"x": "y - a*x - leak*x", "y": "a*x - y"}
    model = Model.from_equations(equations, {"a": 1.0, "leak": 0.0}, initial=[2, 0])
    result, point = dynax.stability_map(model, {"a": [1, 3]}), dynax.find_equilibrium(model, [1, 1])
    assert_allclose([result.x, result.growth_rate], [[1, 0.5], [-2, -4]])
    assert point.stable and point.eigenvalues.tolist() == pytest.approx([-2])
