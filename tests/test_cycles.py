import jax
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import dynax
from dynax import Model, catalog
from dynax.numerics.cyclic import condense

RM = catalog.rosenzweig_macarthur(a=3.5)
# r' = k r (mu - r²) at the angular speed w, with a third direction that grows at the rate g.
RING = Model.from_equations(
    {
        "x": "k*x*(mu - x**2 - y**2) - w*y",
        "y": "k*y*(mu - x**2 - y**2) + w*x",
        "z": "g*(z - x*y) + 2*k*x*y*(mu - x**2 - y**2) + w*(x**2 - y**2)",
    },
    {"mu": 1.0, "k": 0.05, "w": 2.0, "g": -1.0},
)


def test_condensation_equals_a_dense_solve():
    random = np.random.default_rng(0)
    transfers, drives = 3 * random.normal(size=(60, 3, 3)), random.normal(size=(60, 3, 1))
    dense = np.roll(np.eye(180), 3, axis=1)
    for j, block in enumerate(transfers):
        dense[3 * j : 3 * j + 3, 3 * j : 3 * j + 3] -= block
    start, end, drive, nodes = jax.jit(condense)(transfers, drives)
    first = np.linalg.solve(start + end, -drive[:, 0])
    assert_allclose(
        np.ravel(nodes @ np.append(first, 1)), np.linalg.solve(dense, drives.ravel()), atol=1e-10
    )


def test_from_a_state_a_hopf_point_and_a_cycle():
    cycle = dynax.find_cycle(RM, [0.3, 0.5])
    assert cycle.stable and cycle.multiplier_error < 1e-9 and "Stable cycle" in str(cycle)
    assert_allclose([cycle.period, *cycle.multipliers], [9.139137881023, 0.779246], rtol=1e-6)
    orbit = solve_ivp(
        lambda t, u: RM(u),
        [0, cycle.period],
        cycle.state,
        "DOP853",
        rtol=1e-11,
        atol=1e-13,
        dense_output=True,
    )
    assert_allclose(orbit.sol(cycle.ts).T, cycle.states, rtol=1e-8)
    fine = orbit.sol(np.linspace(0, cycle.period, 200_001))
    assert_allclose([cycle.minimum, cycle.maximum], [fine.min(axis=1), fine.max(axis=1)], rtol=1e-8)
    hopf = dynax.find_hopf(RM, "a")
    assert dynax.find_cycle(RM.with_params(a=6), hopf).period == pytest.approx(
        11.58953611169, rel=1e-9
    )
    assert dynax.find_cycle(RM.with_params(a=2.9), hopf).status == "wrong_side"
    assert dynax.find_cycle(RM.with_params(a=5), cycle).period == pytest.approx(
        10.45329552808, rel=1e-9
    )


@pytest.mark.parametrize("period", [None, 9.0])
def test_a_slow_spiral_is_no_cycle(period):
    cycle = dynax.find_cycle(RM.with_params(a=2.999), [0.3, 0.5], period)
    assert not cycle.ok and np.isnan(cycle.period) and not cycle.stable
    assert not dynax.find_cycle(RM.with_params(a=2.5), [1 / 3, 5 / 9], period).ok


@pytest.mark.parametrize("laps", [2, 3])
def test_an_orbit_run_through_again_gives_its_least_period(laps):
    cycle = dynax.find_cycle(RM, [0.415606754540901, 0.859972580221763], laps * 9.14)
    assert cycle.period == pytest.approx(9.139137881023, rel=1e-9)


def test_immigration_cycles():
    for n, eps, state, period in [
        (4, 0.01, [10.0102679547, 1.0008256017], 3.936987774),
        (4, 0.001, [14.8017782939, 1.0000802564], 5.0325395692),
        (0.1, 1e-4, [0.25, 1], 21.8803467),
    ]:
        cycle = dynax.find_cycle(catalog.immigration_perturbed(n=n, eps=eps), state)
        assert cycle.stable and cycle.period == pytest.approx(period, rel=1e-8)
    assert dynax.find_cycle(catalog.immigration_perturbed(), [9, 1]).multipliers[
        0
    ] == pytest.approx(0.99588, abs=1e-5)
    assert not dynax.find_cycle(catalog.immigration_perturbed(n=0.1), [0.25, 1]).ok


def test_predator_that_nearly_dies_out():
    for point in reference.points("predator_prey_memory", ["cycle"]):
        cycle = dynax.find_cycle(catalog.allee_memory(**point["parameters"]))
        assert cycle.period == pytest.approx(point["period"], rel=1e-8) and cycle.minimum[1] > 0


def test_tiny_cycle_of_the_food_chain():
    model = catalog.food_chain_three_equilibria(rho=4.4, d2=468.675517171824)
    cycle = dynax.find_cycle(model, dynax.find_hopf(model, "d2", [1, 1, 1e-5]))
    assert cycle.stable
    assert_allclose(
        [cycle.period, cycle.minimum[0], cycle.maximum[0]],
        [6.2831966, 0.9997645, 1.000235],
        atol=1e-7,
    )


def test_multipliers_beside_a_huge_one():
    start = dynax.find_cycle(RING, [1, 0, 0])
    cycle = dynax.find_cycle(RING.with_params(g=15), start)
    assert_allclose(cycle.multipliers, np.exp(np.pi * np.array([15, -0.1])), rtol=1e-7)
    assert "Unstable" in str(cycle)


def test_relaxation_oscillation_refines_its_mesh():
    model = Model.from_equations({"x": "m*(x - x**3/3 - y)", "y": "x/m"}, {"m": 50.0})
    assert dynax.find_cycle(model, [2, 0.6], intervals=160, rtol=1e-9).status == "inaccurate"
    cycle = dynax.find_cycle(model, [2, 0.6], rtol=1e-9)
    field = lambda t, u: [50 * (u[0] - u[0] ** 3 / 3 - u[1]), u[0] / 50]  # noqa: E731
    times = solve_ivp(
        field, [0, 260], [2, 0.6], "LSODA", rtol=1e-12, atol=1e-12, events=lambda t, u: u[0]
    ).t_events[0]
    assert cycle.period == pytest.approx(times[-1] - times[-3], rel=1e-8)
    assert cycle.stable and abs(cycle.multipliers[0]) < 1e-50


def test_derivatives_in_a_batch():
    def measures(mu):
        cycle = dynax.find_cycle(RING.with_params(mu=mu, w=2 * mu), [1, 0, 0], intervals=32)
        return cycle.period + cycle.maximum[0] + cycle.multipliers[0].real * mu

    mu = np.array([1.0, 1.3, -1.0])
    exact = -np.pi / mu**2 + 0.5 / np.sqrt(abs(mu)) + np.exp(-0.1 * np.pi)
    assert_allclose(
        jax.jit(jax.vmap(jax.grad(measures)))(mu), np.where(mu > 0, exact, np.nan), rtol=1e-6
    )
