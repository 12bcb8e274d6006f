"""What an orbit settles on lies on a stable branch, or seeds one, or else is a gap."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from dynax.diagrams.checks.fates import Fates
from dynax.diagrams.checks.known import Known, KnownCycles
from dynax.diagrams.checks.starts import Origin, Starts
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import GapKind
from dynax.orbits.coordinates import LogCoordinates

_VALUES, _MOST_NARROW = 20, 10  # evenly spread, and within narrow windows between special points
_GLANCES = 3
_NARROWEST = 1e-4  # of the range
Knowledge = TypeVar("Knowledge", bound=Known)
Begun = Iterable[tuple[Origin, np.ndarray]]


class Probing(Generic[Knowledge]):
    """Simulates across the range of one parameter."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer, self._survey = tracer, tracer.survey
        self._generic = self._survey.model_at(self._survey.slice_values(3)[1:2])
        self._starts = Starts(tracer, self._generic)

    def known(self, value: float) -> Knowledge:
        raise NotImplementedError

    def has_attractor(self, value: float) -> bool:
        raise NotImplementedError

    def follow(self, probes: Iterable[tuple[Knowledge, Begun]]) -> None:
        """Account for the orbit from each start, at each value."""
        raise NotImplementedError

    def run(self) -> None:
        values = self._survey.slice_values(_VALUES)
        self.follow(self._probes(values.tolist()))
        self.follow(self._probes(self._narrow_windows(values)[:_MOST_NARROW]))

    def glance(self) -> None:
        """For what the branches of a slice would miss altogether."""
        self.follow(self._probes(self._survey.slice_values(_GLANCES).tolist()))

    def thoroughly(self, value: float, states: Iterable[np.ndarray]) -> Knowledge:
        """From more starts than usual, and from these states."""
        known, given = self.known(value), ((Origin.BRANCH, state) for state in states)
        self.follow([(known, chain(given, self._starts.thorough(value, known.scale)))])
        return known

    def from_states(self, value: float, states: Iterable[np.ndarray]) -> None:
        self.follow([(self.known(value), ((Origin.BRANCH, state) for state in states))])

    def _narrow_windows(self, probed: np.ndarray) -> list[float]:
        """Between special points, where no orbit has been and nothing is known to be stable."""
        edges = np.unique([self._survey.place(point)[-1] for point in self._survey.points])
        widths, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
        missed = np.diff(np.searchsorted(probed, edges)) == 0
        missed &= widths > _NARROWEST * self._survey.widths(middles[:, None])[:, 0]
        widest_first = middles[missed][np.argsort(-widths[missed])].tolist()
        return [value for value in widest_first if not self.has_attractor(value)]

    def _probes(self, values: list[float]) -> Iterator[tuple[Knowledge, Begun]]:
        for done, value in enumerate(values):
            self._survey.report(done / len(values), "Checking by simulation")
            known = self.known(value)
            yield known, self._starts.at(value, known.scale)


class Check(Probing[KnownCycles]):
    """Of a flow, one orbit at a time."""

    def __init__(self, tracer: Tracer, families: CycleBranches) -> None:
        super().__init__(tracer)
        chart = LogCoordinates.around(self._generic, self._survey.scale)
        self._families, self._invariant = families, np.asarray(chart.invariant)

    def known(self, value: float) -> KnownCycles:
        return KnownCycles(self._families, self._tracer, value, self._starts.positive)

    def has_attractor(self, value: float) -> bool:
        return self.known(value).has_attractor()

    def follow(self, probes: Iterable[tuple[KnownCycles, Begun]]) -> None:
        for known, starts in probes:
            self._follow(known, starts)

    def _follow(self, known: KnownCycles, starts: Begun) -> None:
        fates, lost = Fates(known, self._starts, self._invariant), []
        for origin, state in starts:
            if self._survey.budget.is_late:
                return
            if (states := fates.follow(state, origin)) is not None:
                lost.append((origin, states))
        for origin, states in lost:
            rotating = self._starts.periodic & (np.ptp(states, axis=0) > 2 * np.pi)
            if names := tuple(np.array(known.model.states)[rotating].tolist()):
                advice = f"An orbit rotates. Give the model angles={names} to follow it as a cycle."
                known.admit(GapKind.ROTATION, states, advice)
                break
            # Beside an attractor, a start of the check's choosing that runs away says little.
            if origin is Origin.INITIAL or not (known.has_attractor() or fates.has_settled):
                known.admit(GapKind.RUNAWAY, states)
                break
