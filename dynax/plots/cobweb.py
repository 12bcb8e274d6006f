"""The graph of a map of one state, with an orbit's steps between it and the diagonal."""

from typing import Any

import jax
import numpy as np

from dynax.equilibria.survey import equilibria
from dynax.model.arguments import require_concrete, start_state
from dynax.model.checks import positive_integer
from dynax.model.iterates import orbit_of, step_kernel
from dynax.model.model import Model
from dynax.model.region import box, into_window
from dynax.names import in_picture
from dynax.plots.style import BLUE, GREY, VERMILION, add_legend, axes_or_new

_SAMPLES, _ROOM, _FAR = 801, 0.15, 1e3


@np.errstate(all="ignore")
def plot_cobweb(model: Model, initial: Any = None, steps: int = 50, *, ax: Any = None) -> Any:
    """Draw so many steps from `initial`, within the model's bounds or else round that orbit.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dynax.plot_cobweb(dynax.catalog.ricker(r=2.3), [0.1]).get_ylabel()
    'next x'
    """
    model = require_concrete(model, "plot_cobweb")
    if not model.discrete or len(model.states) > 1:
        remedy = "simulate" if model.discrete else "plot_portrait, or simulate"
        raise ValueError(f"plot_cobweb needs a map of one state. Use {remedy}.")

    def wrapped(states: Any) -> np.ndarray:
        return np.ravel(states + into_window(model, states))

    step, (name,) = step_kernel(model), model.states
    start = np.asarray(start_state(model, initial, "initial"))
    orbit = wrapped(orbit_of(step, start, positive_integer(steps, "steps") + 1))
    orbit = orbit[np.cumprod(abs(orbit) <= _FAR * (abs(orbit[:2]).max() or 1), dtype=bool)]
    room = _ROOM * (np.ptp(orbit) or abs(orbit[0]) or 1) * np.array([-1, 1])
    bounds = np.ravel(box(model))
    ends = np.where(np.isfinite(bounds), bounds, [orbit.min(), orbit.max()] + room)
    ax, xs = axes_or_new(ax), np.linspace(ends[0], ends[1], _SAMPLES)
    graph = wrapped(step(xs[:, None]))
    graph[1:][abs(np.diff(graph)) > model.angles.get(name, np.inf) / 2] = np.nan
    ax.plot(xs, graph, color=BLUE, linewidth=2, label="the map")
    ax.plot(ends, ends, color=GREY, linestyle="--", linewidth=1, label="no change")
    corners = orbit.repeat(2)
    ax.plot(corners[:-1], corners[1:], color=VERMILION, linewidth=0.8, label="orbit")
    for point in jax.device_get(equilibria(model.with_bounds(**{name: ends}))):
        face, kind = ("black", "stable") if point.stable else ("white", "unstable")
        style = {"color": "black", "markerfacecolor": face, "clip_on": False}
        ax.plot(point.state, point.state, "o", label=f"{kind} fixed point", **style)
    ax.set(
        xlim=ends, ylim=ends, xlabel=in_picture(name), ylabel=in_picture(f"next {name}"), aspect=1
    )
    add_legend(ax)
    return ax
