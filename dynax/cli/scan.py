"""The subcommand `scan`."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import dynax
from dynax.cli import arguments, output
from dynax.cli.advice import with_flags
from dynax.cli.arguments import AsJson, Bounds, Forcing, Ignore, MaxSteps, ModelName, Plot, Settings
from dynax.files import require_writable
from dynax.model.model import Model
from dynax.numerics.status import ADVICE, Code
from dynax.plots.maps import region_labels, require_drawable
from dynax.scans.hosts import wait_for_hosts

_SLAB = 10**7


class Kind(StrEnum):
    STABILITY = "stability"
    HOPF = "hopf"
    REGIME = "regime"
    ATTRACTOR = "attractor"
    MAXIMA = "maxima"


def _compute(
    kind: Kind, model: Model, grid: dict[str, Any], start: Any, of: str | None, **options: Any
) -> Any:
    if of is not None and kind not in (Kind.HOPF, Kind.MAXIMA):
        raise ValueError("--of goes only with --kind hopf or --kind maxima.")
    if "dtype" in options and kind not in (Kind.STABILITY, Kind.HOPF):
        raise ValueError("--float32 goes only with --kind stability or --kind hopf.")
    if "max_steps" in options and kind is not Kind.ATTRACTOR:
        raise ValueError("--max-steps goes only with --kind attractor.")
    match kind:
        case Kind.STABILITY:
            return dynax.stability_map(model, grid, start, **options)
        case Kind.HOPF:
            if of is None:
                raise ValueError("Name the parameter to solve for, with --of.")
            return dynax.hopf_map(model, of, grid, start, **options)
        case Kind.REGIME:
            return dynax.regime_map(model, grid, **options)
        case Kind.ATTRACTOR:
            return dynax.attractor_map(model, grid, start, **options)
        case Kind.MAXIMA:
            return dynax.local_maxima(model, grid, of or model.states[0], start, **options)


def _tally(result: Any) -> tuple[np.ndarray, Counter[str]]:
    """How many points have each status and each label, a slab at a time: it may be a store."""
    counts, regions, status = np.zeros(len(Code), int), Counter[str](), result["status"]
    axis = max(status.dims, key=result.sizes.get) if status.shape[0] < 50 else status.dims[0]
    rows = max(1, _SLAB * result.sizes[axis] // status.size)
    for first in range(0, result.sizes[axis], rows):
        slab = result.isel({axis: slice(first, first + rows)})
        counts += np.bincount(slab["status"].values.ravel(), minlength=len(Code))
        ok = slab["ok"].values
        regions.update({k: int((where & ok).sum()) for k, where in region_labels(slab).items()})
    return counts, regions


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
    out: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="Write a .nc file, or stream to a .zarr store and resume it."
        ),
    ] = None,
    float32: Annotated[
        bool, typer.Option("--float32", help="Redo only close calls in float64.")
    ] = False,
    max_steps: MaxSteps = None,
    plot: Plot = None,
    guess: Annotated[
        str | None,
        typer.Option("--guess", "--initial", metavar="STATE", help="A state to start from."),
    ] = None,
    settings: Settings = None,
    bounds: Bounds = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """Map stability, Hopf points, counts of equilibria or attractors over a grid."""
    model, grid = (
        arguments.load_model(name, settings, bounds, period=forcing, ignore=ignore),
        arguments.grid(vary),
    )
    store = out if out and out.suffix.lower() == ".zarr" else None
    require_writable(None if store else out, [".nc", ".zarr"])
    require_writable(plot, output.PICTURES)
    if plot:
        require_drawable([len(axis) for axis in grid.values()], 1 if kind == Kind.MAXIMA else 2)
    options = {"store": store} | ({"dtype": np.float32} if float32 else {})
    options |= arguments.given(max_steps=max_steps)
    result = _compute(kind, model, grid, arguments.state(guess, model, "--guess"), of, **options)
    try:
        if jax.process_index():
            return  # The first host reports for all.
        counts, tally = _tally(result)
        if not counts[Code.OK]:
            advice = ADVICE[Code(int(counts.argmax()))]
            raise output.NumericalFailure("No point has an answer. " + advice)
        if out and not store:
            dynax.save(result, out)
        if plot:
            output.save_picture(plot, name, lambda ax: dynax.plot_map(result, model, ax=ax))
    finally:
        wait_for_hosts()  # JAX would end them all five minutes after one has left.

    regions = {
        label: count
        for label, count in tally.items()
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
        print(f"{count:>12,}  no answer. {with_flags(ADVICE[code])}")
    if files:
        print("Wrote", " and ".join(files))
