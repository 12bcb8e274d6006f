"""The same jobs in dynax and in JaxCont 0.4 (pip install jaxcont), each in a fresh process."""

import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np
from branches import MODEL, branch
from timing import compare, measure

import dynax

HEATS = np.linspace(13.6, 15, 1000)
PREY, NEAR_HOPF = dynax.catalog.rosenzweig_macarthur(a=2.9), [0.26, 0.56]
CHAIN = dynax.catalog.food_chain_linear_family(c2=0.72, rho=0.58)
NEAR_BAUTIN = [1.414, 0.812, 0.085]


def reactor(u, d, heat):
    reaction = d * (1 - u[0]) * jnp.exp(u[1])
    return jnp.array([reaction - u[0], heat * reaction - 3 * u[1]])


def prey_predator(u, a, _):
    x, y = u
    return jnp.array([x * (1 - x - y / (x + 0.5)), y * (a * x / (x + 0.5) - 1)])


def food_chain(u, p, _):
    (x, y, z), (c2, rho) = u, p
    d2, a1 = 1.6 / rho, (3 * c2 + 1.5 * rho) / 2**0.5
    grazing, predation = a1 * x * y / (x**2 + 1), 2.6 / rho * y * z / (3 / (a1 * d2) + y)
    return jnp.array([rho * x - grazing, grazing - predation - c2 * y, predation - d2 * z])


def at_the_end(values, states, valid):
    """How far each branch's last sample is from equilibrium, and whether it reached the end."""
    last = np.arange(len(HEATS)), np.asarray(valid).sum(axis=1) - 1
    value, (u1, u2) = np.asarray(values)[last], np.asarray(states)[last].T
    return [abs(value * (1 - u1) * np.exp(u2) - u1).max(), (value > 0.199).mean()]


def ours(case):
    many = jax.jit(jax.vmap(branch))

    def branches():
        found = many(HEATS)
        return at_the_end(found.values, found.states, np.isfinite(found.values))

    def one_branch():
        found = jax.device_get(branch(MODEL.params["B"]))
        return [found.folds["D"][1], found.hopfs["D"][0]]  # JaxCont passes over the first fold.

    def hopf():
        point = dynax.find_hopf(PREY, "a", NEAR_HOPF)
        return [float(point["a"]), float(point.l1)]

    def bautin():
        return [float(dynax.find_bautin(CHAIN, ("c2", "rho"), NEAR_BAUTIN)["rho"])]

    return locals()[case]


def theirs(case):
    import jaxcont

    def follow(heat, events=()):
        settings = jaxcont.ContinuationPar(ds_max=0.05, max_steps=400, newton_tol=1e-9)
        problem = jaxcont.bif_problem(reactor, jnp.zeros(2), 0.0, args=heat)
        return jaxcont.continuation(problem, p_span=(0.0, 0.2), settings=settings, events=events)

    many = jax.jit(jax.vmap(lambda heat: follow(heat).branch))

    def branches():
        found = many(HEATS)
        return at_the_end(found.params, found.states, found.valid)

    def one_branch():
        return [event.p for event in follow(14.0, [jaxcont.Fold(), jaxcont.Hopf()]).events]

    def hopf():
        state, a, *mode, _ = jaxcont.hopf_point(prey_predator, jnp.array(NEAR_HOPF), 2.9)
        return [float(a), 2 * float(jaxcont.lyapunov_coefficient(prey_predator, state, a, *mode))]

    def bautin():
        guesses = jnp.array(NEAR_BAUTIN), jnp.array([0.72, 0.58])
        return [float(jaxcont.generalized_hopf_point(food_chain, *guesses)[1][1])]

    return locals()[case]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure((ours if sys.argv[3] == "dynax" else theirs)(sys.argv[2]))
    else:
        peers = ["JaxCont"] * bool(importlib.util.find_spec("jaxcont"))
        for case in sys.argv[1:] or ("branches", "one_branch", "hopf", "bautin"):
            compare(__file__, case, peers, 1e-4, None)
