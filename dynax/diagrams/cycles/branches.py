"""All branches of cycles: from Hopf points, from simulated orbits, and from one another."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dynax.bifurcations.hopf import Hopf
from dynax.cycles.special import CycleBranchPoint, PeriodDoubling
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.events import Event, Events
from dynax.diagrams.cycles.family import Family
from dynax.diagrams.cycles.following import SMALLEST_GAP, Followed, follow
from dynax.diagrams.cycles.meetings import Meetings
from dynax.diagrams.cycles.outlines import Outline, distance
from dynax.diagrams.cycles.seeds import (
    beside,
    halved,
    mirrored,
    on_trunk,
    small_cycles,
    symmetric_cycles,
)
from dynax.diagrams.cycles.tracer import CycleSeed, CycleTracer, seed_of
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import DEEPER, GapKind
from dynax.diagrams.results import BranchData, End
from dynax.diagrams.survey import Survey
from dynax.equilibria.point import Point
from dynax.model.level_set import freedom

_MOST_STATES = 120
# By `distance`: a cycle from the branch that it lies on, and a branch from its copy.
ON_BRANCH, _SAME_BRANCH = 0.03, 5e-3
# Doubling squares the multipliers. It is not done to a doubled cycle with a larger one than this,
# nor where the one that passes -1 sweeps through the square of this within a few steps.
_VIOLENT = 1e4
_DETERMINED = 1e-7  # With a multiplier nearer to 1, a guessed cycle may be one of a continuum.
_BACK = 9  # samples before an unexplained change, from which the branch is followed again
_UNEXPLAINED = (
    "The stability of a cycle changes, but no bifurcation could be located there. "
    "Lower max_step; or the model may not be smooth."
)
_UNFOLLOWED = {
    GapKind.CASCADE: "Unstable cycles from here on were left at the limit on work. "
    "Set max_seconds to go on for that long.",
    GapKind.BUDGET: "Cycles from here on were left at the limit on work or time. "
    "Narrow the range, or raise max_seconds.",
}


class _Standing(NamedTuple):
    depth: int = 0  # how many doublings lie behind a branch
    born_unstable: bool = False  # from another cycle, so that it waits until the end
    owed: bool = False  # whether it is the mirror image of a whole branch

    @property
    def optional(self) -> bool:
        """Whether its unstable stretches are followed only while the budget for such lasts."""
        return (self.born_unstable or self.depth > 1) and not self.owed


class _Departure(NamedTuple):
    """Seeds for a branch, in order of preference. With no origin, it is followed both ways."""

    seeds: Iterable[CycleSeed]
    origin: Point | None
    standing: _Standing
    certain: bool = True  # whether there must be such a branch


class _Half(NamedTuple):
    """A branch from a seed to one end."""

    samples: list[CycleSample]
    end: End
    points: list[Point]


def has_cycles(survey: Survey) -> bool:
    """Whether there can be any, and they can be followed. If not the latter, that is a gap."""
    if survey.size > _MOST_STATES:
        advice = f"Cycles are not followed for over {_MOST_STATES} states. Pass cycles=False."
        survey.admit(GapKind.BUDGET, np.append(np.nan * survey.scale, survey.ranges[:, 0]), advice)
        return False
    return freedom(survey.model) > 1 or bool(survey.model.angles)


class CycleBranches:
    """The branches of cycles found so far, and those that wait to be followed."""

    def __init__(self, tracer: Tracer, wanted: bool) -> None:
        self.survey = survey = tracer.survey
        self.wanted = wanted and has_cycles(survey)
        self.cycles, self.families = CycleTracer(survey), list[Family]()
        self._meetings = Meetings(tracer)
        self._waiting, self._postponed = deque[_Departure](), deque[_Departure]()
        self._seen = set[int]()  # the ids of the points that have been put in line
        self._arrivals: list[Point] = []  # special points where a branch has ended

    @property
    def branches(self) -> list[BranchData]:
        return [family.branch(self.survey) for family in self.families]

    def is_known(self, cycle: Outline, tolerance: float = ON_BRANCH) -> bool:
        return any(distance(self.survey, cycle, each.chain) < tolerance for each in self.families)

    def _wait(self, departure: _Departure) -> None:
        (self._postponed if departure.standing.born_unstable else self._waiting).append(departure)

    def _special(self, event: Event, samples: list[CycleSample], depth: int) -> Point:
        """The point, recorded, and with the branches that leave it put in line."""
        point, is_new = self._meetings.recorded(self.cycles, event.kind, event.sample)
        if not is_new:
            return point
        around = samples[max(event.index - 2, 0) : event.index + 2]
        stable = any(sample.record.cycle.stable for sample in around)
        if event.crossing > 1 + (event.kind.kind == "torus"):
            self._meetings.admit_multiple(event.sample)
        if event.kind is PeriodDoubling:
            largest = [np.abs(s.record.cycle.multipliers[0]) for s in (event.sample, *around)]
            violent = (depth and largest[0] > _VIOLENT) or np.median(largest[1:]) > _VIOLENT**2
            if depth < self.survey.settings.doublings and not violent:
                seeds = beside(self.cycles, event.sample, 2, 1)
                self._wait(_Departure(seeds, point, _Standing(depth + 1, not stable)))
            elif stable:
                self._waiting.append(_Departure((), point, _Standing(depth + 1)))
        for side in (1, -1) if event.kind is CycleBranchPoint else ():
            seeds = beside(self.cycles, event.sample, 1, side)
            self._wait(_Departure(seeds, point, _Standing(depth, bool(depth) and not stable)))
        return point

    def _checked(self, seed: CycleSeed, optional: bool) -> tuple[Followed, list[Event]]:
        """A branch with its events. If they explain too little, it may have jumped to another."""
        followed, finder = follow(self.cycles, seed, optional), Events(self.cycles)
        if len(followed.samples) < 2:
            return followed, []
        budget, spent = self.survey.budget, self.survey.budget.spent
        events, unexplained = finder.along(followed.samples)
        budget.optional += optional * (budget.spent - spent)
        if unexplained and budget.allows_birth(optional):
            kept = followed.samples[: max(unexplained[0] - _BACK, 1)]
            followed = follow(self.cycles, seed_of(kept[-1]), optional, kept)
            events, unexplained = finder.along(followed.samples)
        for index in unexplained:
            self._meetings.admit(GapKind.STABILITY, followed.samples[index], _UNEXPLAINED)
        return followed, events

    def _half(self, seed: CycleSeed, standing: _Standing) -> _Half:
        (samples, end, meeting), events = self._checked(seed, standing.optional)
        # The last step of a collapse passes a multiplier 1 that belongs to the other branch.
        events = [
            e for e in events if end or e.index < len(samples) - 1 or e.kind is PeriodDoubling
        ]
        points = [self._special(event, samples, standing.depth) for event in events]
        last: Point | None = meeting and self._meetings.homoclinic(meeting)
        if end is None:
            end, last = self._meetings.collapse(samples[-1])
            self._arrivals.extend(filter(None, [last]))
            if end is End.PERIOD_DOUBLING and last is None:
                parent = standing._replace(depth=int(standing.depth > 1))
                self._wait(_Departure(halved(samples[-1]), None, parent))
        elif end is End.CYCLE_BRANCH_POINT and not (last := self._meetings.pitchfork(samples[-1])):
            self._wait(_Departure(on_trunk(self.cycles, samples), None, standing))
        elif end is End.BUDGET and samples:
            stable = samples[-1].record.cycle.stable
            self._admit_unfollowed(self._meetings.place(samples[-1]), not stable)
        return _Half(samples, end, [*points, *filter(None, [last])])

    def _admit_unfollowed(self, place: np.ndarray, unstable: bool) -> None:
        kind = GapKind.CASCADE if unstable and not self.survey.budget.is_spent else GapKind.BUDGET
        self.survey.admit(kind, place, _UNFOLLOWED[kind])

    def _is_copy(self, samples: list[CycleSample]) -> bool:
        probes = [
            samples[k].record.outline for k in np.linspace(0, len(samples) - 1, 9).astype(int)
        ]
        gaps = [
            [distance(self.survey, probe, each.chain) for probe in probes] for each in self.families
        ]
        return any(sorted(row)[-3] < ON_BRANCH and np.median(row) < _SAME_BRANCH for row in gaps)

    def _keep(self, family: Family, standing: _Standing) -> None:
        if self._is_copy(family.samples):
            return
        self.families.append(family)
        self._meetings.seek_circled(family.samples)
        for seed in mirrored(self.cycles, family.samples, self.is_known):
            twin = _Standing(standing.depth, owed=End.BUDGET not in family.ends)
            self._wait(_Departure([seed], None, twin if twin.owed else standing))

    def _leave(self, departure: _Departure, origin: Point) -> None:
        seeds, _, standing, certain = departure
        for seed in seeds:
            if not certain and not self._is_new(seed, ON_BRANCH, _DETERMINED):
                continue
            samples, end, points = self._half(seed, standing)
            if len(samples) > 1:
                self._keep(Family(samples, (End(origin.kind), end), [origin, *points]), standing)
            if certain and (len(samples) > 1 or end in (End.BOUNDS, End.RANGE, End.BUDGET)):
                return
        if certain and standing.depth > self.survey.settings.doublings:
            self.survey.admit(GapKind.CASCADE, self.survey.place(origin), DEEPER)
        elif certain:
            advice = f"No cycle could be started from this {origin.kind} point."
            self.survey.admit(GapKind.START, self.survey.place(origin), advice)

    def _is_new(self, seed: CycleSeed, tolerance: float, margin: float = 0) -> bool:
        """Whether it leads to an unknown cycle, with no multiplier within `margin` of 1."""
        sample = self.cycles.correct(seed)
        if sample is None or np.abs(sample.record.cycle.multipliers - 1).min(initial=1) < margin:
            return False
        is_doubly_covered = sample.record.gap < SMALLEST_GAP
        return not (is_doubly_covered or self.is_known(sample.record.outline, tolerance))

    def _both_ways(self, seed: CycleSeed, standing: _Standing) -> None:
        ahead, behind = self._half(seed, standing), _Half([], End.CLOSED, [])
        if ahead.samples and ahead.end is not End.CLOSED:
            back = seed_of(ahead.samples[0])
            behind = self._half(back._replace(direction=-back.direction), standing)
        if ahead.samples:
            samples, ends = behind.samples[:0:-1] + ahead.samples, (behind.end, ahead.end)
            self._keep(Family(samples, ends, behind.points[::-1] + ahead.points), standing)

    def _depart(self, departure: _Departure) -> None:
        origin, optional = departure.origin, departure.standing.born_unstable
        if arrived := [k for k, point in enumerate(self._arrivals) if point is origin]:
            del self._arrivals[arrived[0]]
            if departure.certain:
                return
        if not self.survey.budget.allows_birth(optional):
            if origin is not None:
                self._admit_unfollowed(self.survey.place(origin), optional)
        elif origin is not None:
            self._leave(departure, origin)
        elif seed := next((s for s in departure.seeds if self._is_new(s, ON_BRANCH / 2)), None):
            self._both_ways(seed, departure.standing)

    def _queue_births(self) -> None:
        """Of cycles at new Hopf points, stable ones first."""
        born = [p for p in self.survey.points if isinstance(p, Hopf)]
        born.sort(key=lambda p: (not p.cycle_stable, *self.survey.place(p)[::-1]))
        for point in (point for point in born if id(point) not in self._seen):
            self._seen.add(id(point))
            simple = point.multiplicity == 1
            seeds = (small_cycles if simple else symmetric_cycles)(self.cycles, point)
            # Without bounds, a branch goes on to negative amounts. Cycles there matter least.
            negative = bool((self.cycles.amounts & (point.state < 0)).any())
            negative &= not any(
                (m(point.state)[self.cycles.amounts] >= 0).all() for m in self.survey.mirrors
            )
            self._wait(_Departure(seeds, point, _Standing(born_unstable=negative), simple))

    def follow_waiting(self) -> None:
        """Follow every branch that waits and is not optional, and those that they lead to."""
        while self.wanted:
            self._queue_births()
            if not self._waiting:
                return
            self.survey.report(len(self.families) / (len(self.families) + len(self._waiting)))
            self._depart(self._waiting.popleft())

    def from_cycle(self, seed: CycleSeed, turns: int) -> None:
        """Follow the branch through a cycle of so many turns, and those that it leads to."""
        depth = min(int(np.log2(turns)), self.survey.settings.doublings)
        self._both_ways(seed, _Standing(depth))
        self.follow_waiting()

    def finish(self) -> None:
        """Follow the optional branches too, as far as the budget goes."""
        self.follow_waiting()
        while self._postponed:
            self._depart(self._postponed.popleft())
            self.follow_waiting()
