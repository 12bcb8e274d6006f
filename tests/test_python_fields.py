"""Fields as JAX users write them. Each right value is a closed form."""

import gc
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import psutil
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax import Model
from dynax.numerics import compiling

SETTINGS = {"inflow": 1.0}


def tank(u, p):
    return SETTINGS["inflow"] - p.k * u


def level(model):
    return dynax.find_equilibrium(model, np.ones(len(model.states))).state[0]


def test_each_model_keeps_the_values_that_it_was_built_with(monkeypatch):
    weights = np.array([1.0])
    early = [Model(tank, ["x"], {"k": 2.0}), Model(lambda u, p: weights - u, ["x"])]
    monkeypatch.setitem(SETTINGS, "inflow", 6.0)
    weights[0] = 7
    late = [Model(tank, ["x"], {"k": 2.0}), Model(lambda u, p: weights - u, ["x"])]
    assert_allclose([level(model) for model in early + late], [0.5, 1, 3, 7])
    for model, expected in zip(early + late, [0.5, 1, 3, 7]):
        assert dynax.equilibria(model.with_bounds(x=(0, 9)))[0]["x"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="has changed since the model was built"):
        pickle.loads(pickle.dumps(early[0]))
    assert level(pickle.loads(pickle.dumps(late[0]))) == pytest.approx(3)


def test_a_field_is_called_once_and_equal_formulas_share_their_code(compilations):
    calls = []

    def build():
        def field(u, p):
            calls.append(1)
            return [1 - (p.b + 1) * u[0] + u[0] ** 2 * u[1], p.b * u[0] - u[0] ** 2 * u[1]]

        return Model(field, ["x", "y"], {"b": 2.5}, initial=[1.0, 2.0])

    first = build()
    assert dynax.find_hopf(first, "b")["b"] == pytest.approx(2)
    dynax.diagram(first, {"b": (1, 2.5)})
    assert len(calls) == 1
    with compilations() as count:
        assert dynax.find_hopf(build(), "b")["b"] == pytest.approx(2)
    assert count() == 0


def test_derivatives_through_a_closure():
    def onset(a):
        def field(u, p):
            return [a - (p.b + 1) * u[0] + u[0] ** 2 * u[1], p.b * u[0] - u[0] ** 2 * u[1]]

        return dynax.find_hopf(Model(field, ["x", "y"], {"b": 3.0}), "b", [1.4, 2.0])["b"]

    a = jnp.array([1.2, 1.5])  # b = 1 + a²
    assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(onset)))(a), [1 + a**2, 2 * a])


def test_a_network_as_a_parameter():
    net = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(1))
    model = Model(lambda u, p: p.net(p.a[None]) - u, ["x"], {"net": net, "a": 0.5}, initial=[0.1])
    got = eqx.filter_grad(lambda net: level(model.with_params(net=net)))(net)
    wanted = eqx.filter_grad(lambda net: net(jnp.array([0.5]))[0])(net)
    for pair in zip(*map(jax.tree.leaves, (got, wanted)), strict=True):
        assert_allclose(*pair, atol=1e-13)
    (branch,) = dynax.diagram(model, {"a": (-2, 2)}).branches
    assert_allclose(branch.states, jax.vmap(net)(branch["a"][:, None]), atol=1e-10)
    with pytest.raises(ValueError, match="another structure"):
        model.with_params(net=eqx.nn.MLP(1, 1, 3, 2, key=jax.random.key(1)))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, weight: (3 * x**2 * weight,))


def cube_by_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1]


def cube_by_root(x):
    solver = optimistix.Newton(1e-13, 1e-13)
    return optimistix.root_find(lambda c, x: jnp.arcsinh(c) - jnp.arcsinh(x**3), solver, 0.0, x)


CUBES = {
    "custom_vjp": cube,
    "while": cube_by_loop,
    "scan": lambda x: jax.lax.scan(lambda c, _: (c * x, None), 1.0, length=3)[0],
    "solve": lambda x: jnp.linalg.solve(jnp.array([[1, -x], [0, 1]]), jnp.array([0, x * x]))[0],
    "root": lambda x: cube_by_root(x).value,
    "integers": lambda x: x**3 * ((jnp.floor(x * x / 99).astype(int) + 7) & 1),
}


@pytest.mark.parametrize("name", CUBES)
def test_any_traceable_operation(name):
    model = Model(lambda u, p: [p.r + p.s * u[0] - CUBES[name](u[0])], ["x"], {"r": 0.0, "s": 1.0})
    fold = 2 / 27**0.5  # times s to the power 1.5
    found = dynax.diagram(model.with_initial([1.0]), {"r": (-1, 1)})
    assert_allclose([point["r"] for point in found.points], [-fold, fold], rtol=1e-10)
    slope = jax.grad(lambda s: dynax.find_fold(model.with_params(s=s), "r", found.points[1])["r"])
    assert slope(1.0) == pytest.approx(1.5 * fold)
    x = np.linspace(1, 1.3, 20)
    assert_allclose(dynax.stability_map(model, {"r": x**3 - x}, [1.0])["x"], x)


@pytest.mark.parametrize(
    ("equations", "totals"),
    [
        ({"x": "y - x", "y": "x - y - where(a > 8, 0.5, 0)*y"}, ()),
        ({"x": "y - x", "y": "x - y - max(x - 50, 0)"}, ()),
        ({"x": "1e9*(y - x)", "y": "1e9*(x - y) - 1e-9*a*y"}, ()),
        ({"x": "1e9*y - 1e-9*x", "y": "1e-9*x - 1e9*y"}, ("x + y",)),
        ({"x": "y - a*x*x", "y": "a*x**2 - y"}, ("x + y",)),
        ({"x": "a*y/(x + y) - x", "y": "a*x/(x + y) + x - a"}, ("x + y",)),
        ({"x": "(y - x)/a", "y": "x - y"}, ("a weighted sum of x, y",)),
    ],
)
def test_totals_are_read_from_the_formula(equations, totals):
    assert Model.from_equations(equations, {"a": 40.0}).conserved == totals


@pytest.mark.parametrize("seed", range(6))
def test_totals_of_a_random_network_in_compartments(seed):
    random = np.random.default_rng(seed)
    size, count = 12, 8
    change = np.array([random.permutation([-1, -1, 1] + [0] * (size - 3)) for _ in range(count)])

    def field(u, p):
        sides = [[jnp.prod(u[row == sign]) for sign in (-1, 1)] for row in change]
        fluxes = [p.on[k] * left - p.off[k] * right for k, (left, right) in enumerate(sides)]
        return sum(row * flux for row, flux in zip(change, fluxes)) / p.volume[np.arange(size) % 2]

    params = {"on": np.ones(count), "off": np.ones(count), "volume": np.ones(2)}
    model = Model(field, [f"u{k}" for k in range(size)], params)
    assert len(model.conserved) == size - np.linalg.matrix_rank(change)


def test_a_rate_that_vanishes_with_its_state_only_for_a_while():
    model = Model.from_equations({"x": "-2*x - where(t > 1, 2, 0)"})
    expected = (1 + np.exp(-2)) * np.exp(-4) - 1
    assert dynax.simulate(model, [1.0], [0, 3])["x"][-1] == pytest.approx(expected, rel=1e-4)


def test_redefining_a_model_keeps_a_bounded_amount_of_code():
    def maps_after(constants):
        for constant in constants:
            assert Model(lambda u, p: constant - u, ["x"]).jacobian([1.0]) == -1  # noqa: B023
        gc.collect()
        return len(psutil.Process().memory_maps(grouped=False))

    kept = compiling._KEPT_FUNCTIONS
    full = maps_after(np.arange(kept) + 0.5)
    assert maps_after(np.arange(kept) + 0.25) - full < kept


def test_a_solver_in_the_field_is_not_probed_where_it_would_raise():
    def field(u, p):
        solver = optimistix.Newton(1e-12, 1e-12)
        return [p.a - optimistix.root_find(lambda c, x: c + c**3 - x, solver, 1.0, u[0]).value]

    a = np.linspace(1, 2, 5)
    found = dynax.stability_map(Model(field, ["x"], {"a": 1.0}), {"a": a}, [2.0])
    assert_allclose(found["x"], a + a**3)
