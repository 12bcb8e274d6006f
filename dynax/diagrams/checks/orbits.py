"""One orbit of the check, integrated in ever longer stretches, and what each stretch looks like."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.delayed import TwinSystem, cycle_system
from dynax.cycles.starts import Returns, Start, returns, through
from dynax.diagrams.checks.known import Known
from dynax.diagrams.cycles.curves import FEWEST_INTERVALS, MOST_INTERVALS
from dynax.diagrams.cycles.outlines import Outline
from dynax.model.history import is_history
from dynax.model.level_set import pinning_noise
from dynax.model.region import angle_lengths, into_window, state_scale
from dynax.numerics.linear import generic_vector
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import FOR_EVER, Lsoda
from dynax.orbits.twins import Twin

_RTOL, _FLOOR = 1e-6, 1e-4  # States below the latter share of their scale get its accuracy.
_ABOVE_NOISE = 100  # A tolerance nearer to rounding would keep the steps short for ever.
_OF_HISTORY = 10  # times the tolerance, since its errors wash out within one delay
_RESOLVED = 1e4
_STEPS_PER_INTERVAL = 4
_HOPS, _HOP, _WIDER = 40, 1e-4, 100  # So many last steps, this small, are tried so much wider.
_PAIR_RTOL, _PAIR_OFFSET, _PAIR_TIMES = 1e-9, 1e-7, 200
_SPIRAL_TURNS = 8  # Fewer show no trend.
# A slow spiral: the most that a loop misses by, the least growth in a quarter of a stretch, and the
# share of that which the next quarter keeps.
_SLOW, _LEAST_GROWTH, _UNFADED = 0.1, 2e-3, 0.6
_FADED = 1e-7  # of its scale. A population that stays below this, and falls, is dying out.


@dataclass(frozen=True, eq=False)
class Stretch:
    system: CycleSystem  # what is integrated: the model's `own`, or else its twin
    own: CycleSystem
    ts: np.ndarray
    ys: np.ndarray  # in the chart
    is_over: bool  # whether the integration ended by itself: at rest, or in a breakdown

    @cached_property
    def whole(self) -> np.ndarray:
        return np.asarray(self.system.chart.decode(self.ys))

    @cached_property
    def states(self) -> np.ndarray:
        return self.whole[:, : len(self.own.model.states)]

    @cached_property
    def late(self) -> np.ndarray:
        """The states after the transient, as far as one can tell."""
        return self.states[-max(len(self.ts) // 3, 1) :]

    @cached_property
    def returns(self) -> Returns:
        """Backwards from the end."""
        return returns(self.system, self.ys[::-1], self.ys[-2] - self.ys[-1])

    @property
    def turns(self) -> int:
        return int(self.returns.crossing.sum())

    @cached_property
    def miss(self) -> float:
        """How far the last loop is from closing, relative to each state's range in it."""
        best = int(self.returns.best)
        if not self.returns.crossing[best]:
            return np.inf
        offsets, share = self.returns.offsets[: best + 2], self.returns.share[best]
        extents = np.ptp(offsets, axis=0)
        end = offsets[-2] + share * (offsets[-1] - offsets[-2])
        return float(np.abs(end / (extents + 0.03 * extents.max())).max())

    @property
    def turns_of_loop(self) -> int:
        return int(self.returns.crossing[: int(self.returns.best) + 1].sum())

    def _loop(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and points of the last loop, the first of them interpolated."""
        first = len(self.ts) - 2 - int(self.returns.best)
        ts, ys, share = (
            self.ts[first:].copy(),
            self.ys[first:].copy(),
            self.returns.share[self.returns.best],
        )
        ts[0], ys[0] = (v[1] + max(share, 1e-6) * (v[0] - v[1]) for v in (ts, ys))
        return ts, ys[:, : len(self.own.model.states)]

    def outline(self, value: float) -> Outline:
        ts, ys = self._loop()
        states, system = np.asarray(self.own.chart.decode(ys)), self.own
        extremes = system.in_windows(states.min(axis=0), states.max(axis=0), system.jump(ys[None]))
        return Outline.of(np.array([value]), ts[-1] - ts[0], states, extremes, system.state_scale)

    def start(self) -> Start:
        ts, ys = self._loop()
        count = int(np.clip(len(ts) // _STEPS_PER_INTERVAL, FEWEST_INTERVALS, MOST_INTERVALS))
        return through(self.own, ts, ys, len(ts) - 1, count)

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        """Over the time of the later turns."""
        (crossings,) = self.returns.crossing[: len(rows) // 2].nonzero()
        first = len(rows) - 1 - (crossings[-1] if len(crossings) else len(rows) // 2 - 1)
        return np.average(rows[first:], axis=0, weights=np.diff(self.ts)[first - 1 :])

    def mean(self) -> np.ndarray:
        return self._mean(self.states)

    def has_arrived(self) -> bool:
        """Whether an orbit that is over came to rest, as opposed to breaking down."""
        return bool(
            self.ts[-1] >= 0.1 * FOR_EVER and np.isfinite(self.system.field(self.ys[-1])).all()
        )

    def chatters(self) -> bool:
        """Whether the last steps hop across a pole or a jump. Real rates grow with their swing."""
        points, size = self.ys[-_HOPS:], self.system.state_size(self.ys[-_HOPS:], _FLOOR)
        offsets = points - points.mean(axis=0)
        if self.is_over or np.abs(offsets / size).max() > _HOP:
            return False
        near, far = (self.system.field(p) / size for p in (points, points + _WIDER * offsets))
        fastest = near[:, np.abs(near).max(axis=0).argmax()]
        return bool(
            fastest.min() < 0 < fastest.max() and np.abs(far).max() < 2 * np.abs(near).max()
        )

    def faded(self) -> np.ndarray:
        """The populations that are tiny, and whose peaks have fallen while the others turn."""
        peaks = np.array([part.max(axis=0) for part in np.array_split(self.ys, 3)])
        tiny = self.whole[-len(self.late) :].max(axis=0) < _FADED * self.system.state_scale
        fading = self.system.chart.logarithmic & tiny & (np.diff(peaks, axis=0) < 0).all(axis=0)
        if not fading.any():
            return fading[: len(self.own.model.states)]
        others = np.where(fading, 0, self.ys)[::-1]
        turns = returns(self.system, others, others[1] - others[0]).crossing.sum()
        return fading[: len(self.own.model.states)] & (turns >= _SPIRAL_TURNS)

    def spiral(self) -> int:
        """+1 if the orbit winds slowly outwards, -1 if inwards, and otherwise 0."""
        jump = self.system.jump(self.ys[None])
        if self.turns < _SPIRAL_TURNS or self.miss > _SLOW or (jump is not None and jump.any()):
            return 0
        parts = np.array([np.ptp(part, axis=0) for part in np.array_split(self.ys, 4)[1:]])
        relative = parts[-1] / self.system.state_size(self.ys, 0.01)
        growth = np.diff(np.log(parts[:, relative > 0.1 * relative.max()]), axis=0)
        way = np.sign(growth[-1, 0])
        # On the last way to a cycle the growth fades, and Newton's method does better.
        steady = (way * growth > _LEAST_GROWTH).all() and (growth[1] / growth[0] > _UNFADED).all()
        return int(way) if steady else 0

    def is_resolved(self) -> bool:
        """Whether it swings so far that the integrator's error cannot pass for irregular motion."""
        sizes = self.system.state_size(self.ys, _FLOOR)
        return bool((np.ptp(self.ys, axis=0) / sizes).max() > _RESOLVED * _RTOL)

    def is_plain_loop(self, tolerance: float) -> bool:
        return self.miss < tolerance and self.turns_of_loop <= 2

    def blurred(self, share: float) -> np.ndarray:
        """The last state, with each entry moved by about this share of its swing."""
        swing = np.minimum(self.system.swing(self.ys), self.system.state_size(self.ys, 0))
        moved = self.ys[-1] + share * swing * (generic_vector(len(swing), len(self.ts)) - 1)
        blurred = np.asarray(self.system.chart.decode(moved))
        return np.where(self.whole.min(axis=0) >= 0, np.abs(blurred), blurred)

    def pushed(self, factor: float) -> np.ndarray:
        """The last state, moved away from the middle of the orbit by a factor."""
        middle = self._mean(self.ys)
        return np.asarray(self.system.chart.decode(middle + factor * (self.ys[-1] - middle)))


class Flow:
    """The model at one value of the parameter."""

    def __init__(self, known: Known, invariant: np.ndarray) -> None:
        self._model = self._own = known.model
        self._invariant, self._twin = invariant, None
        self._systems: dict[bytes, tuple[CycleSystem, CycleSystem]] = {}
        if known.model.delays:
            rests = [u for curve in known.tracer.curves for _, u in curve.crossings(known.value)]
            self._twin = Twin.of(known.model, np.array(rests or [known.scale]))
            self._model = self._twin.flow()

    def _systems_for(self, state: np.ndarray) -> tuple[CycleSystem, CycleSystem]:
        living = self._invariant & (state[: len(self._invariant)] > 0)
        if living.tobytes() not in self._systems:
            own = system = cycle_system(self._own, LogCoordinates(living, self._invariant))
            if self._twin is not None:
                system = TwinSystem.of(self._twin, own.chart)
            self._systems[living.tobytes()] = system, own
        return self._systems[living.tobytes()]

    def _solver(self, system: CycleSystem, state: np.ndarray, rtol: float) -> Lsoda:
        scale = state_scale(self._model)
        sizes = np.clip(np.abs(state), _FLOOR * scale, scale) * 0.01
        plain = np.where(angle_lengths(self._model) > 0, scale, sizes)
        plain = np.where(is_history(self._model), _OF_HISTORY * scale, plain)
        atol = np.maximum(rtol * plain, _ABOVE_NOISE * pinning_noise(self._model, state))
        return Lsoda(system.field, rtol, np.where(system.chart.logarithmic, rtol, atol))

    def stretch(self, start: np.ndarray | Stretch, steps: int) -> Stretch:
        """From a state, or on from the end of an earlier stretch."""
        if isinstance(start, Stretch):
            system, own, y, state = start.system, start.own, start.ys[-1], start.whole[-1]
        else:
            (system, own), state = self._systems_for(start), start
            if self._twin is not None and len(state) < len(self._model.states):
                state = np.asarray(self._twin.state(state))
            y = np.asarray(system.chart.encode(state))
        if system.angles is not None:
            y = y + into_window(self._model, y)
        ceiling = np.where(system.chart.logarithmic, np.log(system.state_scale), np.inf)
        ts, ys = self._solver(system, state, _RTOL).steps(y, FOR_EVER, steps, ceiling)
        is_over = len(ts) < 0.9 * steps or not ts[-1] < 0.1 * FOR_EVER
        return Stretch(system, own, np.minimum(ts, FOR_EVER), ys, is_over)

    def separation(self, stretch: Stretch) -> float:
        """The factor by which two orbits move apart along a stretch."""
        system, y, swing = stretch.system, stretch.ys[0], np.ptp(stretch.ys, axis=0)
        swing = np.minimum(swing, system.state_size(stretch.ys, 1))
        solver = self._solver(system, stretch.whole[0], _PAIR_RTOL)
        times = np.linspace(0, stretch.ts[-1], _PAIR_TIMES)
        offset = _PAIR_OFFSET * swing * (generic_vector(len(y)) - 1)
        one, other = (solver.at_times(each, times, len(stretch.ts)) for each in (y, y + offset))
        moving = swing > 1e-3 * system.swing(stretch.ys)
        moving &= ~is_history(self._model)
        return float(np.abs((one - other) / swing)[:, moving].max() / _PAIR_OFFSET)
