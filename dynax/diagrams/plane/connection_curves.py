"""Curves of homoclinic and heteroclinic orbits, as the continuation engine sees them."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from dynax.connections.results import connection_fields
from dynax.connections.solver import rewindowed
from dynax.connections.system import ConnectionSystem, split_rates
from dynax.cycles.mesh import DEGREE
from dynax.diagrams.budget import Budget
from dynax.diagrams.cycles.curves import MOST_INTERVALS
from dynax.diagrams.cycles.outlines import Outline
from dynax.diagrams.equilibria.curve import INFINITE, arclength_units
from dynax.kinds import Kind
from dynax.numerics.arclength import Curve, Sample
from dynax.numerics.arrays import Array, static
from dynax.numerics.implicit import Fields

FEWEST_INTERVALS = 60
_AIMED_ERROR = 3e-6  # between the nodes. That of the parameters is far smaller.
_MOST_EXTENSION = 1.0  # after one step, in the logarithm of the distance from a saddle
_COST = 2  # of a Newton step, beside one on a cycle


class ConnectionRecord(NamedTuple):
    curve: "ConnectionCurve"
    mesh: Array
    fields: Fields  # those of a `Heteroclinic`
    outline: Outline
    swing: float  # the orbit's, relative to the states' size


ConnectionSample = Sample[ConnectionRecord]


class ConnectionCurve(Curve[ConnectionRecord]):
    """The frame is the mesh. It is followed for as long as both ends are saddles."""

    turn: ClassVar[float] = 0.25
    bracket: ClassVar[float] = 1e-2
    precision: ClassVar[float] = 0.37
    play: ClassVar[float] = 3e-3
    repeats_itself: ClassVar[bool] = False

    system: ConnectionSystem
    ranges: np.ndarray
    typical: np.ndarray  # of each parameter
    budget: Budget = static()

    @property
    def kind(self) -> Kind:
        return Kind.HOMOCLINIC if self.system.is_loop else Kind.HETEROCLINIC

    def limits(self, x: Array) -> tuple[Array, Array]:
        free = np.full(len(x) - 2, np.inf)
        return np.append(-free, self.ranges[:, 0]), np.append(free, self.ranges[:, 1])

    def size(self, x: Array, frame: Array) -> Array:
        flow, (orbit, _, tail) = self.system.flow, self.system.split(x)
        states, nodes = (
            2 * flow.swing(orbit) + 0.02 * flow.state_size(orbit, 0.01),
            DEGREE * len(frame),
        )
        parameters = arclength_units(tail[1:], np.ptp(self.ranges, axis=1), self.typical)
        return np.concatenate([np.tile(states * np.sqrt(nodes), nodes + 1), [1.0], parameters])

    def newton(self, x: Array, frame: Array, row: Array) -> tuple[Array, Array, Array]:
        self.budget.spend(len(frame), _COST)
        return *self.system.steps(x, frame, [row]), frame

    def is_parameter(self, x: Array) -> np.ndarray:
        return np.arange(len(x)) >= len(x) - 2

    def observe(self, x: Array, frame: Array, tangent: Array) -> tuple[Array, ConnectionRecord]:
        """The tests are the slowest growth and the slowest decay at either saddle."""
        flow, (fields, ends) = self.system.flow, connection_fields(self.system, x, frame)
        growth, decay = np.real(split_rates(ends.eigenvalues.T, self.system.unstable))
        tests = np.array([growth.min(), -decay.max()]) / (growth - decay).max()
        extremes, orbit = (fields["minimum"], fields["maximum"]), self.system.split(x).orbit
        outline = Outline.of(
            fields["free"], np.ones(()), fields["states"], extremes, flow.state_scale
        )
        swing = float((flow.swing(orbit) / flow.state_size(orbit, 0.1)).max())
        return np.where(ends.found, tests, np.nan), ConnectionRecord(
            self, frame, fields, outline, swing
        )

    def is_unbounded(self, x: Array) -> Array | np.bool_:
        flow = self.system.flow
        return (
            np.abs(flow.chart.decode(self.system.split(x).orbit)) > INFINITE * flow.state_scale
        ).any()

    def is_finished(self, sample: ConnectionSample) -> Array | np.bool_:
        return (sample.tests < 0).any()

    def adapt(self, sample: ConnectionSample, frame: Array) -> tuple[ConnectionSample, Array]:
        growth = (sample.record.fields["error"] / _AIMED_ERROR) ** (1 / (DEGREE + 1))
        count = len(frame) * (1 if 0.7 < growth < 1.2 else np.clip(growth, 0.7, 1.5))
        count = int(np.clip(count, FEWEST_INTERVALS, MOST_INTERVALS))
        vectors = [sample.x, sample.tangent, sample.bend]
        (x, tangent, bend), mesh = rewindowed(self.system, vectors, frame, count, _MOST_EXTENSION)
        return replace(sample, x=x, tangent=tangent, bend=bend), mesh
