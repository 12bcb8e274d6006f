"""Branches and points as tidy data frames: one row for each sample or point."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dynax.diagrams.results import BranchData, DiagramData

if TYPE_CHECKING:
    import pandas


def _columns(name: str, values: Any, states: Sequence[str]) -> dict[str, Any]:
    """An array with one row per sample, as real columns."""
    values = np.asarray(values)
    if values.ndim == 1:
        return {name: values}
    if name == "orbit":  # A column for each step would bury the rest.
        return {}
    if name in ("equilibrium", "target"):
        return {f"{state}_{name}": column for state, column in zip(states, values.T)}
    if name in ("minimum", "maximum"):
        return {f"{state}_{name[:3]}": column for state, column in zip(states, values.T)}
    if not np.iscomplexobj(values):
        return {f"{name}_{k}": column for k, column in enumerate(values.T, 1)}
    parts = (
        (k, part, getattr(c, part)) for k, c in enumerate(values.T, 1) for part in ("real", "imag")
    )
    return {f"{name.removesuffix('s')}_{k}_{part}": column for k, part, column in parts}


def _frame(
    labels: Mapping[str, Any], item: Any, states: Any, params: Any, values: Mapping[str, Any]
) -> "pandas.DataFrame":
    import pandas

    own = {k: v for k, v in params.items() if np.ndim(v) == 1} | dict(
        zip(item.state_names, states.T)
    )
    more = {
        k: c for name, v in values.items() for k, c in _columns(name, v, item.state_names).items()
    }

    def apart(columns: Mapping[str, Any]) -> dict[str, Any]:
        # A coefficient such as b must not hide the model's own b.
        return {f"{name}_" if name in own else name: column for name, column in columns.items()}

    return pandas.DataFrame(apart(labels) | own | apart(more))


def branch_frame(branch: BranchData, /, **labels: Any) -> "pandas.DataFrame":
    values = {"stable": branch.stable} | branch.values
    return _frame(labels | {"kind": branch.kind}, branch, branch.states, branch.params, values)


def _point_frame(point: Any) -> "pandas.DataFrame":
    names = ["frequency", "frequencies", "period", *getattr(point, "coefficient_names", ())]
    names += [
        "criticality",
        "case",
        "saddle_quantity",
        "minimum",
        "maximum",
        "eigenvalues",
        "multipliers",
    ]
    values = {name: [getattr(point, name)] for name in names if hasattr(point, name)}
    params = {name: [value] for name, value in point.params.items()}
    return _frame({"kind": point.kind}, point, np.array([point.state]), params, values)


def diagram_frame(diagram: DiagramData, part: str) -> "pandas.DataFrame":
    import pandas

    if part == "points":
        frames = [*map(_point_frame, diagram.points)]
    else:
        frames = [branch_frame(branch, branch=k) for k, branch in enumerate(diagram.branches)]
    empty = pandas.DataFrame(
        columns=list(dict.fromkeys(["kind", *diagram.ranges, *diagram.state_names]))
    )
    return pandas.concat(frames or [empty], ignore_index=True)
