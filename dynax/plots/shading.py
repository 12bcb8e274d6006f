"""Regions shaded by what orbits do in them, and numbered."""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from dynax.diagrams.regions import NOT_EXAMINED, Region
from dynax.names import in_picture

# Paul Tol's pale and light schemes, which leave lines readable.
_TINTS = ("#CCEEFF", "#EEEEBB", "#CCDDAA", "#FFCCCC", "#BBCCEE", "#FFD9B3", "#C5EBDD", "#E4D1EE")
_UNKNOWN = "#DDDDDD"
_MOST_NUMBERS, _MOST_LISTED = 40, 6
_ROOMY, _APART = 0.018, 0.04  # of the axes: the room that a number needs, and between two of them


def region_colours(regions: Sequence[Region]) -> dict[str, str]:
    labels = dict.fromkeys(region.label for region in regions)
    return dict(zip(labels, cycle(_TINTS))) | {NOT_EXAMINED: _UNKNOWN}


def shade(ax: Any, regions: Sequence[Region]) -> list[Any]:
    """Once the axes have their scales and limits. It returns the legend's patches."""
    from matplotlib.collections import PathCollection
    from matplotlib.patches import Patch
    from matplotlib.path import Path

    colours, patches = region_colours(regions), []
    for label in dict.fromkeys(region.label for region in regions):
        own = [region for region in regions if region.label == label]
        paths = [
            Path.make_compound_path(*(Path(ring, closed=True) for ring in r.outline)) for r in own
        ]
        ax.add_collection(
            PathCollection(paths, facecolors=colours[label], linewidths=0, zorder=0), False
        )
        numbers = ", ".join(str(region.number) for region in own[:_MOST_LISTED])
        text = f"{numbers}{', …' * (len(own) > _MOST_LISTED)}: {label}"
        text = label if label == NOT_EXAMINED else text
        text = in_picture(textwrap.fill(text, 38, subsequent_indent="  "))
        patches.append(
            Patch(facecolor=colours[label], edgecolor="#999999", linewidth=0.4, label=text)
        )
    _number(ax, [r for r in regions[:_MOST_NUMBERS] if r.label != NOT_EXAMINED])
    return patches


def _number(ax: Any, regions: Sequence[Region]) -> None:
    """The number of a sliver stands beside it, where there is most room, with a line to it."""
    to_axes = ax.transData + ax.transAxes.inverted()
    places = to_axes.transform(
        [[region[name] for name in region.free] for region in regions] or np.zeros((0, 2))
    )
    rims = [to_axes.transform(np.vstack(region.outline)) for region in regions]
    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    around = np.concatenate([r * np.stack([turns.real, turns.imag], axis=1) for r in (0.06, 0.1)])
    taken = list(places)
    for region, place, rim in zip(regions, places, rims):
        spot, arrow = place, None
        if min(np.linalg.norm(rim - place, axis=1).min(), *place, *(1 - place)) < _ROOMY:
            spots = (place + around).clip(0.03, 0.97)
            crowding = np.linalg.norm(spots[:, None] - taken, axis=-1).min(axis=1).clip(max=_APART)
            clearance = np.linalg.norm(spots[:, None] - np.vstack(rims)[::4], axis=-1).min(axis=1)
            spot = spots[(3 * crowding + clearance.clip(max=_APART)).argmax()]
            arrow = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
            taken.append(spot)
        frame = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "linewidth": 0.6}
        style = {"ha": "center", "va": "center", "fontsize": 8, "bbox": frame, "zorder": 4}
        ax.annotate(str(region.number), place, spot, "axes fraction", arrowprops=arrow, **style)
