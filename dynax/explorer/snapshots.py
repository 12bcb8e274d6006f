"""What a model does at one point of its parameters: pictures and words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from dynax.cycles.cycle import Cycle
from dynax.cycles.find import find_cycle
from dynax.cycles.settling import Settling, settling
from dynax.diagrams.results import BranchData, DiagramData
from dynax.equilibria.point import Point, assignments
from dynax.equilibria.single import Equilibrium, classified
from dynax.equilibria.survey import equilibrium_states, layout, root_near
from dynax.explorer.contents import Picture
from dynax.explorer.portraits import marks_of_cycle, portrait
from dynax.model.level_set import pinned_at
from dynax.model.model import Model
from dynax.model.region import box
from dynax.names import in_page
from dynax.plots.looks import GUIDE, look_of_equilibrium
from dynax.plots.portrait import is_same_cycle
from dynax.plots.strokes import Axis, Stroke
from dynax.plots.style import SERIES

_STEPS, _MAP_STEPS, _SHOWN_STEPS, _SHOWN_PERIODS = 3000, 400, 60, 15
_MOST_SEARCHED, _STARTS, _MOST_LISTED = 6, 64, 4  # states, starts of Newton's method, equilibria
_SAME, _ON_CYCLE = 1e-6, 0.05  # of an equilibrium's size, and of a cycle's extent
_NEGLIGIBLE = 1e-12  # A multiplier so small is rounding.


class Snapshot(NamedTuple):
    portrait: Picture
    series: Picture
    spectrum: Picture
    words: str
    start: np.ndarray
    duration: float


def first_pair(model: Model) -> tuple[str, str]:
    return model.states[0], model.states[min(1, len(model.states) - 1)]


def _default_start(model: Model) -> np.ndarray:
    """Beside `initial`, if that is an equilibrium, which may be unstable."""
    scale, (lower, upper) = layout(model)[0], box(model)
    if model.initial is None:
        return np.where(np.isfinite(lower), lower, np.minimum(upper - scale, 0)) + 0.37 * scale
    start = np.asarray(model.initial, float)
    rest = root_near(model, start) if model.period is None and not model.conserved else None
    if rest is None or (abs(rest - start) >= 1e-3 * scale).any():
        return start
    return start + 0.05 * np.where(start == 0, scale, start) * np.linspace(1, 0.4, len(start))


def _passing(diagram: DiagramData, kind: str, model: Model) -> Iterator[tuple[BranchData, int]]:
    """The nearest sample, wherever a branch of this kind passes the model's parameter."""
    name = next(iter(diagram.ranges))
    for branch in (branch for branch in diagram.branches if branch.kind == kind):
        offsets = branch[name] - model.params[name]
        for k in np.flatnonzero(np.diff(np.sign(offsets))).tolist():
            yield branch, k + int(abs(offsets[k + 1]) < abs(offsets[k]))


def _equilibria(model: Model, orbit: Settling, diagram: DiagramData) -> list[Equilibrium]:
    """Those on the diagram's branches, and near the orbit. A plane has no such branches."""
    if model.period is not None:
        return []
    model, scale = pinned_at(model, orbit.states[0]), layout(model)[0]
    guesses = [branch.states[k] for branch, k in _passing(diagram, "equilibrium", model)]
    guesses += [orbit.states[-1], orbit.states.mean(axis=0)]
    states: list[np.ndarray] = []
    if len(diagram.ranges) > 1 and len(model.states) <= _MOST_SEARCHED:
        states, guesses = equilibrium_states(model, _STARTS, guesses)[0], []
    lower, upper = box(model)
    for state in (root_near(model, guess) for guess in guesses):
        if state is not None and ((lower - _SAME * scale <= state) & (state <= upper)).all():
            is_new = all((abs(state - x) > _SAME * (abs(x) + _SAME * scale)).any() for x in states)
            states += [state] * is_new
    return [point for point in (classified(model, state) for state in states) if point.ok]


def _lies_on(state: np.ndarray, cycle: Cycle) -> bool:
    extent = np.linalg.norm(cycle.maximum - cycle.minimum)
    return bool(np.linalg.norm(cycle.states - state, axis=1).min() < _ON_CYCLE * extent)


def _cycles(model: Model, orbit: Settling, diagram: DiagramData) -> list[Cycle]:
    """The one that the orbit settles on, and the shortest of the diagram's, stable or not."""
    cycles = [orbit.cycle] if orbit.cycle is not None else []
    passing = sorted(_passing(diagram, "cycle", model), key=lambda each: each[0].period[each[1]])
    for branch, k in passing[:_MOST_LISTED]:
        state, period = branch.states[k], float(branch.period[k])
        if orbit.cycle is not None and branch.stable[k] and _lies_on(state, orbit.cycle):
            continue
        if model.period is not None:
            period = max(1, round(period / model.period)) * model.period
        length = int(period) if model.discrete else period
        cycle = jax.device_get(find_cycle(model, state, length, rtol=1e-3))
        if cycle.ok and not any(is_same_cycle(cycle, other) for other in cycles):
            cycles.append(cycle)
    return cycles


def _worth_showing(model: Model, orbit: Settling) -> int:
    """The steps until it has come to rest, or those of some periods."""
    ts, states, _, result = orbit
    if model.discrete:
        return min(len(ts), _SHOWN_STEPS)
    if orbit.cycle is not None:
        until = _SHOWN_PERIODS * orbit.cycle.period
    else:
        end = states[-1] if result is None else result.state
        until = 1.3 * ts[(abs(states - end) > 0.01 * np.ptp(states, axis=0)).any(axis=1)].max(
            initial=0
        )
    return max(int(np.searchsorted(ts, until, "right")), 2)


def _series(model: Model, names: tuple[str, str], ts: np.ndarray, states: np.ndarray) -> Picture:
    shown = [name for name in model.states if name in names or len(model.states) <= len(SERIES)]
    columns = states[:, [model.states.index(name) for name in shown]].T
    strokes = [
        Stroke(ts, column, {"color": colour, "linestyle": dashes, "label": in_page(name)})
        for name, column, colour, dashes in zip(shown, columns, SERIES, ["-", "--", ":"] * 2)
    ]
    return Picture(Axis.around("t", ts, 0), Axis.around("", columns, 0.05), strokes)


def _spectrum(model: Model, found: list[Equilibrium], cycles: list[Cycle]) -> Picture:
    """Multipliers for a map and a forcing. Otherwise a cycle's count as growth rates."""
    in_circle = model.discrete or model.period is not None
    groups: list[tuple[np.ndarray, dict[str, Any], Point]] = [
        (np.asarray(point.eigenvalues), look_of_equilibrium(point), point) for point in found
    ]
    for cycle in cycles:
        values = np.asarray(cycle.multipliers, complex)
        values = values if in_circle else np.log(values[abs(values) > _NEGLIGIBLE]) / cycle.period
        groups.append((values, marks_of_cycle(cycle), cycle))
    every = np.concatenate([[0j], *(values[np.isfinite(values)] for values, _, _ in groups)])
    if in_circle:
        edge = np.exp(2j * np.pi * np.linspace(0, 1, 101))
    else:
        edge = np.array([-1.3j, 1.3j]) * (max(abs(every.imag).max(), 0.2 * abs(every).max()) or 1)
    strokes = [Stroke(values.real, values.imag, look, source) for values, look, source in groups]
    every, letter = np.append(every, edge), "μ" if in_circle else "λ"
    across, up = Axis.around(f"Re {letter}", every.real), Axis.around(f"Im {letter}", every.imag)
    return Picture(across, up, [Stroke(edge.real, edge.imag, GUIDE), *strokes])


def _words(model: Model, free: list[str], orbit: Settling, found: list[Equilibrium]) -> str:
    lines = [f"At {assignments({name: model.params[name] for name in free}, 6)}. {orbit.words}"]
    for point in found[:_MOST_LISTED]:
        values = dict([*zip(model.states, point.state)][:_MOST_SEARCHED])
        more = ", …" * (len(model.states) > _MOST_SEARCHED)
        lines.append(f"{repr(point).splitlines()[0]}, at {assignments(values, 4)}{more}")
    if len(found) > _MOST_LISTED:
        lines.append(f"The portrait marks {len(found) - _MOST_LISTED} more.")
    return "\n".join(lines)


@np.errstate(all="ignore")
def snapshot(
    model: Model, diagram: DiagramData, names: tuple[str, str], start: np.ndarray | None = None
) -> Snapshot:
    """Of the model at a place in its diagram. `names` are the states on the portrait's axes."""
    model = jax.device_get(model)
    start = _default_start(model) if start is None else start
    orbit = settling(model, start, _MAP_STEPS if model.discrete else _STEPS)
    found, cycles = _equilibria(model, orbit, diagram), _cycles(model, orbit, diagram)
    count = _worth_showing(model, orbit)
    return Snapshot(
        portrait(model, names, orbit, found, cycles),
        _series(model, names, orbit.ts[:count], orbit.states[:count]),
        _spectrum(model, found, cycles),
        _words(model, [*diagram.ranges], orbit, found),
        start,
        float(orbit.ts[:count][-1]),
    )
