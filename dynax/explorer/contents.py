"""A picture as the plain columns that a plot of the page shows, live or saved."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from dynax.diagrams.gaps import Gap
from dynax.diagrams.results import BranchData
from dynax.equilibria.point import Point, assignments, eigenvalue_list
from dynax.names import in_page
from dynax.plots.strokes import Axis, Stroke

Columns = dict[str, Any]
_MOST_NOTES, _MOST_IN_NOTE = 3000, 6  # of a plot; and the states or eigenvalues of one
_FINEST, _NARROW = 2e-4, 1e-3  # of an axis; and of its size, for what single precision blurs
# From matplotlib's words to Bokeh's, each with its sign in a legend: filled, and then hollow.
_DASHES = {"-": ("solid", "━━"), "--": ("dashed", "╸╸╸"), ":": ("dotted", "┅┅")}
_DASH_DOT, _CIRCLE = ("dashdot", "━·"), ("circle", "●○")
_MARKERS = {
    "s": ("square", "■□"),
    **dict.fromkeys("Dd", ("diamond", "◆◇")),
    **dict.fromkeys("^<>", ("triangle", "▲△")),
    "v": ("inverted_triangle", "▼▽"),
    "P": ("plus", "✚✚"),
    "X": ("square_x", "☒☒"),
    "x": ("x", "××"),
    "*": ("star", "★☆"),
    **dict.fromkeys("hp", ("hex", "⬢⬡")),
}


class Area(NamedTuple):
    rings: list[np.ndarray]
    colour: str
    label: str


class Picture(NamedTuple):
    across: Axis
    up: Axis
    strokes: Sequence[Stroke] = ()
    areas: Sequence[Area] = ()


def _thinned(points: np.ndarray, axes: Sequence[Axis]) -> list[np.ndarray]:
    """The columns of a line, without the points and the digits that no screen would show."""
    widths = np.array([axis.high - axis.low for axis in axes])
    if any(axis.is_log for axis in axes):
        return [*np.ascontiguousarray(points.T, float)]
    if len(points) > 2 and np.isfinite(points).all():
        line = shapely.simplify(
            shapely.linestrings(points / widths), _FINEST, preserve_topology=False
        )
        points = shapely.get_coordinates(line) * widths
    is_plain = all(
        1e-30 < _NARROW * max(abs(axis.low), abs(axis.high)) < width < 1e30
        for axis, width in zip(axes, widths)
    )
    with np.errstate(over="ignore"):
        return [*np.ascontiguousarray(points.T, np.float32 if is_plain else float)]


def _sample_notes(stroke: Stroke, free: Sequence[str], stride: int) -> list[str]:
    branch, notes = stroke.source, []
    spectrum = "multipliers" if "multipliers" in branch.values else "eigenvalues"
    states = [] if branch.kind == "cycle" else branch.state_names[:_MOST_IN_NOTE]
    names = [*free, *states, *["period"] * ("period" in branch.values)]
    columns = {name: branch[name] for name in names}
    for k in range(len(branch))[stroke.samples][::stride]:
        lines = [stroke.style["label"], assignments({n: v[k] for n, v in columns.items()}, 5)]
        if spectrum in branch.values:
            own = branch.values[spectrum][k]
            lines.append(f"{spectrum}: {eigenvalue_list(own[np.isfinite(own)][:_MOST_IN_NOTE])}")
        notes.append("\n".join(lines))
    return notes


def _table(names: str, rows: Iterable[Sequence[object]]) -> Columns:
    columns = [*zip(*rows)] or [()] * len(names.split())
    return {name: [*column] for name, column in zip(names.split(), columns)}


def _legend(entries: Mapping[str, tuple[str, str]]) -> str:
    """As HTML, which wraps on a narrow screen. Each label has a sign and a colour."""
    return " ".join(
        f'<span style="display: inline-block; margin-right: 1em">'
        f'<span style="color: {colour}">{sign}</span> {html.escape(label)}</span>'
        for label, (sign, colour) in entries.items()
        if label
    )


def contents(picture: Picture, named: Sequence[str] = (), free: Sequence[str] = ()) -> Columns:
    """`named` holds the model's names with their labels, and `free` the varied parameters."""
    axes, lines, marks, notes = picture[:2], [], [], list[tuple[object, ...]]()
    stride = sum(len(stroke.x) for stroke in picture.strokes) // _MOST_NOTES + 1
    entries = {area.label: ("█", area.colour) for area in picture.areas}
    for stroke in picture.strokes:
        x, y, style, source, _ = stroke
        colour, label, points = style["color"], style["label"], np.column_stack([x, y])
        if "marker" in style:
            shape, signs = _MARKERS.get(style["marker"], _CIRCLE)
            face, size = style.get("markerfacecolor", colour), 3 if style["marker"] == "." else 10
            note = str(source) if isinstance(source, Point | Gap) else label
            finite = points[np.isfinite(points).all(axis=1)].tolist()
            marks += [(*place, shape, size, colour, face, note) for place in finite]
            entries.setdefault(label, (signs[face == "white"], colour))
            continue
        dashes, sign = _DASHES.get(style.get("linestyle", "-"), _DASH_DOT)
        width, alpha = 1.2 * style.get("linewidth", 1.5), style.get("alpha", 1)
        lines.append((*_thinned(points, axes), colour, dashes, width, alpha))
        entries.setdefault(label, (sign, colour))
        if isinstance(source, BranchData):
            # Each note holds from halfway to the sample before it to halfway to the next.
            samples = points[::stride]
            ends = np.vstack([points[0], (samples[1:] + samples[:-1]) / 2, points[-1]]).tolist()
            words = _sample_notes(stroke, free, stride)
            notes += [(*ends[k], *ends[k + 1], note) for k, note in enumerate(words)]
    areas = [
        ([[ring[:, 0] for ring in rings]], [[ring[:, 1] for ring in rings]], colour, label)
        for rings, colour, label in picture.areas
    ]
    return {
        "legend": _legend(entries),
        "areas": _table("x y colour note", areas),
        "lines": _table("x y colour dashes width alpha", lines),
        "marks": _table("x y shape size colour face note", marks),
        "notes": _table("x0 y0 x1 y1 note", notes),
        "labels": [in_page(axis.name, named) for axis in axes],
        "ends": [[float(axis.low), float(axis.high)] for axis in axes],
    }
