import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import dynax  # noqa: F401 (turns on float64)
from dynax.numerics.eigenvalues import eigenvalues, spectrum
from dynax.numerics.linear import solve
from dynax.numerics.rounding import rounding_error
from dynax.numerics.taylor import taylor
from dynax.numerics.unrolling import map_lanes

MATRIX = np.array([[2.0, 1.0], [-1.0, 3.0]])
mp = mpmath
FUNCTIONS = {
    "tan": (lambda x: jnp.tan(x), mp.tan),
    "arctan": (jnp.arctan, mp.atan),
    "arcsin": (jnp.arcsin, mp.asin),
    "softplus": (jax.nn.softplus, lambda x: mp.log(1 + mp.exp(x))),
    "sigmoid": (jax.nn.sigmoid, lambda x: 1 / (1 + mp.exp(-x))),
    "erf": (jax.scipy.special.erf, mp.erf),
    "real power": (lambda x: x**2.5 / (1 + x**-3), lambda x: x**2.5 / (1 + x**-3)),
    "variable power": (lambda x: x**x + 2**x, lambda x: x**x + 2**x),
    "where": (lambda x: jnp.where(x > 0, jnp.sqrt(x), 0) * abs(-x), lambda x: x**1.5),
    "max": (lambda x: jnp.maximum(x, 0) * jnp.clip(x, 0, 1) * jax.nn.relu(x), lambda x: x**3),
    "at": (
        lambda x: jnp.ones(3).at[1].set(jnp.sin(x)).at[2].add(x).prod(),
        lambda x: mp.sin(x) * (1 + x),
    ),
    "matmul": (lambda x: (x * MATRIX @ jnp.array([x, 1]))[0], lambda x: 2 * x**2 + x),
    "solve": (
        lambda x: jnp.linalg.solve(MATRIX + x * jnp.eye(2), jnp.array([x, 1]))[0],
        lambda x: ((3 + x) * x - 1) / ((2 + x) * (3 + x) + 1),
    ),
    "cond": (lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.sin, x), mp.exp),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_taylor_matches_mpmath(name):
    ours, theirs = FUNCTIONS[name]
    curve = [0.4, 0.7, -0.3, None, 0.2, None, None]
    found = jax.jit(lambda c: taylor(ours, c))([c and jnp.asarray(c, float) for c in curve])
    with mp.workdps(40):
        expected = mp.taylor(
            lambda t: theirs(sum(c * t**k for k, c in enumerate(curve) if c)), 0, 6
        )
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-11, atol=1e-13)


def test_whole_power_given_as_a_float_is_smooth_at_zero():
    series = taylor(lambda x: x**2.0, [jnp.zeros(()), jnp.ones(()), None, None, None])
    np.testing.assert_array_equal(series, [0, 0, 1, 0, 0])


@pytest.mark.parametrize("size", [1, 3, 7, 15])
def test_batched_solve_with_badly_scaled_rows(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(50, size, size)) + 1j * random.normal(size=(50, size, size))
    matrices[:, 0, 0] *= size == 1
    matrices *= 10.0 ** random.integers(-9, 9, (50, size, 1))
    x = random.normal(size=(50, size))
    found = jax.jit(jax.vmap(solve))(matrices, np.einsum("bij,bj->bi", matrices, x))
    np.testing.assert_allclose(found, x, atol=1e-10)


def test_solve_has_the_derivatives_of_jax_own():
    def hessian(solver):
        loss = lambda a: (solver(a, a[0] + 1) ** 2).sum()  # noqa: E731
        return jax.jit(jax.vmap(jax.hessian(loss)))(np.stack([MATRIX, MATRIX.T]))

    np.testing.assert_allclose(hessian(solve), hessian(jnp.linalg.solve), rtol=1e-10, atol=1e-14)


def awkward_matrices(size, count=300):
    random = np.random.default_rng(size)
    plain = random.normal(size=(count, size, size))
    scales = 10.0 ** random.uniform(-8, 8, (count, size))
    stiff = plain * 10.0 ** random.uniform(-5, 5, (count, size, 1))
    repeated = random.integers(-2, 1, (count, 1, size)) * np.eye(size)
    clustered = repeated + np.eye(size) * 10.0 ** random.uniform(-12, -2, (count, 1, size))
    similar = plain @ clustered @ np.linalg.inv(plain)
    scaled = plain * scales[:, :, None] / scales[:, None]
    extreme = [plain * 1e90, plain * 1e-90, plain * 1e-30, 0 * plain]
    return np.concatenate([plain, scaled, stiff, repeated + np.triu(plain, 1), similar, *extreme])


@pytest.mark.parametrize("size", [2, 3, 4, 6, 10])
def test_batched_eigenvalues_match_lapack(size):
    matrices = awkward_matrices(size)
    found = np.asarray(jax.jit(jax.vmap(eigenvalues))(matrices))
    expected = np.linalg.eigvals(matrices)
    distances = abs(found[:, :, None] - expected[:, None])
    worst = np.maximum(distances.min(axis=1), distances.min(axis=2)).max(axis=1)
    assert (worst <= 1e-9 * abs(expected).max(axis=1)).all()


def test_one_bad_matrix_touches_only_its_own_eigenvalues():
    found = jax.vmap(spectrum)(np.stack([np.diag([1.0, 3, 2]), np.full((3, 3), np.nan)]))
    np.testing.assert_allclose(found[0], [3, 2, 1])
    assert np.isnan(found[1]).all()


def test_second_derivative_of_an_eigenvalue():
    def frequency(k):
        return spectrum(jnp.array([[0, 1], [-k, -1]]))[0].imag  # sqrt(k - 1/4)

    assert jax.jit(jax.hessian(frequency))(4.25) == pytest.approx(-1 / 32, rel=1e-12)


def test_rounding_bound_covers_cancellation():
    def cancelling(x):
        return (x - 1) ** 3 - (x**3 - 3 * x**2 + 3 * x - 1)

    x = jnp.asarray(np.random.default_rng(0).uniform(0.5, 1.5, 500))
    bound = rounding_error(cancelling, x)
    assert (abs(cancelling(x)) <= bound).all() and bound.max() < 1e-13


def test_unrolled_map_equals_vmap():
    def function(u):
        grown = jax.lax.while_loop(lambda v: v.sum() < 9, lambda v: 1.5 * v, abs(u))
        matrix = jax.jacfwd(lambda v: jnp.arctan(v) * jnp.roll(v, 1) + 3 * v)(u)
        return solve(matrix, grown.at[1].set(2.0)) @ matrix.T, jax.nn.softplus(u).max(), u[::-1] > 0

    lanes = np.random.default_rng(0).normal(size=(3, 40))
    found = jax.jit(lambda u: map_lanes(function, u))(lanes)
    for ours, theirs in zip(found, jax.jit(jax.vmap(function, -1, -1))(lanes)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11)
