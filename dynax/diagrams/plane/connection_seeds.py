"""Where curves of connecting orbits start: at Bogdanov-Takens points, and on slices."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.bogdanov_takens import BogdanovTakens
from dynax.connections.results import Homoclinic
from dynax.connections.starts import Track, approaches, from_cycle, manifold, saddle_near
from dynax.connections.system import ConnectionSystem, Parts
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.mesh import node_times
from dynax.diagrams.bifurcations.slices import Line
from dynax.diagrams.cycles.ends import Solved, connection_near
from dynax.diagrams.plane.connection_curves import FEWEST_INTERVALS, ConnectionCurve
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.numerics.arrays import Array
from dynax.numerics.eigenvalues import eigenvectors, spectrum
from dynax.orbits.coordinates import LogCoordinates

_AMPLITUDES = (1e-3, 5e-3, 0.03, 0.1)  # of a first loop, in arclength
_TAILS = 13  # from its top to either end, in the times over which it grows by e
_VALUES = 9  # on a slice, at which separatrices are followed
_PROMISING, _PATIENCE = 0.5, 15  # the farthest approach that Newton's method is tried from


class ConnectionSeed(NamedTuple):
    curve: ConnectionCurve
    x: Array
    direction: Array
    mesh: Array


def _curve(
    plane: Survey, chart: LogCoordinates, scale: np.ndarray, unstable: Array, is_loop: bool
) -> ConnectionCurve:
    flow = CycleSystem(plane.scaled_model(scale), chart, plane.free)
    system = ConnectionSystem(flow, unstable, is_loop)
    return ConnectionCurve(system, plane.ranges, plane.typical, plane.budget)


def small_loops(plane: Survey, point: BogdanovTakens) -> Iterator[ConnectionSeed]:
    """To leading order w'' = a·(w² - s²), with the loop w = s·(1 - 3 sech²(λt/2)), λ² = 2as."""
    place, scale = plane.place(point), plane.scale_at(plane.place(point))
    size, field = plane.metric(place, scale)[:-2], rates_kernel(plane.model_at(place[-2:], scale))
    left, singular, right = np.linalg.svd(field.jacobian(point.state) * size / size[:, None])
    along, weights = right[-1], left[:, -1]
    across = right[:-1].T @ (left[:, :-1].T @ along / singular[:-1])
    a = weights @ (field.series(point.state, [along * size, None])[2] / size) / (weights @ across)
    values = np.asarray(point.eigenvalues)
    unstable = 1 + (values[np.argsort(abs(values))[2:]].real > 0).sum()
    curve = _curve(plane, LogCoordinates(0 * plane.faces > 0, plane.faces), scale, unstable, True)
    mesh = np.diff(np.sinh(np.linspace(-2, 2, FEWEST_INTERVALS + 1))) / (2 * np.sinh(2))
    half = _TAILS * (np.append(node_times(mesh), 1) - 0.5)[:, None]
    for amplitude in _AMPLITUDES:
        saddle = np.sign(a) * amplitude / 3
        rate, hump = np.sqrt(2 * a * saddle), 3 * saddle / np.cosh(half) ** 2
        offsets = size * ((saddle - hump) * along + rate * hump * np.tanh(half) * across)
        tail = np.append(np.log(2 * _TAILS / rate), place[-2:])
        x = Parts(point.state + offsets[:-1], offsets[-1] - offsets[0], tail).joined()
        # With no mean, since the loop as a whole lies elsewhere by as much as its size.
        direction = Parts((size * (hump.mean() - hump) * along)[:-1], 0 * size, 0 * tail).joined()
        yield ConnectionSeed(curve, x, direction, mesh)


def _lifted(plane: Survey, line: Line, found: Solved | None) -> Iterator[ConnectionSeed]:
    if found is not None:
        system, x = found.system, found.x[:-1]
        scale = np.asarray(system.flow.state_scale)
        curve = _curve(plane, system.flow.chart, scale, system.unstable, system.is_loop)
        values = line.at(found.x[-1])
        if plane.contains(
            np.append(found.fields["equilibrium"], values),
            1e-9 * plane.metric(np.append(scale, values), scale),
        ):
            yield ConnectionSeed(
                curve, np.append(x, values), np.append(0 * x, line.across), found.mesh
            )


def from_end(plane: Survey, line: Line, point: Homoclinic) -> Iterator[ConnectionSeed]:
    """From the end of a branch of cycles on a slice."""
    survey, is_loop = line.tracer.survey, point.kind is Kind.HOMOCLINIC
    place = np.append(np.maximum(-point.minimum, point.maximum), survey.place(point)[-1])
    model = survey.model_at(place[-1:], survey.scale_at(place))
    track = from_cycle(model, point.ts, point.states, is_loop)
    yield from _lifted(plane, line, connection_near(model, survey.free, track, is_loop, [100]))


def _saddles(line: Line, value: float) -> dict[tuple[int, int], tuple[Model, Array]]:
    """By their curve, and by how many folds lie before them on it."""
    survey, found = line.tracer.survey, {}
    for number, curve in enumerate(line.tracer.curves):
        turns = np.cumsum(np.diff(curve.samples.tangent[:, -1] > 0, prepend=False))
        for index, state in curve.crossings(value):
            if (curve.samples.record.growing[index : index + 2].sum(axis=1) == 1).all():
                model = survey.model_at([value], curve.scale)
                found[number, int(turns[index])] = model, saddle_near(model, state)
    return found


def _leaves_its_face(survey: Survey, model: Model, saddle: Array, end: int) -> bool:
    """Of its first or last eigenvector. Within a face, a connection is no bifurcation."""
    jacobian = rates_kernel(model).jacobian(saddle)
    vector = abs(eigenvectors(jacobian, spectrum(jacobian)[end])[0] / survey.scale)
    on_face = survey.faces & (abs(saddle) < 1e-12 * survey.scale)
    return not (on_face & (vector < 1e-9 * vector.max())).any()


def from_separatrices(plane: Survey, line: Line) -> Iterator[ConnectionSeed]:
    """In a planar model, from wherever on a slice a separatrix comes nearest to a saddle."""
    survey, passes = line.tracer.survey, defaultdict(list)
    for value in survey.slice_values(_VALUES).tolist():
        saddles = _saddles(line, value)
        sources, targets = (
            {k: each for k, each in saddles.items() if _leaves_its_face(survey, *each, end)}
            for end in (0, -1)
        )
        for source, (model, saddle) in sources.items() if targets else ():
            ts, states = manifold(model, saddle, 1, False)
            for target, side in product(targets, (0, 1)):
                gaps = approaches(model, ts, states, targets[target][1])[side]
                last = int((gaps < _PROMISING).argmax())
                passes[source, target, side].append(
                    (gaps[last], model, Track(ts[side], states[side], last))
                )
    for (source, target, _), along in passes.items():
        gaps = np.pad([gap for gap, *_ in along], 1, constant_values=np.inf)
        for index in np.flatnonzero(
            gaps[1:-1] < np.minimum(gaps[:-2], gaps[2:]).clip(max=_PROMISING)
        ):
            _, model, track = along[index]
            track = Track(track.ts[: track.last + 1], track.states[: track.last + 1], track.last)
            found = connection_near(model, survey.free, track, source == target, [80], _PATIENCE)
            yield from _lifted(plane, line, found)
