"""Hastings-Powell orbits, beside a plain `vmap` of `diffeqsolve` at the same tolerance."""

import diffrax
import jax
import numpy as np
from plain import hastings_powell as field
from timing import fastest, timed

import dynax
from dynax.scans.driver import Scan
from dynax.scans.ensemble import LANES, RTOL, Ensemble
from dynax.scans.grid import Grid

B1, END, START = np.linspace(2, 3, 4096), 500.0, np.array([0.8, 0.2, 9.0])


@jax.jit
@jax.vmap
def plain(b1):
    term = diffrax.ODETerm(lambda t, u, _: field(u, b1, 0.4))
    controller = diffrax.PIDController(rtol=RTOL, atol=1e-3 * RTOL)
    return diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, END, None, START, stepsize_controller=controller
    ).ys[0]


def main():
    model = dynax.catalog.hastings_powell()
    grid = Grid(model, {"b1": B1})
    ensemble = Ensemble(grid, START)

    def work(chunk):
        end = ensemble.advance(ensemble.begin(chunk), 10**5, END).position.y
        return {"end": np.exp(end), "status": np.zeros(len(chunk))}

    def orbits():
        return Scan(grid, "orbits", [], None, False).run(work, LANES, per_block=1)["end"].values

    first, ours = timed(orbits)
    warm = fastest(orbits, repeats=3)
    print(f"dynax: first call {first:.1f} s, warm {warm / len(B1) * 1e6:.0f} µs an orbit")
    first, theirs = timed(lambda: np.asarray(plain(B1)))
    plain_warm = fastest(lambda: np.asarray(plain(B1)), repeats=3)
    print(f"plain: first call {first:.1f} s, warm {plain_warm / len(B1) * 1e6:.0f} µs an orbit")
    print(
        f"ratio {plain_warm / warm:.1f}; ends differ by at most {abs(ours / theirs - 1).max():.0e}"
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


if __name__ == "__main__":
    main()
