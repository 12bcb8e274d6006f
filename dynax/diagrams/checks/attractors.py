"""Simulate across the range. What an orbit settles on is on a stable branch, seeds one, or is a gap."""

from itertools import chain

import numpy as np

from dynax.cycles.solver import solve_cycle
from dynax.cycles.stiffness import fitted
from dynax.diagrams.checks.orbits import Flow, Stretch
from dynax.diagrams.checks.starts import Starts
from dynax.diagrams.cycles.branches import ON_BRANCH, CycleBranches
from dynax.diagrams.cycles.following import SMALLEST_GAP
from dynax.diagrams.cycles.meetings import seek_equilibrium
from dynax.diagrams.cycles.outlines import Outline, distance
from dynax.diagrams.cycles.seeds import along_parameter
from dynax.diagrams.cycles.tracer import CycleSeed, seed_of, states_of
from dynax.diagrams.equilibria.branches import explore, retrace
from dynax.diagrams.equilibria.curve import INFINITE
from dynax.diagrams.equilibria.seeds import seed_at
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import GapKind
from dynax.equilibria.single import classified
from dynax.model.model import rates_kernel
from dynax.numerics.status import Code
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import FOR_EVER

_VALUES, _MOST_NARROW = 20, 10  # evenly spread, and within narrow windows between special points
# Steps of the integrator. The first stretches are short, since most orbits soon show where they go.
_STRETCHES = (300, 500, 1000, 2000, 4000, 8000, 16_000, 32_000)
_SETTLED = 5  # stretches, after which an orbit is taken to have left its transient
_FEWEST_TURNS = 25  # in a stretch that is called chaos or a torus
# Relative to each state's size: from a stable equilibrium, and the motion of an orbit at rest.
_NEAR, _STILL = 0.02, 1e-3
_SMALL = 1e-3  # of its scale, the size of a state at zero
_CLOSED, _NEARLY_CLOSED = 0.01, 0.2  # how far a loop's end may be from its start, in its extent
_ROUGHLY_ON_BRANCH = 2 * ON_BRANCH
_STEADY = 0.03  # An orbit whose extremes move by less, in its extent, is no longer in transit.
_DRIFT_PER_TURN = 100  # On a torus, two orbits part by less than so many offsets a turn.

_ADVICE = {
    GapKind.CHAOS: "Orbits do not repeat, and neighbours part quickly. lyapunov_exponents and "
    "local_maxima tell more.",
    GapKind.TORUS: "Orbits do not repeat, and neighbours stay near: a torus, or a very long cycle.",
    GapKind.RUNAWAY: "An orbit runs to infinity, or out of where the model is defined.",
    GapKind.NEUTRAL: "Orbits are closed but do not attract, as in a conservative model.",
    GapKind.ATTRACTOR: "An orbit settles on something that is on no stable branch, and no branch "
    "could be started from it.",
    GapKind.UNDECIDED: "An orbit had not settled after many steps. Simulate there.",
}


class Check:
    def __init__(self, tracer: Tracer, families: CycleBranches) -> None:
        self.tracer, self.families, self.survey = tracer, families, tracer.survey
        self.starts, survey = Starts(tracer), tracer.survey
        generic = survey.model_at(survey.slice_values(3)[1:2])
        self.invariant = np.asarray(LogCoordinates.around(generic, survey.scale).invariant)

    def run(self) -> None:
        values = self.survey.slice_values(_VALUES)
        for done, value in enumerate(values):
            self.survey.report(done / len(values), "Checking by simulation")
            _Probe(self, float(value)).run()
        for value in self._narrow_windows(values)[:_MOST_NARROW]:
            _Probe(self, value).run()

    def _narrow_windows(self, probed: np.ndarray) -> list[float]:
        """Between special points, where no orbit has been and nothing is known to be stable."""
        edges = np.unique([self.survey.place(point)[-1] for point in self.survey.points])
        missed = np.diff(np.searchsorted(probed, edges)) == 0
        wide = np.diff(edges) > 1e-4 * self.survey.widths(edges[1:, None])[:, 0]
        order = np.argsort(-np.diff(edges)[missed & wide])
        middles = ((edges[:-1] + edges[1:]) / 2)[missed & wide][order].tolist()
        return [value for value in middles if not _Probe(self, value).has_attractor()]


class _Probe:
    """The orbits at one value of the parameter."""

    def __init__(self, check: Check, value: float) -> None:
        self.check, self.value = check, value
        self.tracer, self.families, self.survey = check.tracer, check.families, check.survey
        sizes = [
            np.maximum(abs(state), curve.scale * (state == 0))
            for curve in self.tracer.curves
            for _, state in curve.crossings(value)
        ]
        bounded = np.isfinite(self.survey.upper - self.survey.lower)[:-1]
        self.scale = np.where(
            bounded, self.survey.scale, np.max([self.survey.scale, *sizes], axis=0)
        )
        self.flow = Flow(self.survey.model_at([value], self.scale), check.invariant)
        self.findings: list[tuple[GapKind, np.ndarray, np.ndarray]] = []

    def _stable_states(self) -> list[np.ndarray]:
        return [
            state
            for curve in self.tracer.curves
            for index, state in curve.crossings(self.value)
            if curve.samples.record.stable[index : index + 2].all()
        ]

    def _cycle_steps(self) -> list[tuple[Outline, bool]]:
        return [step for each in self.families.families for step in each.steps_across(self.value)]

    def has_attractor(self) -> bool:
        return bool(self._stable_states()) or any(stable for _, stable in self._cycle_steps())

    def run(self) -> None:
        initial, lost = self.survey.model.initial, []
        own = [] if initial is None else [np.asarray(initial, float)]
        for state in chain(own, self.check.starts.at(self.value, self.scale)):
            if self.survey.budget.is_late:
                return
            if stretch := self._follow(state):
                lost.append((state is initial or any(state is each for each in own), stretch))
        # Beside an attractor, a start of the check's own that runs away says little.
        if lost and (lost[0][0] or not (self.has_attractor() or self.findings or self.settled)):
            self._admit_runaway(lost[0][1])

    settled = False  # whether some orbit has ended on something that the diagram does not show

    def _admit(self, kind: GapKind, states: np.ndarray, advice: str | None = None) -> None:
        low, high = states.min(axis=0), states.max(axis=0)
        rotating = (high - low > self.survey.angles) & (self.survey.angles > 0)
        shift = self.survey.in_window(states.mean(axis=0)) - states.mean(axis=0)
        low = np.where(rotating, self.survey.lower[:-1], low + shift)
        high = np.where(rotating, self.survey.upper[:-1], high + shift)
        if kind in (GapKind.CHAOS, GapKind.TORUS) or all(
            kind is not own for own, *_ in self.findings
        ):
            place = np.append(states[-1], self.value)
            self.survey.admit(kind, place, advice or _ADVICE[kind], (low, high))
        self.findings.append((kind, low, high))

    def _admit_runaway(self, stretch: Stretch) -> None:
        states = stretch.states[np.isfinite(stretch.states).all(axis=1)]
        if names := self._undeclared_angles(states):
            advice = f"An orbit rotates for ever. Give the model angles={names}, to follow it as a cycle."
            self._admit(GapKind.ROTATION, states, advice)
        else:
            self._admit(GapKind.RUNAWAY, states)

    def _undeclared_angles(self, states: np.ndarray) -> tuple[str, ...]:
        """The states that have gone far, and in which the rates repeat every 2π."""
        field, size = rates_kernel(self.survey.model_at([self.value])), self.survey.size
        near = self.scale * np.random.default_rng(0).uniform(0.1, 0.5, size)
        rates, turned, moved = (field(near + k * np.eye(size)) for k in (0, 2 * np.pi, 1))
        repeats = np.isclose(turned, rates, 1e-9, 0).all(axis=1)
        felt = ~np.isclose(moved, rates, 1e-9, 0).all(axis=1)
        far = (np.ptp(states, axis=0) > 4 * np.pi) & (self.survey.angles == 0)
        return tuple(np.array(self.survey.model.states)[repeats & felt & far].tolist())

    def _size(self, state: np.ndarray) -> np.ndarray:
        return np.abs(self.survey.in_window(state)) + _SMALL * self.scale

    def _gap_from(self, state: np.ndarray, others: np.ndarray) -> float:
        size = self._size(state) + np.where(self.check.starts.positive, 0, 0.1 * self.scale)
        return float((np.abs(self.survey.offset(others, state)) / size).max())

    def _follow(self, state: np.ndarray, kicked: bool = False) -> Stretch | None:
        """Account for the orbit from a state. Returns its last stretch if it runs away."""
        start: np.ndarray | Stretch = state
        history: list[Stretch] = []
        for steps in _STRETCHES:
            history.append(stretch := self.flow.stretch(start, steps))
            late, end = stretch.late, stretch.states[-1]
            plain = self.survey.angles == 0
            if not (np.abs(end[plain]) < INFINITE * self.scale[plain]).all():
                return stretch
            if any(
                self._gap_from(rest, late[len(late) // 2 :]) < _NEAR
                for rest in self._stable_states()
            ):
                return None
            if stretch.is_over or self._gap_from(end, late) < _STILL:
                if (root := self._root_at(end)) is not None and self._rests(root, stretch, kicked):
                    return None
                if stretch.is_over:
                    return self._broke_down(stretch)
            elif self._is_moving_on(history):
                return None
            elif len(history) >= _SETTLED - 1 and self._drifts(history):
                return stretch
            if self.survey.budget.is_late:
                return None
            faded = stretch.faded()
            start = np.where(faded, 0, end) if faded.any() else stretch
        self._admit(GapKind.UNDECIDED, history[-1].late)
        return None

    def _broke_down(self, stretch: Stretch) -> Stretch | None:
        """The integration has ended, and not at an equilibrium that Newton's method confirms."""
        if (
            stretch.ts[-1] < 0.1 * FOR_EVER
            or len(stretch.ts) <= 2
            and not self._is_at_rest(stretch)
        ):
            return stretch
        if self.survey.contains(stretch.states[-1]):
            self._admit(GapKind.ATTRACTOR, stretch.states[-1:])
        return None

    def _is_at_rest(self, stretch: Stretch) -> bool:
        return bool((np.asarray(stretch.system.field(stretch.ys[-1])) == 0).all())

    def _drifts(self, history: list[Stretch]) -> bool:
        """Whether some state has gone one way ever farther, at a pace that does not fall."""
        ends = np.array([history[-3].states[0], *(each.states[-1] for each in history[-3:])])
        moves, times = np.diff(ends, axis=0), np.array([each.ts[-1] for each in history[-3:]])
        paces, last = moves / times[:, None], history[-1]
        steady = (paces[1:] / paces[:-1] > 0.8).all(axis=0) & (moves[-1] * ends[-1] > 0)
        far = (np.abs(moves[-1]) > 0.8 * np.ptp(last.states, axis=0)) & (
            np.abs(moves[-1]) > 10 * self.scale
        )
        return bool((steady & far & (self.survey.angles == 0)).any())

    def _root_at(self, state: np.ndarray) -> np.ndarray | None:
        # Newton's method is slow to take a state all the way to a face.
        state = np.where(self.check.invariant & (abs(state) < 1e-30 * self.scale), 0, state)
        root = self.survey.root_near(
            np.append(self.survey.in_window(state), self.value), self.scale
        )
        return root if root is not None and self._gap_from(root, state) < _NEAR else None

    def _rests(self, root: np.ndarray, stretch: Stretch, kicked: bool) -> bool:
        """Account for an equilibrium that an orbit has come to. False if it may yet leave."""
        point = classified(self.survey.model_at([self.value], self.scale), root)
        unstable = bool(point.unstable_directions)
        if unstable and not stretch.is_over:
            return False
        place, seed = np.append(root, self.value), seed_at(root, self.value)
        self.settled = True
        if not self.survey.contains(root, 1e-9 * self.scale):
            return True
        curve = self.tracer.curve_through(place)
        if curve is None:
            explore(self.tracer, [seed])
        elif point.stable and not curve.is_stable_near(place):
            retrace(self.tracer, curve, seed)
        self.families.follow_waiting()
        if unstable and not kicked:  # An invariant plane, or a long step, has held the orbit there.
            beside = self.check.starts.beside(self.value, root, self.scale)
            if beside is not None and curve is None:
                self._follow(beside, kicked=True)
        return True

    def _is_moving_on(self, history: list[Stretch]) -> bool:
        """Account for an orbit that keeps moving, if it can yet be told on what."""
        stretch, patient = history[-1], len(history) >= _SETTLED
        if len(history) >= _SETTLED - 1 and self._is_in_finding(stretch):
            return True
        if stretch.miss < _NEARLY_CLOSED and self._on_cycle(stretch, history):
            return True
        if len(history) < 3:
            return False
        if self._spirals_in(history):
            return True
        if patient and stretch.turns >= _FEWEST_TURNS and self._is_steady(history):
            parting = self.flow.separation(stretch)
            if np.isfinite(parting):
                chaotic = parting > _DRIFT_PER_TURN * stretch.turns
                if chaotic or len(history) > _SETTLED:
                    self._admit(GapKind.CHAOS if chaotic else GapKind.TORUS, stretch.states)
                    self._seek_centre(stretch)
                    return True
        return False

    def _seek_centre(self, stretch: Stretch) -> None:
        extremes = stretch.late.min(axis=0), stretch.late.max(axis=0)
        seek_equilibrium(self.tracer, stretch.mean(), self.value, extremes)
        self.families.follow_waiting()

    def _is_in_finding(self, stretch: Stretch) -> bool:
        low, high, plain = (
            stretch.late.min(axis=0),
            stretch.late.max(axis=0),
            self.survey.angles == 0,
        )
        for kind, bottom, top in self.findings:
            room = 0.1 * (top - bottom) + _SMALL * self._size(top)
            inside = (
                (low > bottom - room)
                & (high < top + room)
                & (high - low > 0.5 * (top - bottom) - room)
            )
            if (
                kind in (GapKind.CHAOS, GapKind.TORUS)
                and inside[plain].all()
                and stretch.miss > _CLOSED / 10
            ):
                return True
        return False

    def _is_steady(self, history: list[Stretch]) -> bool:
        """Whether the last two stretches fill the same region."""
        old, new = (np.quantile(each.states, [0.02, 0.98], axis=0) for each in history[-2:])
        moved = np.abs(new - old) / (np.ptp(new, axis=0) + _SMALL * self._size(new[1]))
        return bool(moved[:, self.survey.angles == 0].max(initial=0) < 5 * _STEADY)

    def _spirals_in(self, history: list[Stretch]) -> bool:
        """Whether the orbit nears a stable equilibrium at a pace that does not fade.

        On the way to a cycle round it, the pace would.
        """
        lates = [each.late for each in history[-3:]]
        spans = np.array([each.ts[-1] for each in history[-2:]])
        for rest in self._stable_states():
            gaps = np.array([self._gap_from(rest, late) for late in lates])
            paces = -np.diff(np.log(gaps)) / spans
            if paces[0] > 0 and paces[1] > 0.25 * paces[0] and history[-1].turns > 3:
                growth = np.linalg.eigvals(self._jacobian(rest)).real.max()
                if paces[1] > -0.7 * growth:
                    return True
        return False

    def _jacobian(self, state: np.ndarray) -> np.ndarray:
        return np.nan_to_num(rates_kernel(self.survey.model_at([self.value])).jacobian(state))

    def _stability_of(self, cycle: Outline, tolerance: float) -> bool | None:
        """That of the branch on which a cycle lies; None if there is none."""
        near = [
            stable
            for step, stable in self._cycle_steps()
            if distance(self.survey, cycle, step) < tolerance
        ]
        return any(near) if near else None

    def _on_cycle(self, stretch: Stretch, history: list[Stretch]) -> bool:
        """Account for the last loop, if it is a stable cycle or leads to one."""
        if self._stability_of(stretch.outline(self.value), _ROUGHLY_ON_BRANCH):
            return True
        # Newton's method is costly, and from a loop of many turns it needs a good start.
        needed = _CLOSED if len(history) < _SETTLED - 1 else _NEARLY_CLOSED
        if stretch.miss > needed / stretch.turns_of_loop**2 and stretch.miss > _CLOSED / 5:
            return False
        if not self.families.wanted:
            closed = stretch.miss < _CLOSED / 10 and len(history) > 1 and self._is_steady(history)
            if closed:
                self.settled = True
                self._seek_centre(stretch)
            return closed
        start, cycles = stretch.start(), self.families.cycles
        root = solve_cycle(fitted(stretch.system, *start), start, patience=12)
        if root.code != Code.OK:
            return self._is_neutral(stretch, history)
        x, scale = (
            np.append(root.x, self.value),
            self.survey.scale_at(np.append(np.abs(stretch.late).max(axis=0), self.value)),
        )
        seed = CycleSeed(
            cycles.curve(stretch.system.chart, scale), x, along_parameter(x), root.frame
        ).fitted()
        sample = cycles.correct(seed)
        if (
            sample is None
            or sample.record.gap < SMALLEST_GAP / 10
            or not sample.record.cycle.stable
        ):
            return self._is_neutral(stretch, history)
        shown = self._stability_of(sample.record.outline, ON_BRANCH)
        if shown is None:
            self.families.from_cycle(seed_of(sample), stretch.turns_of_loop)
            shown = self._stability_of(sample.record.outline, ON_BRANCH)
        if not shown and not self.survey.budget.is_spent:
            self._admit(GapKind.ATTRACTOR, states_of(sample))
        return True

    def _is_neutral(self, stretch: Stretch, history: list[Stretch]) -> bool:
        """Whether the orbit has repeated itself exactly since its start, with no transient."""
        if len(history) < 3 or stretch.turns_of_loop > 1 or stretch.miss > _CLOSED / 5:
            return False
        first = np.concatenate([each.ys for each in history[:-1]])
        old, new = (np.ptp(ys, axis=0) for ys in (first, stretch.ys[-len(stretch.ys) // 2 :]))
        plain = self.survey.angles == 0
        if (np.abs(new - old) > 2 * _STILL * stretch.system.swing(stretch.ys))[plain].any():
            return False
        self._admit(GapKind.NEUTRAL, stretch.late)
        return True
