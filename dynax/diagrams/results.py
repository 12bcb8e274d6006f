"""A bifurcation diagram and its branches."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynax.equilibria.point import Point, conservation_note, html_table, number, table
from dynax.model.checks import require_known, unknown_name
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

    def to_dataframe(self) -> Any:
        """A row for each sample."""
        from dynax.storage.tables import branch_frame

        return branch_frame(self)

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
    params: dict[str, Any]  # of the model that it was computed for
    conserved: tuple[str, ...]

    def save(self, path: Any) -> None:
        """Write a NetCDF file, which `dynax.load` reads."""
        from dynax.storage.saving import save

        save(self, path)

    def to_dataframe(self, part: str = "branches") -> Any:
        """A row for each sample of the "branches", or for each of the "points"."""
        from dynax.storage.tables import diagram_frame

        require_known([part], ("branches", "points"), "part")
        return diagram_frame(self, part)

    def to_csv(self, path: Any, part: str = "branches") -> None:
        """Write the table of `to_dataframe`."""
        from dynax.storage.files import replacing, require_writable

        require_writable(Path(path), [".csv"])
        with replacing(Path(path)) as draft:
            self.to_dataframe(part).to_csv(draft, index=False)

    def plot(self, state: str | None = None, *, ax: Any = None) -> Any:
        """Draw the diagram, and return its matplotlib axes.

        In one parameter, `state` is on the vertical axis; by default the first one that tells the
        branches apart. Cycles show their minimum and maximum, or with "period" their period. In
        two, the axes are the parameters.
        """
        from dynax.plots.diagram import plot_diagram

        return plot_diagram(self, state, ax)

    def _report(self) -> tuple[str, list[list[str]]]:
        spans = ", ".join(f"{k} from {low:g} to {high:g}" for k, (low, high) in self.ranges.items())
        counts = f"{len(self.branches)} branch{'es' * (len(self.branches) != 1)}"
        counts += ", no special point" * (not self.points)
        title = f"Diagram over {spans}: {counts if self.branches else 'no branch was found'}"
        title += f". Conserved: {conservation_note(self.conserved)}" * bool(self.conserved)
        names = [*self.ranges, *self.state_names[:6]]
        rows = [["kind", *names, "notes"]] * bool(self.points)
        for point in self.points:
            values = [number(point[name], 10 if name in self.ranges else 6) for name in names]
            rows.append([point.kind, *values, _notes(point)])
        return title, rows

    def __repr__(self) -> str:
        title, rows = self._report()
        return "\n".join([title, *table(rows)])

    def _repr_html_(self) -> str:
        return html_table(*self._report())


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
