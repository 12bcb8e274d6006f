"""What a store's files held when they were written. Zarr never syncs, so a crash can tear any."""

import json
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from dynax.files import replacing


def _receipt(store: Path, corner: Sequence[object]) -> Path:
    """Within an array's folder, where Zarr does not look."""
    return store / "status" / "receipts" / ".".join(map(str, corner))


def _mark(path: Path) -> list[int]:
    return [len(data := path.read_bytes()), zlib.crc32(data)]


def write_receipt(store: Path, corner: Sequence[int], keys: Iterable[str]) -> None:
    """For one block of these arrays. A chunk of mere blanks has no file."""
    places = (store.joinpath(key, "c", *map(str, corner)) for key in keys)
    files = [file for place in places for file in (place, *place.rglob("*")) if file.is_file()]
    (path := _receipt(store, corner)).parent.mkdir(exist_ok=True)
    with replacing(path) as draft:
        draft.write_text(
            json.dumps({file.relative_to(store).as_posix(): _mark(file) for file in files})
        )


def is_intact(store: Path, corner: Sequence[object], by_size: bool = False) -> bool:
    try:
        marks = json.loads(_receipt(store, corner).read_text())
        if any(".." in Path(name).parts or Path(name).is_absolute() for name in marks):
            return False
        if by_size:
            return all((store / name).stat().st_size == mark[0] for name, mark in marks.items())
        return all(_mark(store / name) == mark for name, mark in marks.items())
    except (OSError, ValueError, AttributeError, TypeError):
        return False


def require_intact(store: Path) -> None:
    """By the sizes of the files, which needs no reading."""
    finished = store / "status" / "c"
    for file in finished.rglob("*"):
        corner = file.relative_to(finished).parts
        is_chunk = file.is_file() and all(map(str.isdecimal, corner))
        if is_chunk and not (file.stat().st_size and is_intact(store, corner, by_size=True)):
            raise ValueError(f"{store} has a damaged block. Run its scan again, which redoes that.")
