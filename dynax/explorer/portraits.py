"""The phase portrait of a snapshot, for any kind of model and any number of states."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator

from dynax.cycles.cycle import Cycle
from dynax.cycles.settling import Settling
from dynax.equilibria.single import Equilibrium
from dynax.equilibria.survey import layout
from dynax.explorer.contents import Picture
from dynax.model.evaluation import rates_kernel
from dynax.model.iterates import step_kernel
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.region import box
from dynax.names import in_page
from dynax.plots.looks import GUIDE, ORBIT, look_of_cycle, look_of_equilibrium
from dynax.plots.portrait import separatrices
from dynax.plots.strokes import Axis, Stroke
from dynax.plots.style import GREEN, ORANGE

_ARROWS, _NULLCLINE_GRID = 13, 81
_ARROW = np.array([-1, 1, 0.2 + 0.35j, 1, 0.2 - 0.35j]) * 0.25 / _ARROWS
_MOST_BEATS, _ROOM = 500, 0.4
_FAR = 1e4  # of a state's scale: what lies farther out does not stretch an axis


def marks_of_cycle(cycle: Cycle) -> dict[str, Any]:
    hollow = {} if cycle.stable else {"markerfacecolor": "white"}
    return look_of_cycle(bool(cycle.stable)) | {"marker": "o"} | hollow


def _joined(lines: Iterable[np.ndarray], style: dict[str, Any]) -> Stroke:
    x, y = np.vstack([np.zeros((0, 2)), *(np.vstack([line, [np.nan] * 2]) for line in lines)]).T
    return Stroke(x, y, style)


def _planar_flow(
    model: Model, shown: list[int], axes: Sequence[Axis], found: list[Equilibrium]
) -> Iterator[Stroke]:
    # Outside the bounds there may be poles, which would pass for nullclines.
    ends = np.clip([axis[1:3] for axis in axes], *np.array(box(model))[:, shown, None])

    def sampled(count: int) -> tuple[np.ndarray, np.ndarray]:
        ticks = [np.linspace(low, high, count) for low, high in ends]
        points = np.stack(np.meshgrid(*ticks), axis=-1)
        return points, np.asarray(rates_kernel(model)(points[..., shown]))[..., shown]

    widths, (points, rates) = np.array([axis.high - axis.low for axis in axes]), sampled(_ARROWS)
    ways = (rates / widths) @ [1, 1j]
    arrows = (ways / abs(ways)).reshape(-1, 1) * _ARROW
    offsets = widths * np.stack([arrows.real, arrows.imag], axis=-1)
    yield _joined(points.reshape(-1, 1, 2) + offsets, GUIDE)
    points, rates = sampled(_NULLCLINE_GRID)
    for axis, rate, colour in zip(axes, np.moveaxis(rates, -1, 0), (GREEN, ORANGE)):
        contours = contour_generator(points[..., 0], points[..., 1], np.ma.masked_invalid(rate))
        style = {"color": colour, "linestyle": ":", "label": f"{in_page(axis.name)}′ = 0"}
        yield _joined(map(np.asarray, contours.lines(0)), style)
    framed = model.with_bounds(**{axis.name: (axis.low, axis.high) for axis in axes})
    for label, colour, line in separatrices(framed, found):
        x, y = line[:, shown].T
        yield Stroke(x, y, {"color": colour, "linewidth": 0.8, "label": label})


def _axis(model: Model, index: int, values: np.ndarray) -> Axis:
    """Round the values. In the plane, there is room to start other orbits, within the bounds."""
    name, values = model.states[index], values[abs(values) < _FAR * layout(model)[0][index]]
    if len(model.states) > 2 or not len(values):
        return Axis.around(name, values)
    _, low, high, _ = Axis.around(name, values, _ROOM)
    ends = np.clip([low, high], *np.array(box(model))[:, index])
    return Axis.around(name, np.append(values, ends), 0.03)


def _with_graph(model: Model, picture: Picture) -> Picture:
    """Of the one state's rate, or of its next value."""
    across, up, strokes, _ = picture
    xs = np.linspace(across.low, across.high, 301)
    ys = np.ravel((step_kernel if model.discrete else rates_kernel)(model)(xs[:, None]))
    guide = Stroke(xs, xs * model.discrete, GUIDE)
    graph = Stroke(xs, ys, {"color": GREEN, "label": "the model"})
    up = up if model.discrete else Axis.around(up.name, np.append(ys, 0))
    return Picture(across, up, [guide, graph, *strokes])


def portrait(
    model: Model,
    names: tuple[str, str],
    orbit: Settling,
    found: list[Equilibrium],
    cycles: list[Cycle],
) -> Picture:
    """With one state twice: the cobweb of a map, its rate, or its value a little later."""
    shown = [model.states.index(name) for name in names]
    is_single, is_flow = shown[0] == shown[1], dynamics(model) is Dynamics.FLOW
    lag = 1 if model.discrete else max([*model.delays.values(), (model.period or 0) / 4])

    def stroke(ts: np.ndarray, states: np.ndarray, style: dict[str, Any], of: Any = None) -> Stroke:
        x, y = np.asarray(states)[:, shown].T
        if is_single and is_flow:
            y = np.asarray(rates_kernel(model)(np.asarray(states)))[:, shown[0]]
        elif is_single and len(x) > 1:
            y = np.interp(ts + lag, ts, y, right=np.nan, period=getattr(of, "period", None))
        return Stroke(x, y, style, of)

    dots = {"marker": ".", "linestyle": ""} if model.discrete else {}
    path = stroke(orbit.ts, orbit.states, ORBIT | dots)
    strokes = [path, Stroke(path.x[:1], path.y[:1], ORBIT | {"marker": "D", "label": "start"})]
    if is_single and model.discrete:
        strokes[0] = Stroke(path.x.repeat(2)[:-1], path.x.repeat(2)[1:], ORBIT)
    if model.period is not None:
        beats = np.arange(0, orbit.ts[np.isfinite(orbit.ts)][-1], model.period)[:_MOST_BEATS]
        x, y = (np.interp(beats, orbit.ts, values) for values in (path.x, path.y))
        strokes.append(Stroke(x, y, {"color": "black", "marker": ".", "label": "once a period"}))
    for cycle in cycles:
        look = marks_of_cycle(cycle) if model.discrete else look_of_cycle(bool(cycle.stable))
        strokes.append(stroke(np.asarray(cycle.ts), np.asarray(cycle.states), look, cycle))
    strokes += [stroke(orbit.ts[:1], np.array([p.state]), look_of_equilibrium(p), p) for p in found]
    xs, ys = np.hstack([(each.x, each.y) for each in strokes])
    across, up = _axis(model, shown[0], xs), _axis(model, shown[1], ys)
    if not is_single:
        is_planar = len(model.states) == 2 and is_flow
        behind = _planar_flow(model, shown, (across, up), found) if is_planar else ()
        return Picture(across, up, [*behind, *strokes])
    name = in_page(names[0], model.states)
    if is_flow:
        up = Axis.around(f"{name}′", ys)
    else:
        up = up._replace(name=f"next {name}" if model.discrete else f"{name}, {lag:.3g} later")
    picture = Picture(across, up, strokes)
    has_graph = len(model.states) == 1 and (is_flow or model.discrete)
    return _with_graph(model, picture) if has_graph else picture
