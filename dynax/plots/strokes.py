"""What the picture of a diagram holds, for matplotlib and for the page alike."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynax.diagrams.gaps import GapKind
from dynax.diagrams.regions import NOT_EXAMINED
from dynax.diagrams.results import BranchData, DiagramData, End
from dynax.model.checks import require_known
from dynax.plots.looks import LINES, RANGE_COLOURS, look_of_point
from dynax.plots.style import VERMILION, runs

_BELOW, _ABOVE, _MARGIN = 0.3, 1.5, 0.05  # round what is stable, in its extent
_ROOM = 0.12  # round an orbit, in its extent
_FLAT = 1e-4  # of its size: what moves less is drawn as constant
_MOST_BOLD = 4  # The unstable orbits of a map fade beyond this period, or would hide the rest.
_BESIDE_POLE, _DECADES = 0.03, 300  # of the range; and the ratio that asks for a log scale


class Stroke(NamedTuple):
    """A line, or marks if its style has a marker."""

    x: np.ndarray
    y: np.ndarray
    style: dict[str, Any]
    source: Any = None  # the branch, the point or the gap
    samples: slice = slice(None)  # of the branch


class Axis(NamedTuple):
    name: str
    low: float
    high: float
    is_log: bool

    @classmethod
    def around(cls, name: str, values: np.ndarray, room: float = _ROOM) -> "Axis":
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
        is_flat = high - low <= 1e-9 * abs(high)
        margin = _ROOM * (abs(high) or 1) if is_flat else room * (high - low)
        return cls(name, low - margin, high + margin, False)

    def at(self, share: float) -> float:
        if self.is_log:
            return self.low * (self.high / self.low) ** share
        return self.low + share * (self.high - self.low)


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


def _strokes(diagram: DiagramData, up: str) -> Iterator[Stroke]:
    across = next(iter(diagram.ranges))
    pieces = [(branch, *run) for branch in diagram.branches for run in runs(_styles(branch))]
    # In one order, so that all legends read alike.
    for branch, style, stretch in sorted(pieces, key=lambda piece: [*LINES].index(piece[1])):
        rows, look = _heights(branch, up), LINES[style]
        if style == "unstable cycle" and len(rows) > _MOST_BOLD:
            look = look | {"alpha": _MOST_BOLD / len(rows) / 2}
        for heights in rows:
            yield Stroke(branch[across][stretch], heights[stretch], look, branch, stretch)
    for gap in diagram.gaps:
        if gap.kind in RANGE_COLOURS and up in diagram.state_names:
            ends = np.array([gap.minimum, gap.maximum])[:, diagram.state_names.index(up)]
            look = {"color": RANGE_COLOURS[gap.kind], "linewidth": 7, "alpha": 0.35, "zorder": 1}
            yield Stroke(np.full(2, gap[across]), ends, look | {"label": str(gap.kind)}, gap)
    for point in diagram.points:
        for height in _heights(point, up)[:1]:
            yield Stroke(np.ravel(point[across]), np.ravel(height), look_of_point(point), point)


def diagram_strokes(diagram: DiagramData, up: Axis) -> Iterator[Stroke]:
    """A gap that has no height is marked along the top. Grey already marks an unexamined region."""
    yield from _strokes(diagram, up.name)
    across = next(iter(diagram.ranges))
    grey = {tuple(r[name] for name in r.free) for r in diagram.regions if r.label == NOT_EXAMINED}
    for gap in diagram.gaps:
        if tuple(gap[name] for name in diagram.ranges) in grey:
            continue
        if gap.is_failure or gap.kind is GapKind.RUNAWAY:
            height = gap[up.name] if up.name in diagram.ranges else up.at(0.98)
            look = {"marker": "x" if gap.is_failure else "^", "color": VERMILION, "linestyle": ""}
            look["label"] = f"gap: {gap.kind}"
            yield Stroke(np.ravel(gap[across]), np.ravel(height), look, gap)


def _telling(diagram: DiagramData, strokes: list[Stroke]) -> np.ndarray:
    """The heights of what is stable or marked, short of where a branch runs to infinity."""
    parts, (low, high) = [np.zeros(0)], next(iter(diagram.ranges.values()))
    for x, y, style, source, _ in strokes:
        if isinstance(source, BranchData):
            poles = source[next(iter(diagram.ranges))][[0, -1]][
                np.array(source.ends) == End.UNBOUNDED
            ]
            y = y[(abs(x[:, None] - poles) > _BESIDE_POLE * (high - low)).all(axis=1)]
        parts += [] if style["label"] == "unstable" else [y]
    heights = np.concatenate(parts)
    return heights[np.isfinite(heights)]


def _vertical(diagram: DiagramData, name: str) -> Axis:
    strokes = [*_strokes(diagram, name)]
    every = np.concatenate([np.zeros(0), *(stroke.y for stroke in strokes)])
    every, core = every[np.isfinite(every)], _telling(diagram, strokes)
    if not len(every):
        return Axis(name, 0, 1, False)
    core = core if len(core) else every
    low, high = core.min(), core.max()
    is_cyclic = name != "period" and any(branch.kind == "cycle" for branch in diagram.branches)
    is_steep = bool(diagram.log) or np.quantile(core, 0.6) < high / 30
    if 0 < _DECADES * low < high and is_steep and not is_cyclic:
        room = (high / low) ** _MARGIN
        return Axis(name, low / room, high * room, True)
    extent = max(high - low, 0.5 * max(abs(low), abs(high))) or np.ptp(every)
    low, high = max(every.min(), low - _BELOW * extent), min(every.max(), high + _ABOVE * extent)
    room = _MARGIN * (high - low) if high - low > _FLAT * abs(high) else _ROOM * abs(high) or 1
    return Axis(name, low - room, high + room, False)


def _telling_state(diagram: DiagramData) -> str:
    """Of the states that move much, the first on which the fewest branches coincide."""
    resting = [branch for branch in diagram.branches if branch.kind == "equilibrium"]

    def merit(name: str) -> tuple[float, int]:
        heights = _telling(diagram, [*_strokes(diagram, name)])
        is_moving = len(heights) > 0 and np.ptp(heights) > floor
        moves = min(round(np.ptp(heights) / abs(heights).max(), 6), 0.1) if is_moving else 0.0
        extents = [(branch[name].min(), branch[name].max()) for branch in resting]
        size = np.abs(extents).max(initial=0) or 1
        distinct = len({(round(low / size, 3), round(high / size, 3)) for low, high in extents})
        return moves, distinct + any(high - low > 1e-6 * size for low, high in extents)

    floor = 1e-12 * max((np.median(abs(each.states), axis=0).max() for each in resting), default=0)
    return max(diagram.state_names, key=merit)


def axes_of(diagram: DiagramData, state: str | None) -> tuple[Axis, Axis]:
    require_known([] if state is None else [state], [*diagram.state_names, "period"], "state")
    across, *others = (Axis(k, *ends, k in diagram.log) for k, ends in diagram.ranges.items())
    if others and state is None:
        return across, others[0]
    return across, _vertical(diagram, state or _telling_state(diagram))
