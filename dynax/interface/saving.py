"""Save results, and load them or a model."""

import os
from pathlib import Path
from typing import Any

from dynax.interface.results import Diagram
from dynax.model.xpp.reader import read_ode
from dynax.scans.store import opened
from dynax.storage.diagram_format import from_tree
from dynax.storage.netcdf import write
from dynax.version import FORMAT_VERSION


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a diagram or the result of a scan to a NetCDF file, whose name ends in .nc.

    An existing file is replaced only once its successor is complete.
    """
    if not isinstance(result, Diagram) and "format_version" not in getattr(result, "attrs", ()):
        raise TypeError(f"Only a diagram or a scan can be saved, not a {type(result).__name__}.")
    write(result, Path(path))


def load(path: str | os.PathLike[str], *, set: str | None = None, period: Any = None) -> Any:
    """A model from an XPPAUT .ode file, or a saved result from a .nc file or a .zarr store.

    Nothing in the file is run. What an .ode file uses and dynax cannot do is refused by name.

    Parameters
    ----------
    set
        The name of a `set` in the .ode file, whose values are to be used.
    period
        That of the forcing, for a file that reads t: a number, or a formula such as "2*pi/w".
    """
    path = Path(path)
    if path.suffix.lower() not in (".nc", ".zarr"):
        return read_ode(path, set, period)
    import xarray

    if not path.exists():
        raise ValueError(f"There is no file {str(path)!r}.")
    unreadable = f"{path} is damaged, or is not a result that dynax saved."
    try:
        if path.suffix.lower() == ".zarr":
            result: Any = opened(path)
        else:
            with xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
                result = tree.load() if tree.children else tree.load().to_dataset()
        version = result.attrs["format_version"]
        if version <= FORMAT_VERSION:
            return (
                Diagram.of(from_tree(result)) if result.attrs["analysis"] == "diagram" else result
            )
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(unreadable) from error
    raise ValueError(f"{path} has format version {version}, which needs a newer dynax.")
