"""What the command prints and writes."""

import csv
import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from dynax.cli.advice import with_flags
from dynax.diagrams.gaps import Gap
from dynax.diagrams.regions import Attractor
from dynax.equilibria.point import Point
from dynax.files import replacing
from dynax.names import in_picture, in_spreadsheet
from dynax.orbits.simulation import Trajectory

_DERIVED = (
    "classification",
    "criticality",
    "cycle_side",
    "cycle_stable",
    "period",
    "case",
    "multipliers",
)
PICTURES = (".png", ".pdf", ".svg")


class NumericalFailure(Exception):
    """The input was sound, but no answer was found."""


def require_ok(result: Any, as_json: bool) -> None:
    if not result.ok:
        if as_json:
            print_json(result)
        raise NumericalFailure(str(result))


def plain(value: Any) -> Any:
    """A value that strict JSON can hold: NaN is null, and a complex number is [real, imaginary]."""
    if isinstance(value, Point):
        return plain(_record(value))
    if isinstance(value, Gap):
        return plain(vars(value) | {"is_failure": value.is_failure})
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    if isinstance(value, Attractor):
        return plain(value._asdict())
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _record(point: Point) -> dict[str, Any]:
    fields = {field.name: getattr(point, field.name) for field in dataclasses.fields(point)}
    fields = {
        name: value
        for name, value in fields.items()
        if value is not None and name not in ("steps", "lists_constants")
    }
    fields["state"] = dict(zip(fields.pop("state_names"), np.asarray(point.state)))
    fields |= {"status": point.status.name, "advice": with_flags(point.status.advice)}
    derived = {name: getattr(point, name) for name in _DERIVED if hasattr(point, name)}
    return {"kind": point.kind, **fields, **derived}


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=2, allow_nan=False))


def write_orbit(file: TextIO, orbit: Trajectory) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(in_spreadsheet, ["t", *orbit.state_names, *orbit.auxiliary]))
    columns = np.column_stack([orbit.ts, orbit.states, *orbit.auxiliary.values()])
    writer.writerows(row.tolist() for row in columns)


def save_figure(path: Path, draw: Callable[[Any], Any]) -> None:
    from matplotlib.figure import Figure

    draw(figure := Figure(figsize=(7.6, 4.6), layout="constrained"))
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150)


def save_picture(
    path: Path, title: str, draw: Callable[[Any], Any], projection: str | None = None
) -> None:
    def fill(figure: Any) -> None:
        draw(ax := figure.add_subplot(projection=projection))
        ax.set_title(in_picture(title))

    save_figure(path, fill)
