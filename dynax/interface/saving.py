"""Save results, and load them or a model."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dynax.interface.results import Diagram
from dynax.model.readers import read_model
from dynax.scans.keys import with_names
from dynax.scans.receipts import require_intact
from dynax.scans.store import opened
from dynax.storage.diagram_format import from_tree
from dynax.storage.netcdf import write
from dynax.version import FORMAT_VERSION


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a diagram or the result of a scan to a NetCDF file, whose name ends in .nc.

    An existing file is replaced only once its successor is complete.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> found = dynax.diagram(model, {"a": (1, 6)}, cycles=False)
    >>> dynax.save(found, "diagram.nc")
    >>> len(dynax.load("diagram.nc").points)
    2
    """
    if not isinstance(result, Diagram) and "format_version" not in getattr(result, "attrs", ()):
        raise TypeError(f"Only a diagram or a scan can be saved, not a {type(result).__name__}.")
    write(result, Path(path))


def load(
    path: str | os.PathLike[str],
    *,
    set: str | None = None,
    period: Any = None,
    ignore: Iterable[str] | None = None,
) -> Any:
    r"""A model from SBML (.xml, .sbml, .omex) or XPPAUT (.ode), or a result from .nc or .zarr.

    Nothing in the file is run. What a model uses and dynax cannot do is refused by name.

    Parameters
    ----------
    set
        The name of a `set` in the .ode file, whose values are to be used.
    period
        That of the forcing, for a file that reads time: a number, or a formula such as "2*pi/w".
    ignore
        "events", "noise" or both: drop those, and keep the flow that remains.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("growth.ode").write_text("par r=2\nx'=r*x*(1-x)\ninit x=0.1\n")
    >>> dynax.load("growth.ode").states
    ('x',)
    """
    path = Path(path)
    if path.suffix.lower() not in (".nc", ".zarr"):
        return read_model(path, set, period, ignore)
    import xarray

    if not path.exists():
        raise ValueError(f"There is no file {str(path)!r}.")
    unreadable = f"{path} is damaged, or is not a result that dynax saved."
    try:
        if path.suffix.lower() == ".zarr":
            result: Any = opened(path)
        else:
            with xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
                result = tree.load() if tree.children else with_names(tree.load().to_dataset())
        version = result.attrs["format_version"]
        if version <= FORMAT_VERSION and result.attrs["analysis"] == "diagram":
            return Diagram.of(from_tree(result))
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(unreadable) from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}, which needs a newer dynax.")
    if path.is_dir() and version > 1:
        require_intact(path)
    return result
