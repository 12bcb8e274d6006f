"""Folds, doublings and torus points of cycles, and phase responses."""

import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynax
from dynax import Model, catalog

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE, TURN = "(a + b*(x**2 + y**2) - (x**2 + y**2)**2)", "(1 + s*(x**2 + y**2))"
RINGS = Model.from_equations(
    {"x": f"{RATE}*x - {TURN}*y", "y": f"{RATE}*y + {TURN}*x"}, {"a": -0.1, "b": 1.0, "s": 0.7}
)
LANGFORD = Model.from_equations(
    {
        "x": "(z - 0.7)*x - w*y",
        "y": "w*x + (z - 0.7)*y",
        "z": "0.6 + a*z - z**3/3 - (x**2 + y**2)*(1 + z/4) + e*z*x**3",
    },
    {"a": 0.6, "w": 3.5, "e": 0.1},
)


def solved(model, start, ts):
    field = jax.jit(model)
    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12, "t_eval": ts}
    return solve_ivp(lambda _, u: field(u), (0, ts[-1]), np.asarray(start), **options).y.T


@pytest.fixture(scope="module")
def doubling():
    return dynax.find_period_doubling(catalog.hastings_powell(b1=2.2), "b1")


def test_fold_matches_the_closed_form():
    """r' = r·(a + b·r² - r⁴) folds at r² = b/2."""
    fold = dynax.find_cycle_fold(RINGS.with_params(b=1.5), "a", [1, 0])
    radius = 0.75**0.5
    assert_allclose([fold["a"], fold.period], [-0.5625, 2 * np.pi / 1.525], rtol=1e-11)
    assert_allclose([fold.quadratic, fold.transversality], [-4 * radius**3, radius], rtol=1e-8)
    assert (fold.criticality, fold.side) == ("generic", 1) and "for a > -0.5625" in str(fold)
    assert dynax.sensitivity(RINGS, fold).derivatives["b"] == pytest.approx(-0.5, rel=1e-9)


def test_folds_in_a_batch_and_their_derivatives():
    fold = dynax.find_cycle_fold(RINGS, "a", [1, 0])

    def value(b):
        return dynax.find_cycle_fold(RINGS.with_params(b=b), "a", fold, intervals=40)["a"]

    b = np.array([0.8, 1.3, -1.0])  # There is no fold for the last.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(b)
    assert_allclose([values, slopes], np.where(b > 0, [-(b**2) / 4, -b / 2], np.nan), rtol=1e-8)


def test_fold_from_the_small_cycle_is_not_its_hopf_point():
    model = reference.plane_model("morris_lecar_homoclinic", I=37.0)
    small = dynax.find_cycle(model, dynax.find_hopf(model, "I", [5, 0.3]))
    fold = dynax.find_cycle_fold(model, "I", small)
    reference.assert_finds_curve(dynax.find_cycle_fold, "morris_lecar_homoclinic", 2, fold)


def test_doublings_match_the_reference(doubling):
    reference.assert_finds_curve(dynax.find_period_doubling, "hastings_powell", 0, doubling)


def test_doubled_cycle_has_the_predicted_size(doubling):
    shift, model = 1e-3, catalog.hastings_powell()
    model = model.with_params(b1=doubling["b1"] + shift)
    predicted = np.sqrt(-doubling.transversality * shift / doubling.cubic)
    start = doubling.state + np.array([0, 0, predicted / 2])
    doubled = dynax.find_cycle(model, start, period=2 * doubling.period)
    early, late = np.split(solved(model, doubled.state, np.arange(200) / 200 * doubled.period), 2)
    assert doubling.criticality == "supercritical" and doubled.stable
    assert np.sqrt(((early - late) ** 2).sum(axis=1).mean()) / 2 == pytest.approx(
        predicted, rel=5e-3
    )


def test_torus_has_the_predicted_size():
    point, shift = dynax.find_torus(LANGFORD, "a", [1, 0, 0.7]), 4e-3
    assert point.criticality == "supercritical" and point.side == 1
    model = LANGFORD.with_params(a=point["a"] + shift)
    cycle = dynax.find_cycle(model, point)
    radius = np.sqrt(-point.transversality * shift / point.cubic)
    ts = np.arange(0, 2500, 0.02)
    orbit = np.asarray(dynax.simulate(model, cycle.state + radius, ts).states)[-20_000:]
    # The orbit is u0(τ) + 2·Re(ξ·v), and τ runs at a steady pace: fit that pace and its phase.
    ts, angles = ts[: len(orbit)], np.unwrap(np.arctan2(orbit[:, 1], orbit[:, 0]))
    own = np.unwrap(np.arctan2(cycle.states[:, 1], cycle.states[:, 0]))
    laps, within = np.divmod(angles - own[0], 2 * np.pi)
    clock = laps * cycle.period + np.interp(within, own - own[0], cycle.ts)
    clock = np.polyval(np.polyfit(ts, clock, 1), ts) % cycle.period
    centre = np.stack([np.interp(clock, cycle.ts, column) for column in cycle.states.T], axis=1)
    assert np.sqrt(((orbit - centre) ** 2).sum(axis=1).mean() / 2) == pytest.approx(
        radius, rel=0.02
    )


def test_torus_under_differentiation():
    model = LANGFORD.with_params(e=0.0)
    point = dynax.find_torus(model, "a", [1, 0, 0.7])

    def angle(w):
        return dynax.find_torus(model.with_params(w=w), "a", point, intervals=40).angle

    # With the symmetry, the angle is a frequency times the period 2π/w.
    assert_allclose(jax.jvp(angle, (3.5,), (1.0,)), [point.angle, -point.angle / 3.5], rtol=1e-7)


def test_no_such_point():
    assert not dynax.find_cycle_fold(catalog.rosenzweig_macarthur(a=4.0), "a").ok
    assert dynax.find_period_doubling(catalog.hastings_powell(), "b1").status == "no_cycle"
    with pytest.raises(ValueError, match="3 or more independent states"):
        dynax.find_torus(RINGS, "a", [1, 0])


def test_phase_response_matches_the_closed_form():
    """The phase is θ + s·ln r, and it runs at the pace 1 + s."""
    equations = {
        "x": "x*(1 - x**2 - y**2) - y*(1 + s*(x**2 + y**2))",
        "y": "y*(1 - x**2 - y**2) + x*(1 + s*(x**2 + y**2))",
    }
    model = Model.from_equations(equations, {"s": 0.6})
    cycle = dynax.find_cycle(model, [1, 0])
    curve = dynax.phase_response(model, cycle)
    assert_allclose(curve.state, cycle.state, atol=1e-7)
    x, y = curve.states.T
    assert_allclose([curve["x"], curve["y"]], np.array([0.6 * x - y, 0.6 * y + x]) / 1.6, atol=1e-9)
    assert [line.get_label() for line in curve.plot().lines] == ["x", "y"]

    def size(s):
        return (
            dynax.phase_response(model.with_params(s=s), cycle, intervals=40).response[0] ** 2
        ).sum()

    assert jax.grad(size)(0.6) == pytest.approx(2 * (0.6 - 1) / 1.6**3, rel=1e-6)


def test_phase_response_matches_kicks():
    model = catalog.rosenzweig_macarthur(a=5.0)
    curve = dynax.phase_response(model)
    for index in (50, 300, 555):
        start, ts = np.asarray(curve.states[index]), [25 * float(curve.period)]
        flow = np.asarray(model(start))
        for state, kick in zip(np.eye(2), 1e-4 * start):
            ahead, behind = (solved(model, start + way * kick * state, ts)[0] for way in (1, -1))
            advance = (ahead - behind) @ flow / (flow @ flow) / (2 * kick)
            assert curve.response[index] @ state == pytest.approx(advance, rel=1e-3)
