"""Operations that pick entries by their values, as choices that each lane makes for itself."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from dynax.formulas.graph import Node, combined
from dynax.formulas.lowering import Table, chosen, elementwise, table_of


def _is_nan(x: Node) -> Node:
    return x.then("ne", x)


def _place_of_best(wins: str, row: Sequence[Node]) -> Node:
    """The first NaN is the best of all."""
    best, place = row[0], row[0].graph.zero
    for index, entry in enumerate(row[1:], 1):
        better = entry.then(wins, best).then("max", _is_nan(entry) * best.then("eq", best))
        best, place = better.then("select", entry, best), better.then("select", index, place)
    return place


def _places_of_best(wins: str, table: Table, *, axes: tuple[int], **_: Any) -> Table:
    moved = np.moveaxis(table, axes[0], -1)
    rows = moved.reshape(-1, moved.shape[-1]).tolist()
    return table_of([_place_of_best(wins, row) for row in rows], moved.shape[:-1])


def _overtakes(keys: Sequence[Node], earlier: Sequence[Node]) -> Node:
    """Whether these keys sort before those of an earlier entry. NaN goes last."""
    result = keys[0].graph.zero
    for a, b in zip(keys[::-1], earlier[::-1]):
        less = a.then("lt", b).then("max", _is_nan(b) * a.then("eq", a))
        result = a.then("eq", b).then("max", _is_nan(a) * _is_nan(b)).then("select", result, less)
    return result


def _sorted(*tables: Table, num_keys: int, **_: Any) -> list[Table] | None:
    if tables[0].ndim != 1:
        return None
    keys, zero = [*zip(*tables[:num_keys])], tables[0][0].graph.zero
    ranks = [
        combined("add", [zero, *(_overtakes(later, own) for later in keys[k + 1 :])])
        + combined("add", [zero, *(1 - _overtakes(own, earlier) for earlier in keys[:k])])
        for k, own in enumerate(keys)
    ]
    order = [_place_of_best("gt", [r.then("eq", k) for r in ranks]) for k in range(len(ranks))]
    return [table_of([chosen(k, *table) for k in order], table.shape) for table in tables]


def _picked(index: Table, cases: Sequence[Table]) -> Table:
    """An index that is out of range picks the nearest case."""
    result = cases[0]
    for place, case in enumerate(cases[1:], 1):
        reached = elementwise(partial(lambda k, x: x.then("ge", k), place), [index])
        result = elementwise(chosen, [reached, result, case])
    return result


def _sliced(table: Table, *starts: Table, slice_sizes: Sequence[int]) -> Table:
    for axis, (start, size) in enumerate(zip(starts, slice_sizes)):
        places = range(table.shape[axis] - size + 1)
        table = _picked(start, [table.take(range(k, k + size), axis) for k in places])
    return table


def _gathered(
    table: Table, index: Table, *, dimension_numbers: Any, mode: Any, **_: Any
) -> Table | None:
    plain = lax.GatherDimensionNumbers((), (0,), (0,))
    if dimension_numbers != plain or mode == lax.GatherScatterMode.FILL_OR_DROP:
        return None
    cases = [np.broadcast_to(table[k, ...], index.shape[:-1]) for k in range(len(table))]
    return _picked(index[..., 0], cases)


# Each gives None for a form of its operation that it lacks.
CHOICES: dict[str, Callable[..., Table | list[Table] | None]] = {
    "argmax": partial(_places_of_best, "gt"),
    "argmin": partial(_places_of_best, "lt"),
    "sort": _sorted,
    "dynamic_slice": _sliced,
    "gather": _gathered,
}
