"""Maps as a JAX user would write them: `jit(vmap(...))` of Newton steps and LAPACK."""

import jax
import jax.numpy as jnp


def hastings_powell(u, b1, d1, d2=0.01):
    x, y, z = u
    grazing, predation = 5 * x * y / (1 + b1 * x), 0.1 * y * z / (1 + 2 * y)
    return jnp.array([x * (1 - x) - grazing, grazing - predation - d1 * y, predation - d2 * z])


def hodgkin_huxley(u, current, sodium):
    v, m, h, n = u

    def ramp(x):
        return x / (1 - jnp.exp(-x))

    flow = sodium * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.387)
    return jnp.array(
        [
            current - flow,
            ramp((v + 40) / 10) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
            0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - h / (1 + jnp.exp(-(v + 35) / 10)),
            0.1 * ramp((v + 55) / 10) * (1 - n) - 0.125 * jnp.exp(-(v + 65) / 80) * n,
        ]
    )


def newton(function, x, steps=6):
    for _ in range(steps):
        x = x - jnp.linalg.solve(jax.jacfwd(function)(x), function(x))
    return x


def growth_rates(field, start, steps=6):
    def growth(*values):
        state = newton(lambda u: field(u, *values), start, steps)
        return jnp.linalg.eigvals(jax.jacfwd(field)(state, *values)).real.max()

    return jax.jit(jax.vmap(growth))


def lyapunov_coefficients(start):
    """l1 at Hastings-Powell's Hopf point in b1, which the Routh-Hurwitz condition locates."""

    def l1(*values):
        def equations(x):
            a = jax.jacfwd(hastings_powell)(x[:3], x[3], *values)
            minors = (jnp.trace(a) ** 2 - jnp.trace(a @ a)) / 2
            rates = hastings_powell(x[:3], x[3], *values)
            return jnp.append(rates, jnp.linalg.det(a) - jnp.trace(a) * minors)

        x = newton(equations, start)
        first = jax.jacfwd(lambda u: hastings_powell(u, x[3], *values))
        a, b, c = first(x[:3]), jax.jacfwd(first)(x[:3]), jax.jacfwd(jax.jacfwd(first))(x[:3])
        roots, vectors = jnp.linalg.eig(a)
        k = jnp.argmax(roots.imag)
        omega, q, p = roots[k].imag, vectors[:, k], jnp.linalg.inv(vectors)[k]
        mean = jnp.linalg.solve(a, b @ q @ q.conj())
        double = jnp.linalg.solve(2j * omega * jnp.eye(3) - a, b @ q @ q)
        return (
            (p @ (c @ q @ q @ q.conj() - 2 * b @ q @ mean + b @ q.conj() @ double)).real / 2 / omega
        )

    return jax.jit(jax.vmap(l1))
