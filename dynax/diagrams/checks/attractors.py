"""What an orbit settles on lies on a stable branch, or seeds one, or else is a gap."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from dynax.diagrams.checks.fates import Fates
from dynax.diagrams.checks.known import Known
from dynax.diagrams.checks.starts import Origin, Starts
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import GapKind
from dynax.orbits.coordinates import LogCoordinates

_VALUES, _MOST_NARROW = 20, 10  # evenly spread, and within narrow windows between special points
_GLANCES = 3
_NARROWEST = 1e-4  # of the range


class Check:
    """Simulates across the range of one parameter."""

    def __init__(self, tracer: Tracer, families: CycleBranches) -> None:
        self._tracer, self._families, self._survey = tracer, families, tracer.survey
        generic = self._survey.model_at(self._survey.slice_values(3)[1:2])
        self._invariant = np.asarray(LogCoordinates.around(generic, self._survey.scale).invariant)
        self._starts = Starts(tracer, generic)

    def run(self) -> None:
        values = self._survey.slice_values(_VALUES)
        for done, value in enumerate(values.tolist()):
            self._survey.report(done / len(values), "Checking by simulation")
            self._probe(value)
        for value in self._narrow_windows(values)[:_MOST_NARROW]:
            self._probe(value)

    def glance(self) -> None:
        """For what the branches of a slice would miss altogether."""
        for value in self._survey.slice_values(_GLANCES).tolist():
            self._probe(value)

    def thoroughly(self, value: float, states: Iterable[np.ndarray]) -> Known:
        """From more starts than usual, and from these states."""
        known, given = self.known(value), ((Origin.BRANCH, state) for state in states)
        return self._follow(known, chain(given, self._starts.thorough(value, known.scale)))

    def from_states(self, value: float, states: Iterable[np.ndarray]) -> None:
        self._follow(self.known(value), ((Origin.BRANCH, state) for state in states))

    def known(self, value: float) -> Known:
        return Known(self._tracer, self._families, value, self._starts.positive)

    def _narrow_windows(self, probed: np.ndarray) -> list[float]:
        """Between special points, where no orbit has been and nothing is known to be stable."""
        edges = np.unique([self._survey.place(point)[-1] for point in self._survey.points])
        widths, middles = np.diff(edges), (edges[:-1] + edges[1:]) / 2
        missed = np.diff(np.searchsorted(probed, edges)) == 0
        missed &= widths > _NARROWEST * self._survey.widths(middles[:, None])[:, 0]
        widest_first = middles[missed][np.argsort(-widths[missed])].tolist()
        return [value for value in widest_first if not self.known(value).has_attractor()]

    def _probe(self, value: float) -> None:
        known = self.known(value)
        self._follow(known, self._starts.at(value, known.scale))

    def _follow(self, known: Known, starts: Iterable[tuple[Origin, np.ndarray]]) -> Known:
        fates, lost = Fates(known, self._starts, self._invariant), []
        for origin, state in starts:
            if self._survey.budget.is_late:
                return known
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
        return known
