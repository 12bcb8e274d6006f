"""How each kind of curve and point looks, in matplotlib's words. The page translates them."""

from typing import Any

from dynax.diagrams.gaps import GapKind
from dynax.plots.style import BLUE, GREEN, GREY, HOPF_LINES, ORANGE, PURPLE, VERMILION

# label, marker, colour
POINTS = {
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
ORBIT: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "label": "orbit"}
GUIDE: dict[str, Any] = {"color": "#BBBBBB", "linewidth": 1, "label": ""}
RANGE_COLOURS = {GapKind.CHAOS: ORANGE, GapKind.TORUS: GREEN, GapKind.NEUTRAL: GREY}
HOPF_MARKERS = {
    "supercritical": {"color": BLUE},
    "subcritical": {"color": VERMILION, "markerfacecolor": "white"},
}
LINES: dict[Any, dict[str, Any]] = {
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
    "fold": {"color": GREEN, "linestyle": "-", "label": "fold"},
    "branch_point": {"color": ORANGE, "linestyle": ":", "label": "branch point", "linewidth": 2},
    **HOPF_LINES,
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
}


def look_of_equilibrium(point: Any) -> dict[str, Any]:
    kind = "unstable" if point.hyperbolic else "non-hyperbolic"
    kind = "stable" if point.stable else "saddle" if point.classification == "saddle" else kind
    return {
        "marker": {"stable": "o", "unstable": "o", "saddle": "X"}.get(kind, "s"),
        "color": "black",
        "markerfacecolor": "black" if point.stable else "white",
        "linestyle": "",
        "label": f"{kind} equilibrium",
    }


def look_of_cycle(is_stable: bool) -> dict[str, Any]:
    """In a portrait."""
    return LINES["stable cycle" if is_stable else "unstable cycle"] | {"linewidth": 2}


def name_of_kind(kind: str) -> str:
    return _NAMES.get(kind, kind.replace("_", " "))


def look_of_point(point: Any) -> dict[str, Any]:
    tag, marker, colour = POINTS[point.kind]
    name, style = name_of_kind(point.kind), {"color": colour}
    if getattr(point, "multiplicity", 1) > 1:
        name = f"multiple {name}"
    elif getattr(point, "meets", "") == "saddle-node":
        name = "homoclinic to a saddle-node"
    elif point.kind == "hopf":
        name, style = f"{point.criticality} {name}", HOPF_MARKERS.get(point.criticality, style)
    return style | {"marker": marker, "linestyle": "", "label": f"{tag}: {name}"}
