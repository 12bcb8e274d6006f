"""What the planes of all kinds of model share: slices, and the curves of equilibria."""

import numpy as np

from dynax.diagrams.bifurcations.slices import Line, Slices
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.families import Families
from dynax.diagrams.plane.lines import Drawn, line_of_equilibria
from dynax.diagrams.results import BranchData

_SLICES_WITH_CYCLES = 3  # along each axis, beside the one through the model's own parameters


class PlaneCurves:
    def __init__(self, tracer: Tracer, with_cycles: bool, wants_check: bool) -> None:
        self.survey, self._tracer = tracer.survey, tracer
        self.with_cycles, self.wants_check = with_cycles, wants_check
        self.slices = Slices(self.survey, with_cycles)

    def explore_cycles(self) -> None:
        """Once the curves of equilibria are known."""
        raise NotImplementedError

    def from_cycles(self, line: Line, families: Families) -> None:
        """Follow the cycles on a slice, and then every curve that crosses it."""
        raise NotImplementedError

    def drawn(self) -> list[Drawn]:
        """The curves that cut the plane."""
        return drawn_by(self._tracer)

    def __len__(self) -> int:
        return len(self._tracer.curves)

    def branches(self) -> list[BranchData]:
        """Once no more are sought."""
        return [each.branch for each in self.drawn()]

    def _slices_with_cycles(self) -> list[Line]:
        lines = self.slices.done[:2]
        for axis in (0, 1):
            along = [line for line in self.slices.done[2:] if line.step[axis]]
            places = (np.arange(_SLICES_WITH_CYCLES) + 0.5) / _SLICES_WITH_CYCLES * len(along)
            lines += [along[k] for k in sorted({*places.astype(int).tolist()}) if along]
        return lines

    def states_near(self, values: np.ndarray) -> list[np.ndarray]:
        """Guesses for the equilibria at a point: from slices, and from the nearest bifurcations."""
        states, widths = [*self.slices.states_near(values)], self.survey.widths(values)
        for curve in self._tracer.curves:
            own, places = np.hsplit(curve.samples.x[:, : self.survey.size + 2], [self.survey.size])
            states.append(own[abs((places - values) / widths).sum(axis=1).argmin()])
        return states


def drawn_by(tracer: Tracer) -> list[Drawn]:
    return [Drawn(tracer.branch(c), line_of_equilibria(tracer.survey, c)) for c in tracer.curves]
