"""`stability_map` beside plain `jit(vmap(...))` on a million points of Hastings-Powell."""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import fastest, timed

import dynax

GRID = {"b1": np.linspace(2.0, 3.0, 1000), "d1": np.linspace(0.3, 0.45, 1000)}
START = np.array([0.75, 0.125, 13.75])


def field(u, b1, d1):
    x, y, z = u
    grazing, predation = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
    return jnp.array([x * (1 - x) - grazing, grazing - predation - d1 * y, predation - 0.01 * z])


@jax.jit
@jax.vmap
def plain(b1, d1):
    u = START
    for _ in range(6):
        u = u - jnp.linalg.solve(jax.jacfwd(field)(u, b1, d1), field(u, b1, d1))
    return jnp.linalg.eigvals(jax.jacfwd(field)(u, b1, d1)).real.max()


def main():
    model = dynax.catalog.hastings_powell()
    first, result = timed(lambda: dynax.stability_map(model, GRID, progress=False))
    warm = fastest(lambda: dynax.stability_map(model, GRID, progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    print(f"dynax: first call {first:.2f} s, warm {warm:.3f} s, peak memory {peak:.0f} MB")

    values = [axis.ravel() for axis in np.meshgrid(*GRID.values(), indexing="ij")]
    plain_first, growth = timed(lambda: np.asarray(plain(*values)))
    plain_warm = fastest(lambda: np.asarray(plain(*values)), repeats=3)
    print(f"plain: first call {plain_first:.2f} s, warm {plain_warm:.3f} s")
    difference = abs(result.growth_rate.values.ravel() - growth).max()
    print(f"ratio {plain_warm / warm:.1f}; growth rates differ by at most {difference:.1e}")
    assert result.ok.all() and difference < 1e-8


if __name__ == "__main__":
    main()
