"""The gradient of a Hopf value in 100 parameters, beside one solve."""

import jax
import numpy as np
from timing import fastest

import dynax


def main():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(10, 10)) / 10 - np.diag([0, 0, *[1] * 8])
    matrix[:2, :2] += [[0, -1], [1, 0]]
    names, start = [f"u{k}" for k in range(10)], np.full(10, 0.05)
    model = dynax.Model(
        lambda u, p: p.A @ jax.numpy.tanh(u) + p.m * u * (np.arange(10) < 2) + 0.05,
        names,
        {"A": matrix, "m": 0.0},
        initial=start,
    )

    def critical(model):
        return dynax.find_hopf(model, "m")["m"]

    solve, gradient = jax.jit(critical), jax.jit(jax.grad(critical))
    step = 1e-6 * random.normal(size=matrix.shape)
    difference = solve(model.with_params(A=matrix + step)) - solve(
        model.with_params(A=matrix - step)
    )
    np.testing.assert_allclose((gradient(model).params["A"] * 2 * step).sum(), difference, 1e-6)
    one, all_ = (
        fastest(lambda f=f: jax.block_until_ready(f(model)), 200) for f in (solve, gradient)
    )
    print(f"solve {one * 1e3:.2f} ms, gradient {all_ * 1e3:.2f} ms: {all_ / one:.2f} solves")


if __name__ == "__main__":
    main()
