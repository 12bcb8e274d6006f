"""A diagram checks itself, finds what its other means have missed, and admits the rest."""

import json
from pathlib import Path

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import Model, catalog
from dynax.cli.main import run
from dynax.diagrams import budget, whole
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.cycles.curves import CycleCurve
from dynax.diagrams.equilibria.curve import EquilibriumCurve

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
CIRCLE = {"x": "x*(m - x**2 - y**2) - y", "y": "y*(m - x**2 - y**2) + x"}
# The circle of radius √m drives an oscillator, which grows beyond m = 1/2.
DRIVEN = CIRCLE | {
    "u": "(x**2 + y**2 - 0.5 - u**2 - v**2)*u - 0.3712*v",
    "v": "(x**2 + y**2 - 0.5 - u**2 - v**2)*v + 0.3712*u",
}


def listed(found, name):
    return [(point.kind, round(float(point[name]), 6)) for point in found.points]


def of_kind(items, kind):
    return [item for item in items if item.kind == kind]


@pytest.mark.parametrize(
    ("name", "ranges"),
    [("ab", {"D": (0, 0.2)}), ("pp2", {"p1": (0, 1)}), ("bazykin", {"delta": (0.01, 1)})],
)
def test_textbook_diagrams_have_no_gap(name, ranges):
    found = dynax.diagram(reference.model(name), ranges)
    assert found.points and found.gaps == [] and "Gaps" not in str(found)


def test_equilibria_are_found_with_no_seeding(monkeypatch):
    monkeypatch.setattr(whole, "seeds_near_initial", lambda *_: [])
    model = Model.from_equations({"x": "r + 3*x - x**3"}, {"r": 0.0}, initial=[1.0])
    assert listed(dynax.diagram(model, {"r": (-3, 3)}), "r") == [("fold", -2), ("fold", 2)]
    # Here the two stable branches do not meet.
    found = dynax.diagram(model, {"r": (0.1, 1)})
    assert sorted(np.sign(b["x"][0]) for b in found.branches if b.stable.all()) == [-1, 1]


def test_cycles_and_the_equilibria_that_they_circle_are_found_with_no_seeding(monkeypatch):
    monkeypatch.setattr(whole, "seeds_near_initial", lambda *_: [])
    monkeypatch.setattr(CycleBranches, "_queue_births", lambda _: None)
    model = Model.from_equations(CIRCLE, {"m": 1.0}, initial=[0.5, 0])
    cycles, rest = (
        of_kind(dynax.diagram(model, {"m": (1, 2)}).branches, kind)
        for kind in ("cycle", "equilibrium")
    )
    assert len(cycles) == len(rest) == 1
    assert_allclose(cycles[0].maximum[:, 0], np.sqrt(cycles[0]["m"]), rtol=1e-6)


def test_points_of_equilibria_are_found_with_no_test_functions(monkeypatch):
    observe = EquilibriumCurve.observe

    def blind(*arguments):
        tests, record = observe(*arguments)
        return np.ones_like(tests), record

    monkeypatch.setattr(EquilibriumCurve, "observe", blind)
    found = dynax.diagram(reference.model("ab"), {"D": (0, 0.2)}, cycles=False)
    reference.assert_same_points(found.points, reference.points("ab", ("fold", "hopf")))


def test_points_of_cycles_are_found_with_no_test_functions(monkeypatch):
    monkeypatch.setattr(CycleCurve, "tests", lambda *_: np.ones(3))
    growth = "(m + 2*(x**2 + y**2) - (x**2 + y**2)**2)"
    model = Model.from_equations(
        {"x": f"{growth}*x - y", "y": f"{growth}*y + x"}, {"m": 0}, initial=[0, 0]
    )
    assert listed(dynax.diagram(model, {"m": (-2, 1)}), "m") == [("cycle_fold", -1), ("hopf", 0)]


def test_a_loss_that_cannot_be_mended_is_a_gap_and_warns_once(monkeypatch):
    monkeypatch.setattr(CycleBranches, "_depart", lambda *_: None)
    monkeypatch.setattr(CycleBranches, "from_cycle", lambda *_: None)
    with pytest.warns(UserWarning, match="attractor at .* on no stable branch") as warned:
        found = dynax.diagram(
            Model.from_equations(CIRCLE, {"m": 1}, initial=[1, 0]), {"m": (-1, 1)}
        )
    assert len(warned) == 1 and all(gap.is_failure and gap["m"] > 0 for gap in found.gaps)
    assert_allclose(
        [gap.maximum[0] ** 2 for gap in found.gaps], [gap["m"] for gap in found.gaps], 1e-2
    )


def test_chaos_is_listed_drawn_and_saved():
    found = reloaded(dynax.diagram(catalog.lorenz(), {"rho": (26, 30)}, cycles=False))
    assert len(found.gaps) >= 20 and {gap.kind for gap in found.gaps} == {"chaos"}
    gap = found.gaps[10]
    assert 26 < gap.params["rho"] < 30 and gap.params["sigma"] == 10 and not gap.is_failure
    assert -22 < gap.minimum[0] < -14 and 14 < gap.maximum[0] < 22
    assert "chaos at 20 places" in str(found) and "chaos" in found._repr_html_()
    assert "chaos" in [text.get_text() for text in found.plot("z").get_legend().texts]


def test_a_torus_is_no_chaos():
    found = dynax.diagram(Model.from_equations(DRIVEN, {"m": 0}, initial=[0] * 4), {"m": (0, 0.6)})
    assert {gap.kind for gap in found.gaps} == {"torus"}
    for gap in found.gaps:
        assert gap.maximum[2] == pytest.approx(np.sqrt(gap["m"] - 0.5), rel=0.05)


def test_runaway_and_neutral_orbits_are_findings():
    found = dynax.diagram(
        Model.from_equations({"x": "r - x**2"}, {"r": 1}, initial=[1]), {"r": (-1, 1)}
    )
    assert found.gaps and all(gap.kind == "runaway" and gap["r"] < 0 for gap in found.gaps)
    model = Model.from_equations({"x": "x*(a - y)", "y": "y*(x - 1)"}, {"a": 1}, initial=[1.5, 1])
    assert {gap.kind for gap in dynax.diagram(model, {"a": (1, 2)}).gaps} == {"neutral"}


def test_a_slow_spiral_is_no_gap():
    equations = {"x": "1e-5*x*(m - x**2 - y**2) - y", "y": "1e-5*y*(m - x**2 - y**2) + x"}
    model = Model.from_equations(equations, {"m": -1}, initial=[0.7, 0])
    assert not dynax.diagram(model, {"m": (-100, 100)}).gaps


def test_time_runs_out():
    with pytest.warns(UserWarning, match="max_seconds"):
        found = dynax.diagram(catalog.hastings_powell(), {"b1": (2, 3)}, max_seconds=1e-9)
    assert [gap.kind for gap in found.gaps] == ["budget"]
    with pytest.raises(ValueError, match="max_seconds"):
        dynax.diagram(catalog.hastings_powell(), {"b1": (2, 3)}, max_seconds=0)


def test_stable_cycles_come_before_unstable_cascades(monkeypatch):
    monkeypatch.setattr(budget, "_OPTIONAL_WORK", 0)
    found = dynax.diagram(catalog.hastings_powell(), {"b1": (2, 2.4)})
    doublings = [point["b1"] for point in of_kind(found.points, "period_doubling")]
    assert_allclose(doublings[:4], [2.29088, 2.378, 2.3908, 2.39374], atol=1e-5)
    assert any("budget" in branch.ends for branch in found.branches)
    assert of_kind(found.gaps, "cascade")


def test_the_command_prints_gaps_with_its_own_flags(tmp_path, capsys):
    path = tmp_path / "pendulum.ode"
    path.write_text("a'=w\nw'=torque-sin(a)-0.5*w\npar torque=0.5\n")
    command = ["diagram", str(path), "--vary", "torque=0.8:1.2", "--json"]
    with pytest.warns(UserWarning, match="angles="):
        assert run(command) == 0
    (gap, *_) = json.loads(capsys.readouterr().out)["gaps"]
    assert gap["kind"] == "rotation" and gap["is_failure"] and "--angles a " in gap["advice"]
    assert run([*command, "--angles", "a"]) == 0
    assert json.loads(capsys.readouterr().out)["gaps"] == []
    assert run(["simulate", "lorenz", "--max-steps", "10"]) == 1
    assert "Pass --stiff if the model is stiff, or raise --max-steps" in capsys.readouterr().err


def test_diagrams_of_both_formats_open():
    data = Path(__file__).parent / "data"
    old, new = (dynax.load(data / f"diagram_v{version}.nc") for version in (1, 2))
    assert old.gaps == [] and old.log == () and old.points[1].multiplicity == 1
    assert new.log == ("a",) and [gap.kind for gap in new.gaps] == ["multiple"]
    assert new.points[-1].multiplicity == 2 and new.gaps[0]["a"] == pytest.approx(3 / 4 ** (1 / 3))
    assert new.plot().get_xscale() == "log" and "branch_point" in new.branches[1].ends


def test_an_orbit_that_grows_far_has_not_run_away():
    equations = {"x": "x*(a - 1e-13*x)", "y": "x - y"}
    found = dynax.diagram(
        Model.from_equations(equations, {"a": 1.0}, initial=[1, 0]), {"a": (1, 2)}
    )
    (stable,) = [branch for branch in found.branches if branch.stable.all()]
    assert_allclose(stable["y"], 1e13 * stable["a"], rtol=1e-9)
    assert not found.gaps
