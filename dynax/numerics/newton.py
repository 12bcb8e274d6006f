"""Damped Newton iteration on a defining system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from dynax.numerics.linear import inverse, solve
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure


class System(eqx.Module):
    """Equations residual(x, frame) = 0.

    The frame holds what follows from x at the price of a linear solve, such as null vectors. The
    residual must be stationary in it, so that Newton's method can treat it as a constant.
    """

    def residual(self, x: Array, frame: Any) -> Array:
        raise NotImplementedError

    def scale(self, x: Array) -> Array:
        """A typical size for each unknown."""
        raise NotImplementedError

    def refresh(self, x: Array, frame: Any) -> Any:
        """The frame at x, given one from nearby."""
        return frame

    def noise(self, x: Array, frame: Any) -> Array | float:
        """Residuals below this cannot be told from zero; 0 where that level is unknown."""
        return 0.0

    def exact_residual(self, x: Array, frame: Any) -> Array:
        """The residual with a frame that moves with x, for derivatives beyond the first."""
        return self.residual(x, self.refresh(x, frame))

    def linearise(self, x: Array, frame: Any) -> tuple[Array, Any]:
        """The residual and its Jacobian."""
        jacobian, residual = jax.jacfwd(lambda x: (self.residual(x, frame),) * 2, has_aux=True)(x)
        return residual, jacobian


class Root(NamedTuple):
    x: Array
    frame: Any
    code: Array


def newton_step(x: Array, residual: Array, jacobian: Array) -> Array:
    """-J⁻¹ r, with an extinct population left at exactly zero."""
    identity = jnp.eye(len(x), dtype=bool)
    extinct = (x == 0) & (residual == 0) & (identity | (jacobian == 0)).all(axis=1)
    step = solve(jnp.where(extinct[:, None] | extinct, identity, jacobian), -residual)
    return jnp.where(extinct, 0, step)


def root_error(system: System, x: Array, frame: Any) -> Array:
    """A bound on the rounding error of each unknown at a regular root."""
    residual, jacobian = system.linearise(x, frame)
    noise = abs(residual) + system.noise(x, frame) + epsilon() * abs(jacobian) @ abs(x)
    return abs(inverse(jacobian)) @ noise


class _Iterate(NamedTuple):
    x: Array
    frame: Any
    step: Array
    fraction: Array
    weights: Array
    merit: Array
    count: Array
    converged: Array


def newton(system: System, x: Array, frame: Any = None, max_steps: int = 120) -> Root:
    """Iterate from x until every unknown is settled relative to its own size.

    optimistix's Newton has no damping, no frame and no test at the noise level, which is the only
    one that a multiple root can pass. Not differentiable: see `dynax.numerics.implicit`.
    """
    tight, loose, floor = epsilon() ** 0.7, epsilon() ** 0.6, epsilon() ** 1.3

    def advance(old: _Iterate) -> _Iterate:
        x = old.x + old.fraction * old.step
        frame = system.refresh(x, old.frame)
        residual, jacobian = system.linearise(x, frame)
        step = newton_step(x, residual, jacobian)
        scale = system.scale(x)
        size = abs(x) + scale

        settled = abs(step) <= tight * abs(x) + floor * scale
        own_noise = system.noise(x, frame)
        noise = 2 * own_noise + abs(jacobian) @ (epsilon() * abs(x) + floor * scale)
        in_noise = (abs(residual) <= noise).all()
        # Rounding keeps an unknown that is truly zero from ever settling relative to itself.
        stalled = (abs(step) >= 0.9 * abs(old.step)) & (abs(step) <= loose * size)
        plausible = ((abs(residual) <= 1e4 * noise) | (own_noise == 0)).all() & (old.count > 0)
        converged = settled.all() | in_noise | (plausible & (stalled | settled).all())
        converged &= jnp.isfinite(x).all() & jnp.isfinite(jacobian).all()
        # At a singular root the last step is noise divided by noise.
        last = jnp.where((abs(step) <= loose * size).all(), step, 0)
        final = jnp.where(abs(x + last) <= 4 * abs(last), 0, x + last)

        improved = jnp.linalg.norm(old.weights * residual) < old.merit
        # Creeping along a curved valley is worse than a step uphill.
        forced = (old.fraction < 0.02) | (abs(old.step) <= epsilon() ** 0.25 * size).all()
        accept = (improved | forced) & jnp.isfinite(step).all()
        weights = 1 / (abs(jacobian) @ size + jnp.finfo(x.dtype).tiny ** 0.5)
        fraction = jnp.minimum(1, 10 / (abs(step) / size).max())
        merit = jnp.linalg.norm(weights * residual)
        new = _Iterate(x, frame, step, fraction, weights, merit, old.count, converged)
        shortened = old._replace(fraction=jnp.where(old.count > 0, old.fraction / 3, 0))
        new = select(accept, new, shortened)
        new = select(converged, new._replace(x=final, frame=frame, converged=converged), new)
        return new._replace(count=old.count + 1)

    def going(state: _Iterate) -> Array:
        return ~state.converged & (state.count < max_steps) & (state.fraction > 1e-9)

    zeros, one = jnp.zeros_like(x), jnp.ones((), x.dtype)
    start = _Iterate(x, frame, zeros, one, zeros, one, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(going, advance, start)
    failure = jnp.where(jnp.isfinite(system.residual(end.x, end.frame)).all(), Code.NOT_CONVERGED, Code.NOT_FINITE)
    return Root(end.x, end.frame, first_failure((end.converged, failure)))


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` on every leaf of two like trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def best_attempt(
    attempt: Callable[[Array], tuple[Root, Array]], count: int, compared: int = 1
) -> Root:
    """The first of attempt(0), attempt(1), ... that is OK, or else the first failure.

    An attempt also tells its relative distance from the guess. Unless one lands very near, the
    first `compared` attempts are all made and the nearest wins.
    """

    def again(state: tuple[Array, Root, Array]) -> tuple[Array, Root, Array]:
        index, best, least = state
        root, distance = attempt(index)
        distance = jnp.where(root.code == Code.OK, distance, jnp.inf)
        better = (index == 0) | (distance < least)
        return index + 1, select(better, root, best), jnp.where(better, distance, least)

    def going(state: tuple[Array, Root, Array]) -> Array:
        index, _, least = state
        return (index < count) & (jnp.isinf(least) | ((index < compared) & (least > 0.05)))

    attempt = jax.jit(attempt)  # traced once, for its shape and for the loop
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0))[0])
    return lax.while_loop(going, again, (jnp.int32(0), blank, jnp.array(jnp.inf, blank.x.dtype)))[1]
