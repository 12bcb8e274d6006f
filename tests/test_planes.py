"""Diagrams in two parameters with all their curves and regions."""

import json
from functools import cache

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import Model
from dynax.cli.main import run
from dynax.diagrams.plane import curves
from dynax.diagrams.plane.connections import Connections
from dynax.diagrams.plane.cutting import parts

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
RADIUS = "(x**2 + y**2)"
CIRCLE = {"x": f"x*(1 - {RADIUS}) - y", "y": f"y*(1 - {RADIUS}) + x"}


def of_kind(items, kind):
    return [item for item in items if item.kind == kind]


def distance(box, branch, point):
    """From a point to the chords of a branch, in the unit box."""
    low, high = np.transpose([*box.values()])
    offsets = (np.stack([branch[name] for name in box], axis=1) - point) / (high - low)
    chords = np.diff(offsets, axis=0)
    shares = -np.vecdot(offsets[:-1], chords) / (np.vecdot(chords, chords) + 1e-300)
    return np.linalg.norm(offsets[:-1] + shares.clip(0, 1)[:, None] * chords, axis=1).min()


@cache
def plane(name):
    return dynax.diagram(reference.plane_model(name), reference.PLANES[name]["box"])


@pytest.mark.parametrize("name", ["allee_predator_prey", "morris_lecar_homoclinic", "bazykin"])
def test_curves_and_regions_of_planar_models(name):
    found, case = reloaded(plane(name)), reference.PLANES[name]
    for curve in case["curves"]:
        for point in curve["points"]:
            own = of_kind(found.branches, curve["kind"])
            assert min(distance(case["box"], branch, point) for branch in own) < 1e-3
    assert not found.gaps
    assert len(found.regions) == {"allee_predator_prey": 4, "bazykin": 6}.get(name, 9)
    assert all(found.region_at(**{k: r[k] for k in case["box"]}) is r for r in found.regions)
    ends = of_kind(found.points, "homoclinic")
    assert [end.meets for end in ends] == ["saddle-node"] * (name != "allee_predator_prey")
    for end, branch in zip(ends, of_kind(found.branches, "saddle_node_cycle"), strict=True):
        assert distance(case["box"], branch, [end[k] for k in case["box"]]) < 1e-5
    # Another integrator and another judge, from a grid of starts.
    random, model = np.random.default_rng(0), reference.plane_model(name)
    for region in found.regions[:4]:
        inside = (random.uniform(*np.transpose([*case["box"].values()])) for _ in range(500))
        points = (dict(zip(case["box"], values)) for values in inside)
        point = next(each for each in points if found.region_at(**each) is region)
        ends = np.vstack([each[2:] for other in found.regions for each in other.attractors])
        low, high = ends.min(axis=0), 1.2 * ends.max(axis=0)
        starts = low + (high - low) * np.linspace(0.1, 1, 8)[:, None] ** 3
        fates = dynax.attractor_map(model.with_params(**point), dict(zip(model.states, starts.T)))
        kinds = set(fates.attractor.values.flat) - {"undecided"}
        assert kinds == {each.kind for each in region.attractors}


def test_the_figure():
    found, model = plane("allee_predator_prey"), reference.plane_model("allee_predator_prey")
    assert found.region_at(m=0.62, l=0.3).label == "both die out, or both oscillate"
    legend = [text.get_text() for text in found.plot().get_legend().texts]
    assert {"2, 3: both die out", "heteroclinic"} <= set(legend)
    figure = dynax.plot_regions(found, model, numbers=[4])
    assert "stable cycle" in [line.get_label() for line in figure.axes[1].lines]
    for values in ({"m": 0.5}, {"m": 2, "l": 0.3}):
        with pytest.raises(ValueError, match="m and l|from 0.3 to 0.95"):
            found.region_at(**values)


def test_a_branch_ends_on_a_heteroclinic_loop():
    found = reloaded(dynax.diagram(reference.plane_model("allee_predator_prey"), {"m": (0.5, 0.9)}))
    (end,), (branch,) = of_kind(found.points, "heteroclinic"), of_kind(found.branches, "cycle")
    assert branch.ends == ("hopf", "heteroclinic")
    assert end["m"] == pytest.approx(0.611564804555, rel=1e-9)
    assert_allclose([end.equilibrium, end.target], [[1, 0], [0.3, 0]], atol=1e-12)


def test_a_connection_that_no_cycle_ends_on():
    equations = {"u": "v", "v": "c*v - u*(1 - u)*(u - a)"}
    model = Model.from_equations(equations, {"c": 0.3, "a": 0.25}, {"u": (-1, 2), "v": (-1, 1)})
    found = dynax.diagram(model, {"c": (0.1, 0.6), "a": (0.1, 0.4)})
    (curve,) = of_kind(found.branches, "heteroclinic")
    assert_allclose(curve["c"], 2**0.5 * (0.5 - curve["a"]), atol=1e-8)


def test_a_neutral_saddle_on_a_loop():
    """For m = s = 0 the level y² = x² - x³ is invariant. The saddle's trace is m + s."""
    level = "(x**3 - x**2 + y**2)"
    equations = {"x": "2*y", "y": f"2*x - 3*x**2 - y*{level} + (m + s*(1 - 7*x/6))*y"}
    model = Model.from_equations(equations, {"m": 0.0, "s": 0.1}, {"x": (-0.5, 1.5), "y": (-1, 1)})
    found = dynax.diagram(model, {"m": (-0.05, 0.06), "s": (-0.2, 0.3)})
    (point,) = of_kind(found.points, "neutral_saddle")
    assert_allclose([point["m"], point["s"]], 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The diagram may be")  # The symmetry makes a fold degenerate.
def test_marks_on_curves_of_doublings_and_tori():
    """The unit circle drives a pair with the exponents a ± √(k² - (w - 1/2)²), seen turning."""
    equations = CIRCLE | {
        "u": "(a - u**2 - v**2)*u - w*v + 0.1*(x*u + y*v)",
        "v": "(a - u**2 - v**2)*v + w*u + 0.1*(y*u - x*v)",
    }
    model = Model.from_equations(equations, {"a": -0.2, "w": 0.56}, initial=[1, 0, 0, 0])
    found = dynax.diagram(model, {"a": (-0.2, 0.01), "w": (0.55, 0.8)}, doublings=0)
    doubling, torus = (of_kind(found.branches, kind)[0] for kind in ("period_doubling", "torus"))
    assert_allclose(doubling["a"] ** 2 + (doubling["w"] - 0.5) ** 2, 0.01, atol=1e-8)
    assert_allclose(torus["a"], 0, atol=1e-8)
    for kind, turns in (("resonance_1_2", 0), ("resonance_1_3", 1 / 6), ("resonance_1_4", 1 / 4)):
        point = of_kind(found.points, kind)[0]
        assert_allclose([point["a"], point["w"]], [0, 0.5 + np.hypot(0.1, turns)], atol=1e-6)


def test_a_cusp_of_cycles():
    rate = f"(a + b*({RADIUS} - 1) - ({RADIUS} - 1)**3)"
    equations = {"x": f"{rate}*x - y", "y": f"{rate}*y + x"}
    model = Model.from_equations(equations, {"a": 0.0, "b": 0.2}, initial=[1.3, 0])
    found = dynax.diagram(model, {"a": (-0.1, 0.1), "b": (-0.1, 0.3)})
    (curve,), (cusp,) = of_kind(found.branches, "cycle_fold"), found.points
    assert cusp.kind == "cycle_cusp" and abs(cusp["a"]) + abs(cusp["b"]) < 1e-7
    assert_allclose(27 * curve["a"] ** 2, 4 * curve["b"] ** 3, atol=1e-9)
    assert [region.stable_cycles for region in found.regions] == [1, 2]


def test_a_species_invades_a_cycle():
    bounds = {"x": (-2, 2), "y": (-2, 2), "z": (0, 3)}
    equations = CIRCLE | {"z": "z*(a*x**2 + b*y - b**2 - z)"}
    model = Model.from_equations(equations, {"a": 0.1, "b": 0.5}, bounds, [1, 0, 0.1])
    found = dynax.diagram(model, {"a": (0.05, 1), "b": (0.2, 0.6)})
    (curve,) = of_kind(found.branches, "cycle_branch_point")
    assert_allclose(curve["a"], 2 * curve["b"] ** 2, atol=1e-8)
    assert found.region_at(a=0.1, b=0.5).label == "z dies out and x and y oscillate"


def test_the_check_finds_a_curve_or_admits_its_loss(monkeypatch):
    model, box = (
        reference.plane_model("allee_predator_prey"),
        {"m": (0.55, 0.64), "l": (0.29, 0.31)},
    )
    monkeypatch.setattr(curves.PlaneCurves, "_slices_with_cycles", lambda _: [])
    assert of_kind(dynax.diagram(model, box, slices=2).branches, "heteroclinic")
    monkeypatch.setattr(Connections, "follow", lambda *_: False)
    with pytest.warns(UserWarning, match="a curve is missing"):
        assert {gap.kind for gap in dynax.diagram(model, box, slices=2).gaps} == {"region"}


def test_slivers_are_kept_and_loose_ends_joined():
    t = np.linspace(0, 1, 50)
    lines = [np.stack([t, 0.5 + shift + 0 * t], axis=1) for shift in (0, 1e-4, 1e-7)]
    found = parts([*lines, np.array([[0.3, 0], [0.3, 0.495]])])
    assert_allclose([part.area for part in found], [0.4999, 0.35, 0.15, 1e-4], rtol=1e-6)


def test_the_command_draws_and_lists_regions(tmp_path, capsys):
    command = "diagram rosenzweig_macarthur --vary a=2:4 --vary b=0.4:0.6 --json --portraits"
    assert run([*command.split(), str(tmp_path / "regions.png")]) == 0
    regions = json.loads(capsys.readouterr().out)["regions"]
    assert sorted(each["label"] for each in regions) == ["both oscillate", "steady coexistence"]
    assert (tmp_path / "regions.png").stat().st_size > 20_000


def test_a_driven_pendulum():
    """Its rotation ends in a loop, or beyond a damping of about 1.19 on the fold at I = 1."""
    equations, params = {"th": "v", "v": "I - a*v - sin(th)"}, {"I": 0.9, "a": 1.1}
    model = Model.from_equations(equations, params, {"v": (-2, 4)}, [0.5, 0], angles=("th",))
    found = dynax.diagram(model, {"I": (0.8, 1.2), "a": (0.9, 1.6)}, slices=2)
    (end,), (curve,) = found.points, of_kind(found.branches, "saddle_node_cycle")
    assert_allclose([end["I"], curve["a"].min(), curve["a"].max()], [1, end["a"], 1.6], atol=1e-5)


def test_loops_leave_a_bogdanov_takens_point():
    """To leading order they lie on a = -6·b²/25."""
    model = Model.from_equations(
        {"x": "y", "y": "a + b*x + x**2 - x*y"}, {"a": 0.0, "b": -0.1}, {"x": (-1, 1), "y": (-1, 1)}
    )
    found = dynax.diagram(model, {"a": (-0.01, 0.011), "b": (-0.15, 0.05)}, slices=2)
    (curve,) = of_kind(found.branches, "homoclinic")
    assert curve.ends[0] == "bogdanov_takens" and abs(curve["b"][0]) < 2e-3
    assert_allclose(curve["a"], -0.24 * curve["b"] ** 2, rtol=0.02)
