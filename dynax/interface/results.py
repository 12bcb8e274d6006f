"""A bifurcation diagram and its branches."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from dynax.diagrams.gaps import summary
from dynax.diagrams.regions import Region, UnitBox
from dynax.diagrams.results import BranchData, DiagramData, End
from dynax.equilibria.point import Point, conservation_note, html_table, number, table
from dynax.explorer.extra import require_bokeh
from dynax.files import replacing, require_writable
from dynax.model.checks import require_known
from dynax.model.model import Model
from dynax.names import in_spreadsheet
from dynax.plots.diagram import plot_diagram
from dynax.storage.netcdf import write
from dynax.storage.tables import branch_frame, diagram_frame

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Branch(BranchData):
    """A curve of equilibria, of cycles, or of one kind of bifurcation.

    `branch["name"]` gives a state or a parameter along it. Each entry of `values` is also an
    attribute, as in `branch.period`.

    Attributes
    ----------
    kind
        "equilibrium" or "cycle". In two parameters "fold", "hopf", "branch_point", "cycle_fold",
        "period_doubling", "torus", "homoclinic", "heteroclinic", "saddle_node_cycle" or
        "cycle_branch_point".
    states
        Sample × state. For a cycle, one of its points.
    stable
        By sample. On a bifurcation curve, it leaves the critical directions out.
    values
        Arrays by sample: `eigenvalues`, with `frequency`, `l1` and `l1_sign` on a Hopf curve. For
        cycles, `period`, `minimum`, `maximum`, `multipliers` and `multiplier_error`, with `cubic`
        at doublings and torus points, and `angle` at the latter. For connecting orbits, `minimum`,
        `maximum`, `equilibrium`, `eigenvalues`, `saddle_quantity` and `focus`. Every branch of a
        map has `period` and `multipliers`, and a periodic one `orbit`: sample × step × state.
    ends
        Why the branch stops at its first and at its last sample.
    points
        The special points on it.

    Examples
    --------
    >>> model = dynax.Model.from_equations({"x": "a - x**2"}, {"a": 1.0}, {"x": (-2, 2)})
    >>> (branch,) = dynax.diagram(model, {"a": (-1, 1)}).branches
    >>> round(float(branch["x"].max()), 6), [str(point.kind) for point in branch.points]
    (1.0, ['fold'])
    """

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each sample."""
        return branch_frame(self)

    @property
    def status(self) -> str:
        """The two `ends` in words."""
        first, last = (End(end).words for end in self.ends)
        return first if first == last else f"one end {first}; the other {last}"

    def __repr__(self) -> str:
        return f"Branch({self.kind}, {len(self)} samples: {self.status})"


@dataclass(frozen=True, eq=False, repr=False)
class Diagram(DiagramData):
    """Branches and special points over `ranges`. Printed, it is a table of its points.

    `gaps` lists what they do not explain, and `log` the parameters on a log scale. In two
    parameters, `regions` lists the parts into which the curves cut the box. `options` holds the
    arguments of `diagram` that were not at their defaults.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> found = dynax.diagram(model, {"a": (1, 6)}, cycles=False)
    >>> found.to_dataframe("points")["a"].round(6).tolist()
    [1.5, 3.0]
    """

    branches: list[Branch]

    @classmethod
    def of(cls, data: DiagramData) -> Self:
        return replace(cls(**vars(data)), branches=[Branch(**vars(each)) for each in data.branches])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file, which `dynax.load` reads."""
        write(self, Path(path))

    def to_dataframe(self, part: str = "branches") -> "pandas.DataFrame":
        """A row for each sample of the "branches", or for each of the "points"."""
        require_known([part], ("branches", "points"), "part")
        return diagram_frame(self, part)

    def to_csv(self, path: str | os.PathLike[str], part: str = "branches") -> None:
        """Write the table of `to_dataframe`."""
        require_writable(Path(path), [".csv"])
        with replacing(Path(path)) as draft:
            self.to_dataframe(part).rename(columns=in_spreadsheet).to_csv(draft, index=False)

    def plot(self, state: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the diagram, and return its matplotlib axes.

        In one parameter, `state` is on the vertical axis; by default the first one that tells the
        branches apart. Cycles show their minimum and maximum, or with "period" their period. In
        two, the axes are the parameters, and the regions are shaded and numbered.
        """
        return plot_diagram(self, state, ax)

    def to_html(
        self, path: str | os.PathLike[str], model: Model, source: str | None = None
    ) -> None:
        """Write one page of at most 10 MB, on which a click shows the dynamics of this model.

        It needs no server and no network. The page shows the Python that reproduces its view, and
        `source` is the part of that which sets `model`.
        """
        require_writable(Path(path), [".html"])
        require_bokeh()
        from dynax.explorer.saved import page_of

        text = page_of(self, model, source)
        with replacing(Path(path)) as draft:
            draft.write_text(text, encoding="utf-8")

    def region_at(self, **values: float) -> Region:
        """The region that holds the point with these values of the two varied parameters."""
        import shapely

        if not self.regions:
            raise ValueError("Only a diagram in two parameters has regions.")
        if set(values) != set(self.ranges):
            raise ValueError(f"Give a value for each of {' and '.join(self.ranges)}, and no other.")
        for name, (low, high) in self.ranges.items():
            if np.ndim(values[name]) or not low <= values[name] <= high:
                raise ValueError(
                    f"{name} must be a number from {low:g} to {high:g}, not {values[name]}."
                )
        box = UnitBox.of(self.ranges, self.log)
        point = shapely.Point(box.encode(np.array([values[name] for name in self.ranges], float)))
        rings = ([*map(box.encode, region.outline)] for region in self.regions)
        gaps = [shapely.Polygon(rim, holes).distance(point) for rim, *holes in rings]
        return self.regions[int(np.argmin(gaps))]

    def _region_rows(self) -> list[list[str]]:
        rows = [
            [str(region.number), *(number(region[name], 6) for name in self.ranges), region.label]
            for region in self.regions
        ]
        return [["region", *self.ranges, "what orbits do"], *rows] if rows else []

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
        gaps = [f"  {line}" for line in summary(self.gaps)]
        return "\n".join(
            [title, *table(rows), *table(self._region_rows()), *["Gaps:"] * bool(gaps), *gaps]
        )

    def _repr_html_(self) -> str:
        gaps = [line.split(": ", 1) for line in summary(self.gaps)]
        regions = html_table("Regions", self._region_rows()) * bool(self.regions)
        return html_table(*self._report()) + regions + html_table("Gaps", gaps, False) * bool(gaps)


def _notes(point: Point) -> str:
    if (multiplicity := getattr(point, "multiplicity", 1)) > 1:
        return f"multiplicity {multiplicity}"
    verdict = getattr(point, "criticality", None) or getattr(point, "case", "")
    cyclic = {"period": point.period} if len(getattr(point, "multipliers", ())) else {}  # type: ignore[attr-defined]
    coefficients = [*cyclic.items(), *getattr(point, "coefficients", {}).items()]
    shown = [
        f"{name} = {number(value, 4)}"
        for name, value in coefficients
        if name != "transversality" and not np.isnan(value)
    ]
    return ", ".join(
        filter(
            None,
            [
                *shown[:2],
                verdict.partition(": ")[0] if len(verdict) < 60 and verdict != "unknown" else "",
            ],
        )
    )
