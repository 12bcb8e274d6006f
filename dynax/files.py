"""Writing that never damages an existing file."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


def require_writable(path: Path | None, suffixes: Sequence[str]) -> None:
    """Refuse a path before the work whose result would go there."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"Cannot write {str(path)!r}: its name must end in {' or '.join(suffixes)}."
        )
    if path.is_dir():
        raise ValueError(f"Cannot write {str(path)!r}: it is a folder.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write in the folder {str(path.parent)!r}: {error.strerror}."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only once the writing has succeeded."""
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".dynax-") as folder:
        draft = Path(folder) / path.name
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
