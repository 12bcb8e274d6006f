"""Branches of equilibria with detection, beside AUTO-07p: the stirred-tank reactor."""

import tempfile

import auto07p
import jax
import numpy as np
from timing import fastest, timed

import dynax

EQUATIONS = {"u1": "-u1 + D*(1 - u1)*exp(u2)", "u2": "-(1 + beta)*u2 + B*D*(1 - u1)*exp(u2)"}
PARAMS = {"D": 0.0, "B": 14.0, "beta": 2.0}
MODEL = dynax.Model.from_equations(EQUATIONS, PARAMS, {"u1": (0, 1), "u2": (0, 8)}, [0, 0])


def branch(heat):
    return dynax.continue_branch(MODEL.with_params(B=heat), "D", (0, 0.2))


def main():
    first, found = timed(lambda: jax.block_until_ready(branch(14.0)))
    warm = fastest(lambda: jax.block_until_ready(branch(14.0)), repeats=30)
    print(f"one branch, {found.count} samples: first call {first:.1f} s, warm {warm * 1e3:.2f} ms")
    many, heats = jax.jit(jax.vmap(branch)), np.linspace(13.6, 15, 1000)
    first, batch = timed(lambda: jax.block_until_ready(many(heats)))
    batched = fastest(lambda: jax.block_until_ready(many(heats)), repeats=3)
    assert batch.ok.all() and (batch.folds.ok.sum(axis=1) == 2).all() and batch.hopfs.ok[:, 0].all()
    print(f"1,000 branches: first call {first:.1f} s, warm {batched * 1e3:.0f} ms")
    if not auto07p.is_installed():
        return
    with tempfile.TemporaryDirectory() as folder:
        program = auto07p.Program(folder, EQUATIONS, PARAMS, "D", [0, 0])
        settings = {"DS": 0.01, "DSMAX": 0.05, "UZSTOP": {1: 0.2}}
        theirs = [row[0] for kind, row in program.run(**settings) if kind in ("LP", "HB")]
        run = fastest(lambda: program.run(**settings), repeats=30)
    np.testing.assert_allclose([*found.folds["D"][:2], found.hopfs["D"][0]], theirs, rtol=1e-5)
    print(f"AUTO-07p: {run * 1e3:.2f} ms a run")
    print(
        f"time against AUTO: one branch {warm / run:.2f}, 1,000 branches {batched / 1000 / run:.3f}"
    )


if __name__ == "__main__":
    main()
