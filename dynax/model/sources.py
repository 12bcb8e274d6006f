"""Model files are untrusted: how much of one is read, as what text, and what it may name."""

import codecs
import re
from collections.abc import Collection, Iterable
from pathlib import Path

IGNORABLE = ("events", "noise")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def contents(path: Path, most_bytes: int) -> bytes:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise ValueError(f"{path} is larger than the limit of {most_bytes:,} bytes.")
    return data


def decoded(data: bytes) -> str:
    """By its mark or its zeros, and else as UTF-8 or Windows' Latin."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")


def beside(folder: Path, name: str, root: Path) -> Path:
    """The file that one in `folder` names. Links count as where they lead."""
    is_address = re.match(r"[A-Za-z][\w+.-]*:|[/\\]", name) or "\0" in name
    if is_address or not (path := (folder / name).resolve()).is_relative_to(root.resolve()):
        raise ValueError(f"{name[:80]!r} is outside the model's own folder, and is not read.")
    return path


def read_ignored(given: str | Iterable[str] | None) -> frozenset[str]:
    names = [given] if isinstance(given, str) else [*(given or ())]
    for name in (name for name in names if name not in IGNORABLE):
        raise ValueError(f"Only {' and '.join(IGNORABLE)} can be ignored, not {name!r}.")
    return frozenset(names)


def remedy(kinds: Collection[str]) -> str:
    return f"To drop that and analyse the flow that remains, pass ignore={sorted(kinds)}."
