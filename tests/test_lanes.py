"""The vector loop against exact values, LAPACK and XLA."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynax
from dynax import Model
from dynax.lanes.code import is_available
from dynax.lanes.loop import VectorLoop
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import solve

pytestmark = pytest.mark.skipif(not is_available(), reason="no vector loop on this machine")
SPECIAL = np.array([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e308, -1e308, 2, -3, 0.5])


def _of_own(function, shared, picked, own):
    return function(*own)


def in_lanes(function, *arrays, fused=False):
    loop = VectorLoop.of(_of_own, function, None, None, arrays, fused)
    return loop(np.zeros(arrays[0].shape[-1], int), arrays)


def spread(random, low, high, count=400):
    """Of either sign, with sizes between these powers of ten."""
    return random.choice([-1, 1], count) * 10 ** random.uniform(low, high, count)


FUNCTIONS = {
    "exp": (jnp.exp, mpmath.exp, np.exp, lambda r: spread(r, -12, 2.84)),
    "expm1": (jnp.expm1, mpmath.expm1, np.expm1, lambda r: spread(r, -30, 2.84)),
    "log": (jnp.log, mpmath.log, np.log, lambda r: abs(spread(r, -320, 308))),
    "log near 1": (jnp.log, mpmath.log, np.log, lambda r: 1 + spread(r, -15, -0.2)),
    "log1p": (jnp.log1p, mpmath.log1p, np.log1p, lambda r: spread(r, -30, 9).clip(-0.999)),
    "tanh": (jnp.tanh, mpmath.tanh, np.tanh, lambda r: spread(r, -9, 2)),
    "sinh": (jnp.sinh, mpmath.sinh, np.sinh, lambda r: spread(r, -9, 2.85)),
    "cosh": (jnp.cosh, mpmath.cosh, np.cosh, lambda r: spread(r, -9, 2.85)),
    "logistic": (
        jax.lax.logistic,
        lambda x: 1 / (1 + mpmath.exp(-x)),
        lambda x: 1 / (1 + np.exp(-x)),
        lambda r: spread(r, -9, 2.84),
    ),
}


def ulps(found, function, *arguments):
    with mpmath.workprec(120):
        exact = [function(*map(mpmath.mpf, point)) for point in zip(*arguments)]
        return max(abs(x - y) / np.spacing(abs(float(y))) for x, y in zip(found.tolist(), exact))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vector_functions_are_within_4_ulp(name):
    function, exact, in_c, draw = FUNCTIONS[name]
    for fused in (False, True):
        x = draw(np.random.default_rng(fused))
        assert ulps(in_lanes(function, x, fused=fused), exact, x) <= 4
        with np.errstate(all="ignore"):
            found, wanted = in_lanes(function, SPECIAL, fused=fused), in_c(SPECIAL)
        assert_allclose(found, wanted, rtol=1e-15)
        assert_array_equal(np.signbit(found[wanted == 0]), np.signbit(wanted[wanted == 0]))


def test_powers_are_within_4_ulp():
    random = np.random.default_rng(0)
    x = np.append(abs(spread(random, -300, 300)), 1 + spread(random, -9, -0.3))
    y = random.uniform(-700, 700, len(x)) / np.log(x)
    assert ulps(in_lanes(jnp.power, x, y), mpmath.power, x, y) <= 4
    x, y = (each.ravel() for each in np.meshgrid(SPECIAL, SPECIAL))
    with np.errstate(all="ignore"):
        assert_allclose(in_lanes(jnp.power, x, y), np.power(x, y), rtol=1e-15)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 20])
def test_eigenvalues_and_solves_match_lapack(size):
    random, units = np.random.default_rng(size), 10.0 ** np.linspace(-8, 8, size)
    dense = random.normal(size=(60, size, size))
    sparse = dense * (random.random(dense.shape) < 0.3) + np.diag(np.arange(size))
    awkward = [np.zeros((size, size)), np.eye(size), np.roll(np.eye(size), 1, axis=0)]
    matrices = np.array([*dense, *sparse, *awkward, np.eye(size) + np.eye(size, k=1)])
    scaled = np.moveaxis(matrices * units / units[:, None], 0, -1)
    scaled[0, -1, 5] = np.nan
    found = in_lanes(eigenvalues, scaled).T
    assert np.isnan(found[5]).all()
    for values, exact in zip(*(np.delete(x, 5, 0) for x in (found, np.linalg.eigvals(matrices)))):
        gaps = abs(values[:, None] - exact)
        assert max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) < 1e-9
    right = random.normal(size=(60, size, 2)) + 1j * random.normal(size=(60, size, 2))
    for fused in (False, True):
        for matrix, side in ((dense, right.real), (dense + 1j * dense[::-1], right)):
            given = (np.moveaxis(x * units[:, None], 0, -1) for x in (matrix, side))
            solved = np.moveaxis(in_lanes(solve, *given, fused=fused), -1, 0)
            assert_allclose(solved, np.linalg.solve(matrix, side), rtol=1e-8, atol=1e-10)


def choices(x, y):
    order = jnp.lexsort((y, x))
    padded = jax.lax.pad(x, 7.0, [(-1, 2, 1)])
    return jnp.argmax(x), jnp.argmin(x), jnp.sort(x), y[order], y[jnp.argmax(x)], padded


def test_choices_match_jax():
    x, y = np.random.default_rng(0).choice([-np.inf, -1, 0, 2, 3, np.inf, np.nan], (2, 5, 300))
    for found, wanted in zip(in_lanes(choices, x, y), jax.vmap(choices, -1, -1)(x, y)):
        assert_array_equal(found, wanted)


def random_model(seed):
    """With an equilibrium near 1, and no rates where the parameter b is negative."""
    random = np.random.default_rng(seed)
    size = (2, 3, 5, 8)[seed % 4]
    shapes = [
        lambda x: jnp.exp(1 - x),
        jnp.log,
        jnp.tanh,
        lambda x: x**2.5 / (1 + x**2.5),
        jnp.sin,
        lambda x: jnp.where(x > 0.5, x * x, 1 / x),
    ]
    picks = random.integers(len(shapes), size=size)
    weights = random.normal(size=(size, size)) * (random.random((size, size)) < 0.6) / size**0.5

    def field(u, p):
        bent = jnp.stack([shapes[k](x) - shapes[k](1.0) for k, x in zip(picks, u)])
        return (p.a * weights @ bent + 1 - u + 0.1 * jnp.sqrt(p.b)) * jnp.exp(1 / p.c)

    names, params = [f"u{k}" for k in range(size)], {"a": 0.1, "b": 0.5, "c": 1.0}
    return Model(field, names, params, initial=np.ones(size))


@pytest.mark.parametrize("seed", range(4))
def test_the_two_back_ends_agree(seed, monkeypatch):
    model = random_model(seed)
    # 13·7·3 points fill no vector. There is NaN for b < 0, and infinity for c = 0.001.
    grid = {"a": np.linspace(0, 0.6, 13), "b": np.linspace(-0.3, 1, 7), "c": [0.001, 1, 2]}
    ours = dynax.stability_map(model, grid, np.ones(len(model.states)))
    monkeypatch.setenv("DYNAX_BACKEND", "xla")
    theirs = dynax.stability_map(model, grid, np.ones(len(model.states)))
    assert_array_equal(ours.ok, np.broadcast_to((ours.b > 0) & (ours.c > 0.5), ours.ok.shape))
    for name in ours:
        assert_allclose(ours[name], theirs[name], rtol=1e-10, err_msg=name)


def test_an_unusual_operation_goes_through_xla():
    def field(u, p):
        return p.a - jax.scipy.special.gammaln(u + 2)

    result = dynax.stability_map(
        Model(field, ["x"], {"a": 1.0}, initial=[1.0]), {"a": np.log([2, 6])}
    )
    assert_allclose(result.x, [1, 2], rtol=1e-12)
    assert_allclose(result.growth_rate, np.euler_gamma - np.array([3 / 2, 11 / 6]), rtol=1e-12)


def test_the_leading_eigenvalue_where_two_cross():
    size = 12
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]

    def field(u, p):
        rates = jnp.append(jnp.array([p.a, -p.a - 1, -p.a - 1]), -2.0 - np.arange(size - 3))
        turning = jnp.diag(rates).at[1, 2].set(3).at[2, 1].set(-3)
        return basis @ turning @ basis.T @ (u - 1)

    model = Model(field, [f"u{k}" for k in range(size)], {"a": -0.2}, initial=np.ones(size))
    a = np.linspace(-1.5, 0.55, 500)
    assert_allclose(
        dynax.stability_map(model, {"a": a}).growth_rate, np.maximum(a, -a - 1), atol=1e-12
    )


def test_a_slow_rate_beside_a_very_fast_one():
    equations = {"x": "1e14*(y - x)", "y": "a*(x - 1) - (z - 1)", "z": "y - 1 + a*(z - 1)"}
    model = Model.from_equations(equations, {"a": -0.1}, initial=[1, 1, 1])
    a = np.array([-1e-3, -1e-9, 1e-9, 1e-3])
    result = dynax.stability_map(model, {"a": a})
    assert_allclose(result.growth_rate, a, rtol=1e-4)
    assert_array_equal(result.stable, a < 0)


def test_a_large_batch_of_branches():
    rm, b = dynax.catalog.rosenzweig_macarthur(), np.linspace(0.2, 0.6, 600).reshape(2, -1)

    def branch(b):
        return dynax.continue_branch(rm.with_params(b=b), "a", (1.05, 6), max_steps=150)

    lowered = jax.jit(jax.vmap(jax.vmap(branch))).lower(b)
    found = lowered.compile()(b)
    assert lowered.as_text().count("cpu_callback") == 5 and found.ok.all()
    assert_allclose(found.hopfs["a"][..., 0], (1 + b) / (1 - b), rtol=1e-12)
    assert_allclose(found.branch_points["a"][..., 0], 1 + b, rtol=1e-12)
    alone = branch(b[1, 7])
    assert_allclose(found.hopfs.l1[1, 7], alone.hopfs.l1, rtol=1e-10)
    assert_allclose(found.states[1, 7], alone.states, atol=1e-8)
