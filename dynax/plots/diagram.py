"""The picture of a bifurcation diagram."""

from collections import Counter
from typing import Any

import numpy as np

from dynax.diagrams.plane.two_cycles import two_cycle_regions
from dynax.diagrams.results import DiagramData
from dynax.equilibria.point import Point
from dynax.names import in_picture
from dynax.plots.looks import POINTS
from dynax.plots.shading import shade
from dynax.plots.strokes import Stroke, axes_of, diagram_strokes
from dynax.plots.style import BLUE, add_legend, axes_or_new, size_in_points

_MOST_LABELS = 6  # of one kind
_FONT, _GAP = 9, 4  # in points
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 2), (0, -2), (2, 0), (-2, 0)])
_SHRUNK = 0.7  # The legend may yet take the rest of the axes' width.


def plot_diagram(diagram: DiagramData, state: str | None, ax: Any) -> Any:
    (across, up), named = axes_of(diagram, state), [*diagram.state_names, *diagram.params]
    ax, strokes, patches = axes_or_new(ax), [*diagram_strokes(diagram, up)], []
    for x, y, style, *_ in strokes:
        mark = {"markeredgewidth": 1.4, "zorder": 3, "clip_on": False} if "marker" in style else {}
        ax.plot(x, y, solid_capstyle="butt", **style | mark)
    for letter, axis in zip("xy", (across, up)):
        ax.set(**{f"{letter}scale": "log" if axis.is_log else "linear"})
        ax.set(**{f"{letter}label": in_picture(axis.name, named), f"{letter}lim": axis[1:3]})
        if not axis.is_log:
            ax.ticklabel_format(axis=letter, useOffset=False, scilimits=(-3, 5), useMathText=True)
    if up.name in diagram.ranges:
        for outline in two_cycle_regions(diagram):
            hatching = {"fill": False, "hatch": "///", "color": BLUE, "alpha": 0.3, "linewidth": 0}
            ax.fill(*outline.T, label="two cycles", **hatching)
        patches = shade(ax, diagram.regions)
    _tag(ax, strokes)
    add_legend(ax, patches)
    return ax


def _tag(ax: Any, strokes: list[Stroke]) -> None:
    """Each label where it covers no other and the least ink. One with no room is left out."""
    size = size_in_points(ax) * [_SHRUNK, 1]
    to_axes = ax.transData + ax.transAxes.inverted()

    def in_points(stroke: Stroke) -> np.ndarray:
        return size * to_axes.transform(np.column_stack(stroke[:2]))

    marks = [
        stroke
        for stroke in strokes
        if isinstance(stroke.source, Point) and "marker" in stroke.style
    ]
    ink, counts = (
        np.vstack([np.zeros((0, 2)), *map(in_points, strokes)]),
        Counter(m.source.kind for m in marks),
    )
    taken = [(in_points(mark)[0], np.full(2, _GAP)) for mark in marks]
    taken += [(size * np.array(text.xyann), np.full(2, _FONT)) for text in ax.texts]
    for mark in (mark for mark in marks if counts[mark.source.kind] <= _MOST_LABELS):
        text, centre = POINTS[mark.source.kind][0], in_points(mark)[0]
        half, free = _FONT * np.array([0.36 * len(text), 0.55]), []
        for offset in np.sign(_SIDES) * (half + _GAP + 1) + _SIDES:
            spot = centre + offset
            is_inside = (half < spot).all() and (spot < size - half).all()
            if is_inside and not any((abs(spot - x) < half + own).all() for x, own in taken):
                free.append((int((abs(ink - spot) < half + 2).all(axis=1).sum()), offset))
        if free:
            offset, style = min(free, key=lambda each: each[0])[1], {"ha": "center", "va": "center"}
            place = mark.x[0], mark.y[0]
            ax.annotate(text, place, offset, textcoords="offset points", fontsize=_FONT, **style)
            taken.append((centre + offset, half))
