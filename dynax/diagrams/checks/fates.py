"""Follow one orbit until it can be told what it settles on, and account for that."""

import numpy as np

from dynax.cycles.floquet import floquet
from dynax.cycles.solver import solve_cycle
from dynax.cycles.stiffness import fitted
from dynax.diagrams.checks.known import STILL, KnownCycles
from dynax.diagrams.checks.orbits import Flow, Stretch
from dynax.diagrams.checks.starts import Origin, Starts
from dynax.diagrams.cycles.branches import ON_BRANCH
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.meetings import seek_equilibrium
from dynax.diagrams.cycles.seeds import along_parameter
from dynax.diagrams.cycles.tracer import CycleSeed, seed_of, states_of
from dynax.diagrams.equilibria.branches import explore, retrace
from dynax.diagrams.equilibria.curve import INFINITE
from dynax.diagrams.equilibria.seeds import seed_at
from dynax.diagrams.gaps import GapKind
from dynax.equilibria.single import classified
from dynax.model.level_set import freedom
from dynax.numerics.status import Code

# Steps of the integrator. The first stretches are short, since most orbits soon show where they go.
_STRETCHES = (250, 500, 1000, 2000, 4000, 8000, 16_000, 32_000)
_PATIENT = 4  # the first of them that is taken to lie beyond the transient
_BLURRED, _BLUR = 2, 2e-3  # After this one the state is blurred, by such a share of its swing.
_CERTAIN = 6  # the first in which weak chaos has had the time to show
_MOST_PUSHES, _PUSH = 16, 2.5  # of a slow spiral, on its way in or out, and by what factor
_FEWEST_TURNS = 25  # in a stretch that is called chaos or a torus
_NEAR = 0.02  # from a stable equilibrium, relative to each state's size
_GONE = 1e-30  # of its scale. Newton's method is slow to take a population all the way to zero.
_ENDLESS = 1e30  # of its scale, which a start at zero may understate by many decades
_STUCK = 1e-7  # of the time so far. Stretches this short press against a pole or a jump.
# How far a loop's end may be from its start, in its extent.
_EXACTLY_CLOSED, _CLOSED, _NEARLY_CLOSED = 2e-3, 0.01, 0.2
_STEADY = 0.15  # Two stretches whose quantiles differ by less, in their extent, fill one region.
_PARTING = 1e4  # On a torus, two orbits part by a few offsets a turn, and never by so many.
_CALM = 3  # Orbits that part by less show no sign of chaos.
# A history makes each step so dear that the slowest transients are not waited out.
_CALM_ADVICE = "Orbits do not repeat, and neighbours stay near: a torus, or a very slow transient."
# The distance of a multiplier from 1, on a loop that is not corrected.
_NEUTRAL, _SURELY_NEUTRAL = 2e-3, 2e-5


class Fates:
    """The orbits at one value of the parameter."""

    def __init__(self, known: KnownCycles, starts: Starts, invariant: np.ndarray) -> None:
        self._known, self._starts, self._survey = known, starts, known.survey
        self._flow, self._invariant = Flow(known, invariant), invariant
        self._plain = self._survey.angles == 0
        self._is_planar = freedom(known.model) == 2 and bool(self._plain.all())
        self.has_settled = False  # whether some orbit has

    def follow(self, state: np.ndarray, origin: Origin) -> np.ndarray | None:
        """Account for the orbit from a state, unless it runs away: then return its last states."""
        start: np.ndarray | Stretch = state
        history, stage, pushes, self._is_calm = list[Stretch](), 0, list[float](), False
        while stage < len(_STRETCHES) and not self._survey.budget.is_late:
            history.append(stretch := self._flow.stretch(start, _STRETCHES[stage]))
            if not self._starts.allows(stretch.states, self._known.scale, origin):
                return None
            if self._runs_away(history):
                return stretch.states[np.isfinite(stretch.states).all(axis=1)]
            if self._is_at_rest(stretch) or not stretch.is_over and self._moves(history, stage):
                self.has_settled = True
                return None
            if stretch.is_over:
                return self._broken_off(stretch)
            if (faded := stretch.faded()).any():
                start, history = np.where(faded, 0, stretch.states[-1]), []
            elif len(pushes) < _MOST_PUSHES and (way := stretch.spiral()):
                # Each time that it has overshot, the push is halved.
                pushes.append(way)
                power = way / 2 ** np.count_nonzero(np.diff(pushes))
                start, history = stretch.pushed(_PUSH**power), []
            elif stage == _BLURRED or (stage > _BLURRED and stretch.is_plain_loop(_EXACTLY_CLOSED)):
                # Symmetry may hold the orbit in a plane, or it may linger on an unstable cycle.
                start, stage = stretch.blurred(_BLUR * 10 ** (stage > _BLURRED)), stage + 1
            elif (turns := self._starts.surplus_turns(stretch.late)).any():
                start, stage = stretch.states[-1] - turns, stage + 1
            else:
                start, stage = stretch, stage + 1
        if stage == len(_STRETCHES):
            self._known.admit(GapKind.UNDECIDED, stretch.late)
        return None

    def _is_beyond(self, state: np.ndarray, factor: float) -> bool:
        return not (np.abs(state) < factor * self._known.scale)[self._plain].all()

    def _runs_away(self, history: list[Stretch]) -> bool:
        scale, last = self._known.scale, history[-1]
        if self._is_beyond(last.states[-1], _ENDLESS) or last.chatters():
            return True
        if (
            len(history) > 1
            and (np.ptp(last.late, axis=0) > 2 * np.pi)[self._starts.periodic].any()
        ):
            return True
        if len(history) < 4:
            return False
        times = np.array([each.ts[-1] for each in history])
        if times[-2:].sum() < _STUCK * times.sum():
            return True
        # Some state has gone one way ever farther, at a pace that does not fall.
        moves = np.array([each.states[-1] - each.states[0] for each in history[-3:]])
        paces = moves / times[-3:, None]
        steady = (paces[1:] / paces[:-1] > 0.8).all(axis=0) & (moves[-1] * last.states[-1] > 0)
        least = [0.8 * np.ptp(last.states, axis=0), 10 * scale, 0.2 * np.abs(last.states[-1])]
        far = np.abs(moves[-1]) > np.max(least, axis=0)
        return bool((steady & far & self._plain).any())

    def _broken_off(self, stretch: Stretch) -> np.ndarray | None:
        """The integration has ended, and not at an equilibrium that Newton's method confirms."""
        if not stretch.has_arrived() or self._is_beyond(stretch.states[-1], INFINITE):
            return stretch.states
        if self._survey.contains(stretch.states[-1]):
            self._known.admit(GapKind.ATTRACTOR, stretch.states[-1:])
        return None

    def _is_at_rest(self, stretch: Stretch) -> bool:
        known, late, end = self._known, stretch.late, stretch.states[-1]
        latest = late[-1:] if stretch.is_over else late[len(late) // 2 :]
        if any(known.farthest(rest, latest) < _NEAR for rest in known.stable_states()):
            return True
        if not stretch.is_over and known.farthest(end, late) > STILL:
            return False
        end = end - self._starts.surplus_turns(latest)
        end = np.where(self._invariant & (abs(end) < _GONE * known.scale), 0, end)
        place = np.append(self._survey.in_window(end), known.value)
        root = self._survey.root_near(place, np.maximum(known.scale, abs(place[:-1])))
        return root is not None and known.farthest(root, end) < _NEAR and self._rests(root, stretch)

    def _rests(self, root: np.ndarray, stretch: Stretch) -> bool:
        """Account for an equilibrium that an orbit has come to. False if it may yet leave."""
        known, point = self._known, classified(self._known.model, root)
        if point.unstable_directions and not stretch.is_over:
            return False
        if not self._survey.contains(root, 1e-9 * known.scale):
            return True
        seed = seed_at(root, known.value)
        if (curve := known.tracer.curve_through(seed.x)) is None:
            explore(known.tracer, [seed])
        elif point.stable and not curve.is_stable_near(seed.x):
            retrace(known.tracer, curve, seed)
        known.families.follow_waiting()
        return True

    def _moves(self, history: list[Stretch], stage: int) -> bool:
        """Account for an orbit that keeps moving, if it can yet be told on what."""
        stretch = history[-1]
        if stage >= _PATIENT - 1 and self._is_in_finding(stretch):
            return True
        if stretch.miss < _CLOSED and any(gap.kind is GapKind.NEUTRAL for gap in self._known.gaps):
            return True
        if stretch.turns and self._repeats(history, stage):
            return True
        # Beside another attractor, chaos is often a transient.
        earliest = _CERTAIN if self._known.has_attractor() else _PATIENT
        if stage < earliest or stretch.turns < _FEWEST_TURNS or not self._is_steady(history):
            return False
        if stretch.is_plain_loop(_EXACTLY_CLOSED) or self._is_planar or not stretch.is_resolved():
            return False
        may_be_torus = stage >= _CERTAIN and self._keeps_its_size(history)
        if self._is_calm and self._known.model.delays and not may_be_torus:
            self._known.admit(GapKind.TORUS, stretch.states, _CALM_ADVICE)
            return True
        if self._is_calm and not may_be_torus and stage < len(_STRETCHES) - 1:
            return False  # The test costs four times as much as the stretch.
        parting = self._flow.separation(stretch)
        chaotic, self._is_calm = parting > _PARTING, parting < _CALM
        if not (chaotic or (parting > 0 and may_be_torus)):
            return False
        self._known.admit(GapKind.CHAOS if chaotic else GapKind.TORUS, stretch.states)
        self._seek_centre(stretch)
        return True

    def _seek_centre(self, stretch: Stretch) -> None:
        extremes = stretch.late.min(axis=0), stretch.late.max(axis=0)
        seek_equilibrium(self._known.tracer, stretch.mean(), self._known.value, extremes)
        self._known.families.follow_waiting()

    def _is_in_finding(self, stretch: Stretch) -> bool:
        fills = self._known.is_in_finding(stretch.late.min(axis=0), stretch.late.max(axis=0))
        return fills and stretch.miss > _EXACTLY_CLOSED / 2

    def _shift(self, history: list[Stretch], quantile: float) -> float:
        """Of the quantiles of the last two stretches, relative to the extent."""
        if len(history) < 2:
            return np.inf
        old, new = (np.quantile(s.states, [quantile, 1 - quantile], axis=0) for s in history[-2:])
        moved = np.abs(new - old) / (np.ptp(new, axis=0) + STILL * self._known.size(new[1]))
        return float(moved[:, self._plain].max(initial=0))

    def _is_steady(self, history: list[Stretch]) -> bool:
        return self._shift(history, 0.02) < _STEADY

    def _keeps_its_size(self, history: list[Stretch]) -> bool:
        return self._shift(history, 0) < _CLOSED

    def _corrected(self, stretch: Stretch) -> CycleSample | None:
        """The cycle near the last loop."""
        start, cycles, value = stretch.start(), self._known.families.cycles, self._known.value
        root = solve_cycle(fitted(stretch.own, *start), start, patience=12)
        if root.code != Code.OK:
            return None
        x, sizes = np.append(root.x, value), np.abs(stretch.late).max(axis=0)
        curve = cycles.curve(stretch.own.chart, self._survey.scale_at(np.append(sizes, value)))
        return cycles.correct(CycleSeed(curve, x, along_parameter(x), root.frame).fitted())

    def _repeats(self, history: list[Stretch], stage: int) -> bool:
        """Account for the last loop, if it is a stable cycle or leads to one."""
        known, stretch, patient = self._known, history[-1], stage >= _PATIENT - 1
        outline = stretch.outline(known.value)
        # A state that hardly swings need be no nearer than it would to an equilibrium.
        room = np.maximum(outline.extent, _NEAR / (2 * ON_BRANCH) * np.abs(outline.maximum))
        if known.stability_of(outline._replace(extent=room), 2 * ON_BRANCH):
            return True
        # Newton's method is costly, and from a loop of many turns it needs a good start.
        allowed = (_NEARLY_CLOSED if patient else _CLOSED) / stretch.turns_of_loop**2
        is_cycle = stretch.miss < _EXACTLY_CLOSED and self._keeps_its_size(history)
        if not known.families.wanted:  # Then all that a loop can show is what it circles.
            closed = stretch.is_plain_loop(_CLOSED) and (patient or not stretch.spiral())
            if loops := is_cycle or closed:
                self._seek_centre(stretch)
            return loops
        if stretch.miss > max(allowed, _EXACTLY_CLOSED) or stretch.spiral():
            return False
        sample = self._corrected(stretch)
        if sample is None or not sample.record.cycle.stable:
            if sample and is_cycle and stage > _BLURRED and not stretch.states.any(axis=0).all():
                return True  # A state that is exactly 0 holds it on an unstable cycle.
            return (
                is_cycle
                and stage >= _BLURRED
                and self._has_no_branch(stretch, float(outline.period))
            )
        shown = known.stability_of(sample.record.outline, ON_BRANCH)
        if shown is None:
            known.families.from_cycle(seed_of(sample), stretch.turns_of_loop)
            shown = known.stability_of(sample.record.outline, ON_BRANCH)
        if not shown and not self._survey.budget.is_spent:
            known.admit(GapKind.ATTRACTOR, states_of(sample))
        return True

    def _has_no_branch(self, stretch: Stretch, period: float) -> bool:
        """Account for a loop that repeats itself, and yet is no stable cycle to Newton's method."""
        if self._known.was_left_before(period):
            self._known.admit(GapKind.LONG_PERIOD, stretch.late)
            return True
        if stretch.turns_of_loop > 1 and not self._is_planar:  # A torus may come this near itself.
            return False
        start = stretch.start()
        largest = np.abs(floquet(fitted(stretch.own, *start), *start).multipliers).max(initial=1e-9)
        # Beside a known attractor, a loop that is nearly neutral may be a very slow spiral.
        neutral = abs(largest - 1) < (_SURELY_NEUTRAL if self._known.has_attractor() else _NEUTRAL)
        if neutral or largest < 1 - _NEUTRAL:
            self._known.admit(GapKind.NEUTRAL if neutral else GapKind.ATTRACTOR, stretch.late)
        return bool(neutral or largest < 1 - _NEUTRAL)
