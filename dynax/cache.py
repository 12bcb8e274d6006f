"""Compiled code on disk. Whoever can write there can run code, so the folder must be private.

Whatever goes wrong with it costs only time.
"""

import os
import stat
import warnings
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import jax

from dynax.files import replacing

MOST_BYTES = 200_000_000
_OWN = ("dynax-*", "jit_*-cache", "jit_*-atime")


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's folders private by other means.
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _prune(folder: Path) -> None:
    """Delete our least recently used files, and no others, until the rest fit."""
    files, total = {path: path.stat() for pattern in _OWN for path in folder.glob(pattern)}, 0
    for path in sorted(files, key=lambda p: -max(files[p].st_atime, files[p].st_mtime)):
        total += files[path].st_size
        if total > MOST_BYTES:
            path.unlink()


def use_default_folder() -> None:
    """For JAX's code and for ours, unless JAX has been given a folder."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("DYNAX_CACHE_DIR") or base / "dynax")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return
    except (OSError, RuntimeError):
        return
    with suppress(OSError):
        if folder == base / "dynax":
            folder.chmod(0o700)  # Code shows a model's formulas.
        _prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _path(key: str) -> Path | None:
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return Path(folder) / f"dynax-{key}" if folder and _is_private(Path(folder)) else None


def keep(key: str, code: bytes) -> None:
    with suppress(OSError):
        if path := _path(key):
            with replacing(path) as draft:
                draft.write_bytes(sha256(key.encode() + code).digest() + code)


def kept(key: str) -> bytes | None:
    with suppress(OSError):
        if path := _path(key):
            content, length = path.read_bytes(), sha256().digest_size
            if sha256(key.encode() + content[length:]).digest() == content[:length]:
                return content[length:]
    return None
