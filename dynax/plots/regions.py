"""The regions of a diagram in two parameters: shaded, and each with its portrait."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dynax.diagrams.regions import Region
from dynax.diagrams.results import DiagramData
from dynax.equilibria.survey import equilibria, layout
from dynax.model.arguments import require_model_of
from dynax.model.checks import require_distinct, require_known
from dynax.model.constants import varying
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import box
from dynax.names import in_picture
from dynax.orbits.tracks import finite_orbit
from dynax.plots.diagram import plot_diagram
from dynax.plots.portrait import plot_portrait
from dynax.plots.shading import region_colours
from dynax.plots.style import BLUE, GREY, ORANGE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PORTRAITS, _COLUMNS, _TRANSIENT = 12, 4, 500
_ROOM, _FAR = 0.12, 30  # round what a portrait shows; and beyond which, in that extent, it is cut
_WIDTH, _PLANE_HEIGHT, _ROW_HEIGHT = 11.0, 5.2, 2.5  # inches


def plot_regions(
    found: DiagramData,
    model: Model,
    states: Sequence[str] | None = None,
    *,
    numbers: Sequence[int] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw a diagram in two parameters, and beneath it a small portrait of each region.

    Parameters
    ----------
    found, model
        The diagram, and the model that it is of.
    states
        The two states on the portraits' axes; by default the first and the last.
    numbers
        The regions to portray. By default all, or of over 12 the largest with each label first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> plane = dynax.diagram(model, {"a": (2, 6), "b": (0.3, 0.6)}, cycles=False)
    >>> dynax.plot_regions(plane, model).savefig("regions.pdf")
    """
    if not getattr(found, "regions", None):
        raise ValueError("plot_regions takes a diagram in two parameters, with its regions.")
    model = require_model_of(found, varying(model, found.ranges), "plot_regions")
    names = tuple(states or (model.states[0], model.states[-1])[: len(model.states)])
    require_known(names, model.states, "state")
    require_distinct(names, "states to draw")
    if len(names) != min(2, len(model.states)):
        raise ValueError(f"A portrait of a region needs two states, not {len(names)}.")
    shown = _chosen(found.regions, numbers)
    rows = -(-len(shown) // _COLUMNS)
    columns = -(-len(shown) // rows)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
    figure.set_size_inches(_WIDTH, _PLANE_HEIGHT + rows * _ROW_HEIGHT)
    top, bottom = np.ravel(figure.subfigures(2, height_ratios=[_PLANE_HEIGHT, rows * _ROW_HEIGHT]))  # type: ignore[arg-type]
    plot_diagram(found, None, top.add_subplot())
    colours, handles = region_colours(found.regions), dict[str, Any]()
    ends = [end for region in shown for each in region.attractors for end in each[2:]]
    window = np.sort(ends or np.zeros((1, len(model.states))), axis=0)[[0, -1]]
    for index, region in enumerate(shown, 1):
        ax = bottom.add_subplot(rows, columns, index)
        _portray(ax, model.with_params(**region.params), region, names, window)
        handles |= dict(zip(*ax.get_legend_handles_labels()[::-1]))
        title = textwrap.fill(f"{region.number}: {region.label}", 34)
        style = {"facecolor": colours[region.label], "linewidth": 0, "pad": 2}
        ax.set_title(in_picture(title), fontsize=9, bbox=style)
        ax.tick_params(labelsize=8)
    bottom.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    return figure


def _chosen(regions: list[Region], numbers: Sequence[int] | None) -> list[Region]:
    if numbers is not None:
        if not len(numbers) or not set(numbers) <= {region.number for region in regions}:
            raise ValueError(f"numbers must name some of the regions 1 to {len(regions)}.")
        return [regions[number - 1] for number in numbers]
    labels = [region.label for region in regions]
    ranked = sorted(regions, key=lambda region: labels[: region.number].count(region.label))
    return sorted(ranked[:_MOST_PORTRAITS], key=lambda region: region.number)


def _extremes(orbit: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
    near = orbit[(abs(orbit) < _FAR * scale).all(axis=1)]
    return [near.min(axis=0), near.max(axis=0)] if len(near) else []


def _framed(model: Model, region: Region) -> Model:
    """With bounds round the attractors, and round the equilibria that are not far from them."""
    (lower, upper), scale = box(model), layout(model)[0]
    seen = [end for each in region.attractors for end in (each.minimum, each.maximum)]
    seen += (
        []
        if model.initial is None
        else _extremes(finite_orbit(model, 1.3 * model.initial, steps=300), scale)
    )
    resting = [np.asarray(point.state) for point in jax.device_get(equilibria(model))]
    reach = _FAR * (np.abs(seen).max(axis=0) + scale) if seen else np.inf
    points = np.array(
        [*seen, *(state for state in resting if (abs(state) < reach).all())] or [scale]
    )
    room = _ROOM * np.where(
        np.ptp(points, axis=0) > 1e-3 * scale, np.ptp(points, axis=0), 4 * scale
    )
    ends = (
        np.maximum(points.min(axis=0) - room, lower),
        np.minimum(points.max(axis=0) + 2 * room, upper),
    )
    return model.with_bounds(**dict(zip(model.states, np.transpose(ends))))


def _portray(
    ax: Any, model: Model, region: Region, names: tuple[str, ...], window: np.ndarray
) -> None:
    """Unless the model is planar, the attractors in a window that all regions share."""
    if len(model.states) == 2 and dynamics(model) is Dynamics.FLOW:
        plot_portrait(_framed(model, region), names, ax=ax).get_legend().remove()
        return
    shown, extent = [model.states.index(name) for name in names], np.ptp(window, axis=0)
    for axis, (low, high) in zip("xy", window.T[shown]):
        room = _ROOM * (high - low or abs(high) or 1)
        ax.set(**{f"{axis}lim": (low - room, high + room)})
    for kind, state, *_ in region.attractors:
        if kind == "equilibrium":
            place = [*state[shown], 0][:2]
            orbit = finite_orbit(model, state + 0.2 * extent, steps=_TRANSIENT)
            if names[1:] and not model.discrete:
                ax.plot(
                    *orbit[:, shown].T,
                    color=GREY,
                    linewidth=0.5,
                    label="orbit",
                    scalex=False,
                    scaley=False,
                )
            ax.plot(*place, "o", color="black", label="stable equilibrium", clip_on=False)
        else:
            orbit = finite_orbit(model, state)
            style = (
                {"color": BLUE, "linewidth": 1.6}
                if kind == "cycle"
                else {"color": ORANGE, "linewidth": 0.5}
            )
            label = "stable cycle" if kind == "cycle" else kind
            dots = {"linestyle": "", "marker": ".", "markersize": 5 * style["linewidth"]}  # type: ignore[operator]
            points = np.pad(orbit[len(orbit) // 3 :, shown], [(0, 0), (0, 2 - len(shown))])
            ax.plot(*points.T, label=label, **style, **(dots if model.discrete else {}))
    ax.set(
        xlabel=in_picture(names[0], model.states),
        ylabel=in_picture(names[-1], model.states) if names[1:] else "",
    )
