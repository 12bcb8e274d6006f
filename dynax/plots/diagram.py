"""The picture of a bifurcation diagram."""

from typing import Any

import numpy as np

from dynax.diagrams.results import Branch, Diagram
from dynax.model.checks import require_known
from dynax.plots.style import (
    BLUE,
    GREEN,
    GREY,
    HOPF_LINES,
    ORANGE,
    PURPLE,
    VERMILION,
    add_legend,
    axes_or_new,
    runs,
)

# label, marker, colour
_POINTS = {
    "fold": ("LP", "s", GREEN),
    "branch_point": ("BP", "D", ORANGE),
    "hopf": ("H", "o", PURPLE),
    "cusp": ("CP", "^", GREEN),
    "bogdanov_takens": ("BT", "s", "black"),
    "bautin": ("GH", "o", PURPLE),
    "zero_hopf": ("ZH", "D", ORANGE),
    "double_hopf": ("HH", "P", GREY),
}
_NAMES = {
    "hopf": "Hopf",
    "bogdanov_takens": "Bogdanov-Takens",
    "bautin": "Bautin",
    "zero_hopf": "zero-Hopf",
    "double_hopf": "double Hopf",
}
_HOPF_MARKERS = {
    "supercritical": {"color": BLUE},
    "subcritical": {"color": VERMILION, "markerfacecolor": "white"},
}
_LINES: dict[Any, dict[str, Any]] = HOPF_LINES | {
    "stable": {
        "color": "black",
        "linestyle": "-",
        "label": "stable",
        "linewidth": 1.8,
        "zorder": 2.1,
    },
    "unstable": {"color": GREY, "linestyle": "--", "label": "unstable", "linewidth": 1.2},
    "fold": {"color": GREEN, "linestyle": "-", "label": "fold"},
    "branch_point": {"color": ORANGE, "linestyle": ":", "label": "branch point", "linewidth": 2},
}


def plot_diagram(diagram: Diagram, state: str | None, ax: Any) -> Any:
    if state is not None:
        require_known([state], diagram.state_names, "state")
    across, *others = diagram.ranges
    up = state or (others[0] if others else _telling_state(diagram))
    ax = axes_or_new(ax)
    for branch in diagram.branches:
        for style, stretch in runs(_styles(branch)):
            ax.plot(branch[across][stretch], branch[up][stretch], **_LINES[style])
    ax.set(xlabel=across, ylabel=up, xlim=diagram.ranges[across])
    if up in diagram.ranges:
        ax.set_ylim(diagram.ranges[up])
    labelled: list[np.ndarray] = []
    spans = np.array([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    for point in diagram.points:
        place = np.array([float(point[across]), float(point[up])])
        tag = _mark(ax, point, place)
        crowd = sum((abs(place - other) < [0.06, 0.05] * spans).all() for other in labelled)
        offset = [(5, 5), (-18, 5), (5, 16), (-18, 16)][crowd % 4]
        ax.annotate(tag, place, offset, textcoords="offset points", fontsize=9)
        labelled.append(place)
    add_legend(ax)
    return ax


def _styles(branch: Branch) -> np.ndarray:
    if branch.kind == "equilibrium":
        # A branch that starts at a bifurcation takes the stability of its second sample.
        stable = (
            np.append(branch.stable[1:2], branch.stable[1:]) if len(branch) > 1 else branch.stable
        )
        return np.where(stable, "stable", "unstable")
    if branch.kind == "hopf":
        return np.array(["degenerate", "subcritical", "supercritical"])[
            branch.values["l1_sign"].astype(int)
        ]
    return np.full(len(branch), branch.kind)


def _mark(ax: Any, point: Any, place: np.ndarray) -> str:
    tag, marker, colour = _POINTS[point.kind]
    name, style = _NAMES.get(point.kind, point.kind.replace("_", " ")), {"color": colour}
    if point.kind == "hopf":
        name, style = f"{point.criticality} {name}", _HOPF_MARKERS.get(point.criticality, style)
    ax.plot(
        *place,
        marker=marker,
        linestyle="",
        markeredgewidth=1.4,
        label=f"{tag}: {name}",
        zorder=3,
        clip_on=False,
        **style,
    )
    return tag


def _telling_state(diagram: Diagram) -> str:
    """The first state that moves, and on which the fewest branches coincide."""

    def distinct(name: str) -> int:
        extents = [(branch[name].min(), branch[name].max()) for branch in diagram.branches]
        size = np.abs(extents).max(initial=0) or 1
        return len({(round(low / size, 3), round(high / size, 3)) for low, high in extents}) + any(
            high - low > 1e-6 * size for low, high in extents
        )

    return max(diagram.state_names, key=distinct)
