"""From a file's bytes to its statements: decoded, joined, without comments, arrays written out."""

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from dynax.model.sources import beside, contents, decoded

MOST_BYTES, MOST_STATEMENTS, _MOST_FILES = 1_000_000, 10_000, 50

_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.{2,3}\s*(-?\d{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:j\s*(?:([-+*])\s*(\d{1,9}))?|(\d{1,9}))\s*(?:\]|$)", re.ASCII)
_END = re.compile(r"(d|do|don|done)([\s;.,!][^=]*)?", re.IGNORECASE)
# What word processors and web pages leave in pasted equations.
_TYPOGRAPHY = str.maketrans(
    {"’": "'", "′": "'", "−": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


class Line(NamedTuple):
    file: str
    number: int
    text: str
    in_array: bool = False  # written with [1..n] in the line itself, and not in a % block

    def note(self, message: str) -> str:
        return f"{self.file}, line {self.number}: {message}"

    def error(self, message: str) -> ValueError:
        return ValueError(self.note(message))

    def refusal(self, feature: str) -> ValueError:
        return self.error(f"dynax does not support {feature}.")


def _joined(
    path: Path, root: Path, bytes_left: list[int], is_included: bool = False
) -> Iterator[Line]:
    data = contents(path, MOST_BYTES)
    bytes_left[0] -= max(len(data), MOST_BYTES // _MOST_FILES)
    text, pending = decoded(data).translate(_TYPOGRAPHY), list[Line]()
    # Some files have two carriage returns before each line feed.
    for number, raw in enumerate([*re.split(r"\r{0,2}\n|\r", text), ""], 1):
        line = Line(str(path), number, raw.rstrip() if pending else raw.strip())
        if include := re.match(r"#include\s+(\S+)$", line.text):
            try:
                if not (other := beside(path.parent, include[1], root)).is_file():
                    raise ValueError(f"There is no file {include[1][:80]!r} to include.")
                if bytes_left[0] < 0:
                    raise ValueError(
                        f"The includes exceed {MOST_BYTES:,} bytes or {_MOST_FILES} files."
                    )
            except (ValueError, OSError) as error:
                raise line.error(str(error)) from None
            lines = _joined(other, root, bytes_left, True)
            yield from takewhile(lambda each: not _END.fullmatch(each.text), lines)
        if line.text.lower() == "#done" and is_included:
            return
        if not pending and re.match(r'[#"]|%(?!\s*\[|$)', line.text):
            continue
        # In a convolution the hash is an operator.
        is_integral = re.search(r"\bint[\[{]", line.text, re.I)
        text = (line.text if is_integral else line.text.split("#")[0]).rstrip()
        pending.append(line._replace(text=text.rstrip("\\")))
        if not text.endswith("\\"):
            yield pending[0]._replace(text="".join(part.text for part in pending).strip())
            pending = []


def _instance(line: Line, j: int) -> Line:
    def index(match: re.Match[str]) -> str:
        amount = int(match[2] or 0)
        return match[3] or str({"*": j * amount, "-": j - amount}.get(match[1], j + amount))

    return line._replace(text=_INDEX.sub(index, line.text))


def _written_out(lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if _END.fullmatch(line.text):
            return
        if not (span := _RANGE.search(line.text)):
            yield _instance(line, 0) if not re.search(r"\[\s*j", line.text) else line
            continue
        body = [line._replace(text=line.text.replace(span[0], "[j]"), in_array=True)]
        if line.text.startswith("%"):
            body = []
            while (inner := next(lines, None)) is None or inner.text != "%":
                if inner is None:
                    raise line.error("This block of arrays is never closed by a line with `%`.")
                body += [inner] * bool(inner.text)
        first, last = sorted(map(int, span.groups()))
        count = last - first + 1
        if (
            count * max(1, len(body)) > MOST_STATEMENTS
            or count * sum(len(b.text) for b in body) > MOST_BYTES
        ):
            raise line.error(
                f"This array is too large. The limit is {MOST_STATEMENTS:,} statements."
            )
        yield from (
            _instance(each, j) for j in range(first, last + 1 if body else first) for each in body
        )


def statements(path: Path) -> Iterator[Line]:
    count = size = 0
    for line in _written_out(_joined(path, path.parent, [MOST_BYTES])):
        if line.text not in ("", "%"):
            count, size = count + 1, size + len(line.text)
            if count > MOST_STATEMENTS or size > MOST_BYTES:
                raise line.error(
                    f"The file is too long. The limit is {MOST_STATEMENTS:,} statements."
                )
            yield line
