"""A bifurcation diagram and its branches."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynax.equilibria.point import Point, number
from dynax.model.checks import unknown_name
from dynax.model.field import UnknownName

ENDS = {
    "range": "reached the end of a parameter's range",
    "bounds": "reached the bounds of a state",
    "closed": "closed on itself",
    "unbounded": "runs to infinity",
    "bogdanov_takens": "ends in a Bogdanov-Takens point",
    "zero_frequency": "ends where its frequency falls to zero",
    "stalled": "could not be continued: the model is singular or not smooth there",
    "too_many_steps": "ran out of steps: raise max_steps, or narrow the bounds",
    "no_start": "could not be started",
}
ABNORMAL_ENDS = ("stalled", "too_many_steps", "no_start")


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of equilibria, or in two parameters of folds, Hopf points or branch points.

    `branch["name"]` gives a state, a parameter or an entry of `values` along it.

    Attributes
    ----------
    kind
        "equilibrium", "fold", "hopf" or "branch_point".
    states, eigenvalues
        Sample × state, the latter by falling real part.
    stable
        By sample. On a bifurcation curve, it leaves the critical eigenvalues out.
    values
        Further arrays by sample: `frequency`, `l1` and `l1_sign` on a Hopf curve.
    ends
        Why the branch stops at its first and at its last sample.
    points
        The special points on it.
    """

    kind: str
    state_names: tuple[str, ...]
    states: np.ndarray
    params: dict[str, np.ndarray]
    eigenvalues: np.ndarray
    stable: np.ndarray
    ends: tuple[str, str]
    values: dict[str, np.ndarray] = field(default_factory=dict)
    points: list[Any] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, name: str) -> np.ndarray:
        columns = self.values | self.params | dict(zip(self.state_names, self.states.T))
        if name not in columns:
            raise UnknownName(unknown_name(name, columns, "state or parameter"))
        return columns[name]

    @property
    def status(self) -> str:
        """The two `ends` in words."""
        first, last = (ENDS[end] for end in self.ends)
        return first if first == last else f"one end {first}; the other {last}"

    def __repr__(self) -> str:
        return f"Branch({self.kind}, {len(self)} samples: {self.status})"


@dataclass(frozen=True, eq=False, repr=False)
class Diagram:
    """Branches and special points over `ranges`. Printed, it is a table of its points."""

    state_names: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    branches: list[Branch]
    points: list[Any]

    def plot(self, state: str | None = None, *, ax: Any = None) -> Any:
        """Draw the diagram, and return its matplotlib axes.

        In one parameter, `state` is on the vertical axis; by default the first one that tells the
        branches apart. In two, the axes are the parameters.
        """
        from dynax.plots.diagram import plot_diagram

        return plot_diagram(self, state, ax)

    def __repr__(self) -> str:
        spans = ", ".join(
            f"{name} from {low:g} to {high:g}" for name, (low, high) in self.ranges.items()
        )
        counts = f"{len(self.branches)} branch{'es' * (len(self.branches) != 1)}"
        if not self.points:
            return f"Diagram over {spans}: {counts}, no special point"
        names = [*self.ranges, *self.state_names[:6]]
        rows = [["kind", *names, "notes"]]
        for point in self.points:
            values = [number(point[name], 10 if name in self.ranges else 6) for name in names]
            rows.append([point.kind, *values, _notes(point)])
        widths = [max(map(len, column)) for column in zip(*rows)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([f"Diagram over {spans}: {counts}", *table])


def _notes(point: Point) -> str:
    verdict = getattr(point, "criticality", None) or getattr(point, "case", "")
    coefficients = list(getattr(point, "coefficients", {}).items())
    shown = [
        f"{name} = {number(value, 4)}" for name, value in coefficients if name != "transversality"
    ]
    return ", ".join(
        filter(None, [*shown[:2], verdict.partition(": ")[0] if len(verdict) < 60 else ""])
    )
