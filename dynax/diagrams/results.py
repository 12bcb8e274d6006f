"""A bifurcation diagram and its branches."""

from dataclasses import dataclass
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
    "hopf": "meets a Hopf point",
    "bautin": "meets a Bautin point",
    "period_doubling": "meets the cycle of half its period",
    "cycle_branch_point": "meets another branch of cycles",
    "homoclinic": "ends in a homoclinic orbit",
    "near_homoclinic": "was left beside a homoclinic orbit",
    "long_period": "was left when its period had grown a thousandfold",
    "inaccurate": "could not be resolved on the finest mesh",
    "stalled": "could not be continued: the model is singular or not smooth there",
    "too_many_steps": "ran out of steps: raise max_steps, or narrow the bounds",
    "no_start": "could not be started",
}
ABNORMAL_ENDS = ("inaccurate", "stalled", "too_many_steps", "no_start")


@dataclass(frozen=True, eq=False, repr=False)
class Branch:
    """A curve of equilibria, of cycles, or of one kind of bifurcation.

    `branch["name"]` gives a state or a parameter along it. Each entry of `values` is also an
    attribute, as in `branch.period`.

    Attributes
    ----------
    kind
        "equilibrium" or "cycle"; in two parameters "fold", "hopf", "branch_point" or "cycle_fold".
    states
        Sample × state. For a cycle, one of its points.
    stable
        By sample. On a bifurcation curve, it leaves the critical directions out.
    values
        Arrays by sample: `eigenvalues`, with `frequency`, `l1` and `l1_sign` on a Hopf curve. For
        cycles, `period`, `minimum`, `maximum`, `multipliers` and `multiplier_error`.
    ends
        Why the branch stops at its first and at its last sample.
    points
        The special points on it.
    """

    kind: str
    state_names: tuple[str, ...]
    states: np.ndarray
    params: dict[str, np.ndarray]
    stable: np.ndarray
    ends: tuple[str, str]
    values: dict[str, np.ndarray]
    points: list[Any]

    def __getattr__(self, name: str) -> np.ndarray:
        values = vars(self).get("values", {})
        if name not in values:
            raise AttributeError(unknown_name(name, values, "attribute"))
        return values[name]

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
        branches apart. Cycles show their minimum and maximum, or with "period" their period. In
        two, the axes are the parameters.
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
    cyclic = {"period": point.period} if hasattr(point, "multipliers") else {}  # type: ignore[attr-defined]
    coefficients = list(getattr(point, "coefficients", cyclic).items())
    shown = [
        f"{name} = {number(value, 4)}" for name, value in coefficients if name != "transversality"
    ]
    return ", ".join(
        filter(None, [*shown[:2], verdict.partition(": ")[0] if len(verdict) < 60 else ""])
    )
