"""A scan's names as keys that NetCDF and Zarr can hold, and back."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING

from dynax.names import as_key, from_key

if TYPE_CHECKING:
    import xarray


def _renamed(result: "xarray.Dataset", change: Callable[[str], str]) -> "xarray.Dataset":
    names = {name: change(str(name)) for name in (*result.variables, *result.dims)}
    renamed = result.rename({old: new for old, new in names.items() if old != new})
    renamed.attrs = {change(name): value for name, value in result.attrs.items()}
    return renamed


def with_keys(result: "xarray.Dataset") -> "xarray.Dataset":
    return _renamed(result, as_key) if result.attrs["format_version"] > 1 else result


def with_names(stored: "xarray.Dataset") -> "xarray.Dataset":
    return _renamed(stored, from_key) if stored.attrs.get("format_version", 1) > 1 else stored


def state_names(result: "xarray.Dataset") -> list[str]:
    listed = result.attrs.get("state_names")
    return result.attrs["states"].split() if listed is None else json.loads(listed)


def shown_names(result: "xarray.Dataset") -> dict[str, str]:
    return json.loads(result.attrs.get("labels", "{}"))
