"""Every curve in the plane: of equilibria first, and then of cycles and connecting orbits."""

import numpy as np

from dynax.connections.results import Homoclinic
from dynax.cycles.special import CycleBranchPoint, SpecialCycle
from dynax.diagrams.bifurcations.plane import explore_plane
from dynax.diagrams.bifurcations.slices import Line, Slices
from dynax.diagrams.checks.attractors import Check
from dynax.diagrams.cycles.branches import CycleBranches, has_cycles
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.plane.connection_seeds import from_end, from_separatrices
from dynax.diagrams.plane.connections import Connections
from dynax.diagrams.plane.criticals import CriticalCurves
from dynax.diagrams.plane.lines import Drawn, line_of_equilibria
from dynax.diagrams.plane.saddle_node_cycles import saddle_node_cycles
from dynax.diagrams.results import BranchData
from dynax.kinds import Kind
from dynax.model.level_set import dimension

_SLICES_WITH_CYCLES = 3  # along each axis, beside the one through the model's own parameters


class PlaneCurves:
    def __init__(self, tracer: Tracer, cycles: bool) -> None:
        self.survey, self._tracer = tracer.survey, tracer
        self.with_cycles = cycles and has_cycles(tracer.survey)
        self.wants_check = self.with_cycles or (cycles and dimension(self.survey.model) == 1)
        self.slices = Slices(self.survey, self.with_cycles)
        self._criticals, self._connections = CriticalCurves(self.survey), Connections(self.survey)

    def explore(self) -> None:
        explore_plane(self._tracer, self.slices.leads())
        if not self.with_cycles:
            return
        self._follow_births()
        lines = self._slices_with_cycles()
        for done, line in enumerate(lines):
            self.survey.report(done / len(lines), "Curves of cycles")
            if not self.survey.budget.is_spent:
                families = CycleBranches(line.tracer, True)
                families.follow_waiting()
                if done < 2:
                    Check(line.tracer, families).glance()
                self.from_cycles(line, families)

    def _slices_with_cycles(self) -> list[Line]:
        lines = self.slices.done[:2]
        for axis in (0, 1):
            along = [line for line in self.slices.done[2:] if line.step[axis]]
            places = (np.arange(_SLICES_WITH_CYCLES) + 0.5) / _SLICES_WITH_CYCLES * len(along)
            lines += [along[k] for k in sorted({*places.astype(int).tolist()}) if along]
        return lines

    def _follow_births(self) -> None:
        self._criticals.add_births()
        self._criticals.follow_waiting()
        self._connections.from_births()

    def from_cycles(self, line: Line, families: CycleBranches) -> None:
        """Follow the cycles on a slice, and then every curve that crosses it."""
        families.follow_waiting()
        explore_plane(self._tracer, self.slices.leads_on(line))
        self._follow_births()
        for point in line.tracer.survey.points:
            if isinstance(point, SpecialCycle) or (
                isinstance(point, CycleBranchPoint)
                and not point.states[:, self.survey.faces].any(axis=0).all()
            ):
                values = line.at(line.tracer.survey.place(point)[-1])
                self._criticals.add_crossing(point, values, line.across)
            if isinstance(point, Homoclinic) and point.meets == "saddle":
                self._connections.follow(from_end(self.survey, line, point))
        self._criticals.follow_waiting()
        if dimension(self.survey.model) == 2 == self.survey.size:
            for seed in from_separatrices(self.survey, line):
                self._connections.follow([seed])

    def drawn(self) -> list[Drawn]:
        """The curves that cut the plane."""
        tracer = self._tracer
        own = [Drawn(tracer.branch(c), line_of_equilibria(self.survey, c)) for c in tracer.curves]
        return [*own, *self._criticals.drawn, *self._connections.drawn]

    def states_near(self, values: np.ndarray) -> list[np.ndarray]:
        """Guesses for the equilibria at a point: from slices, and from the nearest bifurcations."""
        states, widths = [*self.slices.states_near(values)], self.survey.widths(values)
        for curve in self._tracer.curves:
            own, places = np.hsplit(curve.samples.x[:, : self.survey.size + 2], [self.survey.size])
            states.append(own[abs((places - values) / widths).sum(axis=1).argmin()])
        return states

    def __len__(self) -> int:
        return len(self._tracer.curves) + len(self._criticals.drawn) + len(self._connections.drawn)

    def branches(self) -> list[BranchData]:
        """Once no more are sought."""
        tracer = self._tracer
        if self.with_cycles:
            self._connections.admit_missing()
        folds = [c for c in tracer.curves if c.curve.kind is Kind.FOLD and self.with_cycles]
        on_cycles = [] if self.survey.budget.is_late else folds
        closed = [each for curve in on_cycles for each in saddle_node_cycles(tracer, curve)]
        return [*(each.branch for each in self.drawn()), *closed]
