"""A cycle with a multiplier on the unit circle: the equations, and Newton's method on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.delayed import DelayCycleSystem
from dynax.cycles.floquet import floquet
from dynax.cycles.iteration import LONGEST_STEP, iterated
from dynax.cycles.solver import has_collapsed
from dynax.cycles.starts import Start
from dynax.kinds import Kind
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.numerics.arrays import Array, linearised, modulus, namespace, static, stop_gradient
from dynax.numerics.linear import norm
from dynax.numerics.newton import Root
from dynax.numerics.status import Code

_NEAR_ONE = 0.5  # in the logarithm. Multipliers this near enter a fold's condition together.
_DIFFERENCE = 1e-5  # in arclength
_CIRCLE = 1 / 8  # the mean square of a sine, in swings
_OFF_BRANCH = 0.02  # After a longer correction, the multipliers are not yet worth steering by.


def critical_pair(multipliers: Array) -> tuple[Array, Array]:
    """The two whose product is nearest to 1, a conjugate pair for choice."""
    first, second = (multipliers[k] for k in np.tril_indices(len(multipliers), -1))
    a, b = stop_gradient((first, second))
    cost = modulus(a * b - 1) / (1 + modulus(a * b)) + 0.2 * modulus(a - b.conj()) / (
        modulus(a) + modulus(b) + 1e-30
    )
    return first[cost.argmin()], second[cost.argmin()]


def condition(kind: Kind, multipliers: Array) -> Array:
    """It vanishes at a bifurcation of this kind, and stays smooth where two multipliers meet."""
    xp, fixed = namespace(multipliers), stop_gradient(multipliers)
    if kind is Kind.TORUS:
        first, second = critical_pair(multipliers)
        return xp.log(abs(first * second))
    if kind is Kind.PERIOD_DOUBLING:
        return ((1 + multipliers) / (1 + modulus(fixed))).prod().real
    # Towards a fold, a multiplier often changes exponentially.
    distances = abs(xp.log(fixed + xp.finfo(fixed.dtype).tiny))
    near = (distances < _NEAR_ONE) | (np.arange(len(fixed)) == distances.argmin())
    return xp.where(near, xp.log(xp.where(near, multipliers, 1)), 1).prod().real


def with_slopes(function: Callable[[Any], Any], x: Array, moves: Array) -> tuple[Array, Array]:
    """The value, and its slopes along columns of arclength 1; in NumPy, from differences."""
    if (xp := namespace(x, moves)) is not np:
        return linearised(lambda t: function(x + moves @ t), xp.zeros(moves.shape[1]))
    value = function(x)
    return value, np.array([function(x + _DIFFERENCE * m) - value for m in moves.T]) / _DIFFERENCE


class Heading(NamedTuple):
    mesh: Array
    row: Array  # Its product with the branch's tangent is not 0.


class CriticalSystem(CycleSystem):
    """In one free parameter. The frame is a `Heading`."""

    kind: Kind = static(default=Kind.CYCLE_FOLD)

    def units(self, x: Array) -> Array:
        """The change in each unknown that counts as arclength 1."""
        xp, (orbit, tail) = namespace(x), self.split(stop_gradient(x))
        nodes = xp.broadcast_to(self.swing(orbit) * np.sqrt(orbit[..., 0].size), orbit.shape)
        return xp.append(nodes, xp.append(1, 1 + modulus(tail[1:])))

    def any_heading(self, x: Array, mesh: Array) -> Heading:
        orbit = self.split(x)[0]
        outward = namespace(x).append(orbit - meshes.mean(mesh, orbit), np.array([0.37, 0.21]))
        return Heading(mesh, outward / self.units(x) ** 2)

    def steps(self, x: Array, frame: Heading) -> tuple[Array, Array, Array, Array]:
        """The step onto the branch; its tangent; and the condition there, with its slope."""
        xp, mesh = namespace(x), frame.mesh
        step, tangent = self.solve_with(self.linearised(x, mesh), x, frame.row[None], xp.zeros(1))
        tangent = tangent / norm(tangent / self.units(x))
        swing = self.swing(self.split(x)[0])

        def steering(x: Array) -> Array:
            value, orbit = (
                condition(self.kind, floquet(self, x, mesh).multipliers),
                self.split(x)[0],
            )
            # At a Hopf point a multiplier is 1 too, and dividing by the size removes that root.
            spread = (((orbit - meshes.mean(mesh, orbit)) / swing) ** 2).mean()
            return value * _CIRCLE / spread if self.kind is Kind.CYCLE_FOLD else value

        value, (slope,) = with_slopes(steering, x + step, tangent[:, None])
        return step, tangent, value, slope

    def response(self, x: Array, frame: Heading, change: Any) -> Array | None:
        def full_step(system: CriticalSystem) -> Array:
            step, tangent, value, slope = system.steps(x, frame)
            return step - value / slope * tangent

        return eqx.filter_jvp(full_step, (self,), (change,))[1]


class _CriticalDelaySystem(CriticalSystem, DelayCycleSystem):
    pass


def critical_system(model: Model, *fields: Any) -> CriticalSystem:
    """The one for this kind of model."""
    kind = _CriticalDelaySystem if dynamics(model) is Dynamics.DELAY else CriticalSystem
    return kind(model, *fields)


def solve_critical(system: CriticalSystem, start: Start, patience: int = 80) -> Root:
    """From any cycle of the branch, downhill in the condition."""
    xp = namespace(start.x)

    def advance(state: tuple[Array, Heading]) -> tuple[tuple[Array, Heading], Array]:
        x, frame = state
        step, tangent, value, slope = system.steps(x, frame)
        swing, units = system.swing(system.split(x)[0]), system.units(x)

        def length(move: Array) -> Array:
            orbit, tail = system.split(move)
            return xp.maximum(xp.abs(orbit / swing).max(), abs(tail[0]))

        along, short = -value / slope * tangent, length(step)
        share = xp.minimum(0.5 * LONGEST_STEP / length(along), 1 / modulus(value))
        move = step + xp.where(short < _OFF_BRANCH, xp.minimum(1, share) * along, 0)
        x = x + move * xp.minimum(1, LONGEST_STEP / length(move))
        whole = xp.maximum(short, xp.maximum(length(along), abs(along[-1]) / units[-1]))
        whole = xp.where(has_collapsed(system, x), xp.nan, whole)
        return (x, frame._replace(row=tangent / units**2)), whole

    def remesh(state: tuple[Array, Heading]) -> tuple[Array, Heading]:
        x, (mesh, row) = state
        new = meshes.equidistributed(mesh, system.loads(x, mesh), len(mesh))
        x, tangent = system.moved([x, row * system.units(x) ** 2], mesh, new)
        return x, Heading(new, tangent / system.units(x) ** 2)

    first = start.x, system.any_heading(*start)
    (x, frame), code = iterated(advance, remesh, first, patience, Code.NOT_CONVERGED)
    return Root(x, frame, code)
