"""The settings with which diffrax is called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import lineax
import optimistix
from jax import lax

from dynax.numerics.arrays import Array
from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure

_FIRST_STEP = 1e-4  # of the span, or of the time in which a state would double
_CLOCK = 2e-12  # of the time. A state that would double within less is blowing up.
_SETTLED = 0.01  # of the tolerance


class _DenseSolver(lineax.AbstractLinearSolver):
    """Our `solve` for implicit steps, since the default is batched LAPACK under `vmap`."""

    def init(self, operator: Any, options: Any) -> Array:
        return operator.as_matrix()

    def compute(self, state: Array, vector: Array, options: Any) -> Any:
        return solve(state, vector), lineax.RESULTS.successful, {}

    def transpose(self, state: Array, options: Any) -> Any:
        return state.T, options

    def conj(self, state: Array, options: Any) -> Any:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


class _StageChord(optimistix.Chord):
    """Stops when the stage's state is settled.

    diffrax's own root finders hold the stage's rate to the state's tolerance. A fast rate's
    rounding exceeds that, and most steps of the Oregonator are then refused.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        _, diagonal, *_, stage, _, step = args
        change = diagonal * step * state.diff / (self.atol + self.rtol * jnp.abs(stage))
        return self.norm(change) < _SETTLED, state.result


def implicit_step(
    field: Callable[[Array], Array], y: Array, slope: Array, step: Array, rtol: Any, atol: Array
) -> tuple[Array, Array, Array]:
    """The next point, the slope there, and the error estimate, which is infinite on a failure."""
    solver = diffrax.Kvaerno5(root_finder=_StageChord(rtol, atol, linear_solver=_DenseSolver()))  # type: ignore[arg-type]
    term, known_slope = diffrax.ODETerm(lambda t, y, _: field(y)), (jnp.array(False), slope)
    new, error, _, state, result = solver.step(term, 0 * step, step, y, None, known_slope, False)
    assert state is not None
    return new, state[1], jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)


class Run(NamedTuple):
    path: Array
    code: Array
    last: Array  # the point that it got to


@dataclass(frozen=True)
class Stepping:
    stiff: bool
    max_steps: int

    def _solve(
        self,
        field: Any,
        start: Array,
        span: Any,
        rtol: Any,
        atol: Array,
        reversible: bool = False,
        step_limits: tuple[Any, Any] = (None, None),
        first_step: Any = None,
        **options: Any,
    ) -> diffrax.Solution:
        solver: Any = diffrax.Tsit5(scan_kind="bounded" if reversible else None)
        if self.stiff:
            chord = diffrax.with_stepsize_controller_tols(_StageChord)
            solver = diffrax.Kvaerno5(root_finder=chord(linear_solver=_DenseSolver()))

        def outruns_the_clock(t: Array, y: Array, args: Any, **_: Any) -> Array:
            """In a blow-up, steps shrink below the spacing of floats, and time stands still."""
            return ~(max(_CLOCK, epsilon()) * abs(t * args(y)) <= abs(y) + 30 * atol / rtol).all()

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, field: field(y)),
            solver,
            *span,
            first_step,
            start,
            args=field,
            stepsize_controller=diffrax.PIDController(
                rtol=rtol, atol=atol, dtmin=step_limits[0], dtmax=step_limits[1], force_dtmin=False
            ),
            event=diffrax.Event(outruns_the_clock),
            adjoint=diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
            **options,
        )

    def run(
        self,
        field: Callable[[Array], Array],
        start: Array,
        ts: Array,
        rtol: Any,
        atol: Array,
        reversible: bool,
        longest_step: Any = None,
    ) -> Run:
        """The solution at `ts`. Only a `reversible` run can be differentiated."""
        limits = (ts[-1] - ts[0]) * 1e-24, longest_step
        saved = [diffrax.SubSaveAt(ts=jnp.asarray(ts)), diffrax.SubSaveAt(t1=True)]
        options: Any = {"saveat": diffrax.SaveAt(subs=saved), "step_limits": limits}
        # diffrax would begin with 0.01 in any unit of time, and never recovers from an overflow.
        pace = jnp.nan_to_num(jnp.abs(field(start)) / (jnp.abs(start) + atol / rtol)).max()
        span = jnp.where(ts[-1] > ts[0], ts[-1] - ts[0], 1)
        options["first_step"] = lax.stop_gradient(_FIRST_STEP * span / (1 + span * pace))
        solution = self._solve(field, start, (ts[0], ts[-1]), rtol, atol, reversible, **options)
        finished = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(start).all()
        code = first_failure(
            (solution.result != diffrax.RESULTS.max_steps_reached, Code.TOO_MANY_STEPS),
            (finished, Code.INTEGRATION_FAILED),
        )
        path, (last,) = solution.ys  # type: ignore[misc]
        return Run(path, code, last)

    def steps(
        self, field: Callable[[Array], Array], start: Array, rtol: float, atol: Array, until: float
    ) -> tuple[Any, Any]:
        """The times and points of `max_steps` steps, however long; infinite past the last one."""
        saved = diffrax.SaveAt(t0=True, steps=True)
        solution = self._solve(field, start, (0.0, until), rtol, atol, saveat=saved)
        return solution.ts, solution.ys
