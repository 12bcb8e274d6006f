import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax import Model, catalog

RM = catalog.rosenzweig_macarthur()
COMPETITION = catalog.predator_competition()
ALLEE = catalog.allee_memory()


def complex_step(function, params):
    """The derivatives of a closed form, free of cancellation."""
    return {k: function(**params | {k: v + 1e-30j}).imag / 1e-30 for k, v in params.items()}


def critical_competition(r, K, a, b, c, d):
    lam = a * d / (b - d)
    linear = K * a * d + a * r * lam - K * r * lam
    x = (-linear + np.sqrt(linear**2 + 8 * r * lam**2 * K * a * d)) / (4 * r * lam)
    return K * a * d**2 * (x - lam) * (a + lam) / (r * c * lam**2 * (K - x) * (a + x) ** 2)


def critical_memory(eps, K, alpha, gamma, beta):
    b = 1 / (beta * K)
    return gamma * (4 * eps * b * (2 * gamma * b - 1) ** 2 - 1 + gamma * b) / (1 - 2 * gamma * b)


@pytest.mark.parametrize(
    ("model", "name", "closed_form"),
    [(COMPETITION, "e", critical_competition), (ALLEE, "a", critical_memory)],
)
def test_sensitivities_match_closed_forms(model, name, closed_form):
    found = dynax.sensitivity(model, dynax.find_hopf(model, name))
    others = {k: v for k, v in model.params.items() if k != name}
    exact = complex_step(closed_form, others)
    assert found.derivatives == pytest.approx(exact, rel=1e-10, abs=1e-13)
    elasticities = {k: exact[k] * v / closed_form(**others) for k, v in others.items()}
    assert found.elasticities == pytest.approx(elasticities, rel=1e-10, abs=1e-13)
    assert_allclose(
        [abs(row[2]) for row in found.ranking],
        sorted(map(abs, elasticities.values()), reverse=True),
        atol=1e-10,
    )
    assert len(found.plot().patches) == len(others) and "elasticity" in str(found)


def test_two_derivatives_of_l1_along_a_hopf_curve():
    def exact(rho):
        top = [30074175488.0, 9866010240, -2504091294, -1131103197, -80677701]
        square = rho**2
        bottom = (4096 * square + 1521) * (16384 * square + 1521)
        bottom *= 169 * rho**3 * (100 * square**2 + 1252 * square + 81)
        return (64 * square + 9) * jnp.polyval(jnp.array(top), square) / bottom

    def computed(rho):
        return dynax.find_hopf(catalog.food_chain_linear_family(rho=rho), "c2").l1

    both = [
        jax.jit(lambda x, f=f: jax.jvp(jax.grad(f), (x,), (1.0,)))(0.9) for f in (computed, exact)
    ]
    assert_allclose(*both, rtol=1e-9)


def moved_memory(_, hopf):
    return [hopf["a"] - 0.6, hopf.period - 5]


def test_move_a_hopf_point_and_its_period():
    hopf = dynax.find_hopf(ALLEE, "a")
    best = dynax.optimize(ALLEE, ("eps", "gamma", "beta"), moved_memory, hopf, positive=True)
    assert best.ok and best.reason == "reached the target"
    assert (np.diff(best.history["loss"]) < 0).all() and best.history["eps"][0] == pytest.approx(
        0.2
    )
    (point,) = dynax.diagram(best.model, {"a": (0.2, 2)}, cycles=False).points
    assert_allclose([point["a"], point.period], [0.6, 5], rtol=1e-8)


def test_turn_a_subcritical_point_supercritical():
    model = COMPETITION.with_params(K=100, d=1, a=1.1, b=1.1, e=0.0032)
    hopf = dynax.find_hopf(model, "e", [32, 20])
    best = dynax.optimize(model, ("K", "a"), lambda _, h: h.l1, hopf, target=-1e-3, positive=True)
    assert hopf.criticality == "subcritical" and best.ok
    e = float(best.points["e"])
    points = dynax.diagram(best.model, {"e": (0.5 * e, 1.5 * e)}, cycles=False).points
    assert [point.criticality for point in points if point.kind == "hopf"] == ["supercritical"]


def test_unreachable_targets_and_many_starts():
    hopf = dynax.find_hopf(RM, "a")

    def loss(_, hopf):
        return [hopf["a"] - 9]

    best = dynax.optimize(RM, "b", loss, hopf, bounds={"b": (0.1, 0.7)}, starts=4)
    assert best.status == "unreachable" and not best.ok and "best point" in str(best)
    assert_allclose([run["b"] for run in best.runs], 0.7)
    assert len({float(run.history["b"][0]) for run in best.runs}) == 4
    assert best.points["a"] == pytest.approx(17 / 3)
    free = dynax.optimize(RM, "b", loss, hopf, starts={"b": [0.05, 0.3, 0.9, 0.97]})
    assert all(run.ok for run in free.runs)
    assert_allclose([run["b"] for run in free.runs], 0.8, rtol=1e-9)


def test_steps_that_lose_the_point_are_shortened():
    model = Model.from_equations({"x": "a - x**2"}, {"a": 1.0})
    point = dynax.find_equilibrium(model, [1.0])
    best = dynax.optimize(model, "a", lambda _, p: p["x"], point, optimizer=optax.sgd(5.0))
    assert best.status == "point_lost" and best.points.ok and 0 <= best["a"] < 1e-6
    best = dynax.optimize(model, "a", lambda _, p: [p["x"] - 0.1], point, optimizer=optax.lbfgs())
    assert best.ok and best["a"] == pytest.approx(0.01)


def test_cycle_in_the_loss():
    model = RM.with_params(a=3.5)
    cycle = dynax.find_cycle(model)
    best = dynax.optimize(model, "a", lambda _, c: [c.period - 10.45329552808], cycle)
    assert best.ok and best["a"] == pytest.approx(5, rel=1e-8)
    for name, slope in dynax.sensitivity(model, cycle).derivatives.items():
        moved = [model.with_params(**{name: model.params[name] + h}) for h in (1e-5, -1e-5)]
        after, before = (float(dynax.find_cycle(each, cycle).period) for each in moved)
        assert slope == pytest.approx((after - before) / 2e-5, rel=1e-6)


def test_nearest_point_agrees_with_a_stability_map():
    for model, kind in [(COMPETITION, "hopf"), (COMPETITION.with_params(K=1.2), "branch_point")]:
        point = dynax.nearest_bifurcation(model, ("K", "d"))
        shifts = np.linspace(-1.3, 1.3, 801) * point.distance
        grid = {name: model.params[name] * (1 + shifts) for name in ("K", "d")}
        radii = np.where(
            dynax.stability_map(model, grid).stable, np.inf, np.hypot.outer(shifts, shifts)
        )
        assert point.kind == kind and point.distance <= radii.min() < 1.002 * point.distance
        there = {k: model.params[k] * (1 + point.distance * v) for k, v in point.direction.items()}
        assert there == pytest.approx({name: point[name] for name in there})
    assert "distance" in str(point)
    assert (
        dynax.nearest_bifurcation(COMPETITION.with_params(e=0.01), ("K", "d")).status
        == "not_stable"
    )
    assert dynax.nearest_bifurcation(COMPETITION, ("K", "d"), reach=0.01).status == "none_found"


def test_nearest_fold_with_weights():
    model = Model.from_equations(
        {"x": "1 - a**2/4 - b**2 - x**2"}, {"a": 0.0, "b": 0.1}, initial=[1]
    )
    point = dynax.nearest_bifurcation(model, ("a", "b"), weights={"a": 1, "b": 1})
    assert point.kind == "fold"
    assert_allclose([point.distance, point["a"], point["b"]], [0.9, 0, 1], atol=1e-7)


def test_nearest_extinction_among_ten_species():
    random = np.random.default_rng(0)
    matrix = np.eye(10) + random.uniform(0, 0.2, (10, 10))
    names = [f"n{k}" for k in range(10)]
    rates = matrix @ random.uniform(0.3, 1, 10)
    model = Model(
        lambda u, p: u * (p.r - p.A @ u), names, {"r": rates, "A": matrix}, initial=np.ones(10)
    )
    point = dynax.nearest_bifurcation(model, ("r", "A"))
    state = np.linalg.solve(point["A"], point["r"])
    lost = np.argmin(state)
    assert point.kind == "branch_point" and abs(state[lost]) < 1e-10 < np.delete(state, lost).min()
    # The way to the nearest point is normal to the surface on which that species is at zero.
    weights = np.linalg.inv(point["A"])[lost]
    normal = np.append(-weights * rates, np.outer(weights, state) * matrix)
    direction = np.append(point.direction["r"], point.direction["A"])
    assert_allclose(direction, normal / np.linalg.norm(normal), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "ranges", "expected"),
    [
        (catalog.food_chain_linear_family(), {"c2": (0.1, 3), "rho": (0.1, 3)},
         [[0.721660053188892, 0.5772188565267303]]),
        (catalog.food_chain_two_equilibria(), {"d2": (1, 1000), "rho": (1, 9.9)},
         [[429.709179692878, 9.769076323869809]]),
        (catalog.food_chain_three_equilibria(), {"d2": (1, 100), "rho": (1, 4.5)},
         [[33.9273559530523, 3.7199951517643], [36.8726251509417, 4.367571253137516]]),
    ],
)  # fmt: skip
def test_bautin_points_from_boxes(model, ranges, expected):
    found = dynax.search_bifurcations(model, "bautin", ranges)
    assert_allclose([[point[name] for name in ranges] for point in found], expected, rtol=1e-9)


def test_simultaneous_hopf_from_a_box():
    model = catalog.food_chain_three_equilibria()
    ranges = {"d2": (0.01, 1), "rho": (0.3, 2)}
    ((first, second),) = dynax.search_bifurcations(model, "simultaneous_hopf", ranges)
    assert_allclose(
        [first["d2"], second["rho"]], [0.08032886737221268, 0.8189286369295445], rtol=1e-9
    )
    assert_allclose([first.l1, second.l1], [0.01826336268918, 0.09593628617572], rtol=1e-8)
    assert not dynax.find_simultaneous(model, ("d2", "rho"), [first, first])[0].ok


def test_empty_box_says_so():
    assert str(dynax.search_bifurcations(RM, "hopf", {"a": (1, 2.9)})).startswith("No hopf point")
    (hopf,) = dynax.search_bifurcations(RM, "hopf", {"a": (1, 9)})
    assert hopf["a"] == pytest.approx(3, rel=1e-12)


def test_bad_input():
    hopf = dynax.find_hopf(RM, "a")
    with pytest.raises(ValueError, match="solved for"):
        dynax.optimize(RM, "a", lambda _, h: h.l1, hopf)
    with pytest.raises(ValueError, match="Did you mean 'l1'"):
        dynax.sensitivity(RM, hopf, of="l11")
    with pytest.raises(ValueError, match="Give it a weight"):
        dynax.nearest_bifurcation(COMPETITION.with_params(e=0), ("K", "e"))
    with pytest.raises(ValueError, match="2 parameter"):
        dynax.search_bifurcations(RM, "bautin", {"a": (1, 2)})
