"""A scan's results in a Zarr store, block by block, so that it can be resumed.

A block's `status` is written last, after a receipt for the rest, and is -1 until then. So a kill
or a crash at any moment leaves each block either finished or to be done again.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dynax.files import replacing
from dynax.formulas.walker import inner_formulas
from dynax.model.model import part_formulas, written_formula
from dynax.names import as_key
from dynax.numerics.arrays import is_key
from dynax.scans.grid import Blocks, Grid
from dynax.scans.hosts import wait_for_hosts
from dynax.scans.keys import with_names
from dynax.scans.receipts import is_intact, write_receipt

if TYPE_CHECKING:
    import xarray

UNFINISHED = -1


def dimensions(grid: Grid, name: str, by_point: np.ndarray) -> tuple[str, ...]:
    return (*grid.names, *(f"{name}_{k}" for k in range(by_point.ndim - 1)))


def _digest(tree: Any) -> str:
    """Of numbers, texts and traced functions, the same in every process."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if hasattr(leaf, "eqns"):
            leaf = re.sub(r" at 0x\w+", "", str(leaf)) + _digest(_constants(leaf))
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:24]


def _constants(closed: Any) -> list[Any]:
    nested = [_constants(inner) for equation in closed.eqns for inner in inner_formulas(equation)]
    literals = [
        var.val for equation in closed.eqns for var in equation.invars if hasattr(var, "val")
    ]
    return [getattr(closed, "consts", []), literals, nested]


class Store:
    def __init__(self, path: Any, grid: Grid, analysis: str, settings: Any) -> None:
        import zarr

        if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".zarr":
            raise ValueError(f"store must be a path whose name ends in .zarr, not {path!r}.")
        self.path, self.grid, model = Path(path).resolve(), grid, grid.model
        formulas = [written_formula(model), *part_formulas(model)]
        self._identity = {
            "model": _digest([formulas, model.states, list(model.params), model]),
            "grid": _digest([grid.names, grid.axes]),
            "analysis": _digest([analysis, settings]),
        }
        self.block_size, self._arrays = 0, dict[str, Any]()
        self._key: Callable[[str], str] = as_key
        exists = self.path.exists() and not (self.path.is_dir() and not any(self.path.iterdir()))
        wait_for_hosts()  # All have looked before the first one creates it.
        try:
            tempfile.TemporaryFile(
                dir=self.path if exists and self.path.is_dir() else self.path.parent
            ).close()
        except OSError as error:
            raise ValueError(f"Cannot write the store {str(path)!r}: {error.strerror}.") from None
        if not exists:
            return
        try:
            attributes: Any = zarr.open_group(self.path, mode="r").attrs
            stored = {what: attributes[f"{what}_digest"] for what in self._identity}
        except (OSError, KeyError, ValueError):
            raise ValueError(
                f"{path} exists and is no scan's store. Choose another path."
            ) from None
        if others := [what for what, digest in self._identity.items() if stored[what] != digest]:
            raise ValueError(
                f"{path} holds a scan of another {' and '.join(others)}, and is left as it is. "
                "Choose another path, or delete it."
            )
        self.block_size = attributes["block_size"]
        self._key = as_key if attributes["format_version"] > 1 else str

    def _array(self, name: str) -> Any:
        import zarr

        if name not in self._arrays:
            self._arrays[name] = zarr.open_array(self.path / self._key(name), mode="r+")
        return self._arrays[name]

    def _corner(self, box: tuple[slice, ...]) -> list[int]:
        return [side.start // length for side, length in zip(box, self._array("status").chunks)]

    def has(self, box: tuple[slice, ...]) -> bool:
        try:
            finished = self.block_size and (self._array("status")[box] != UNFINISHED).all()
            return bool(finished) and is_intact(self.path, self._corner(box))
        except (ValueError, RuntimeError):
            return False

    def create(
        self, blocks: Blocks, fields: Mapping[str, np.ndarray], attributes: Any, flags: Any
    ) -> None:
        import zarr

        def plain(values: Mapping[str, Any]) -> dict[str, Any]:
            return {as_key(name): np.asarray(value).tolist() for name, value in values.items()}

        own = {f"{what}_digest": digest for what, digest in self._identity.items()}
        with replacing(self.path) as draft:
            group = zarr.create_group(
                draft, attributes=plain(attributes | own | {"block_size": blocks.size})
            )
            for name, axis in zip(self.grid.names, self.grid.axes):
                group.create_array(as_key(name), data=axis, dimension_names=[as_key(name)])
            for name, values in fields.items():
                blank = {"f": np.nan, "c": np.nan, "U": ""}.get(values.dtype.kind, 0)
                group.create_array(
                    as_key(name),
                    shape=(*self.grid.shape, *values.shape[1:]),
                    chunks=(*blocks.shape, *values.shape[1:]),
                    dtype=str if values.dtype.kind == "U" else values.dtype,
                    fill_value=UNFINISHED if name == "status" else blank,
                    dimension_names=[*map(as_key, dimensions(self.grid, name, values))],
                    attributes=plain(flags) if name == "status" else {},
                )
        self.block_size = blocks.size

    def write(self, box: tuple[slice, ...], parts: Sequence[Mapping[str, np.ndarray]]) -> None:
        others = [name for name in parts[0] if name != "status"]
        for name in [*others, "status"]:
            if name == "status":
                write_receipt(self.path, self._corner(box), map(self._key, others))
            values = np.concatenate([part[name] for part in parts])
            shape = (*(side.stop - side.start for side in box), *values.shape[1:])
            self._array(name)[box] = values.reshape(shape)

    def dataset(self) -> "xarray.Dataset":
        return opened(self.path)


def opened(path: Path) -> "xarray.Dataset":
    """A dataset that reads from the store on demand."""
    import xarray

    return with_names(xarray.open_dataset(path, engine="zarr", consolidated=False, cache=False))
