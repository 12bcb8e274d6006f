"""A bar chart of elasticities."""

from typing import Any

import numpy as np

from dynax.names import in_picture
from dynax.plots.style import BLUE, VERMILION, axes_or_new

_MOST_BARS = 20


def plot_sensitivity(result: Any, ax: Any) -> Any:
    if not result.ok or not result.ranking:
        raise ValueError(f"There is no sensitivity to draw. {result}")
    names, derivatives, elasticities = zip(*result.ranking[:_MOST_BARS][::-1])
    # A value of zero has no relative change.
    relative = np.isfinite(elasticities).all() and abs(np.array(elasticities)).max() < 1e9
    widths = np.array(elasticities if relative else derivatives)
    ax = axes_or_new(ax)
    shown = [in_picture(name, result.point.params) for name in names]
    ax.barh(
        range(len(names)), widths, tick_label=shown, color=np.where(widths < 0, VERMILION, BLUE)
    )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set_xlabel(f"{'elasticity' if relative else 'derivative'} of {in_picture(result.of)}")
    return ax
