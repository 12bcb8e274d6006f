"""From a file's bytes to its statements: decoded, joined, without comments, arrays written out."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

MOST_BYTES, MOST_STATEMENTS = 1_000_000, 10_000

_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.\s*(-?\d{1,9})\s*\]")
_INDEX = re.compile(r"\[\s*(?:j\s*(?:([-+*])\s*(\d{1,9}))?|(\d{1,9}))\s*\]", re.ASCII)
_END = re.compile(r"(d|do|don|done)(\s[^=]*)?", re.IGNORECASE)
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What word processors and web pages leave in pasted equations.
_TYPOGRAPHY = str.maketrans(
    {"’": "'", "′": "'", "−": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


class Line(NamedTuple):
    file: str
    number: int
    text: str

    def note(self, message: str) -> str:
        return f"{self.file}, line {self.number}: {message}"

    def error(self, message: str) -> ValueError:
        return ValueError(self.note(message))

    def refusal(self, feature: str) -> ValueError:
        return self.error(f"dynax does not support {feature}.")


def _decoded(path: Path) -> str:
    if not path.is_file():
        raise ValueError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES:,} bytes.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252" if encoding == "utf-8-sig" else encoding, errors="replace")


def _joined(path: Path) -> Iterator[Line]:
    text, pending = _decoded(path).translate(_TYPOGRAPHY), list[Line]()
    for number, raw in enumerate([*re.split(r"\r*\n|\r", text), ""], 1):
        line = Line(str(path), number, raw.strip())
        if re.match(r"#include\s+\S+\.\w+$", line.text):
            raise line.refusal("`#include`: paste that file in")
        if not pending and re.match(r'[#"]|%(?!\s*\[|$)', line.text):
            continue
        # In a convolution the hash is an operator.
        text = (
            line.text if re.search(r"\bint\s*[\[{]", line.text, re.I) else line.text.split("#")[0]
        )
        pending.append(line._replace(text=text.rstrip().rstrip("\\")))
        if not text.rstrip().endswith("\\"):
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
        body = [line._replace(text=line.text.replace(span[0], "[j]"))]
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
        yield from (_instance(each, j) for j in range(first, last + 1) for each in body)


def statements(path: Path) -> Iterator[Line]:
    count = size = 0
    for line in _written_out(_joined(path)):
        if line.text not in ("", "%"):
            count, size = count + 1, size + len(line.text)
            if count > MOST_STATEMENTS or size > MOST_BYTES:
                raise line.error(
                    f"The file is too long. The limit is {MOST_STATEMENTS:,} statements."
                )
            yield line
