"""Curves of cycles and of their folds, as the continuation engine sees them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import measure
from dynax.cycles.floquet import chained, normal_maps
from dynax.model.model import state_scale
from dynax.numerics.arclength import Curve, Sample

TESTS = ("period_doubling", "cycle_fold", "torus")


def multiplier_tests(multipliers: Any) -> Any:
    """Bounded functions that vanish when a multiplier is -1, when one is 1, or a product is 1."""
    first, second = np.triu_indices(len(multipliers), 1)
    pairs = multipliers[first] * multipliers[second]
    factors = [multipliers + 1, multipliers - 1, pairs - 1]
    return jnp.stack(
        [(f / (1 + abs(m))).prod().real for f, m in zip(factors, (multipliers, multipliers, pairs))]
    )


def has_reversed(old: Any, new: Any) -> Any:
    """Whether a step went through a Hopf point or a doubling, and back onto its own branch."""
    return old["asymmetry"] @ new["asymmetry"] < -0.7 * old["gap"] * new["gap"]


class CycleCurve(Curve):
    """Cycles as one parameter varies. It hands back to its caller when one of `limits` is met."""

    kind: ClassVar[str] = "cycle"
    turn: ClassVar[float] = 0.2
    # Any nearer to a pitchfork, the asymmetry of the mesh would steer onto its side branch.
    bracket: ClassVar[float] = 3e-3
    precision: ClassVar[float] = 0.37
    play: ClassVar[float] = 1e-4

    system: CycleSystem
    ranges: Array
    limits: dict[str, Array]

    @classmethod
    def around(
        cls, system: CycleSystem, x: Array, ranges: Array, limits: dict[str, Array]
    ) -> "CycleCurve":
        free = jnp.full(len(x) - len(ranges), jnp.inf)
        return cls(
            jnp.append(-free, ranges[:, 0]), jnp.append(free, ranges[:, 1]), system, ranges, limits
        )

    def state_size(self, orbit: Array) -> Array:
        plain = abs(orbit).max(axis=(0, 1)) + 0.01 * state_scale(self.system.model)
        return jnp.where(self.system.chart.logarithmic, 1, plain)

    def size(self, x: Array, frame: Any) -> Array:
        orbit, tail = self.system.split(x)
        widths = self.ranges[:, 1] - self.ranges[:, 0]
        # The orbit counts by its root mean square over time.
        states = 2 * self.system.swing(orbit) + 0.1 * self.state_size(orbit)
        nodes = jnp.broadcast_to(
            states * jnp.sqrt(meshes.DEGREE / frame)[:, None, None], orbit.shape
        )
        return jnp.concatenate(
            [nodes.ravel(), np.array([2.0]), jnp.minimum(widths, 3 * abs(tail[1:]) + 0.1 * widths)]
        )

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        return *self.system.solve_with(
            self.system.linearised(x, frame), x, row[None], jnp.zeros(1)
        ), frame

    def is_parameter(self, x: Array) -> Any:
        return np.arange(len(x)) >= len(x) - len(self.ranges)

    def observe(self, x: Array, frame: Any, tangent: Array) -> tuple[Array, Any]:
        orbit = self.system.split(x)[0]
        record = measure(self.system, x, frame)
        del record["ts"], record["states"]
        # This vanishes at a Hopf point, and where a doubled branch meets its parent.
        halves = meshes.evaluate(frame, orbit, jnp.arange(128) / 128).reshape(2, 64, -1)
        asymmetry = ((halves[0] - halves[1]) / self.state_size(orbit)).ravel() / 8
        gap = jnp.linalg.norm(asymmetry)
        tail_heading = (tangent / self.size(x, frame))[-1 - len(self.ranges) :]
        record |= {"mesh": frame, "asymmetry": asymmetry, "gap": gap, "heading": tail_heading}
        return jnp.append(self.tests(record), gap), record

    def tests(self, record: Any) -> Array:
        # The offset keeps a family of neutral cycles from making an event at every step.
        return multiplier_tests(record["multipliers"]) + 1e-10

    def is_finished(self, earlier: Sample, sample: Sample) -> Array:
        old, new, limits = earlier.record, sample.record, self.limits
        # Near a homoclinic orbit, the period grows while the parameter stands still.
        steep = [
            abs(r["heading"][1:]).max() < limits["steepness"] * r["heading"][0] for r in (old, new)
        ]
        dying = self.system.chart.logarithmic & (
            new["maximum"] < 1e-10 * state_scale(self.system.model)
        )
        return (
            ~(new["leak"] <= limits["leak"])
            | ((new["gap"] < limits["gap"]) & (new["gap"] < old["gap"]))
            | has_reversed(old, new)
            | (steep[0] & steep[1] & (new["period"] > limits["steep_period"]))
            | (new["period"] > limits["period"])
            | (dying & (new["maximum"] < old["maximum"])).any()
        )

    def is_unbounded(self, x: Array) -> Array:
        states = self.system.chart.decode(self.system.split(x)[0])
        return (abs(states) > 1e9 * state_scale(self.system.model)).any()

    def adapt(self, sample: Sample, frame: Any) -> tuple[Sample, Any]:
        loads = self.system.loads(sample.x, frame)

        def remesh() -> tuple[Array, Array, Array]:
            mesh = meshes.equidistributed(frame, loads, len(frame))
            x, tangent = jax.vmap(self.system.moved, (0, None, None))(
                jnp.stack(sample[:2]), frame, mesh
            )
            return x, tangent, mesh

        x, tangent, mesh = lax.cond(
            loads.max() > 1.25 * loads.mean(), remesh, lambda: (*sample[:2], frame)
        )
        return sample._replace(x=x, tangent=tangent), mesh


class CycleFoldCurve(CycleCurve):
    """Folds of cycles as two parameters vary: cycles with a second multiplier 1."""

    kind: ClassVar[str] = "cycle_fold"

    def _fold_condition(self, x: Array, mesh: Array) -> Array:
        total, growth = chained(normal_maps(self.system, x, self.system.transfers(x, mesh))[0])
        shifted = jnp.exp(growth) * total - jnp.eye(len(total))
        # The least singular value, which has a slope through zero when its vectors are held fixed.
        left, _, right = jnp.linalg.svd(lax.stop_gradient(shifted))
        return left[:, -1] @ shifted @ right[-1]

    def newton(self, x: Array, frame: Any, row: Array) -> tuple[Array, Array, Any]:
        value, slope = jax.value_and_grad(self._fold_condition)(x, frame)
        linear = self.system.linearised(x, frame)
        return *self.system.solve_with(
            linear, x, jnp.stack([slope, row]), jnp.stack([-value, 0])
        ), frame

    def tests(self, record: Any) -> Array:
        return jnp.ones(len(TESTS))
