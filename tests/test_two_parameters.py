import numpy as np
import pytest
import reference
from disguise import disguised, rotating
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import catalog

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
KINDS = ("cusp", "bogdanov_takens", "bautin", "zero_hopf", "double_hopf")
BOXES = {
    "bazykin": {"alpha": (0, 1), "delta": (0, 3)},
    "lorenz84": {"F": (1, 3.5), "T": (-0.06, 0.06)},
}


@pytest.mark.parametrize("name", BOXES)
def test_reference_points(name):
    found = reloaded(dynax.diagram(reference.model(name), BOXES[name], cycles=False))
    reference.assert_same_points(found.points, reference.points(name, KINDS))
    hopf_curves = [branch for branch in found.branches if branch.kind == "hopf"]
    assert sum(branch.ends.count("bogdanov_takens") for branch in hopf_curves) == 2
    for curve in hopf_curves:
        critical = abs(curve.eigenvalues**2 + curve["frequency"][:, None] ** 2).min(axis=1)
        assert critical.max() < 1e-10 and curve["frequency"].min() > 0
    assert {"subcritical Hopf", "supercritical Hopf", "fold"} <= {
        line.get_label() for line in found.plot().lines
    }


def test_food_chain_has_two_hopf_curves_and_two_bautin_points():
    found = dynax.diagram(
        catalog.food_chain_three_equilibria(), {"d2": (1, 100), "rho": (2, 4.45)}, cycles=False
    )
    expected = [[33.9273559530523, 3.7199951517643], [36.8726251509417, 4.367571253137516]]
    assert_allclose([[point["d2"], point["rho"]] for point in found.points], expected, rtol=1e-9)
    first, second = sorted(found.branches, key=lambda branch: branch["x"][0])
    rho = first["rho"]
    d2 = 12349380771 * rho**3 / (2 * (459**2 - 5171 * rho**2) * (459**2 - 10358 * rho**2))
    assert_allclose(first["d2"], d2, rtol=1e-8)
    assert_allclose(second["x"], 2)


def test_transcritical_and_hopf_curves():
    found = dynax.diagram(
        catalog.rosenzweig_macarthur(), {"a": (1, 6), "b": (0.1, 0.9)}, cycles=False
    )
    invasion, hopf = sorted(found.branches, key=lambda branch: branch.kind)
    assert_allclose(invasion["a"], 1 + invasion["b"], rtol=1e-10)
    assert_allclose(hopf["a"], (1 + hopf["b"]) / (1 - hopf["b"]), rtol=1e-10)
    assert (hopf["l1"] < 0).all() and not found.points


def located(find, normal_form, centre):
    """The point found from a rough guess, and the sign that orients the first eigenvector."""
    model, state, rotation = disguised(normal_form, centre, 1, {"r": 0.003, "s": -0.002})
    point = find(model, ("r", "s"), state + 0.01)
    assert_allclose([point["r"], point["s"], *point.state], [0, 0, *state], atol=1e-12)
    return point, np.sign(max(rotation[:, 0], key=abs))


def test_disguised_cusp():
    cusp, _ = located(dynax.find_cusp, lambda w, p: [p.r + p.s * w[0] - 0.6 * w[0] ** 3], 1)
    assert cusp.cubic == pytest.approx(-0.6, rel=1e-11) and "two stable" in str(cusp)


def test_disguised_bogdanov_takens():
    def normal_form(w, p):
        return [w[1], p.r + p.s * w[0] + 0.7 * w[0] ** 2 - 1.3 * w[0] * w[1]]

    point, sign = located(dynax.find_bogdanov_takens, normal_form, 2)
    assert_allclose([point.a, point.b], [0.7 * sign, -1.3 * sign], rtol=1e-10)
    assert "supercritical" in point.case


def test_disguised_zero_hopf():
    def normal_form(w, p):
        growth = p.s - 0.4 * w[0] + 0.9 * w[0] ** 2
        return [
            p.r + 0.8 * w[0] ** 2 + 0.5 * (w[1:] @ w[1:]) / 2,
            *rotating(*w[1:], growth, 1.4 + w[0]),
        ]

    point, sign = located(dynax.find_zero_hopf, normal_form, 3)
    assert_allclose(
        [point.b * sign, point.c * sign, point.theta, point.e], [0.8, 0.5, -0.5, 0.9], rtol=1e-10
    )
    assert "a torus" in point.case


def test_disguised_double_hopf():
    def normal_form(w, p):
        first, second = w[:2] @ w[:2] / 2, w[2:] @ w[2:] / 2
        fast = rotating(*w[:2], p.r - 0.5 * first + 0.3 * second, 2.3)
        return fast + rotating(*w[2:], p.s + 0.7 * first - 1.1 * second, 1.0 + first)

    point, _ = located(dynax.find_double_hopf, normal_form, 4)
    assert_allclose(
        [*point.frequencies, point.p11, point.p12, point.p21, point.p22],
        [2.3, 1, -0.5, 0.3, 0.7, -1.1],
        rtol=1e-10,
    )
    assert point.case.startswith("simple")


def test_disguised_branch_point():
    def normal_form(w, p):
        return [0.5 * p.mu * w[0] + p.k * w[0] ** 2 + 0.3 * w[0] ** 3 + p.gap]

    model, state, rotation = disguised(normal_form, 1, 1, {"mu": 0.02, "k": 0.0, "gap": 0.0})
    point = dynax.find_branch_point(model, "mu", state + 0.01)
    assert_allclose([point["mu"], point.transversality, point.cubic], [0, 0.5, 0.3], atol=1e-12)
    assert point.case == "subcritical pitchfork"
    point = dynax.find_branch_point(model.with_params(k=0.8), "mu", state + 0.01)
    assert point.quadratic * np.sign(max(rotation[:, 0], key=abs)) == pytest.approx(0.8, rel=1e-12)
    assert (
        dynax.find_branch_point(model.with_params(k=0.8, gap=1e-6), "mu", state).status
        == "no_crossing"
    )
