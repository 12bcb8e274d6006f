"""The picture of a bifurcation diagram."""

from collections import Counter
from typing import Any

import numpy as np

from dynax.diagrams.gaps import GapKind
from dynax.diagrams.plane.two_cycles import two_cycle_regions
from dynax.diagrams.results import BranchData, DiagramData
from dynax.model.checks import require_known
from dynax.names import in_picture
from dynax.plots.shading import shade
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

_MOST_LABELS = 6  # of one kind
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
    "cycle_fold": ("LPC", "v", GREEN),
    "cycle_branch_point": ("BPC", "d", ORANGE),
    "period_doubling": ("PD", "^", PURPLE),
    "torus": ("NS", "P", ORANGE),
    "homoclinic": ("Hom", "*", "black"),
    "heteroclinic": ("Het", "*", PURPLE),
    "neutral_saddle": ("NSa", "X", PURPLE),
    "saddle_to_focus": ("SF", "p", PURPLE),
    "cycle_cusp": ("CPC", "^", "black"),
    "generalised_doubling": ("GPD", "h", ORANGE),
    "chenciner": ("CH", "h", GREY),
    **{f"resonance_1_{k}": (f"R{k}", marker, GREY) for k, marker in enumerate("<>vd", 1)},
}
_NAMES = {
    "hopf": "Hopf",
    "bogdanov_takens": "Bogdanov-Takens",
    "bautin": "Bautin",
    "zero_hopf": "zero-Hopf",
    "double_hopf": "double Hopf",
    "cycle_fold": "fold of cycles",
    "cycle_branch_point": "branch point of cycles",
    "cycle_cusp": "cusp of cycles",
    "chenciner": "Chenciner",
    **{f"resonance_1_{k}": f"1:{k} resonance" for k in range(1, 5)},
}
_RANGE_COLOURS = {GapKind.CHAOS: ORANGE, GapKind.TORUS: GREEN, GapKind.NEUTRAL: GREY}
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
    "stable cycle": {
        "color": BLUE,
        "linestyle": "-",
        "label": "stable cycle",
        "linewidth": 1.6,
        "zorder": 2.1,
    },
    "unstable cycle": {
        "color": VERMILION,
        "linestyle": "--",
        "label": "unstable cycle",
        "linewidth": 1,
    },
    "cycle_fold": {
        "color": "black",
        "linestyle": "-.",
        "label": "fold of cycles",
        "linewidth": 1.2,
    },
    "period_doubling": {
        "color": "#882255",
        "linestyle": (0, (4, 1, 1, 1, 1, 1)),
        "label": "period doubling",
    },
    "cycle_branch_point": {"color": ORANGE, "linestyle": "-.", "label": "invasion of a cycle"},
    "torus": {"color": "#997700", "linestyle": (0, (6, 2)), "label": "torus"},
    "homoclinic": {"color": PURPLE, "linestyle": "-", "label": "homoclinic", "linewidth": 2.2},
    "heteroclinic": {
        "color": PURPLE,
        "linestyle": (0, (3, 1)),
        "label": "heteroclinic",
        "linewidth": 2.2,
    },
    "saddle_node_cycle": {
        "color": "black",
        "linestyle": (0, (1, 1.5)),
        "label": "fold on a cycle",
        "linewidth": 3,
    },
    "fold": {"color": GREEN, "linestyle": "-", "label": "fold"},
    "branch_point": {"color": ORANGE, "linestyle": ":", "label": "branch point", "linewidth": 2},
}


def plot_diagram(diagram: DiagramData, state: str | None, ax: Any) -> Any:
    if state is not None:
        require_known([state], [*diagram.state_names, "period"], "state")
    across, *others = diagram.ranges
    up = state or (others[0] if others else _telling_state(diagram))
    ax = axes_or_new(ax)
    for branch in diagram.branches:
        for style, stretch in runs(_styles(branch)):
            for heights in _heights(branch, up):
                ax.plot(branch[across][stretch], heights[stretch], **_LINES[style])
    named = [*diagram.state_names, *diagram.params]
    ax.set(xlabel=in_picture(across, named), ylabel=in_picture(up, named))
    ax.set(**{f"{axis}scale": "log" for axis, k in zip("xy", (across, up)) if k in diagram.log})
    ax.set_xlim(diagram.ranges[across])
    _draw_gaps(ax, diagram, up)
    patches = []
    if up in diagram.ranges:
        ax.set_ylim(diagram.ranges[up])
        for outline in two_cycle_regions(diagram):
            hatching = {"fill": False, "hatch": "///", "color": BLUE, "alpha": 0.3, "linewidth": 0}
            ax.fill(*outline.T, label="two cycles", **hatching)
        patches = shade(ax, diagram.regions)
    labelled: list[np.ndarray] = []
    counts = Counter(point.kind for point in diagram.points)
    ax.get_ylim()  # This settles the automatic limits.
    to_axes = ax.transData + ax.transAxes.inverted()
    for point in diagram.points:
        if not (levels := _heights(point, up)):
            continue
        place = np.array([float(point[across]), float(levels[0])])
        tag = _mark(ax, point, place)
        spot = to_axes.transform(place)
        crowd = sum((abs(spot - other) < [0.06, 0.05]).all() for other in labelled)
        if crowd > 2 or counts[point.kind] > _MOST_LABELS:
            continue  # The marker and the legend still tell what it is.
        offset = [(5, 5), (-18, 5), (5, 16)][crowd]
        ax.annotate(tag, place, offset, textcoords="offset points", fontsize=9)
        labelled.append(spot)
    add_legend(ax, patches)
    return ax


def _draw_gaps(ax: Any, diagram: DiagramData, up: str) -> None:
    """Chaos and tori as their ranges of values, and the other gaps as marks along the top."""
    across = next(iter(diagram.ranges))
    for gap in diagram.gaps:
        x, label = float(gap[across]), gap.kind.replace("_", " ")
        if gap.kind in _RANGE_COLOURS and up in diagram.state_names:
            ends = [each[diagram.state_names.index(up)] for each in (gap.minimum, gap.maximum)]
            colour = _RANGE_COLOURS[gap.kind]
            ax.vlines(x, *ends, colour, linewidth=7, alpha=0.35, zorder=1, label=label)
        elif gap.is_failure or gap.kind is GapKind.RUNAWAY:
            height = float(gap[up]) if up in diagram.ranges else 0.98
            place = ax.transData if up in diagram.ranges else ax.get_xaxis_transform()
            marker = "x" if gap.is_failure else "^"
            ax.scatter(
                x, height, 25, VERMILION, marker=marker, transform=place, label=f"gap: {label}"
            )


def _heights(item: Any, name: str) -> list[Any]:
    """What the vertical axis shows: of a cycle its top and its bottom, or in a map each point."""
    if name not in (*item.state_names, *item.params):
        return [item.period] if hasattr(item, "period") else []
    if name in item.state_names and getattr(item, "orbit", None) is not None:
        return [*item.orbit[..., item.state_names.index(name)].T]
    if name in item.state_names and hasattr(item, "maximum"):
        return [ends[..., item.state_names.index(name)] for ends in (item.maximum, item.minimum)]
    return [item[name]]


def _styles(branch: BranchData) -> np.ndarray:
    if branch.kind in ("equilibrium", "cycle"):
        # A branch that starts at a bifurcation takes the stability of its second sample.
        stable = (
            np.append(branch.stable[1:2], branch.stable[1:]) if len(branch) > 1 else branch.stable
        )
        suffix = " cycle" if branch.kind == "cycle" else ""
        return np.where(stable, "stable" + suffix, "unstable" + suffix)
    if branch.kind == "hopf":
        return np.array(["degenerate", "subcritical", "supercritical"])[
            branch.values["l1_sign"].astype(int)
        ]
    return np.full(len(branch), branch.kind)


def _mark(ax: Any, point: Any, place: np.ndarray) -> str:
    tag, marker, colour = _POINTS[point.kind]
    name, style = _NAMES.get(point.kind, point.kind.replace("_", " ")), {"color": colour}
    if getattr(point, "multiplicity", 1) > 1:
        name = f"multiple {name}"
    elif getattr(point, "meets", "") == "saddle-node":
        name = "homoclinic to a saddle-node"
    elif point.kind == "hopf":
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


def _telling_state(diagram: DiagramData) -> str:
    """The first state that moves, and on which the fewest branches coincide."""

    resting = [branch for branch in diagram.branches if branch.kind == "equilibrium"]

    def distinct(name: str) -> int:
        extents = [(branch[name].min(), branch[name].max()) for branch in resting]
        size = np.abs(extents).max(initial=0) or 1
        return len({(round(low / size, 3), round(high / size, 3)) for low, high in extents}) + any(
            high - low > 1e-6 * size for low, high in extents
        )

    return max(diagram.state_names, key=distinct)
