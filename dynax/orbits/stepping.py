"""The settings with which diffrax is called."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax.numpy as jnp
import lineax
from jax import Array

from dynax.numerics.linear import solve
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure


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


@dataclass(frozen=True)
class Stepping:
    stiff: bool
    max_steps: int

    def run(
        self,
        field: Callable[[Array], Array],
        start: Array,
        ts: Array,
        rtol: Array,
        atol: Array,
        reversible: bool,
    ) -> tuple[Array, Array]:
        """The solution at `ts` and a status code. Only a `reversible` run can be differentiated."""
        solver: Any = diffrax.Tsit5(scan_kind="bounded" if reversible else None)
        if self.stiff:
            chord = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)
            solver = diffrax.Kvaerno5(root_finder=chord(linear_solver=_DenseSolver()))

        def outruns_the_clock(t: Array, y: Array, args: Any, **_: Any) -> Array:
            """In a blow-up, steps shrink below the spacing of floats, and time stands still."""
            return ~(epsilon() ** 0.75 * abs(t * args(y)) <= abs(y) + 30 * atol / rtol).all()

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, field: field(y)),
            solver,
            ts[0],
            ts[-1],
            None,
            start,
            args=field,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(
                rtol=rtol, atol=atol, dtmin=(ts[-1] - ts[0]) * 1e-24, force_dtmin=False
            ),
            event=diffrax.Event(outruns_the_clock),
            adjoint=diffrax.DirectAdjoint() if reversible else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        finished = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(start).all()
        return solution.ys, first_failure(
            (solution.result != diffrax.RESULTS.max_steps_reached, Code.TOO_MANY_STEPS),
            (finished, Code.INTEGRATION_FAILED),
        )
