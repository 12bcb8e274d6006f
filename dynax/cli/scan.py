"""The subcommand `scan`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import dynax
from dynax.cli import arguments, output
from dynax.cli.arguments import AsJson, Bounds, ModelName, Plot, Settings
from dynax.model.model import Model
from dynax.numerics.status import ADVICE, Code
from dynax.plots.maps import region_labels, require_drawable
from dynax.storage.files import replacing, require_writable


class Kind(StrEnum):
    STABILITY = "stability"
    HOPF = "hopf"
    REGIME = "regime"
    ATTRACTOR = "attractor"
    MAXIMA = "maxima"


def _compute(kind: Kind, model: Model, grid: dict[str, Any], start: Any, of: str | None) -> Any:
    if of is not None and kind not in (Kind.HOPF, Kind.MAXIMA):
        raise ValueError("--of goes only with --kind hopf or --kind maxima.")
    match kind:
        case Kind.STABILITY:
            return dynax.stability_map(model, grid, start)
        case Kind.HOPF:
            if of is None:
                raise ValueError("Name the parameter to solve for, with --of.")
            return dynax.hopf_map(model, of, grid, start)
        case Kind.REGIME:
            return dynax.regime_map(model, grid)
        case Kind.ATTRACTOR:
            return dynax.attractor_map(model, grid, start)
        case Kind.MAXIMA:
            return dynax.local_maxima(model, grid, of or model.states[0], start)


def scan(
    name: ModelName,
    vary: Annotated[list[str], typer.Option(metavar="NAME=LOW:HIGH:COUNT", help="A grid axis.")],
    kind: Annotated[Kind, typer.Option(help="What to map.")] = Kind.STABILITY,
    of: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The parameter of a Hopf map, or the state of the maxima."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option("-o", "--output", help="Write a .nc file.")] = None,
    plot: Plot = None,
    guess: Annotated[
        str | None,
        typer.Option("--guess", "--initial", metavar="STATE", help="A state to start from."),
    ] = None,
    settings: Settings = None,
    bounds: Bounds = None,
    as_json: AsJson = False,
) -> None:
    """Map stability, Hopf points, counts of equilibria or attractors over a grid."""
    model, grid = arguments.load_model(name, settings, bounds), arguments.grid(vary)
    require_writable(out, [".nc"])
    require_writable(plot, output.PICTURES)
    if plot:
        require_drawable([len(axis) for axis in grid.values()], 1 if kind == Kind.MAXIMA else 2)
    result = _compute(kind, model, grid, arguments.state(guess, model, "--guess"), of)
    counts = np.bincount(result["status"].values.ravel(), minlength=len(Code))
    if not counts[Code.OK]:
        raise output.NumericalFailure(
            "No point has an answer. " + ADVICE[Code(int(counts.argmax()))]
        )
    if out:
        with replacing(out) as draft:
            result.to_netcdf(draft, engine="h5netcdf")
    if plot:
        output.save_picture(plot, name, lambda ax: dynax.plot_map(result, model, ax=ax))

    regions = {
        label: int((where & result["ok"].values).sum())
        for label, where in region_labels(result).items()
    }
    regions = {
        label: count
        for label, count in regions.items()
        if count or kind == Kind.STABILITY and "stable" in label
    }
    failures = {code: int(counts[code]) for code in Code if code != Code.OK and counts[code]}
    files = [str(path) for path in (out, plot) if path]
    if as_json:
        failed = {code.name.lower(): count for code, count in failures.items()}
        output.print_json(
            {
                "points": counts.sum(),
                "ok": counts[Code.OK],
                **regions,
                "failed": failed,
                "files": files,
            }
        )
        return
    print(
        f"{counts.sum():,} points",
        *(f"{count:>12,}  {label}" for label, count in regions.items()),
        sep="\n",
    )
    for code, count in failures.items():
        print(f"{count:>12,}  no answer. {ADVICE[code]}")
    if files:
        print("Wrote", " and ".join(files))
