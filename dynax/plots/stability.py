"""The picture of a stability map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dynax.model.model import Model
from dynax.numerics.status import Code
from dynax.plots.style import GREY, HOPF_LINES, add_legend, axes_or_new, runs
from dynax.scans.boundary import stability_boundaries

if TYPE_CHECKING:
    import xarray

_REGIONS = {
    "stable": "#CDE6F5",
    "unstable": "#FBE3B5",
    "negative population": "#E4E4E4",
    "not found": "#B8B8B8",
}
_LINES = HOPF_LINES | {
    "failed": {"color": GREY, "linestyle": ":", "label": "other loss of stability"},
    "unknown": {"color": GREY, "linestyle": "-", "label": "loss of stability"},
}
_MOST_PIXELS = 1200


def require_drawable(shape: Sequence[int]) -> None:
    if sum(length > 1 for length in shape) not in (1, 2):
        raise ValueError("A picture needs one or two parameters with at least two values each.")


def plot_stability(result: "xarray.Dataset", model: Model | None = None, *, ax: Any = None) -> Any:
    """Draw the stable and unstable regions of a `stability_map` in one or two parameters.

    Parameters
    ----------
    model
        The model that was scanned. With it, the boundary is solved for, and marked as a super- or
        subcritical Hopf bifurcation.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    if "growth_rate" not in getattr(result, "data_vars", ()):
        raise TypeError("plot_stability takes the result of stability_map.")
    require_drawable(result["growth_rate"].shape)
    result = result.squeeze()
    names = [str(name) for name in result["growth_rate"].dims]
    result = result.sortby(names)
    if model is not None:
        model = model.with_params(**_fixed_parameters(result, model))
    ax = axes_or_new(ax)
    patches = []
    if len(names) == 1:
        ax.axhline(0, color=GREY, linewidth=0.6)
        ax.plot(result[names[0]], result["growth_rate"], color="black")
        ax.set_ylabel("growth rate (largest Re λ)")
    else:
        shown = result.isel(
            {n: slice(None, None, -(-result.sizes[n] // _MOST_PIXELS)) for n in names}
        )
        status = shown["status"].values
        cases = [shown["stable"].values, status == Code.OK, status == Code.NEGATIVE_STATE]
        region = np.select(cases, [0, 1, 2], 3)
        colours = ListedColormap(list(_REGIONS.values()))
        ax.pcolormesh(
            *(shown[n] for n in names), region.T, cmap=colours, vmin=-0.5, vmax=3.5, rasterized=True
        )
        ax.set_ylabel(names[1])
        patches = [
            Patch(color=c, label=k)
            for i, (k, c) in enumerate(_REGIONS.items())
            if (region == i).any()
        ]
    ax.set_xlabel(names[0])
    for values, criticality in stability_boundaries(result, model):
        for kind, stretch in runs(criticality):
            if len(names) == 1:
                ax.axvline(values[0, 0], **_LINES[kind])
            else:
                ax.plot(*values[stretch].T, linewidth=2, **_LINES[kind])
    add_legend(ax, patches)
    return ax


def _fixed_parameters(result: "xarray.Dataset", model: Model) -> dict[str, Any]:
    """The values that this map was computed for, which a slice of a larger one has as scalars."""
    fixed = {}
    for name, value in model.params.items():
        if name in result.coords and not result[name].ndim:
            fixed[name] = float(result[name])
        elif f"parameter_{name}" in result.attrs:
            fixed[name] = np.reshape(result.attrs[f"parameter_{name}"], np.shape(value))
    return fixed
