"""Trace whole curves from seeds, and remember them so that none is traced twice."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.diagrams.curves import EquilibriumCurve
from dynax.diagrams.events import events, refine
from dynax.diagrams.results import Branch
from dynax.equilibria.point import assignments
from dynax.model.model import Model, box
from dynax.numerics.arclength import End, Path, Sample, trace
from dynax.numerics.compiling import quick_jit

_SAME = 3e-5  # in arclength: farther than interpolation errs


class Settings(NamedTuple):
    max_steps: int
    max_step: float


class Seed(NamedTuple):
    """A state with the free parameters, and a direction that crosses the plane to correct it in."""

    x: np.ndarray
    direction: np.ndarray
    eigenvalue: complex = 0j
    scale: np.ndarray | None = None


@quick_jit(0, 1, 2, optimise=True)
def _trace(
    curve_type: type[EquilibriumCurve],
    free: tuple[str, ...],
    capacity: int,
    model: Model,
    ranges: Array,
    divided: Array,
    seed: Seed,
    longest_step: Array,
    most_samples: Array,
) -> Path:
    assert seed.scale is not None
    curve = curve_type.within(model, divided, free, ranges, jnp.asarray(seed.scale))
    curve, x, frame = curve.begin(jnp.asarray(seed.x), jnp.asarray(seed.eigenvalue))
    direction = jnp.pad(seed.direction, (0, len(x) - len(seed.direction)))
    return trace(curve, x, frame, direction, capacity, longest_step, most_samples)


@dataclass
class Traced:
    """A whole curve in NumPy arrays, from one end to the other."""

    kind: str
    samples: Sample
    sizes: np.ndarray  # sample × coordinate, for the state, the parameters and any frequency
    ends: list[str]
    divided: np.ndarray
    scale: np.ndarray
    points: list[Any] = field(default_factory=list)

    def events(self) -> list[tuple[str, int]]:
        found = events(self.kind, self.samples.crossed, self.samples.record["eigenvalues"])
        return [
            (kind, int(index)) for kind, where in found.items() for index in np.flatnonzero(where)
        ]

    def distance(self, x: np.ndarray) -> float:
        """From x to the cubic interpolant of the samples, in arclength."""
        count = min(len(x), self.sizes.shape[1])
        x, nodes, tangents = x[:count], self.samples.x[:, :count], self.samples.tangent[:, :count]
        gaps = np.linalg.norm((nodes - x) / self.sizes[:, :count], axis=1)
        best = gaps.min()
        for index in np.flatnonzero(np.minimum(gaps[:-1], gaps[1:]) < 0.1):
            size = self.sizes[index, :count]
            chord, offset = (nodes[index + 1] - nodes[index]) / size, (x - nodes[index]) / size
            length = np.linalg.norm(chord)
            if not length or not 0 <= (t := offset @ chord / length**2) <= 1:
                continue
            # Slopes scaled to advance evenly along the chord, so that t is the projection.
            start, end = (
                slope * length**2 / (slope @ chord) for slope in tangents[index : index + 2] / size
            )
            bulge = t * (1 - t) * ((1 - t) * (start - chord) - t * (end - chord))
            best = np.fmin(best, np.linalg.norm(offset - t * chord - bulge))
        return float(best)


class Tracer:
    """The curves and special points of one model in a box of parameters."""

    def __init__(
        self,
        model: Model,
        ranges: dict[str, Any],
        faces: np.ndarray,
        scale: np.ndarray,
        settings: Settings,
    ) -> None:
        self.model, self.free, self.faces, self.scale = model, tuple(ranges), faces, scale
        self.ranges, self.settings = np.array(list(ranges.values()), float), settings
        self.size = len(model.states)
        self.lower, self.upper = (
            np.append(edge, ends) for edge, ends in zip(box(model), self.ranges.T)
        )
        self.curves: list[Traced] = []
        self.points: list[Any] = []
        self.doubts: list[str] = []

    def scaled_model(self, scale: Any) -> Model:
        """The solvers take the scale of a state without bounds from `initial`."""
        return self.model.with_initial(scale)

    def metric(self, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """`EquilibriumCurve.size` in NumPy, which spares a compilation for each length of curve."""
        widths = np.append(scale, np.diff(self.ranges))
        return np.minimum(self.upper - self.lower, 3 * abs(x[..., : len(widths)]) + 0.1 * widths)

    def _path(
        self, curve_type: type[EquilibriumCurve], divided: np.ndarray, seed: Seed, most: int
    ) -> Path:
        seed = seed._replace(eigenvalue=np.complex128(seed.eigenvalue))
        arguments = (
            self.scaled_model(seed.scale),
            self.ranges,
            divided,
            seed,
            self.settings.max_step,
            most,
        )
        path = jax.device_get(_trace(curve_type, self.free, self.settings.max_steps, *arguments))
        return path._replace(
            samples=jax.tree.map(lambda rows: rows[: int(path.filled)], path.samples)
        )

    def _end(self, path: Path) -> str:
        if path.end != End.BOUND:
            return End(int(path.end)).name.lower()
        bound = int(path.bound)
        return (
            "bounds"
            if bound < self.size
            else "range"
            if bound < len(self.lower)
            else "zero_frequency"
        )

    def start(
        self, curve_type: type[EquilibriumCurve], seed: Seed
    ) -> tuple[Seed, np.ndarray] | None:
        """The seed moved onto its curve, and which rates are taken per head there."""
        divided = self.faces & (seed.x[: self.size] != 0) & (curve_type.kind != "branch_point")
        seed = seed._replace(scale=self.scale if seed.scale is None else seed.scale)
        path = self._path(curve_type, divided, seed, 1)
        if not path.filled:
            return None
        x, tangent, known = path.samples.x[0], path.samples.tangent[0], len(self.lower)
        frequency = 1j * x[-1] if curve_type.kind == "hopf" else 0j
        return Seed(x[:known], tangent[:known], frequency, seed.scale), divided

    def add(self, curve_type: type[EquilibriumCurve], seed: Seed) -> Traced | None:
        """Trace the curve through a seed, unless it is known or there is none."""
        started = self.start(curve_type, seed)
        if started is None or self._knows(curve_type.kind, *started):
            return None
        seed, divided = started
        ahead = self._path(curve_type, divided, seed, self.settings.max_steps)
        if not ahead.filled or ahead.end == End.FINISHED:
            return None
        samples, ends = ahead.samples, [self._end(ahead)] * 2
        if ahead.end != End.CLOSED:
            backwards = seed._replace(direction=-seed.direction)
            behind = self._path(curve_type, divided, backwards, self.settings.max_steps)
            if behind.end == End.FINISHED:
                return None
            flipped = behind.samples._replace(tangent=-behind.samples.tangent)
            samples = jax.tree.map(lambda a, b: np.concatenate([a[:0:-1], b]), flipped, samples)
            ends[0] = self._end(behind)
        assert seed.scale is not None
        sizes = self.metric(samples.x, seed.scale)
        if curve_type.kind == "hopf":
            sizes = np.column_stack([sizes, 8 * samples.x[:, -1]])
        curve = Traced(curve_type.kind, samples, sizes, ends, divided, seed.scale)
        # Interpolation can miss a seed beside a known curve's end or sharp turn; this cannot.
        probes = samples.x[np.linspace(0, len(sizes) - 1, 9).astype(int)]
        for known in self._like(curve.kind, divided):
            if sum(known.distance(probe) < 10 * _SAME for probe in probes) >= 8:
                return None
        self.curves.append(curve)
        return curve

    def _like(self, kind: str, divided: np.ndarray) -> list[Traced]:
        return [c for c in self.curves if c.kind == kind and (c.divided == divided).all()]

    def _knows(self, kind: str, seed: Seed, divided: np.ndarray) -> bool:
        x = np.append(seed.x, seed.eigenvalue.imag)
        return any(curve.distance(x) < _SAME for curve in self._like(kind, divided))

    def coordinates(self, point: Any) -> np.ndarray:
        return np.append(point.state, [point.params[name] for name in self.free])

    def special_point(self, kind: str, curve: Traced, index: int, reach: float = 2e-3) -> Any:
        """The point at a sample, refined and recorded; None if there is none of this kind."""
        x, size = (rows[index, : len(self.lower)] for rows in (curve.samples.x, curve.sizes))
        point = jax.device_get(
            refine(kind, self.scaled_model(curve.scale), self.free, curve.divided, x, reach * size)
        )
        found = self.coordinates(point)
        if not point.ok or (np.maximum(self.lower - found, found - self.upper) > 1e-9 * size).any():
            return None
        for known in self.points:
            if known.kind == kind and (abs(self.coordinates(known) - found) <= 1e-7 * size).all():
                point = known
                break
        else:
            self.points.append(point)
        if not any(point is other for other in curve.points):
            curve.points.append(point)
        return point

    def where(self, x: np.ndarray) -> str:
        names = (*self.free, *self.model.states)
        return assignments(dict(zip(names, [*x[self.size : len(self.lower)], *x[: self.size]])))

    def parameters_along(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """All parameters by sample, given the free ones as columns."""
        fixed = self.model.params.items()
        params = {name: np.broadcast_to(v, (len(values), *np.shape(v))) for name, v in fixed}
        return params | dict(zip(self.free, values.T))

    def branch(self, curve: Traced) -> Branch:
        """The public form of a curve."""
        x, record = curve.samples.x, curve.samples.record
        values = {"eigenvalues": np.sort(record["eigenvalues"], axis=1)[:, ::-1]}
        if curve.kind == "hopf":
            values |= {name: record[name] for name in ("frequency", "l1", "l1_sign")}
        states = x[:, : self.size]
        if curve.kind == "branch_point":
            states = np.where(abs(states) < 1e-12 * curve.sizes[:, : self.size], 0, states)
        params, ends = self.parameters_along(x[:, self.size :]), (curve.ends[0], curve.ends[1])
        return Branch(
            curve.kind,
            self.model.states,
            states,
            params,
            record["stable"],
            ends,
            values,
            curve.points,
        )
