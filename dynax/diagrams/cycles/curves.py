"""A curve of cycles, as the continuation engine sees it."""

from dataclasses import replace
from enum import IntEnum
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Measures, measure
from dynax.cycles.riding import riding_step, should_ride
from dynax.cycles.stiffness import fitted
from dynax.diagrams.budget import Budget
from dynax.diagrams.cycles.outlines import Outline
from dynax.diagrams.equilibria.curve import INFINITE, arclength_units
from dynax.kinds import Kind
from dynax.model.angles import whole_turns
from dynax.numerics.arclength import Curve, Sample
from dynax.numerics.arrays import Array, static

FEWEST_INTERVALS, MOST_INTERVALS = 40, 640
LEAK = 3e-6  # The mesh grows until the leak, which bounds the multipliers' error, is below this.
_FINE_LEAK, _AIMED_LEAK, _COARSE_LEAK = 0.02 * LEAK, 0.1 * LEAK, 0.4 * LEAK
_LEAK_ORDER = 2 * meshes.DEGREE  # It falls with this power of the number of intervals.
_UNEVEN = 1.25  # The mesh moves when an interval has so many times its share of the load.
_NEUTRAL = 1e-10  # This offset keeps a family of neutral cycles from making an event at every step.
SLOPING = 1e-4  # With less of its heading in the parameter, a branch shows no way that it goes.
_RIDING_COST = 2  # of a Newton step, beside one on a fixed mesh
_PHASES = 64  # at which the two halves of a cycle are compared


class Test(IntEnum):
    """The places of the test functions."""

    MINUS_ONE = 0  # a multiplier is -1
    PLUS_ONE = 1
    PRODUCT = 2  # the product of two is 1


class CycleRecord(NamedTuple):
    """What is kept of a sample."""

    curve: "CycleCurve"
    cycle: Measures
    outline: Outline
    mesh: Array
    asymmetry: Array  # between its halves: 0 at a Hopf point, and where a doubled branch ends
    gap: float  # the length of that
    heading: Array  # of the log period and the parameters, in arclength


CycleSample = Sample[CycleRecord]


def factors(test: Test, multipliers: Array) -> tuple[Array, Array]:
    """Those of a determinant that vanishes at the event, and bounds on their sizes."""
    if test is Test.PRODUCT:
        pairs = np.tri(len(multipliers), k=-1, dtype=bool)
        multipliers = np.outer(multipliers, multipliers)[pairs]
    return multipliers + (1 if test is Test.MINUS_ONE else -1), 1 + np.abs(multipliers)


def intervals_for(count: int, leak: Array | float) -> int:
    """How many intervals would bring a leak on `count` of them well below the limit."""
    wanted = count * np.nan_to_num((leak / _AIMED_LEAK) ** (1 / _LEAK_ORDER), nan=np.inf)
    return int(np.clip(np.clip(wanted, count / 2, 4 * count), FEWEST_INTERVALS, MOST_INTERVALS))


class CycleCurve(Curve[CycleRecord]):
    """Cycles as one parameter varies. The frame is the mesh."""

    kind: ClassVar[Kind] = Kind.CYCLE
    turn: ClassVar[float] = 0.2
    # Any nearer to a pitchfork, the asymmetry of the mesh would steer onto its side branch.
    bracket: ClassVar[float] = 6e-3
    precision: ClassVar[float] = 0.37
    play: ClassVar[float] = 1e-4
    repeats_itself: ClassVar[bool] = False

    system: CycleSystem
    ranges: np.ndarray
    typical: np.ndarray  # of each parameter
    budget: Budget = static()
    rides: bool = static(default=False)  # whether Newton's method moves the mesh

    def states(self, x: Array) -> np.ndarray:
        """At the nodes, time × state."""
        orbit = self.system.split(x)[0]
        return np.asarray(self.system.chart.decode(orbit.reshape(-1, orbit.shape[-1])))

    def fitted(self, x: Array, mesh: Array) -> Self:
        """With the collocation points and the kind of Newton step that suit this cycle."""
        system = fitted(self.system, x, mesh)
        rides = len(self.ranges) == 1 and should_ride(system, mesh, self.rides)
        same = system is self.system and rides == self.rides
        return self if same else replace(self, system=system, rides=rides)

    def limits(self, x: Array) -> tuple[Array, Array]:
        free = np.full(len(x) - len(self.ranges), np.inf)
        return np.append(-free, self.ranges[:, 0]), np.append(free, self.ranges[:, 1])

    def _state_size(self, orbit: Array) -> Array:
        return self.system.state_size(orbit, 0.01)

    def size(self, x: Array, frame: Array) -> Array:
        orbit, tail = self.system.split(x)
        widths = self.ranges[:, 1] - self.ranges[:, 0]
        # The orbit counts by its root mean square: over time, or over the nodes if they ride.
        shares = np.full(len(frame), 1 / len(frame)) if self.rides else frame
        states = 2 * self.system.swing(orbit) + 0.1 * self._state_size(orbit)
        nodes = np.outer(np.sqrt(meshes.DEGREE / shares), np.tile(states, meshes.DEGREE))
        return np.concatenate(
            [nodes.ravel(), [2.0], arclength_units(tail[1:], widths, self.typical)]
        )

    def newton(self, x: Array, frame: Array, row: Array) -> tuple[Array, Array, Array]:
        self.budget.spend(len(frame) * (_RIDING_COST if self.rides else 1))
        if self.rides:
            return riding_step(self.system, *map(np.asarray, (x, frame, row)))
        linear = self.system.linearised(x, frame)
        return *self.system.solve_with(linear, x, row[None], np.zeros(1)), frame

    def is_parameter(self, x: Array) -> np.ndarray:
        return np.arange(len(x)) >= len(x) - len(self.ranges)

    def observe(self, x: Array, frame: Array, tangent: Array) -> tuple[Array, CycleRecord]:
        orbit, cycle = self.system.split(x)[0], measure(self.system, x, frame)
        jump, lengths = self.system.jump(orbit), self.system.angles
        halves = meshes.evaluate(frame, orbit, np.arange(2 * _PHASES) / (2 * _PHASES), jump)
        difference = halves[:_PHASES] - halves[_PHASES:]
        if jump is not None and lengths is not None:
            difference += whole_turns(lengths, 0.499 * jump)  # those of each half, rounded down
        asymmetry = (difference / self._state_size(orbit)).ravel() / np.sqrt(_PHASES)
        extremes, scale = (cycle.minimum, cycle.maximum), self.system.state_scale
        outline = Outline.of(cycle.free, cycle.period, self.states(x), extremes, scale)
        heading = (tangent / self.size(x, frame))[-1 - len(self.ranges) :]
        gap = np.sqrt(asymmetry @ asymmetry)
        record = CycleRecord(self, cycle, outline, frame, asymmetry, gap, heading)
        # The last two only shorten steps: towards a collapse, and towards a turn of the parameter.
        turn = heading[1] - SLOPING / 10 if len(self.ranges) == 1 else 1
        return np.append(self.tests(cycle), [gap, turn]), record

    def tests(self, cycle: Measures) -> np.ndarray:
        """The sign of each determinant, with the size of its least factor."""
        bounded = [np.divide(*factors(test, cycle.multipliers)) + _NEUTRAL for test in Test]
        return np.array(
            [np.sign((f / abs(f)).prod().real) * abs(f).min(initial=1) for f in bounded]
        )

    def is_unbounded(self, x: Array) -> Array | np.bool_:
        return (np.abs(self.states(x)) > INFINITE * self.system.state_scale).any()

    def adapt(self, sample: CycleSample, frame: Array) -> tuple[CycleSample, Array]:
        loads, leak, count = (
            self.system.loads(sample.x, frame),
            sample.record.cycle.leak,
            len(frame),
        )
        # A start keeps its number of intervals, which may have been chosen for the step to come.
        if sample.length and not _FINE_LEAK < leak < _COARSE_LEAK:
            count = intervals_for(count, leak)
        if count == len(frame) and loads.max() <= _UNEVEN * loads.mean():
            return sample, frame
        mesh = meshes.equidistributed(frame, loads, count)
        x, tangent, bend = self.system.moved([sample.x, sample.tangent, sample.bend], frame, mesh)
        return replace(sample, x=x, tangent=tangent, bend=bend), mesh
