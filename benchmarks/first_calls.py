"""First and second calls, each case in a fresh process with nothing compiled."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import timed

import dynax
from dynax import catalog


def brusselator(cells=50):
    def field(u, p):
        x, y = grid = u.reshape(2, cells)
        rim = jnp.array([[2], [p.b / 2]])
        spread = np.array([[0.008], [0.004]]) * (cells + 1) ** 2
        reaction = jnp.stack([2 - (p.b + 1) * x + x**2 * y, p.b * x - x**2 * y])
        return (reaction + spread * jnp.diff(jnp.hstack([rim, grid, rim]), 2)).ravel()

    names = [f"u{k}" for k in range(2 * cells)]
    return dynax.Model(field, names, {"b": 4.0}, initial=np.full(2 * cells, 2.0))


RM, CHAIN, LARGE = (
    catalog.rosenzweig_macarthur(),
    catalog.food_chain_three_equilibria(),
    brusselator(),
)
CASES = {
    "equilibria, rosenzweig_macarthur": lambda: dynax.equilibria(RM),
    "find_hopf, rosenzweig_macarthur": lambda: dynax.find_hopf(RM, "a"),
    "find_bautin, food chain": lambda: dynax.find_bautin(CHAIN, ("d2", "rho")),
    "diagram of equilibria, rosenzweig_macarthur": lambda: dynax.diagram(RM, {"a": (1, 6)}, False),
    "diagram with cycles, rosenzweig_macarthur": lambda: dynax.diagram(RM, {"a": (1, 6)}),
    "diagram of equilibria, 100 states": lambda: dynax.diagram(LARGE, {"b": (4, 5.3)}, False),
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        first, warm = (timed(lambda: jax.block_until_ready(CASES[name]()))[0] for _ in range(2))  # noqa: B023
        print(f"{name}: first call {first:.1f} s, second {warm * 1e3:.0f} ms")
    for name in [] if sys.argv[1:] else CASES:
        subprocess.run([sys.executable, __file__, name], check=True)
