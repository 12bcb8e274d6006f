"""The curves in a flow's plane: of equilibria, and then of cycles and connecting orbits."""

from dynax.connections.results import Homoclinic
from dynax.cycles.special import CycleBranchPoint, SpecialCycle
from dynax.diagrams.bifurcations.plane import explore_plane
from dynax.diagrams.bifurcations.slices import Line
from dynax.diagrams.checks.attractors import Check
from dynax.diagrams.cycles.branches import CycleBranches, has_cycles
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.families import Families
from dynax.diagrams.plane.base import PlaneCurves
from dynax.diagrams.plane.connection_seeds import from_end, from_separatrices
from dynax.diagrams.plane.connections import Connections
from dynax.diagrams.plane.criticals import CriticalCurves
from dynax.diagrams.plane.lines import Drawn
from dynax.diagrams.plane.saddle_node_cycles import saddle_node_cycles
from dynax.diagrams.results import BranchData
from dynax.kinds import Kind
from dynax.model.level_set import dimension
from dynax.model.model import dynamics
from dynax.model.nature import Dynamics


class FlowCurves(PlaneCurves):
    def __init__(self, tracer: Tracer, cycles: bool) -> None:
        with_cycles = cycles and has_cycles(tracer.survey)
        super().__init__(
            tracer, with_cycles, with_cycles or (cycles and dimension(tracer.survey.model) == 1)
        )
        self._is_ordinary = dynamics(self.survey.model) is Dynamics.FLOW
        self._criticals, self._connections = CriticalCurves(self.survey), Connections(self.survey)

    def explore_cycles(self) -> None:
        self._follow_births()
        lines = self._slices_with_cycles()
        for done, line in enumerate(lines):
            self.survey.report(done / len(lines), "Curves of cycles")
            if not self.survey.budget.is_spent:
                families = CycleBranches(line.tracer, True)
                families.follow_waiting()
                if done < 2 or not self.survey.may_rest:
                    Check(line.tracer, families).glance()
                self.from_cycles(line, families)

    def _follow_births(self) -> None:
        self._criticals.add_births()
        self._criticals.follow_waiting()
        self._connections.from_births()

    def from_cycles(self, line: Line, families: Families) -> None:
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
        if dimension(self.survey.model) == 2 == self.survey.size and self._is_ordinary:
            for seed in from_separatrices(self.survey, line):
                self._connections.follow([seed])

    def drawn(self) -> list[Drawn]:
        return [*super().drawn(), *self._criticals.drawn, *self._connections.drawn]

    def __len__(self) -> int:
        return len(self._tracer.curves) + len(self._criticals.drawn) + len(self._connections.drawn)

    def branches(self) -> list[BranchData]:
        tracer = self._tracer
        if self.with_cycles:
            self._connections.admit_missing()
        folds = [c for c in tracer.curves if c.curve.kind is Kind.FOLD and self.with_cycles]
        on_cycles = folds if self._is_ordinary and not self.survey.budget.is_late else []
        closed = [each for curve in on_cycles for each in saddle_node_cycles(tracer, curve)]
        return [*super().branches(), *closed]
