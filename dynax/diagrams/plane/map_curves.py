"""Every curve in the plane of a map: of fixed points, of periodic orbits, and round tongues."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from dynax.bifurcations.of_maps import TorusSystem
from dynax.diagrams.bifurcations.plane import explore_plane
from dynax.diagrams.bifurcations.slices import Line
from dynax.diagrams.equilibria.branches import explore
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.families import Families
from dynax.diagrams.maps.check import MapCheck
from dynax.diagrams.maps.orbits import SHORT, PeriodicOrbits
from dynax.diagrams.plane.base import PlaneCurves, drawn_by
from dynax.diagrams.plane.lines import Drawn
from dynax.kinds import Kind
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.arrays import slope

_TURNS = sorted({Fraction(p, q) for q in range(4, SHORT + 1) for p in range(1, q)})
_ANGLES = {turn: 2 * np.pi * float(turn) for turn in _TURNS if turn < 0.5 and turn.denominator > 3}
_RADII = (0.08, 0.03, 0.01)  # of a first orbit in a tongue, in arclength
_FARTHEST, _ACROSS = 0.03, 0.05  # of the box: from a tongue's tip to its slice, and along that


class MapCurves(PlaneCurves):
    def __init__(self, tracer: Tracer, cycles: bool) -> None:
        super().__init__(tracer, cycles, cycles)
        self._periods = PeriodicOrbits(tracer, cycles)

    def explore_cycles(self) -> None:
        lines = self._slices_with_cycles()
        for done, line in enumerate(lines):
            self.survey.report(done / len(lines), "Curves of periodic orbits")
            orbits = PeriodicOrbits(line.tracer, True)
            orbits.follow_waiting()
            MapCheck(line.tracer, orbits).glance()
            self.from_cycles(line, orbits)
        for curve in [each for each in self._tracer.curves if each.curve.kind is Kind.TORUS]:
            for turn, angle in _ANGLES.items():
                sides = np.diff(curve.samples.x[:, -1] < angle)
                for index in np.flatnonzero(sides).tolist():
                    self._open_tongue(curve, index, angle, turn.denominator)

    def from_cycles(self, line: Line, families: Families) -> None:
        assert isinstance(families, PeriodicOrbits)
        families.follow_waiting()
        for period, tracer in sorted(families.tracers.items()):
            if period <= SHORT:
                leads = self.slices.leads_on(line._replace(tracer=tracer))
                explore_plane(self._periods.of_period(period), leads)

    def _open_tongue(self, curve: Traced, index: int, angle: float, period: int) -> None:
        """On a short slice beside a resonance, whose orbits have folds at the tongue's edges."""
        count = len(self._periods.of_period(period).curves)
        for line, seed in self._across_tongue(curve, index, angle):
            if len(self._periods.of_period(period).curves) > count or self.survey.budget.is_late:
                return
            orbits = PeriodicOrbits(line.tracer, False)
            explore(orbits.of_period(period), [seed], (), guessed=True)
            self.from_cycles(line, orbits)
            if orbits.of_period(period).curves:
                return

    def _across_tongue(
        self, curve: Traced, index: int, angle: float
    ) -> Iterator[tuple[Line, Seed]]:
        """By the normal form, λ + c1·r² = i·angle there."""
        survey, size, (x, after) = self.survey, self.survey.size, curve.samples.x[index : index + 2]
        x = x + (angle - x[-1]) / (after[-1] - x[-1]) * (after - x)
        seed = Seed(x[:-1], np.eye(len(x))[-1], 1j * angle, curve.scale)
        if (start := self._tracer.start(type(curve.curve), seed)) is None:
            return
        system, x = start.curve.system, start.sample.x
        assert isinstance(system, TorusSystem)
        mode = system.mode(x, system.pencil(x).vectors(1j * angle))
        (c1,) = resonant_coefficients(system.pencil(x), mode, 1)
        drifts = np.linalg.solve(system.jacobian(x), -system.parameter_push(x))
        speeds = np.array(
            [
                slope(lambda x: system.pencil(x).defect(1j * angle, *mode[:2]), x, move)
                for move in np.vstack([drifts, np.eye(3, 2)]).T
            ]
        )
        shift = np.linalg.lstsq(np.array([speeds.real, speeds.imag]), [-c1.real, -c1.imag])[0]
        values, metric = x[size:-1], survey.metric(x, curve.scale)
        widths, unit = survey.widths(values), 1 / np.linalg.norm(2 * mode.right / metric[:size])
        step = np.asarray(start.sample.tangent[size:-1])
        step = _ACROSS * step / np.linalg.norm(step / widths)
        longest = np.sqrt(_FARTHEST / np.linalg.norm(shift / widths))
        for radius in np.array(_RADII) * min(unit, longest / _RADII[0]):
            state = x[:size] + drifts @ shift * radius**2 + 2 * radius * mode.right.real
            if survey.contains(np.append(state, origin := values + shift * radius**2)):
                line = self.slices.line(origin, step, (-1.0, 1.0), 0.0, max_step=0.2)
                yield (
                    line,
                    Seed(np.append(state, 0), np.append(mode.right.imag, 0), scale=curve.scale),
                )

    def drawn(self) -> list[Drawn]:
        return [each for _, own in sorted(self._periods.tracers.items()) for each in drawn_by(own)]

    def __len__(self) -> int:
        return sum(len(tracer.curves) for tracer in self._periods.tracers.values())
