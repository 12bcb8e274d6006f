"""Damped Newton iteration on a defining system."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from dynax.numerics.arrays import Array, Tree, linearised, namespace, select, while_loop
from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon, scattered_signs
from dynax.numerics.status import Code, first_failure

JITTER_SAMPLES = 3
# Lengths of steps are relative to the size of each unknown.
_LONGEST_STEP = 10
_SAFE_STEP = 0.01  # So near a root, a full step is taken even if it goes uphill.
_SMALLEST_FRACTION = 1e-9  # of a step; below it the iteration gives up
_CREEPING_FRACTION = 0.02  # Creeping along a curved valley is worse than a step uphill.
_STALLING_RATE = 0.9  # Steps that shrink more slowly than this are rounding noise.
_PLAUSIBLE_NOISE = 1e4  # A stalled residual may exceed its estimated noise by this factor.
_NEAR_GUESS = 0.05  # A root this near the guess is the one that was meant.


class System(Tree):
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

    def linearise(self, x: Array, frame: Any) -> tuple[Array, Array]:
        """The residual and its Jacobian."""
        return linearised(lambda x: self.residual(x, frame), x)

    def step(self, x: Array, frame: Any) -> Array:
        """Newton's, undamped."""
        return newton_step(x, *self.linearise(x, frame))


class Root(NamedTuple):
    x: Array
    frame: Any
    code: Array
    jitter: Any = None  # rows: moves of x that rounding errors in the equations could cause


def without_extinct(x: Array, residual: Array, jacobian: Array) -> tuple[Array, Array]:
    """Which unknowns are populations that stay at exactly zero, and a Jacobian that holds them so.

    That also removes the singularity where such a population could invade.
    """
    xp, count = namespace(x, jacobian), residual.shape[-1]
    if xp is np and x[..., :count].all():
        return np.zeros(x.shape, bool), jacobian
    identity = np.eye(count, x.shape[-1], dtype=bool)
    extinct = (x[..., :count] == 0) & (residual == 0) & (identity | (jacobian == 0)).all(axis=-1)
    columns = xp.concatenate([extinct, xp.zeros(x[..., count:].shape, bool)], axis=-1)
    return columns, xp.where(extinct[..., None] | columns[..., None, :], identity, jacobian)


def newton_step(x: Array, residual: Array, jacobian: Array) -> Array:
    extinct, jacobian = without_extinct(x, residual, jacobian)
    return namespace(jacobian).where(extinct, 0, solve(jacobian, -residual))


def step_and_jitter(x: Array, residual: Array, jacobian: Array, noise: Array) -> Array:
    """The Newton step as the first row, and below it the responses to samples of the noise.

    The step is finite even on a curve of roots, where the Jacobian is exactly singular.
    """
    xp, size = namespace(jacobian), x.shape[-1]
    extinct, jacobian = without_extinct(x, residual, jacobian)
    idle = (jacobian == 0).all(axis=-1) & (residual == 0)
    jacobian = jacobian * (1 + 8 * epsilon() * scattered_signs(size, size))
    jacobian = jacobian + (idle[..., None] & np.eye(size, dtype=bool))
    pushes = (noise + idle)[..., None, :] * scattered_signs(JITTER_SAMPLES, size)
    rights = xp.concatenate([-residual[..., None, :], pushes], axis=-2)
    return xp.where(extinct[..., None, :], 0, solve(jacobian, rights.mT).mT)


class _Iterate(NamedTuple):
    x: Array
    frame: Any
    steps: Array  # the Newton step, then the jitter
    fraction: Array
    weights: Array
    merit: Array


def _times(matrix: Array, vector: Array) -> Array:
    return namespace(matrix).einsum("...ij,...j->...i", matrix, vector)


def newton(system: System, x: Array, frame: Any = None, max_steps: int = 120) -> Root:
    """Iterate from x until every unknown is settled relative to its own size.

    In NumPy, x and the frame may hold many starts along a first axis. optimistix's Newton has no
    damping, no frame and no test at the noise level, which is the only one that a multiple root can
    pass. Not differentiable: see `dynax.numerics.implicit`.
    """
    xp, tight, loose = namespace(x), epsilon() ** 0.7, epsilon() ** 0.5
    tiny = xp.finfo(x.dtype).tiny ** 0.4

    def advance(state: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        old, count, _ = state
        x = old.x + old.fraction[..., None] * old.steps[..., 0, :]
        frame = system.refresh(x, old.frame)
        residual, jacobian = system.linearise(x, frame)
        size, floor, slopes = xp.abs(x) + system.scale(x), system.negligible(x), xp.abs(jacobian)
        own_noise = system.noise(x, frame)
        noise = 2 * own_noise + _times(slopes, epsilon() * xp.abs(x) + floor)
        steps = step_and_jitter(x, residual, jacobian, noise)
        length, previous = xp.abs(steps[..., 0, :]), xp.abs(old.steps[..., 0, :])
        settled = length <= tight * xp.abs(x) + floor
        # Rounding keeps an unknown that is truly zero from ever settling relative to itself.
        longest, earlier = (length / size).max(axis=-1), (previous / size).max(axis=-1)
        stalled = (longest >= _STALLING_RATE * earlier) & (longest <= loose) & (count > 0)
        plausible = (xp.abs(residual) <= _PLAUSIBLE_NOISE * noise) | (own_noise == 0)
        in_noise = (xp.abs(residual) <= noise).all(axis=-1)
        finite = xp.isfinite(noise + residual).all(axis=-1)
        converged = finite & (in_noise | (settled | (plausible & stalled[..., None])).all(axis=-1))
        improved = ((old.weights * residual) ** 2).sum(axis=-1) < old.merit
        contracting = longest < (1 - old.fraction / 2) * earlier
        forced = contracting | (old.fraction < _CREEPING_FRACTION) | (earlier < _SAFE_STEP)
        accept = converged | ((improved | forced) & (longest < np.inf))
        weights = 1 / (_times(slopes, size) + tiny)
        merit = ((weights * residual) ** 2).sum(axis=-1)
        # What the step will leave undone counts as jitter: at a singular root, about as much again.
        rate = xp.where(longest < earlier, longest / earlier, count > 0)
        second = (np.arange(1 + JITTER_SAMPLES) == 1)[:, None]
        steps = steps + second * (rate[..., None, None] * steps[..., :1, :])
        new = _Iterate(x, frame, steps, xp.minimum(1, _LONGEST_STEP / longest), weights, merit)
        shortened = old._replace(fraction=xp.where(count > 0, old.fraction / 3, 0))
        code = first_failure((finite, Code.NOT_FINITE), (converged, Code.NOT_CONVERGED))
        return select(accept, new, shortened), count + 1, code

    def going(state: tuple[_Iterate, Array, Array]) -> Array:
        iterate, count, code = state
        return (code != Code.OK) & (count < max_steps) & (iterate.fraction > _SMALLEST_FRACTION)

    lanes = x.shape[:-1]
    zeros, one = (
        xp.zeros((*lanes, 1 + JITTER_SAMPLES, x.shape[-1]), x.dtype),
        xp.ones(lanes, x.dtype),
    )
    first = _Iterate(x, frame, zeros, one, xp.zeros_like(x), one)
    start = first, xp.zeros(lanes, xp.int32), xp.full(lanes, Code.NOT_CONVERGED, xp.int32)
    end, _, code = while_loop(xp, going, advance, start)
    # At a singular root the last step is noise divided by noise.
    last = end.steps[..., 0, :]
    short = xp.abs(last) <= epsilon() ** 0.42 * (xp.abs(end.x) + system.scale(end.x))
    last = xp.where(short.all(axis=-1, keepdims=True), last, 0)
    x = xp.where(xp.abs(end.x + last) <= 4 * xp.abs(last), 0, end.x + last)
    return Root(x, end.frame, code, end.steps[..., 1:, :])


def failing_unless(root: Root, passed: Array | np.bool_, code: Code) -> Root:
    return root._replace(code=first_failure((root.code == Code.OK, root.code), (passed, code)))


def best_attempt(
    xp: ModuleType, attempt: Callable[[Array], tuple[Root, Array]], count: int, compared: int = 1
) -> Root:
    """The first of attempt(0), attempt(1), ... that is OK, or else the first failure.

    An attempt also tells its relative distance from the guess. Unless one lands very near, the
    first `compared` attempts are all made and the nearest wins.
    """

    def again(state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        index, best, least = state
        root, distance = attempt(index)
        distance = xp.where(root.code == Code.OK, distance, np.inf)
        better = (index == 0) | (distance < least)
        return index + 1, select(better, root, best), xp.where(better, distance, least)

    def going(state: tuple[Array, Any, Array]) -> Array:
        index, _, least = state
        return (index < count) & (xp.isinf(least) | ((index < compared) & (least > _NEAR_GUESS)))

    blank: Any = None
    never: Any = np.inf
    if xp is not np:  # A traced loop must know the shape of its state.
        attempt = jax.jit(attempt)
        blank, never = jax.tree.map(xp.zeros_like, jax.eval_shape(attempt, xp.int32(0)))
    return while_loop(xp, going, again, (xp.int32(0), blank, never + np.inf))[1]
