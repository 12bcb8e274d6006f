"""Periodic forcing, against closed forms and the reference points."""

import json

import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax import Model
from dynax.cli.main import run

DUFFING = reference.of_kind("duffing")
MATHIEU = Model.from_equations(
    {"x": "v", "v": "-c*v - (a - 2*q*cos(2*t))*x - x**3"},
    {"a": 0.5, "q": 0.2, "c": 0.0},
    initial=[0.0, 0.0],
    period="pi",
)


def linear_response(omega, c=0.1, force=0.2):
    amplitude = force / (1 - omega**2 + 1j * c * omega)
    return [amplitude.real, (1j * omega * amplitude).real]


def test_folds_as_the_period_varies():
    found = dynax.diagram(DUFFING, reference.KINDS["duffing"]["range"])
    reference.assert_has_listed_points("duffing", reloaded(found))
    (branch,) = found.branches
    assert_allclose(branch.period, 2 * np.pi / branch["omega"])
    assert_allclose(branch.multipliers.prod(axis=1), np.exp(-0.1 * branch.period), rtol=1e-6)


def test_response_of_a_linear_model():
    model, omegas = DUFFING.with_params(beta=0.0), np.linspace(0.5, 2, 7)
    cycle = dynax.find_cycle(model)
    assert_allclose(cycle.state, linear_response(0.7), atol=1e-9)
    assert cycle.stable and len(cycle.multipliers) == 2
    assert_allclose(dynax.stroboscopic(model, [1, 0], 2).states, [cycle.state] * 2, atol=1e-7)
    found = dynax.stability_map(model, {"omega": omegas})
    assert_allclose([found.x, found.v], linear_response(omegas), atol=1e-7)
    assert_allclose(found.growth_rate, -0.05, atol=1e-8)


def test_parametric_resonance_of_a_state_at_rest():
    from scipy.special import mathieu_a, mathieu_b

    edges = np.array([mathieu_b(1, 0.2), mathieu_a(1, 0.2)])
    near = (edges[:, None] + [-1e-5, 1e-5]).ravel()
    growth = dynax.stability_map(MATHIEU, {"a": near}).growth_rate
    assert (growth > 1e-4).values.tolist() == [False, True, True, False]


def test_a_slow_spiral_onto_a_response_is_no_torus():
    model, grid = dynax.catalog.seasonal_rosenzweig_macarthur(T=3.5), {"eps": [0.4, 0.47, 0.49]}
    assert dynax.stability_map(model, grid).stable.values.tolist() == [False, True, True]
    kinds = dynax.attractor_map(model, grid).attractor.values.tolist()
    assert kinds == ["quasi-periodic", "cycle", "cycle"]


def test_attractors_count_periods_of_the_forcing():
    model = dynax.catalog.seasonal_rosenzweig_macarthur(eps=0.3)
    found = dynax.attractor_map(model, {"T": [2, 3, 4.5, 9]})
    assert_allclose(found.period, [np.nan, 3, 2, 1])
    assert found.attractor[0] == "quasi-periodic"
    cycle = dynax.find_cycle(model.with_params(T=4.5))
    assert cycle.period == pytest.approx(9) and cycle.stable
    assert found.x_max[2] == pytest.approx(float(cycle.maximum[0]), rel=1e-4)


def test_a_file_that_reads_time(tmp_path, capsys):
    (path := tmp_path / "forced.ode").write_text("x'=cos(W*t)-x\npar W=2\n")
    assert dynax.load(path, period="2*pi/w").with_params(W=4).period == pytest.approx(np.pi / 2)
    assert not run(["cycle", str(path), "--forcing-period", "2*pi/w", "--json"])
    assert json.loads(capsys.readouterr().out)["state"]["x"] == pytest.approx(0.2)
    assert run(["diagram", str(path), "--vary", "W=1:2"]) == 2
    assert "--forcing-period" in capsys.readouterr().err


def test_refusals():
    with pytest.raises(ValueError, match="no equilibrium.*find_cycle"):
        dynax.equilibria(DUFFING)
    wrong = Model.from_equations({"x": "cos(w*t) - x"}, {"w": 1.0}, initial=[0.0], period="2*pi")
    for call in (dynax.diagram, dynax.stability_map, dynax.attractor_map):
        with pytest.raises(ValueError, match="do not repeat after the period"):
            call(wrong, {"w": (1, 1.5)})
