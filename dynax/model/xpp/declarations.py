"""What each statement of a file declares. Formulas stay text for now."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from dynax.model.xpp.lines import Line

NAME = r"[^\W\d]\w*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"

_DECLARED = r"(?!\d+\.?\d*(?:[eE]\d*)?$)\w[\w.]*"  # A name may begin with a digit, or hold a dot.
_COMMAND = re.compile(r"([A-Za-z]+)\s+(?![\s=(']|/\s*d[tT]\b)(.*)")
_IGNORED = {
    "b": "boundary conditions play no part in dynax, and are left out.",
    "op": "the file of options is not read.",
    "ex": "`export` does nothing without a library, and is left out.",
}


class Definition(NamedTuple):
    kind: str  # "state", "parameter", "number", "fixed", "derived", "function", "aux",
    # "table", "special" or "unknown"
    name: str  # as first spelt
    line: Line
    formula: str = ""
    value: float = 0.0
    arguments: tuple[str, ...] = ()


@dataclass
class Declarations:
    """Names are keyed in lower case, since XPPAUT ignores case."""

    folder: Path
    definitions: dict[str, Definition] = field(default_factory=dict)
    auxiliary: dict[str, Definition] = field(default_factory=dict)
    initial: dict[str, tuple[float | Definition, Line]] = field(default_factory=dict)
    history: dict[str, Definition] = field(default_factory=dict)
    constraints: list[Definition] = field(default_factory=list)  # each is to vanish
    left_out: dict[str, list[Line]] = field(default_factory=dict)  # "events" and "noise"
    sets: dict[str, Line] = field(default_factory=dict)
    options: dict[str, str] = field(default_factory=dict)
    folded: dict[str, Line] = field(default_factory=dict)  # the states that are angles
    warnings: list[str] = field(default_factory=list)
    discrete: bool = False

    @classmethod
    def read(cls, lines: Iterable[Line], folder: Path) -> "Declarations":
        found = cls(folder)
        for line in lines:
            if line.text.startswith("@"):
                found.set_options(line, line.text[1:])
            elif line.text.startswith("{") and "noise" in found.left_out:
                continue  # a row of a Markov chain
            elif command := _COMMAND.fullmatch(line.text):
                found._command(line, command[1], command[2])
            else:
                found._equation(line)
        return found

    def of_kind(self, *kinds: str) -> dict[str, Definition]:
        return {key: each for key, each in self.definitions.items() if each.kind in kinds}

    def _define(self, definition: Definition) -> None:
        name, line = definition.name, definition.line
        if not re.fullmatch(_DECLARED, name):
            raise line.error(f"{name[:40]!r} is not a name.")
        if name.lower() == "t":
            raise line.error("`t` is time, and cannot be declared.")
        if (earlier := self.definitions.setdefault(name.lower(), definition)) is not definition:
            raise line.error(f"{name!r} is already declared on line {earlier.line.number}.")

    def number(self, line: Line, name: str, text: str) -> float:
        """Like XPPAUT, read as much of the text as is a number; but say if that is not all."""
        match = re.match(f"[-+]?{NUMBER}", text)
        value = float(match[0]) if match else 0.0
        if not math.isfinite(value):
            raise line.error(f"The value of {name} is not finite.")
        if text.rstrip(";") != (match[0] if match else ""):
            self.warnings.append(
                line.note(f"{name}={text[:40]} is read as {value:g}, as in XPPAUT.")
            )
        return value

    def set_options(self, line: Line, text: str) -> None:
        for name, value in assignments(text):
            key = name.lower()
            if key.startswith("meth"):
                self.discrete = value.lower().startswith("d")
            if key.startswith("dll_"):
                raise line.refusal(f"compiled code (`{key}`)")
            if key == "fold":
                self.folded[value.lower()] = line
            self.options[key] = value

    def _command(self, line: Line, keyword: str, rest: str) -> None:
        word = keyword.lower()
        if word.startswith(("par", "num")) or word == "p" or (word[0] in "pn" and "=" in rest):
            self._constants(line, "parameter" if word[0] == "p" else "number", rest)
        elif word.startswith("g") and "{" in rest:
            self.left_out.setdefault("events", []).append(line)
        elif word.startswith("w") and (names := rest.replace(",", " ").split()):
            self.left_out.setdefault("noise", []).append(line)
            for name in names:
                self._define(Definition("number", name, line))
        elif word.startswith("ma") and (match := re.fullmatch(r"(\S+)\s+\d+", rest)):
            self.left_out.setdefault("noise", []).append(line)
            self._define(Definition("state", match[1], line, "0"))
        elif word.startswith("ta") and (match := re.fullmatch(r"(\S+)\s+(.+)", rest)):
            self._define(Definition("table", match[1], line, match[2]))
        elif word.startswith("v") and "=" in rest:
            raise line.refusal("`volterra` equations")
        elif word.startswith(("sp", "so")) and ("=" in rest or word.startswith("sol")):
            name, _, formula = "".join(rest.split()).partition("=")
            self._define(
                Definition("special" if word[1] == "p" else "unknown", name, line, formula or "0")
            )
        elif word.startswith("i") and ("=" in rest or word == "init"):
            for name, text in assignments(rest):
                self.initial[name.lower().removesuffix("(0)")] = self.number(line, name, text), line
        elif (word == "a" and "=" in rest) or word.startswith("au"):
            name, sign, formula = map(str.strip, rest.partition("="))
            if not sign or not name:
                raise line.error("Write aux name=formula.")
            self.auxiliary[name] = Definition("aux", name, line, formula)
        elif word.startswith("se") and (match := re.fullmatch(r"([^\s{]+)\s*\{(.*)\}", rest)):
            self.sets[match[1].lower()] = line._replace(text=match[2].replace(";", ","))
        elif notes := [note for start, note in _IGNORED.items() if word.startswith(start)]:
            if not any(warning.endswith(notes[0]) for warning in self.warnings):
                self.warnings.append(line.note(notes[0]))
        elif word != "only":  # It selects the columns of XPPAUT's own output.
            self._skip(line)

    def _skip(self, line: Line) -> None:
        self.warnings.append(line.note(f"{line.text[:60]!r} declares nothing, and is skipped."))

    def _constants(self, line: Line, kind: str, text: str) -> None:
        listed, *remark = re.split(r"(?:^|[\s,])[%(]", text, maxsplit=1)
        for name, value in assignments(listed):
            if re.fullmatch(_DECLARED, name):
                self._define(Definition(kind, name, line, value=self.number(line, name, value)))
            else:
                remark.append(name)
        for each in remark:
            self._skip(line._replace(text=each))

    def _equation(self, line: Line) -> None:
        left, sign, formula = "".join(line.text.split()).partition("=")
        if re.search(r"\bint[\[{]", formula, re.IGNORECASE):
            raise line.refusal("integral equations (`int{}`)")
        if not sign:
            self._skip(line)
        elif left == "0":
            self.constraints.append(Definition("aux", "0", line, formula))
        elif match := re.fullmatch(f"({_DECLARED})'|[dD]({_DECLARED})/[dD][tT]", left):
            self._define(Definition("state", match[1] or match[2], line, formula))
        elif match := re.fullmatch(f"(!?)({_DECLARED})", left):
            self._define(Definition("derived" if match[1] else "fixed", match[2], line, formula))
        elif match := re.fullmatch(rf"({_DECLARED})\(([^()]*)\)", left):
            name, inside = match[1], match[2].lower()
            if inside == "0":
                given = Definition("aux", name, line, formula)
                if not line.in_array:
                    self.history[name.lower()] = given
                is_formula = line.in_array or re.search(r"(?i)\bt\b", formula)
                self.initial[name.lower()] = (
                    given if is_formula else self.number(line, left, formula),
                    line,
                )
            elif inside == "t+1":
                self._define(Definition("state", name, line, formula))
                self.discrete = True
            elif all(re.fullmatch(NAME, argument) for argument in inside.split(",")):
                self._define(
                    Definition("function", name, line, formula, 0, tuple(inside.split(",")))
                )
            else:
                raise line.error(f"The arguments of {name} must be names.")
        else:
            raise line.error(f"Cannot read {line.text[:60]!r} as a statement.")


def assignments(text: str) -> Iterator[tuple[str, str]]:
    """Pairs that commas or spaces separate. A name alone has an empty value."""
    for item in "=".join(map(str.strip, text.split("="))).replace(",", " ").split():
        name, _, value = item.partition("=")
        yield name, value
