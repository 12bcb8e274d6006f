"""Colours from the Okabe-Ito palette, which colour-blind readers can tell apart."""

from typing import Any

import numpy as np

BLUE, ORANGE, VERMILION, GREEN, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#555555",
)
FIGURE_SIZE = (7.6, 4.6)
_LEGEND_SPACING = 0.4  # of the font's size
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, "black")

HOPF_LINES: dict[str, dict[str, Any]] = {
    "supercritical": {"color": BLUE, "linestyle": "-", "label": "supercritical Hopf"},
    "subcritical": {"color": VERMILION, "linestyle": "--", "label": "subcritical Hopf"},
    "degenerate": {"color": PURPLE, "linestyle": "-.", "label": "degenerate Hopf"},
}


def axes_or_new(ax: Any, projection: str | None = None) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(
        figsize=FIGURE_SIZE, layout="constrained", subplot_kw={"projection": projection}
    )[1]


def runs(labels: np.ndarray) -> list[tuple[Any, slice]]:
    """The stretches of equal labels, each reaching to the first point of the next."""
    starts = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1)]
    return [(labels[a], slice(a, b + 1)) for a, b in zip(starts, [*starts[1:], len(labels)])]


def size_in_points(ax: Any) -> np.ndarray:
    return ax.get_position().size * ax.figure.bbox.size * 72 / ax.figure.dpi


def add_legend(ax: Any, extra: Any = ()) -> None:
    """A legend beside the axes, with each label once."""
    handles = [*extra, *ax.get_legend_handles_labels()[0]]
    distinct = {handle.get_label(): handle for handle in handles}
    if not distinct:
        return
    room = size_in_points(ax)[1]  # A legend that is taller would run off the figure.
    lines = sum(label.count("\n") + 1 for label in distinct)
    size = min(10, 1.1 * room / (1.15 * lines + _LEGEND_SPACING * len(distinct)))
    ax.legend(
        handles=list(distinct.values()),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize=min(size, 8.5) if lines >= 14 else size,
        labelspacing=_LEGEND_SPACING,
    )
