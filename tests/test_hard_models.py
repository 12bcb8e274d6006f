"""Stiff, badly scaled and large models, at default settings and with no bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynax
from dynax import Model

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
BRUSSELATOR = {"x": "1 - (b + 1)*x + x*x*y", "y": "b*x - x*x*y"}


def values(found, kind, name):
    return [float(point[name]) for point in found.points if point.kind == kind]


def cycles_of(found):
    return [branch for branch in found.branches if branch.kind == "cycle"]


def period_by_scipy(model, start, duration, index=0):
    """Between the last two times that one state rises through the middle of its range."""
    rates, slopes = jax.jit(model.__call__), jax.jit(model.jacobian)
    options = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-13, "jac": lambda t, u: slopes(u)}
    first = solve_ivp(lambda t, u: rates(u), (0, duration), start, **options).y
    middle = np.ptp(first[index]) / 2 + first[index].min()

    def rising(t, u):
        return u[index] - middle

    rising.direction = 1
    again = solve_ivp(lambda t, u: rates(u), (0, duration), first[:, -1], events=rising, **options)
    return np.diff(again.t_events[0])[-1]


def transformed(name, seed):
    """A reference model in other units and another order, with a fast follower, further along."""
    base, random = reference.model(name), np.random.default_rng(seed)
    (vary,), size = reference.CASES[name]["points"][0]["parameters"], len(base.states)
    units, clock = 10 ** random.uniform(-8, 8, size + 1), 10 ** random.uniform(-8, 8)
    order, shift, speed = (
        random.permutation(size + 1),
        random.normal(0, 30),
        10 ** random.uniform(3, 9),
    )

    def field(u, p):
        x = u[np.argsort(order)] / p.units
        rates = base.with_params(**{vary: p.mu - p.shift})(x[:-1])
        return (p.clock * p.units * jnp.append(rates, p.speed * (x[0] - x[-1])))[order]

    params = {"mu": base.params[vary] + shift, "shift": shift, "units": units}
    initial = (units * np.append(base.initial, 0))[order]
    names = [f"u{k}" for k in range(size + 1)]
    return Model(field, names, params | {"clock": clock, "speed": speed}, initial=initial), shift


RANGES = {"ab": (0, 0.2), "morris_lecar_homoclinic": (-30, 150), "pp2": (0, 1), "lrz": (0, 30)}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", RANGES)
def test_points_do_not_depend_on_units_order_followers_or_origin(name, seed):
    model, shift = transformed(name, seed + 10 * len(name))
    span = np.array(RANGES[name])
    found = dynax.diagram(model, {"mu": span + shift})
    (vary,) = reference.CASES[name]["points"][0]["parameters"]
    plain = dynax.diagram(reference.model(name), {vary: span})
    assert sorted(p.kind for p in found.points) == sorted(p.kind for p in plain.points)
    moved = [float(p["mu"]) - shift for p in found.points]
    assert_allclose(moved, [p[vary] for p in plain.points], atol=1e-6 * np.ptp(span))


def test_a_slow_pair_beside_a_rate_1e15_times_as_fast():
    """The Brusselator in slow time, with x split between two forms that convert at once."""
    equations = {
        "u": "1e-6*(1 - (b + 1)*(u + v) + (u + v)^2*y) - 1e9*u + 1e-3*v",
        "v": "1e9*u - 1e-3*v",
        "y": "1e-6*(b*(u + v) - (u + v)^2*y)",
    }
    model = Model.from_equations(equations, {"b": 1.9}, initial=[1e-12, 1, 1.9])
    found = dynax.diagram(model, {"b": (1, 3)}, cycles=False)
    (branch,) = found.branches
    assert values(found, "hopf", "b") == pytest.approx([2], rel=1e-7)
    clear = abs(branch["b"] - 2) > 1e-4
    assert (branch.stable == (branch["b"] < 2))[clear].all()
    point = dynax.find_equilibrium(model)
    assert point.stable and point.eigenvalues[0].real == pytest.approx(-5e-8, rel=1e-4)


def test_a_cycle_with_a_very_fast_follower_keeps_its_multipliers():
    plain = Model.from_equations(BRUSSELATOR, {"b": 3.0}, initial=[1, 2])
    stiff = Model.from_equations(
        BRUSSELATOR | {"z": "1e10*(x*y - z)"}, {"b": 3.0}, initial=[1, 2, 0]
    )
    expected, (branch,) = dynax.find_cycle(plain), cycles_of(dynax.diagram(stiff, {"b": (1, 3)}))
    assert branch.stable.all()
    for multipliers in (branch.multipliers[-1], dynax.find_cycle(stiff).multipliers):
        assert_allclose(multipliers, [expected.multipliers[0], 0], atol=1e-7)


def test_relaxation_cycles_whose_fronts_move():
    equations = {"v": "v - v^3/3 - w + I", "w": "1e-4*(v + 0.7 - 0.8*w)"}
    model = Model.from_equations(equations, {"I": 0.5}, initial=[-1, 0])
    found = dynax.diagram(model, {"I": (0.4, 1.0)})
    (branch,) = cycles_of(found)
    assert branch.stable.all() and branch.ends == ("range", "range") and not found.gaps
    expected = period_by_scipy(model.with_params(I=branch["I"][0]), [2, 0], 5e4)
    assert branch.period[0] == pytest.approx(expected, rel=1e-6)


def test_a_canard_explosion_has_one_fold_and_no_gap():
    equations = {"v": "v - v^3/3 - w + I", "w": "0.02*(v + 0.7 - 0.8*w)"}
    found = dynax.diagram(
        Model.from_equations(equations, {"I": 0}, initial=[-1, 0]), {"I": (0, 0.8)}
    )
    assert [point.kind for point in found.points] == ["cycle_fold", "hopf"] and not found.gaps


def test_a_total_that_holds_only_because_a_parameter_is_zero():
    equations = {"x": "k*y - x - leak*x", "y": "x - k*y"}
    model = Model.from_equations(equations, {"k": 1.0, "leak": 0.0}, initial=[3, 1])
    found = dynax.diagram(model, {"k": (0.5, 2)})
    (branch,) = found.branches
    assert found.conserved == ("x + y",) and branch.stable.all()
    assert_allclose(branch["y"], 4 / (1 + branch["k"]))
    assert_allclose([point.state for point in dynax.equilibria(model)], [[2, 2]])
    assert not dynax.diagram(model, {"leak": (0.1, 1)}).conserved


def test_velocities_that_vanish_at_rest_make_no_false_folds():
    """x'' + (x² - 1e-2·m)·x' + 1e4·(x - 3) about x = 3, far from the origin."""
    equations = {"x": "v", "v": "(m - (x - 3)^2)*v - 1e4*(x - 3)"}
    found = dynax.diagram(
        Model.from_equations(equations, {"m": -1}, initial=[0, 0]), {"m": (-1, 1)}
    )
    (branch,) = cycles_of(found)
    assert [point.kind for point in found.points] == ["hopf"] and branch.stable.all()
    assert branch.maximum[-1, 0] == pytest.approx(5, rel=1e-4)


def test_a_whole_power_that_is_a_parameter():
    model = Model.from_equations({"x": "r - x^n + 3*x"}, {"n": 3, "r": 0.0}, initial=[-2])
    assert dynax.find_equilibrium(model).stable
    assert values(dynax.diagram(model, {"r": (-3, 3)}), "fold", "r") == pytest.approx([-2, 2])
    slope = jax.grad(lambda r: dynax.find_equilibrium(model.with_params(r=r))["x"])(0.0)
    assert slope == pytest.approx(1 / 6)


def test_a_wide_range_is_followed_and_drawn_on_a_log_scale():
    model = Model.from_equations({"x": "log(k/1e-3)*10 + 3*x - x^3"}, {"k": 1.0}, initial=[4])
    found = dynax.diagram(model, {"k": (1e-5, 100)})
    assert values(found, "fold", "k") == pytest.approx(1e-3 * np.exp([-0.2, 0.2]), rel=1e-10)
    assert np.abs(np.diff(np.log(found.branches[0]["k"]))).max() < 0.2
    assert found.log == ("k",) and found.plot().get_xscale() == "log"
    assert dynax.diagram(model, {"k": (1, 2)}, log=True).log == ("k",)
    assert dynax.diagram(model, {"k": (0.01, 100)}, log=False).plot().get_xscale() == "linear"
    with pytest.raises(ValueError, match="must be positive"):
        dynax.diagram(model, {"k": (0, 2)}, log="k")


def test_cycles_of_a_hundred_states():
    """A Brusselator that drives a chain of filters, and so keeps its own period."""

    def field(u, p):
        x, y = u[:2]
        own = jnp.array([1 - (p.b + 1) * x + x * x * y, p.b * x - x * x * y])
        return jnp.append(own, np.linspace(20, 60, 98) * (u[1:-1] - u[2:]))

    model = Model(field, [f"u{k}" for k in range(100)], {"b": 2.5}, initial=np.ones(100))
    (branch,) = cycles_of(dynax.diagram(model, {"b": (2.5, 2.6)}, max_step=0.2))
    small = dynax.find_cycle(Model.from_equations(BRUSSELATOR, {"b": branch["b"][-1]}), [1, 2])
    assert branch.stable.all() and branch.period[-1] == pytest.approx(float(small.period), rel=1e-7)


OREGONATOR = {
    "x": "77.27*(y + x*(1 - 8.375e-6*x - y))",
    "y": "(z - (1 + x)*y)/77.27",
    "z": "0.161*(x - z)",
}


def test_simulate_notices_stiffness():
    model, ts = Model.from_equations(OREGONATOR), np.array([0, 30, 360])
    expected = solve_ivp(
        lambda t, u: model(u), (0, 360), [1, 2, 3], "LSODA", ts, rtol=1e-11, atol=1e-11
    )
    assert_allclose(dynax.simulate(model, [1, 2, 3], ts).states, expected.y.T, rtol=1e-5)
    batch = jax.vmap(
        lambda end: dynax.simulate(model, [1, 2, 3], jnp.array([0, end]), max_steps=100_000).state
    )
    assert_allclose(batch(np.array([1e-9, 360])), [[1, 2, 3], expected.y[:, -1]], rtol=1e-5)
