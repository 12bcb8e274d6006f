"""`table` and `special`, as steps on whole arrays."""

import re
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynax.model.sources import beside, contents, decoded
from dynax.model.steps import Operand, Steps
from dynax.model.xpp.declarations import Declarations, Definition
from dynax.model.xpp.lines import MOST_BYTES
from dynax.model.xpp.operations import Call, Lookup, Numbers, Take

MOST_ENTRIES = 1_000_000  # of all tables and networks


class Formulas(Protocol):
    declared: Declarations
    steps: Steps
    entries_left: int

    def formula(
        self, definition: Definition, arguments: dict[str, Operand] | None = None
    ) -> Operand: ...

    def shifted(self, source: Definition, key: str, offset: int) -> Operand: ...

    def array(self, source: Definition, key: str) -> "Entries": ...


class Entries(NamedTuple):
    values: Operand
    size: int
    lookup: Lookup | None = None  # of a table


def _spend(formulas: Formulas, source: Definition, count: float) -> None:
    if not 0 < count <= formulas.entries_left:
        raise source.line.error(f"Tables and networks hold 1 to {MOST_ENTRIES:,} entries in all.")
    formulas.entries_left -= int(count)


def _numbers(source: Definition, texts: list[str]) -> list[float]:
    try:
        numbers = [*map(float, texts)]
    except ValueError as error:
        raise source.line.error(f"In the {source.kind} {source.name}: {str(error)[:80]}.") from None
    if not np.isfinite(numbers).all():
        raise source.line.error(f"The {source.kind} {source.name} has a number that is not finite.")
    return numbers


def table(formulas: Formulas, source: Definition) -> Entries:
    steps, is_formula = formulas.steps, source.formula.startswith("%")
    words = source.formula[1:].split(None, 3)
    if not is_formula:
        try:
            path = beside(Path(source.line.file).parent, source.formula, formulas.declared.folder)
            words = decoded(contents(path, MOST_BYTES)).split()
        except (ValueError, OSError) as error:
            raise source.line.error(str(error)) from None
    if len(words) < 4:
        raise source.line.error("A table needs its length, its two ends, and a formula or values.")
    if words[0].lower().startswith("s"):
        raise source.line.refusal("a table that is a spline")
    count, low, high = _numbers(source, [words[0].lstrip("iI"), *words[1:3]])
    _spend(formulas, source, count)
    if count < 2 or not low < high or (not is_formula and len(words) < 3 + count):
        raise source.line.error(f"The table {source.name} is too short, or its ends are reversed.")
    if is_formula:
        ts = steps.apply(Numbers(tuple(np.linspace(low, high, int(count)).tolist())))
        values = formulas.formula(source._replace(formula=words[3]), {"t": ts})
        values = steps.apply(Call("like"), values, ts)
    else:
        values = steps.apply(Numbers(tuple(_numbers(source, words[3 : 3 + int(count)]))))
    return Entries(
        values, int(count), Lookup(low, (high - low) / (int(count) - 1), words[0][0] in "iI")
    )


def _neighbours(source: Definition, edge: str, count: int, reach: int) -> np.ndarray:
    places = np.arange(count)[:, None] + np.arange(-reach, reach + 1)
    if edge.startswith("p"):
        return places % count
    if edge.startswith("e"):
        folded = np.where(abs(places) < count, abs(places), abs(2 * count - 2 - abs(places)))
        return np.where(abs(places) < 2 * count, folded, -1)
    if not edge.startswith(("0", "z")):
        raise source.line.error("The edge of a convolution is even, zero or periodic.")
    return np.where((places >= 0) & (places < count), places, -1)


def _take(indices: np.ndarray) -> Take:
    return Take(tuple(map(tuple, indices.tolist())))


def special(formulas: Formulas, source: Definition) -> Entries:
    match = re.fullmatch(r"(f?)(conv|sparse|mmult)\((.*)\)", source.formula.lower())
    if match is None:
        raise source.line.refusal(
            f"`special` arrays of the kind `{source.formula.split('(')[0][:20]}`"
        )
    steps, (applies, kind), words = formulas.steps, match.groups()[:2], match[3].split(",")
    if len(words) != 4 + (kind != "mmult") + 2 * bool(applies):
        raise source.line.error(f"{applies}{kind} has the wrong number of arguments.")
    edge = words.pop(0) if kind == "conv" else ""
    count, width = map(int, _numbers(source, words[:2]))
    count, width = (width, count) if kind == "mmult" else (count, width)
    shape = count, 2 * width + 1 if kind == "conv" else width
    _spend(formulas, source, shape[0] * shape[1] * (min(shape) > 0))
    weights, (rows, columns) = formulas.array(source, words[2]), np.indices(shape)
    places = columns if kind == "conv" else rows * width + columns
    if places.max() >= weights.size:
        raise source.line.error(f"The table {words[2]} is too short for {source.name}.")
    others = _neighbours(source, edge, count, width) if kind == "conv" else columns
    if kind == "sparse":
        targets = formulas.array(source, words.pop(3))
        if steps.names_in([targets.values]) or places.max() >= targets.size:
            raise source.line.refusal("`sparse` with too few connections, or with ones that vary")
        numbers = np.asarray(steps.evaluated([targets.values], {})[0])
        others = np.nan_to_num(numbers).clip(-1, MOST_ENTRIES).astype(int)[places]

    def gathered(root: str, indices: np.ndarray) -> Operand:
        members = (formulas.shifted(source, root, k) for k in range(indices.max() + 1))
        return steps.apply(_take(indices), *members)

    terms = gathered(words[3], others)
    if applies:
        function: Any = formulas.declared.definitions.get(words[5])
        if function is None or len(function.arguments) != 2:
            raise source.line.error(f"{words[5][:40]!r} is no function of two arguments.")
        terms = formulas.formula(
            function, dict(zip(function.arguments, (terms, gathered(words[4], rows))))
        )
    weighted = steps.apply(
        "*", steps.apply(_take(np.where(others < 0, -1, places)), weights.values), terms
    )
    return Entries(steps.apply(Call("sum_rows"), weighted), count)
