"""Time series, and stroboscopic sections."""

from typing import Any

import numpy as np

from dynax.names import in_picture
from dynax.plots.style import SERIES, add_legend, axes_or_new


def _require_one(orbit: Any) -> None:
    if np.ndim(orbit.ok) or not orbit.ok:
        raise ValueError(f"Only one successful orbit can be drawn. This is: {orbit}")


def plot_time_series(orbit: Any, ax: Any, values: Any = None, marker: str = "") -> Any:
    _require_one(orbit)
    ax = axes_or_new(ax)
    columns = np.asarray(orbit.states if values is None else values).T
    for index, (name, column) in enumerate(zip(orbit.state_names, columns)):
        dashes = ["-", "--", ":"][index // len(SERIES) % 3]
        ax.plot(
            orbit.ts,
            column,
            dashes + marker,
            color=SERIES[index % len(SERIES)],
            label=in_picture(name),
        )
    ax.set_xlabel("t")
    add_legend(ax)
    return ax


def plot_section(orbit: Any, ax: Any) -> Any:
    """With one state, each value against the one before."""
    _require_one(orbit)
    ax, (first, *others), states = axes_or_new(ax), orbit.state_names, np.asarray(orbit.states)
    points = (states[:, 0], states[:, -1]) if others else (states[:-1, 0], states[1:, 0])
    ax.plot(*points, ".", color="black", markersize=3)
    ax.set(xlabel=in_picture(first), ylabel=in_picture(others[-1] if others else f"next {first}"))
    return ax
