"""Writing a diagram or a scan to a NetCDF file."""

from pathlib import Path
from typing import TYPE_CHECKING

from dynax.diagrams.results import DiagramData
from dynax.files import replacing, require_writable
from dynax.storage.diagram_format import as_tree

if TYPE_CHECKING:
    import xarray


def write(result: "DiagramData | xarray.Dataset", path: Path) -> None:
    require_writable(path, [".nc"])
    contents = as_tree(result) if isinstance(result, DiagramData) else result
    with replacing(path) as draft:
        contents.to_netcdf(draft, engine="h5netcdf")
