"""The check of a map's diagram. Iterating is so quick that all its orbits run at once."""

from collections.abc import Iterable

import numpy as np

from dynax.diagrams.checks.attractors import Begun, Probing
from dynax.diagrams.checks.known import Known
from dynax.diagrams.checks.starts import Origin
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.gaps import DEEPER, GapKind
from dynax.diagrams.maps.orbits import LONGEST_FOLLOWED, SHORT, PeriodicOrbits
from dynax.orbits.attractors import Attractor
from dynax.orbits.iteration import Fate, long_run

_ROUNDS, _SWEPT = 24, 600
_NEAR = 0.02  # An undecided orbit this near a stable one, beside its size, is on its way there.
_IRREGULAR = {Attractor.CHAOS: GapKind.CHAOS, Attractor.QUASI_PERIODIC: GapKind.TORUS}
_LONG = f"An orbit has a period above {LONGEST_FOLLOWED}, and such are not followed."
_ADVICE = {GapKind.TORUS: "Orbits do not repeat, and neighbours stay near: an invariant circle."}


class MapCheck(Probing[Known]):
    def __init__(self, tracer: Tracer, orbits: PeriodicOrbits) -> None:
        super().__init__(tracer)
        self._orbits = orbits
        self._irregular: dict[float, np.ndarray] = {}  # a state on such an orbit, by the parameter

    def known(self, value: float) -> Known:
        return Known(self._tracer, value, self._starts.positive)

    def has_attractor(self, value: float) -> bool:
        return bool(self._orbits.stable_orbits(value))

    def run(self) -> None:
        super().run()
        self._sweep()

    def glance(self) -> None:
        super().glance()
        self._sweep()

    def _sweep(self) -> None:
        """For the narrow windows of short periods, among chaos or invariant circles."""
        survey, orbits = self._survey, self._orbits
        if not self._irregular or not orbits.wanted or survey.budget.is_late:
            return
        values = survey.slice_values(_SWEPT)
        nearest = abs(values[:, None] - [*self._irregular]).argmin(axis=1)
        states = np.array([*self._irregular.values()])[nearest]
        fates = long_run(survey.model, survey.free, values[:, None], states, survey.scale, 1)
        for value, *parts in zip(values.tolist(), *fates):
            period, known = int(Fate(*parts).period), orbits.stable_orbits
            if 1 < period <= SHORT and all(period != own for own, _ in known(value)):
                self._account(self.known(value), Fate(*parts))

    def follow(self, probes: Iterable[tuple[Known, Begun]]) -> None:
        survey = self._survey
        rows = [(known, *start) for known, starts in probes for start in starts]
        if not rows or survey.budget.is_late:
            return
        values, scales = (
            np.array([getattr(row[0], k) for row in rows]) for k in ("value", "scale")
        )
        states = np.array([row[2] for row in rows])
        fates = long_run(survey.model, survey.free, values[:, None], states, scales, _ROUNDS)
        lost = []
        for (known, origin, start), *parts in zip(rows, *fates):
            fate = Fate(*parts)
            if fate.kind == Attractor.UNBOUNDED or np.isnan(fate.state).any():
                lost.append((known, origin, start))
            elif self._starts.allows(np.array([start, fate.minimum]), known.scale, origin):
                self._account(known, fate)
        for known, origin, start in lost:
            if origin is Origin.INITIAL or not (known.gaps or self.has_attractor(known.value)):
                known.admit(GapKind.RUNAWAY, start[None])

    def _account(self, known: Known, fate: Fate) -> None:
        survey, orbits, period = self._survey, self._orbits, int(fate.period)
        ends, kind = (
            np.array([fate.minimum, fate.maximum]),
            _IRREGULAR.get(Attractor(int(fate.kind))),
        )
        state = fate.state
        if kind is not None:
            if not known.is_in_finding(*ends):
                known.admit(kind, ends, _ADVICE.get(kind))
                self._irregular[known.value] = state
        elif not period:
            if not self._is_on_its_way(known, state):
                known.admit(GapKind.UNDECIDED, ends)
        elif (
            period == 1
            and not survey.contains(state, 1e-9 * known.scale)
            or not fate.exponent < 0
            or (period > 1 and not orbits.wanted)
        ):
            return
        elif not orbits.follows(period):
            is_long = period > LONGEST_FOLLOWED
            known.admit(
                GapKind.LONG_PERIOD if is_long else GapKind.CASCADE,
                ends,
                _LONG if is_long else DEEPER,
            )
        elif not orbits.from_orbit(period, state, known.value):
            known.admit(GapKind.ATTRACTOR, ends)

    def _is_on_its_way(self, known: Known, state: np.ndarray) -> bool:
        for period, other in self._orbits.stable_orbits(known.value):
            tracer, place = self._orbits.tracers[period], np.append(other, known.value)
            points = tracer.images(place) if period > 1 else [place]  # type: ignore[attr-defined]
            if any(known.farthest(x[:-1], state) < _NEAR for x in points):
                return True
        return False
