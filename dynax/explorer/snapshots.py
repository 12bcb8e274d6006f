"""What a model does at one point of its parameters: pictures and words."""

from typing import NamedTuple

import jax
import numpy as np

from dynax.cycles.settling import Settling, settling
from dynax.equilibria.point import assignments
from dynax.equilibria.single import Equilibrium, classified
from dynax.equilibria.survey import equilibrium_states, layout, root_near
from dynax.explorer.contents import Picture
from dynax.explorer.portraits import portrait
from dynax.model.level_set import pinned_at
from dynax.model.model import Model
from dynax.model.region import box
from dynax.names import in_page
from dynax.plots.looks import GUIDE, LINES, look_of_equilibrium
from dynax.plots.strokes import Axis, Stroke
from dynax.plots.style import SERIES

_STEPS, _MAP_STEPS, _SHOWN_STEPS, _SHOWN_PERIODS = 3000, 400, 60, 15
_MOST_SEARCHED, _STARTS, _MOST_LISTED = 6, 64, 4  # states, starts of Newton's method, equilibria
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


def _equilibria(model: Model, orbit: Settling) -> list[Equilibrium]:
    """Of a large model, only one that is near the orbit."""
    if model.period is not None:
        return []
    model = pinned_at(model, orbit.states[0])
    guesses = [orbit.states[-1], orbit.states.mean(axis=0)]
    if len(model.states) <= _MOST_SEARCHED:
        states = equilibrium_states(model, _STARTS, guesses)[0]
    else:
        states = [x for x in (root_near(model, guess) for guess in guesses) if x is not None][:1]
    return [point for point in (classified(model, state) for state in states) if point.ok]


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


def _spectrum(model: Model, orbit: Settling, found: list[Equilibrium]) -> Picture:
    """Multipliers for a map and a forcing. Otherwise a cycle's count as growth rates."""
    in_circle = model.discrete or model.period is not None
    groups = [(np.asarray(point.eigenvalues), look_of_equilibrium(point), point) for point in found]
    if (cycle := orbit.cycle) is not None:
        values = np.asarray(cycle.multipliers, complex)
        values = values if in_circle else np.log(values[abs(values) > _NEGLIGIBLE]) / cycle.period
        groups.append((values, LINES["stable cycle"] | {"marker": "o"}, cycle))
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
    model: Model, free: list[str], names: tuple[str, str], start: np.ndarray | None = None
) -> Snapshot:
    """`free` are the varied parameters, and `names` the states on the portrait's axes."""
    model = jax.device_get(model)
    start = _default_start(model) if start is None else start
    orbit = settling(model, start, _MAP_STEPS if model.discrete else _STEPS)
    found, count = _equilibria(model, orbit), _worth_showing(model, orbit)
    return Snapshot(
        portrait(model, names, orbit, found),
        _series(model, names, orbit.ts[:count], orbit.states[:count]),
        _spectrum(model, orbit, found),
        _words(model, free, orbit, found),
        start,
        float(orbit.ts[:count][-1]),
    )
