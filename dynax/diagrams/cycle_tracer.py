"""Follow one branch of cycles from a seed to its end, on meshes that grow as they must."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle, Homoclinic
from dynax.diagrams.cycle_curves import CycleCurve, has_reversed
from dynax.diagrams.events import refine
from dynax.diagrams.tracer import Tracer
from dynax.equilibria.survey import root_near
from dynax.model.model import at
from dynax.numerics.arclength import End, Path, Sample, trace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.status import Code
from dynax.orbits.coordinates import LogCoordinates

INTERVALS = (40, 160, 640)
LEAK, _WORST_LEAK = 3e-6, 0.1
_CHUNK = 100
_STEEPNESS = 6e-6
_LONGEST = 1000  # times the first period


class CycleSeed(NamedTuple):
    chart: LogCoordinates
    x: np.ndarray
    direction: np.ndarray
    mesh: np.ndarray


@quick_jit(0, optimise=True)
def _trace(
    curve_type: type[CycleCurve],
    system: CycleSystem,
    seed: CycleSeed,
    ranges: Array,
    limits: Any,
    step: Array,
    most: Array,
) -> Path:
    curve = curve_type.around(system, jnp.asarray(seed.x), ranges, limits)
    x, mesh, direction = map(jnp.asarray, (seed.x, seed.mesh, seed.direction))
    return trace(curve, x, mesh, direction, _CHUNK, step, most)


@quick_jit(0, 1)
def _remeshed(
    count: int, repeats: int, system: CycleSystem, vectors: Array, mesh: Array
) -> tuple[Array, Array]:
    new = meshes.equidistributed(
        jnp.tile(mesh, repeats) / repeats, jnp.ones(len(mesh) * repeats), count
    )
    return jax.vmap(lambda vector: system.moved(vector, mesh, new, repeats))(vectors), new


@quick_jit()
def _sideways(system: CycleSystem, seed: CycleSeed, ranges: Array) -> Array:
    """At a branch point, the other null direction of the equations, with arclength 1."""
    x, mesh = jnp.asarray(seed.x), jnp.asarray(seed.mesh)
    size = CycleCurve.around(system, x, ranges, {}).size(x, mesh)
    row = (seed.direction / size**2)[None]
    matrix, expansion, _ = system.reduced(system.linearised(x, mesh), x, row)
    matrix = matrix[:, :-1] / jnp.linalg.norm(expansion[:, :-1] / size[:, None], axis=0)
    null = jnp.linalg.svd(matrix / jnp.linalg.norm(matrix, axis=1, keepdims=True).clip(1))[2][-1]
    direction = expansion[:, :-1] @ (
        null / jnp.linalg.norm(expansion[:, :-1] / size[:, None], axis=0)
    )
    return direction / jnp.linalg.norm(direction / size)


@quick_jit()
def _onto_cycle(system: CycleSystem, seed: CycleSeed, ranges: Array, held: Array) -> Array:
    """Newton's method on a cycle alone, holding its amplitude and one combination of parameters."""
    x, mesh = jnp.asarray(seed.x), jnp.asarray(seed.mesh)
    size = CycleCurve.around(system, x, ranges, {}).size(x, mesh)
    rows = jnp.stack([jnp.pad(held, (len(x) - len(held), 0)), seed.direction / size**2])

    def step(_: int, x: Array) -> Array:
        return x + system.solve_with(system.linearised(x, mesh), x, rows, jnp.zeros(2))[0]

    return jax.lax.fori_loop(0, 6, step, x)


def seed_of(chart: LogCoordinates, sample: Sample) -> CycleSeed:
    return CycleSeed(chart, sample.x, sample.tangent, sample.record["mesh"])


def distance_to_tip(old: Sample, new: Sample) -> float:
    """How far ahead a pitchfork's side branch meets its trunk; infinite if it is not about to.

    There, as at a fold, the parameter turns. But a multiplier touches 1 and does not cross it.
    """
    slopes = old.record["heading"][1], new.record["heading"][1]
    touches = np.sqrt(abs(old.tests[1])), np.sqrt(abs(new.tests[1]))
    if (
        not (0.2 < slopes[1] / slopes[0] < 0.9 if slopes[0] else False)
        or not touches[1] < touches[0]
    ):
        return np.inf
    turn, touch = (new.length * after / (before - after) for before, after in (slopes, touches))
    near_one = abs(new.record["multipliers"] - 1).min() < 0.05
    return float(turn) if near_one and 0.8 < touch / turn < 1.25 else np.inf


class CycleTracer:
    """The compiled steps for the cycles of one diagram. Samples are NumPy, one object each."""

    def __init__(self, tracer: Tracer, curve_type: type[CycleCurve], scale: np.ndarray) -> None:
        self.tracer, self.curve_type, self.scale = tracer, curve_type, scale
        self.model = tracer.scaled_model(scale)

    def system(self, chart: LogCoordinates) -> CycleSystem:
        return CycleSystem(self.model, chart, self.tracer.free)

    def _run(self, seed: CycleSeed, most: int, **limits: float) -> tuple[list[Sample], End]:
        defaults = {
            "leak": np.inf,
            "gap": 0,
            "steepness": _STEEPNESS,
            "steep_period": np.inf,
            "period": np.inf,
        }
        bounds = {name: np.float64(value) for name, value in (defaults | limits).items()}
        step = 2.5 * self.tracer.settings.max_step
        path = _trace(
            self.curve_type, self.system(seed.chart), seed, self.tracer.ranges, bounds, step, most
        )
        count = int(path.filled)
        rows, structure = jax.tree.flatten(path.samples)
        rows = [np.array(np.asarray(leaf)[:count]) for leaf in rows]
        return [jax.tree.unflatten(structure, row) for row in zip(*rows)], End(int(path.end))

    def correct(self, seed: CycleSeed) -> Sample | None:
        return next(iter(self._run(seed, 1)[0]), None)

    def remeshed(self, seed: CycleSeed, count: int, repeats: int = 1) -> CycleSeed:
        vectors = np.stack([seed.x, seed.direction])
        (x, direction), mesh = map(
            np.array, _remeshed(count, repeats, self.system(seed.chart), vectors, seed.mesh)
        )
        x[-1 - len(self.tracer.free)] += np.log(repeats)
        return CycleSeed(seed.chart, x, direction, mesh)

    def finer(self, seed: CycleSeed) -> CycleSeed | None:
        counts = [count for count in INTERVALS if count > len(seed.mesh)]
        return self.remeshed(seed, counts[0]) if counts else None

    def onto_cycle(self, seed: CycleSeed, held: np.ndarray) -> CycleSeed:
        return seed._replace(
            x=np.asarray(_onto_cycle(self.system(seed.chart), seed, self.tracer.ranges, held))
        )

    def sideways(self, seed: CycleSeed) -> np.ndarray:
        return np.asarray(_sideways(self.system(seed.chart), seed, self.tracer.ranges))

    def follow(self, seed: CycleSeed) -> tuple[list[Sample], str, Homoclinic | None]:
        """The samples from a seed onwards, why they end, and any homoclinic end."""
        samples: list[Sample] = []
        first, steep_period = self.correct(seed), 0.0
        if first is None:
            return [], "no_start", None
        gap, longest = min(2e-3, first.record["gap"] / 2), _LONGEST * first.record["period"]
        seed = seed_of(seed.chart, first)
        while len(samples) < self.tracer.settings.max_steps:
            leak = LEAK if len(seed.mesh) < INTERVALS[-1] else _WORST_LEAK
            chunk, end = self._run(
                seed, _CHUNK, leak=leak, gap=gap, steep_period=steep_period, period=longest
            )
            coarse = bool(chunk) and not chunk[-1].record["leak"] <= leak
            chunk = [s for s in chunk if s.record["leak"] <= leak]
            for sample in chunk:
                samples.append(sample)
                if reason := self._early_end(seed.chart, samples):
                    return samples[:-1] if reason == "bounds" else samples, reason, None
            seed = seed_of(seed.chart, chunk[-1]) if chunk else seed
            if coarse or end in (End.STALLED, End.NO_START):
                if (finer := self.finer(seed)) is None:
                    homoclinic = self._homoclinic(seed.chart, samples[-1], 30) if samples else None
                    return (
                        samples,
                        "homoclinic" if homoclinic else "inaccurate" if coarse else "stalled",
                        homoclinic,
                    )
                seed = finer
            elif end in (End.BOUND, End.UNBOUNDED, End.CLOSED):
                return samples, "range" if end == End.BOUND else end.name.lower(), None
            elif end == End.FINISHED:
                last = samples[-1].record
                if last["gap"] < gap or has_reversed(samples[-2:][0].record, last):
                    return samples, "collapsed", None
                if (seed.chart.logarithmic & (last["maximum"] < 1e-9 * self.scale)).any():
                    return samples, "bounds", None
                homoclinic = self._homoclinic(seed.chart, samples[-1], 30)
                if homoclinic or last["period"] > longest:
                    return samples, "homoclinic" if homoclinic else "long_period", homoclinic
                steep_period = 1.3 * last["period"]  # a canard, perhaps: look again later
        return samples, "too_many_steps", None

    def _early_end(self, chart: LogCoordinates, samples: list[Sample]) -> str | None:
        """Ends that the compiled loop does not look for."""
        new = samples[-1].record
        if (
            (self.tracer.lower[: self.tracer.size] == 0) & (new["minimum"] < -1e-6 * self.scale)
        ).any():
            return "bounds"
        if len(samples) < 8:
            return None
        start = samples[0].record
        # A fold's multiplier cannot be resolved much nearer to a saddle.
        if self.curve_type is not CycleCurve and self._saddle(chart, samples[-1], 1e-4) is not None:
            return "near_homoclinic"
        if (
            self.curve_type is CycleCurve
            and distance_to_tip(*samples[-2:]) < 0.02
            and new["gap"] > 0.05
        ):
            return "cycle_branch_point"
        heading_alike = new["heading"] @ start["heading"] > 0.5 * (
            start["heading"] @ start["heading"]
        )
        if not heading_alike or self.distance(start, [samples[-2].record, new]) > 2e-3:
            return None
        farthest = max(self.distance(start, [s.record]) for s in samples[:: len(samples) // 4])
        return "closed" if farthest > 0.05 else None

    def distance(self, record: Any, others: list[Any]) -> float:
        """From a cycle to a chain of others, by what does not depend on phase or mesh."""
        extent = (
            record["maximum"]
            - record["minimum"]
            + 1e-3 * abs(record["maximum"])
            + 1e-12 * self.scale
        )

        def signature(r: Any) -> np.ndarray:
            ends = [r["minimum"] / extent, r["maximum"] / extent]
            return np.concatenate(
                [r["free"] / np.ptp(self.tracer.ranges, axis=1), [np.log(r["period"])], *ends]
            )

        chain = np.array([signature(other) for other in [*others, others[-1]]]) - signature(record)
        steps = np.diff(chain, axis=0)
        along = np.clip(-(chain[:-1] * steps).sum(axis=1) / ((steps**2).sum(axis=1) + 1e-300), 0, 1)
        return float(np.linalg.norm(chain[:-1] + along[:, None] * steps, axis=1).min())

    def orbit(self, chart: LogCoordinates, x: np.ndarray) -> np.ndarray:
        """The states at the nodes, time × state."""
        nodes = x[: -1 - len(self.tracer.free)].reshape(-1, self.tracer.size)
        return np.where(chart.logarithmic, np.exp(np.where(chart.logarithmic, nodes, 0)), nodes)

    def result(self, kind: type[Cycle], chart: LogCoordinates, sample: Sample, **extra: Any) -> Any:
        states, mesh = self.orbit(chart, sample.x), sample.record["mesh"]
        ts = sample.record["period"] * np.append(
            0, np.cumsum(np.repeat(mesh / meshes.DEGREE, meshes.DEGREE))
        )
        fields = sample.record | {"ts": ts, "states": np.vstack([states, states[:1]])} | extra
        return kind.build(self.tracer.model, self.tracer.free, fields, np.int32(Code.OK))  # type: ignore[arg-type]

    def _slowest(self, chart: LogCoordinates, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The state at which a cycle lingers, and the cycle's extent."""
        record, states = sample.record, self.orbit(chart, sample.x)[:: meshes.DEGREE]
        extent = record["maximum"] - record["minimum"] + 1e-9 * self.scale
        speeds = abs(np.diff(states, axis=0) / extent).max(axis=1) / record["mesh"][:-1]
        return states[np.argmin(speeds)], extent

    def _saddle(self, chart: LogCoordinates, sample: Sample, reach: float) -> np.ndarray | None:
        """The equilibrium that a cycle passes within `reach` of its extent."""
        slowest, extent = self._slowest(chart, sample)
        state = root_near(at(self.model, self.tracer.free, sample.record["free"]), slowest)
        near = state is not None and (abs(state - slowest) < reach * extent).all()
        return state if near else None

    def _homoclinic(self, chart: LogCoordinates, sample: Sample, slack: float) -> Homoclinic | None:
        """The homoclinic orbit that this cycle is next to, if it lingers at an equilibrium."""
        record, tracer = sample.record, self.tracer
        if abs(record["heading"][1:]).max() > slack * _STEEPNESS * record["heading"][0]:
            return None
        if (saddle := self._saddle(chart, sample, 0.02)) is not None:
            return self.result(Homoclinic, chart, sample, equilibrium=saddle, meets="saddle")
        slowest, extent = self._slowest(chart, sample)
        if len(tracer.free) > 1:
            return None
        x, reach = (
            np.append(slowest, record["free"]),
            np.append(0.05 * extent, 1e-3 * np.ptp(tracer.ranges)),
        )
        fold = jax.device_get(
            refine("fold", self.model, tracer.free, tracer.faces & (slowest != 0), x, reach)
        )
        if not fold.ok:
            return None
        exact = tracer.coordinates(fold)[tracer.size :]
        return self.result(
            Homoclinic, chart, sample, equilibrium=fold.state, meets="saddle-node", free=exact
        )
