"""Maps, against closed forms and the reference points."""

import json

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import Model
from dynax.cli.main import run

LOGISTIC = Model.from_equations(
    {"x": "r*x*(1 - x)"}, {"r": 2.5}, {"x": (0, 1)}, [0.3], discrete=True
)


@pytest.mark.parametrize("name", ["henon", "adaptive_control", "host_parasitoid"])
def test_reference_points(name):
    found = dynax.diagram(reference.of_kind(name), reference.KINDS[name]["range"])
    reference.assert_has_listed_points(name, reloaded(found))


def test_cascade_and_the_window_of_period_three():
    found = dynax.diagram(LOGISTIC, {"r": (2.5, 3.9)})
    first = {(p.kind, p.period): float(p["r"]) for p in reversed(found.points)}
    assert first["period_doubling", 1] == pytest.approx(3, rel=1e-13)
    assert first["period_doubling", 2] == pytest.approx(1 + 6**0.5, rel=1e-13)
    assert first["fold", 3] == pytest.approx(1 + 8**0.5, rel=1e-13)
    assert {gap.kind for gap in found.gaps} <= {"chaos", "cascade"}
    assert len(found.plot().lines) > 20 and "x_max" in found.to_dataframe()


def test_strong_resonances():
    model = reference.of_kind("adaptive_control")
    found = dynax.diagram(model, {"b": (-0.8, 0), "k": (0.1, 2.3)}, cycles=False)
    reference.assert_has_listed_points("adaptive_control", reloaded(found))


def test_edges_of_a_tongue():
    """For a small K, the circle map locks at 1/2 within K²/8π of w = 1/2."""
    equations, params = {"x": "x + w + K/(2*pi)*sin(2*pi*x)"}, {"w": 0.5, "K": 0.2}
    model = Model.from_equations(equations, params, None, [0.1], discrete=True, angles={"x": 1.0})
    found = dynax.diagram(model, {"w": (0.495, 0.505), "K": (0.1, 0.2)})
    assert [(branch.kind, branch.period[0]) for branch in found.branches] == [("fold", 2)] * 2
    for edge in found.branches:
        assert_allclose(abs(edge["w"] - 0.5), edge["K"] ** 2 / (8 * np.pi), rtol=0.01)
    assert found.region_at(w=0.5, K=0.15).label == "period 2"


def test_an_orbit_and_its_derivatives():
    model = LOGISTIC.with_params(r=3.2)
    orbit = dynax.find_cycle(model)
    assert (orbit.kind, orbit.period) == ("cycle", 2) and orbit.stable
    assert_allclose(orbit.multipliers, [4 + 2 * 3.2 - 3.2**2])
    assert dynax.find_cycle(LOGISTIC, [0.3], 2).status == "shorter_period"

    def top(r):
        return (r + 1 + jax.numpy.sqrt((r - 3) * (r + 1))) / (2 * r)

    assert dynax.sensitivity(model, orbit, "x").derivatives["r"] == pytest.approx(
        jax.grad(top)(3.2)
    )


def test_coefficient_gives_the_size_of_the_doubled_orbit():
    point = dynax.find_period_doubling(dynax.catalog.ricker(), "r", [1.0])
    assert point["r"] == pytest.approx(2, rel=1e-13) and point.criticality == "supercritical"
    orbit = dynax.find_cycle(dynax.catalog.ricker(r=2.0001), [1.02], 2)
    size = np.sqrt(-point.transversality * 1e-4 / point.cubic)
    assert np.ptp(orbit.orbit) / 2 == pytest.approx(size, rel=1e-3)


def test_simulation_and_exponents():
    model, ts = LOGISTIC.with_params(r=4.0), np.array([0, 1, 5, 12])
    exact = np.sin(2.0**ts * 0.3) ** 2
    assert_allclose(dynax.simulate(model, exact[:1], ts)["x"], exact, atol=1e-11)
    slope = jax.grad(lambda x: dynax.simulate(model, [x], ts)["x"][2])(exact[0])
    assert slope == pytest.approx(32 * np.sin(64 * 0.3) / np.sin(0.6))
    assert dynax.lyapunov_exponents(model, None, 1e5)[0] == pytest.approx(np.log(2), abs=1e-3)
    henon = dynax.lyapunov_exponents(reference.of_kind("henon").with_params(a=1.4), [0, 0], 1e5)
    assert henon[0] == pytest.approx(0.419, abs=5e-3) and henon.sum() == pytest.approx(np.log(0.3))
    assert not dynax.simulate(model, [2.0], [0, 50]).ok
    with pytest.raises(ValueError, match="whole numbers"):
        dynax.simulate(model, None, [0, 0.5])


def test_scans():
    r = np.random.default_rng(0).uniform(1.1, 3.9, 200)
    found = dynax.stability_map(LOGISTIC, {"r": r})
    assert_allclose(found.growth_rate, np.log(abs(2 - r)), atol=1e-10)
    assert (found.stable == (r < 3)).all()
    assert (dynax.regime_map(LOGISTIC, {"r": r}).stable_equilibria == (r < 3)).all()
    fates = dynax.attractor_map(LOGISTIC, {"r": [0.5, 2.5, 3.2, 3.5, 3.83, 3.9]})
    assert_allclose(fates.period, [1, 1, 2, 4, 3, np.nan])
    assert fates.attractor[-1] == "chaos" and fates.x_survives.values.tolist() == [0] + [1] * 5
    assert "period 3" in [text.get_text() for text in dynax.plot_map(fates).get_legend().texts]
    values = dynax.local_maxima(LOGISTIC, {"r": [3.2]}, "x", count=2).maxima.values
    assert values.sum() == pytest.approx(4.2 / 3.2)


def test_cobweb():
    lines = {line.get_label(): line for line in dynax.plot_cobweb(LOGISTIC, [0.1], 2).lines}
    assert_allclose(lines["orbit"].get_ydata(), [0.1, 0.225, 0.225, 0.4359375, 0.4359375])
    assert_allclose(lines["stable fixed point"].get_xdata(), 0.6)


@pytest.mark.parametrize("text", ["x(t+1)=r*x*(1-x)", "x'=r*x*(1-x)\n@ meth=discrete"])
def test_files_and_the_command(text, tmp_path, capsys):
    (path := tmp_path / "map.ode").write_text(f"{text}\npar r=3.2\ninit x=0.3\n")
    assert dynax.load(path).discrete
    assert not run(["cycle", str(path), "--period", "2", "--json"])
    record = json.loads(capsys.readouterr().out)
    assert record["period"] == 2 and record["multipliers"][0][0] == pytest.approx(0.16)
    assert not run(["simulate", str(path), "--time", "1"])
    assert capsys.readouterr().out.split()[-1].startswith("1.0,0.67")


def test_a_verb_with_no_meaning_names_the_one_to_use():
    with pytest.raises(ValueError, match="does not apply to a map. Use find_torus"):
        dynax.find_hopf(LOGISTIC, "r")
    with pytest.raises(ValueError, match="needs a map of one state"):
        dynax.plot_cobweb(dynax.catalog.lorenz())


def test_a_slow_spiral_onto_a_periodic_orbit_is_no_torus():
    flip, growth = "-s*(3 - s**2)/2", "(1 + a - (x - s)**2 - (y - s)**2)"
    equations = {
        "s": flip,
        "x": f"{flip} + {growth}*(0.6*(x - s) - 0.8*(y - s))",
        "y": f"{flip} + {growth}*(0.8*(x - s) + 0.6*(y - s))",
    }
    model = dynax.Model.from_equations(equations, {"a": 0.0}, initial=[1, 1.1, 1], discrete=True)
    kinds = dynax.attractor_map(model, {"a": [-1e-3, -3e-4, 1e-2]}).attractor
    assert kinds.values.tolist() == ["cycle", "cycle", "quasi-periodic"]
