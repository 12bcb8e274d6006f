"""Writing a diagram or a scan to a NetCDF file."""

from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from dynax.diagrams.results import DiagramData
from dynax.files import replacing, require_writable
from dynax.scans.keys import with_keys
from dynax.storage.diagram_format import as_tree

if TYPE_CHECKING:
    import xarray


def write(result: "DiagramData | xarray.Dataset", path: Path) -> None:
    require_writable(path, [".nc"])
    contents = as_tree(result) if isinstance(result, DiagramData) else with_keys(result)
    # On a full disk, HDF5 itself would crash the process.
    contents.to_netcdf(memory := BytesIO(), engine="h5netcdf")  # type: ignore[call-overload]
    with replacing(path) as draft:
        draft.write_bytes(memory.getbuffer())
