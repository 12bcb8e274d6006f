"""Normal forms hidden behind a nonlinear change of coordinates and extra stable states."""

import jax
import jax.numpy as jnp
import numpy as np

import dynax


def disguised(normal_form, centre, extra, params, seed=0):
    """The model in u = shift + R·bend(w), where w' = normal_form(w, p) in `centre` coordinates.

    R is a rotation and bend is the identity to first order, so eigenvectors keep their lengths.
    Returns the model, the equilibrium and R.
    """
    size = centre + extra
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(size, size)))[0]
    shift, weights = random.normal(size=size), random.normal(size=(size, 2)) / 2

    def unbend(v):
        # Triangular, and so invertible.
        bends = [a * v[k] ** 2 + b * v[k] * v[0] ** 2 for k, (a, b) in enumerate(weights[:-1])]
        return v + jnp.array([0, *bends])

    def field(u, p):
        v = rotation.T @ (u - shift)
        w = unbend(v)
        slaved = [-(1.3 + k) * w[centre + k] + w[0] ** 2 for k in range(extra)]
        rates = jnp.array([*normal_form(w[:centre], p), *slaved])
        slope = jax.jacfwd(unbend)(v)
        moved = []
        for k in range(size):
            moved.append(rates[k] - sum(slope[k, j] * moved[j] for j in range(k)))
        return rotation @ jnp.array(moved)

    return dynax.Model(field, [f"u{k}" for k in range(size)], params), shift, rotation


def rotating(x, y, growth, omega):
    return [growth * x - omega * y, omega * x + growth * y]
