import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import Model, catalog

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def of_kind(diagram, kind):
    return [item for item in [*diagram.points, *diagram.branches] if item.kind == kind]


def test_hodgkin_huxley():
    found = dynax.diagram(catalog.hodgkin_huxley(), {"I": (0, 200)}, doublings=0)
    (branch,) = of_kind(found, "cycle")
    assert branch.ends == ("hopf", "hopf") and len(found.points) == 7
    for expected in reference.points("hodgkin_huxley", ("cycle_fold", "period_doubling")):
        point = min(
            of_kind(found, expected["kind"]), key=lambda p: abs(p.period - expected["period"])
        )
        assert_allclose(
            [point["I"], point.period], [expected["parameters"]["I"], expected["period"]], rtol=1e-7
        )
        for real, imaginary in expected["multipliers"]:
            assert abs(point.multipliers - complex(real, imaginary)).min() < 1e-4 * max(
                1, abs(real)
            )


def test_homoclinic_end_at_a_saddle():
    found = reloaded(dynax.diagram(reference.model("morris_lecar_homoclinic"), {"I": (-30, 150)}))
    assert [point.kind for point in found.points] == [
        "fold",
        "homoclinic",
        "hopf",
        "fold",
        "cycle_fold",
    ]
    assert_allclose(
        [found.points[1]["I"], found.points[4]["I"]], [35.006734198, 40.59335195831], rtol=1e-6
    )
    assert found.points[1].meets == "saddle"
    assert {"stable cycle", "unstable cycle"} <= {line.get_label() for line in found.plot().lines}
    assert found.plot("period").get_ylabel() == "period"


def test_cycle_found_by_simulation_ends_at_a_saddle_node():
    equations = {"x": "x*(1 - x**2 - y**2) - y*(m - x)", "y": "y*(1 - x**2 - y**2) + x*(m - x)"}
    found = dynax.diagram(
        Model.from_equations(equations, {"m": 2.0}, {"x": (-2, 2), "y": (-2, 2)}), {"m": (0.5, 3)}
    )
    (branch,), (end,) = of_kind(found, "cycle"), of_kind(found, "homoclinic")
    assert end.meets == "saddle-node" and end["m"] == pytest.approx(1, abs=1e-12)
    assert_allclose(branch.period, 2 * np.pi / np.sqrt(branch["m"] ** 2 - 1), rtol=1e-5)


def test_torus_symmetry_breaking_and_doubling():
    """The circle x² + y² = m drives two further states, whose multipliers are known exactly."""
    model = Model.from_equations(
        {
            "x": "x*(m - x**2 - y**2) - y",
            "y": "y*(m - x**2 - y**2) + x",
            "u": "(a + b*(x**2 + y**2))*u - w*v + k*(x*u + y*v) - u*(u**2 + v**2)",
            "v": "(a + b*(x**2 + y**2) - d)*v + w*u + k*(y*u - x*v) - v*(u**2 + v**2)",
        },
        {"m": -0.5, "a": -0.5, "b": 1.0, "w": 0.3, "k": 0.0, "d": 0.0},
        initial=[0, 0, 0, 0],
    )
    span = {"m": (-0.5, 0.9)}
    assert [(p.kind, round(float(p["m"]), 7)) for p in dynax.diagram(model, span).points] == [
        ("hopf", 0),
        ("torus", 0.5),
    ]
    found = dynax.diagram(model.with_params(w=0, d=2), span)
    assert [(p.kind, round(float(p["m"]), 7)) for p in found.points] == [
        ("hopf", 0),
        ("cycle_branch_point", 0.5),
    ]
    sides = [branch for branch in of_kind(found, "cycle") if branch.ends[0] == "cycle_branch_point"]
    assert_allclose(sorted(side["u"][-1] for side in sides), [-(0.4**0.5), 0.4**0.5], rtol=1e-6)
    # Seen from a frame that turns half as fast, the growth rate is a + k√m.
    found = dynax.diagram(model.with_params(w=0.5, k=1, b=0), span)
    assert [(p.kind, round(float(p["m"]), 7)) for p in found.points] == [
        ("hopf", 0),
        ("period_doubling", 0.25),
    ]
    assert_allclose(of_kind(found, "cycle")[1].period, 4 * np.pi, rtol=1e-8)
    assert len(of_kind(found, "cycle")) == 2
    model, doubling = model.with_params(w=0.5, k=1, b=0), found.points[1]
    slopes = dynax.sensitivity(model, doubling).derivatives
    assert_allclose([slopes["a"], slopes["k"]], [-1, -0.5], rtol=1e-6)
    # d breaks the symmetry, so the curve's slope along it comes from differences.
    before, after = (
        float(dynax.find_period_doubling(model.with_params(d=h), "m", doubling)["m"])
        for h in (-1e-4, 1e-4)
    )
    assert slopes["d"] == pytest.approx((after - before) / 2e-4, rel=1e-6)


def test_curve_of_cycle_folds_from_a_bautin_point():
    growth = "(a + b*(x**2 + y**2) - (x**2 + y**2)**2)"
    model = Model.from_equations(
        {"x": f"{growth}*x - y", "y": f"{growth}*y + x"}, {"a": -0.1, "b": 0.3}, initial=[0, 0]
    )
    found = dynax.diagram(model, {"a": (-1, 1), "b": (-1, 1.5)})
    (curve,), (wedge,) = of_kind(found, "cycle_fold"), found.plot().patches
    inside = wedge.get_path().contains_points([[-0.1, 1], [-0.4, 1], [0.1, 1], [-0.1, -0.5]])
    assert list(inside) == [True, False, False, False]
    assert curve.ends == ("bautin", "range") and curve["b"][-1] == 1.5
    assert_allclose(curve["a"], -(curve["b"] ** 2) / 4, atol=1e-8)
