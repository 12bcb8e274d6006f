"""Damped Newton iteration on a defining system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon, scattered_signs
from dynax.numerics.status import Code

JITTER_SAMPLES = 3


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

    def negligible(self, x: Array) -> Array:
        """For each unknown, the size below which it counts as zero."""
        return epsilon() ** 1.3 * self.scale(x)

    def refresh(self, x: Array, frame: Any) -> Any:
        """The frame at x, given one from nearby."""
        return frame

    def noise(self, x: Array, frame: Any) -> Array | float:
        """Residuals below this cannot be told from zero; 0 where that level is unknown."""
        return 0.0

    def exact_residual(self, x: Array, frame: Any) -> Array:
        """The residual with a frame that moves with x, for derivatives beyond the first."""
        return self.residual(x, self.refresh(x, frame))

    def response(self, x: Array, frame: Any, change: Any) -> Array | None:
        """How the root x moves when the numbers in the system move by `change`."""
        _, push = eqx.filter_jvp(lambda s: s.exact_residual(x, frame), (self,), (change,))
        return None if push is None else solve(jax.jacfwd(self.exact_residual)(x, frame), -push)

    def linearise(self, x: Array, frame: Any) -> tuple[Array, Any]:
        """The residual and its Jacobian."""
        jacobian, residual = jax.jacfwd(lambda x: (self.residual(x, frame),) * 2, has_aux=True)(x)
        return residual, jacobian


class Root(NamedTuple):
    x: Array
    frame: Any
    code: Array
    jitter: Any = None  # rows: moves of x that rounding errors in the equations could cause


def without_extinct(x: Array, residual: Array, jacobian: Array) -> tuple[Array, Array]:
    """Which unknowns are populations that stay at exactly zero, and a Jacobian that holds them so.

    That also removes the singularity where such a population could invade.
    """
    identity = np.eye(len(residual), len(x), dtype=bool)
    extinct = (x[: len(residual)] == 0) & (residual == 0) & (identity | (jacobian == 0)).all(axis=1)
    columns = jnp.pad(extinct, (0, len(x) - len(residual)))
    return columns, jnp.where(extinct[:, None] | columns, identity, jacobian)


def newton_step(x: Array, residual: Array, jacobian: Array) -> Array:
    extinct, jacobian = without_extinct(x, residual, jacobian)
    return jnp.where(extinct, 0, solve(jacobian, -residual))


def step_and_jitter(x: Array, residual: Array, jacobian: Array, noise: Array) -> Array:
    """The Newton step as the first row, and below it the responses to samples of the noise.

    The step is finite even on a curve of roots, where the Jacobian is exactly singular.
    """
    extinct, jacobian = without_extinct(x, residual, jacobian)
    idle = (jacobian == 0).all(axis=1) & (residual == 0)
    jacobian = jacobian * (1 + 8 * epsilon() * scattered_signs(len(x), len(x))) + jnp.diag(idle)
    rights = jnp.vstack([-residual, (noise + idle) * scattered_signs(JITTER_SAMPLES, len(x))])
    return jnp.where(extinct, 0, solve(jacobian, rights.T).T)


class _Iterate(NamedTuple):
    x: Array
    frame: Any
    steps: Array  # the Newton step, then the jitter
    fraction: Array
    weights: Array
    merit: Array


def newton(system: System, x: Array, frame: Any = None, max_steps: Any = 120) -> Root:
    """Iterate from x until every unknown is settled relative to its own size.

    optimistix's Newton has no damping, no frame and no test at the noise level, which is the only
    one that a multiple root can pass. Not differentiable: see `dynax.numerics.implicit`.
    """
    tight, loose = epsilon() ** 0.7, epsilon() ** 0.5

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, count, _ = state
        x = old.x + old.fraction * old.steps[0]
        frame = system.refresh(x, old.frame)
        residual, jacobian = system.linearise(x, frame)
        size, floor = abs(x) + system.scale(x), system.negligible(x)
        own_noise = system.noise(x, frame)
        noise = 2 * own_noise + abs(jacobian) @ (epsilon() * abs(x) + floor)
        steps = step_and_jitter(x, residual, jacobian, noise)
        length, previous = abs(steps[0]), abs(old.steps[0])

        settled = length <= tight * abs(x) + floor
        # Rounding keeps an unknown that is truly zero from ever settling relative to itself.
        longest, earlier = (length / size).max(), (previous / size).max()
        stalled = (longest >= 0.9 * earlier) & (longest <= loose) & (count > 0)
        plausible = (abs(residual) <= 1e4 * noise) | (own_noise == 0)
        in_noise = (abs(residual) <= noise).all()
        finite = jnp.isfinite(noise + residual).all()
        converged = finite & (in_noise | (settled | (plausible & stalled)).all())

        improved = ((old.weights * residual) ** 2).sum() < old.merit
        # Creeping along a curved valley is worse than a step uphill.
        contracting = longest < (1 - old.fraction / 2) * earlier
        forced = contracting | (old.fraction < 0.02) | (earlier < 0.01)
        accept = converged | ((improved | forced) & (longest < jnp.inf))
        weights = 1 / (abs(jacobian) @ size + jnp.finfo(x.dtype).tiny ** 0.4)
        merit = ((weights * residual) ** 2).sum()
        # What the step will leave undone counts as jitter: at a singular root, about as much again.
        rate = jnp.where(longest < earlier, longest / earlier, count > 0)
        steps += (np.arange(len(steps)) == 1)[:, None] * rate * steps[0]
        new = _Iterate(x, frame, steps, jnp.minimum(1, 10 / longest), weights, merit)
        shortened = old._replace(fraction=jnp.where(count > 0, old.fraction / 3, 0))
        code = jnp.where(converged, Code.OK, jnp.where(finite, Code.NOT_CONVERGED, Code.NOT_FINITE))
        return select(accept, new, shortened), count + 1, code.astype(jnp.int32)

    def going(state: tuple[_Iterate, Array, Array]) -> Array:
        iterate, count, code = state
        return (code != Code.OK) & (count < max_steps) & (iterate.fraction > 1e-9)

    zeros, one = jnp.zeros((1 + JITTER_SAMPLES, len(x)), x.dtype), jnp.ones((), x.dtype)
    start = (
        _Iterate(x, frame, zeros, one, zeros[0], one),
        jnp.int32(0),
        jnp.int32(Code.NOT_CONVERGED),
    )
    end, _, code = lax.while_loop(going, advance, start)
    # At a singular root the last step is noise divided by noise.
    last = end.steps[0]
    last = jnp.where(
        (abs(last) <= epsilon() ** 0.42 * (abs(end.x) + system.scale(end.x))).all(), last, 0
    )
    x = jnp.where(abs(end.x + last) <= 4 * abs(last), 0, end.x + last)
    return Root(x, end.frame, code, end.steps[1:])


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
