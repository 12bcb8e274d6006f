"""Time series."""

from typing import Any

import numpy as np

from dynax.plots.style import SERIES, add_legend, axes_or_new


def plot_time_series(orbit: Any, ax: Any, values: Any = None) -> Any:
    if np.ndim(orbit.ok) or not orbit.ok:
        raise ValueError(f"Only one successful orbit can be drawn. This is: {orbit}")
    ax = axes_or_new(ax)
    columns = np.asarray(orbit.states if values is None else values).T
    for index, (name, column) in enumerate(zip(orbit.state_names, columns)):
        dashes = ["-", "--", ":"][index // len(SERIES) % 3]
        ax.plot(orbit.ts, column, dashes, color=SERIES[index % len(SERIES)], label=name)
    ax.set_xlabel("t")
    add_legend(ax)
    return ax
