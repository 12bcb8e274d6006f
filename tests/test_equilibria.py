import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax import Model, catalog

RM = catalog.rosenzweig_macarthur()


def interior(found):
    return [point for point in found if (np.asarray(point.state) > 0).all()]


def test_rosenzweig_macarthur_has_three():
    found = dynax.equilibria(RM)
    assert_allclose([e.state for e in found], [[0, 0], [1 / 3, 5 / 9], [1, 0]], rtol=1e-14)
    assert [e.classification for e in found] == ["saddle", "focus", "saddle"]
    assert [bool(e.stable) for e in found] == [False, True, False]


@pytest.mark.parametrize(
    ("a", "classes"),
    [
        (1.0, ["saddle", "node"]),
        (1.5, ["saddle", "non-hyperbolic"]),
        (1.5 + 1e-7, ["saddle", "node", "saddle"]),
        (3.0, ["saddle", "non-hyperbolic", "saddle"]),
    ],
)
def test_classes_at_and_near_bifurcations(a, classes):
    assert [e.classification for e in dynax.equilibria(RM.with_params(a=a))] == classes


def test_three_positive_equilibria_under_competition():
    model = catalog.predator_competition(K=100, d=1, a=10 / 3, b=10 / 3, e=0.35)
    found = interior(dynax.equilibria(model))
    assert_allclose([e["x"] for e in found], [3.39863151, 17.38020005, 72.55450178], rtol=1e-8)
    assert found[1].classification == "saddle"


def test_triple_and_double_roots_come_once():
    (triple,) = interior(dynax.equilibria(catalog.food_chain_logistic_family()))
    assert_allclose(triple.state, [1, 1, 1 / 3], rtol=1e-10)
    assert_allclose(triple.eigenvalues, [1 / 12 + 0.77728159j, 1 / 12 - 0.77728159j, 0], atol=1e-8)
    assert triple.classification == "non-hyperbolic"
    double, simple = interior(dynax.equilibria(catalog.food_chain_logistic_family(k8=1)))
    assert_allclose([double["x"], simple["x"]], [1, 1.5], rtol=1e-10)
    assert (double.classification, bool(simple.hyperbolic)) == ("non-hyperbolic", True)


def test_food_chain_family_over_random_parameters():
    random = np.random.default_rng(0)
    for _ in range(25):
        k7, k8 = random.choice([0, 0, 0.5, 1, 2], 2)
        c2, b2, rho, d2 = 10.0 ** random.uniform([-1.3, -0.3, -0.3, -1], [0, 0.5, 0.7, 4])
        model = catalog.food_chain_logistic_family(k7=k7, k8=k8, c2=c2, b2=b2, rho=rho, d2=d2)
        found = interior(dynax.equilibria(model))
        roots, multiplicities = np.unique([1, 1 + k7 / 2, 1 + k8 / 2], return_counts=True)
        assert_allclose([e["x"] for e in found], roots, rtol=1e-8)
        assert [bool(e.hyperbolic) for e in found] == list(multiplicities == 1)


def test_tiny_top_predator_is_not_extinct():
    found = dynax.equilibria(catalog.food_chain_three_equilibria(rho=4.4, d2=468.0))
    living = interior(found)
    assert_allclose([e["x"] for e in living], [1, 1.25, 2], rtol=1e-10)
    assert all(1e-6 < e["z"] < 1e-4 for e in living)
    assert all(e["z"] == 0 for e in found if e["y"] != pytest.approx(1, abs=1e-9))


def test_double_root_at_the_origin():
    found = dynax.equilibria(catalog.allee_memory())
    assert_allclose(
        [e.state for e in found], [[0, 0, 0], [0.625, 15 / 56, 0.625], [1, 0, 1]], rtol=1e-13
    )
    assert found[0].classification == "non-hyperbolic" and not found[0].stable


def test_every_face_of_random_competition_models():
    model = Model(
        lambda u, p: u * (1 - p.A @ u),
        list("vwxyz"),
        {"A": np.eye(5)},
        dict.fromkeys("vwxyz", (0, 3)),
    )
    for seed in range(5):
        matrix = np.eye(5) + np.random.default_rng(seed).uniform(0, 0.7, (5, 5))
        expected = []
        for alive in map(np.array, itertools.product([False, True], repeat=5)):
            state = np.zeros(5)
            state[alive] = np.linalg.solve(matrix[np.ix_(alive, alive)], np.ones(alive.sum()))
            expected += [tuple(state)] if ((state >= 0) & (state <= 3)).all() else []
        found = [e.state for e in dynax.equilibria(model.with_params(A=matrix))]
        assert_allclose(found, sorted(expected), rtol=1e-10)


def test_one_state_models():
    model = Model.from_equations(
        {"x": "(x - a)*(x - b) + c"}, {"a": 1, "b": 1 + 1e-6, "c": 0}, {"x": (1, 3)}
    )  # noqa: C408
    assert_allclose([e["x"] for e in dynax.equilibria(model)], [1, 1 + 1e-6], rtol=1e-14)
    assert dynax.equilibria(model.with_params(c=1e-9)) == []
    failed = dynax.find_equilibrium(model.with_params(c=1), [2.0])
    assert not failed.ok and np.isnan(failed.state).all() and "guess" in str(failed)


def test_a_line_of_equilibria_is_one_point_and_a_warning():
    model = Model.from_equations({"x": "y - x", "y": "x - y"}, bounds={"x": (1, 2), "y": (1, 2)})
    with pytest.warns(UserWarning, match="not isolated"):
        (point,) = dynax.equilibria(model)
    assert point["x"] == pytest.approx(point["y"]) and not point.hyperbolic


def test_negative_population_is_no_answer():
    point = dynax.find_equilibrium(RM.with_params(a=1.2), [2.4, -4.0])
    assert point.status == "negative_state" and np.isnan(point["y"]) and not point.stable


def test_derivatives_and_failure_in_a_batch():
    model = Model.from_equations({"x": "x**2 - a*b"}, {"a": 1.0, "b": 1.0})

    def root(a, b):
        return dynax.find_equilibrium(model.with_params(a=a, b=b), [1.0])["x"]

    a = np.array([4.0, -1.0, 9.0])
    assert_allclose(jax.vmap(jax.grad(root), (0, None))(a, 1.0), [1 / 4, np.nan, 1 / 6])
    total = jax.grad(lambda b: jax.numpy.nansum(jax.vmap(root, (0, None))(a, b)))(1.0)
    assert total == pytest.approx(2.5)
    assert jax.jit(jax.hessian(root))(4.0, 1.0) == pytest.approx(-1 / 32)
