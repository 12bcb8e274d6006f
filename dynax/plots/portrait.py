"""Phase portraits in two and three dimensions."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import jax
import numpy as np

from dynax.cycles.cycle import Cycle
from dynax.cycles.find import find_cycle
from dynax.equilibria.single import Equilibrium
from dynax.equilibria.survey import equilibria, layout
from dynax.model.arguments import require_concrete
from dynax.model.checks import require_distinct, require_known
from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.model.paths import backwards
from dynax.model.region import box
from dynax.model.verbs import for_flows
from dynax.names import in_picture
from dynax.orbits.tracks import finite_orbit, track
from dynax.plots.looks import look_of_cycle, look_of_equilibrium
from dynax.plots.style import GREEN, GREY, ORANGE, PURPLE, add_legend, axes_or_new
from dynax.progress import progress_bar

_SEPARATRIX_STEPS, _TRIAL_STEPS = 600, 3000


@for_flows()
def plot_portrait(
    model: Model, states: Sequence[str] | None = None, *, cycles: bool = True, ax: Any = None
) -> Any:
    """Draw the phase space within the model's bounds, or else round the orbit from `initial`.

    A planar model shows its flow, nullclines, equilibria, separatrices and cycles. A larger one
    shows its equilibria, the orbit from `initial`, and the stable cycles that orbits lead to.

    Parameters
    ----------
    states
        The two or three states on the axes; by default the first ones.
    cycles
        Whether to look for cycles, which takes most of the time.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> dynax.plot_portrait(dynax.catalog.rosenzweig_macarthur(a=3.5)).get_xlabel()
    'x'
    """
    model = require_concrete(model, "plot_portrait")
    names = model.states[:3] if states is None else tuple(states)
    require_known(names, model.states, "state")
    require_distinct(names, "states to draw")
    if len(names) not in (2, 3):
        raise ValueError(f"A portrait needs two or three states, not {len(names)}.")
    model = _bounded(model)
    lower, upper = box(model)
    shown, planar = [model.states.index(name) for name in names], len(model.states) == 2
    ax = axes_or_new(ax, projection="3d" if len(names) == 3 else None)

    def draw(points: Any, **style: Any) -> None:
        ax.plot(*np.atleast_2d(points)[:, shown].T, **style)

    found = jax.device_get(equilibria(model))
    if planar:
        _flow(ax, model, shown)
        for label, colour, points in separatrices(model, found):
            draw(points, color=colour, linewidth=1.2, label=label)
    else:
        start = (lower + upper) / 2 if model.initial is None else model.initial
        orbit = track(model, 1.01 * start)
        draw(orbit, color=GREY, linewidth=0.4, label="orbit")
    for cycle, stable in _cycles(model, found) if cycles else ():
        draw(cycle.states, **look_of_cycle(stable))
    for point in found:
        draw(point.state, clip_on=False, zorder=4, **look_of_equilibrium(point))
    for axis, name, index in zip("xyz", names, shown):
        ax.set(
            **{f"{axis}label": in_picture(name, model.states)}
            | ({f"{axis}lim": (lower[index], upper[index])} if planar else {})
        )
    add_legend(ax)
    return ax


def _bounded(model: Model) -> Model:
    """Where bounds are missing, take in the orbit from `initial`, with room to spare."""
    if np.isfinite(box(model)).all():
        return model
    if model.initial is None:
        raise ValueError("A portrait needs a region. Give the model bounds or an initial state.")
    orbit, scale = finite_orbit(model, model.initial), layout(model)[0]
    orbit = orbit[(abs(orbit) < 1e4 * scale).all(axis=1)]
    room = np.maximum(
        0.4 * np.ptp(orbit, axis=0), 0.2 * np.where(orbit.any(axis=0), abs(orbit).max(axis=0), 5)
    )
    around = np.array([orbit.min(axis=0) - room, orbit.max(axis=0) + room])
    ends = np.where(np.isfinite(box(model)), box(model), around)
    return model.with_bounds(**dict(zip(model.states, ends.T)))


def _flow(ax: Any, model: Model, shown: list[int]) -> None:
    axes = [np.linspace(low, high, 301) for low, high in zip(*box(model))]
    states = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    rates = rates_kernel(model)(states)
    grid, rates = [axes[k] for k in shown], np.ma.masked_invalid(rates.transpose(2, *shown[::-1]))
    ax.streamplot(*grid, *rates[shown], color="#C8C8C8", linewidth=0.6, arrowsize=0.7, zorder=0)
    for name, rate, colour in zip(model.states, rates, (GREEN, ORANGE)):
        if rate.min() < 0 < rate.max():
            ax.contour(*grid, rate, [0], colors=colour, linestyles=":", linewidths=1.4)
            ax.plot([], [], ":", color=colour, label=f"{in_picture(name)}' = 0")


def separatrices(model: Model, found: list[Equilibrium]) -> Iterator[tuple[str, str, np.ndarray]]:
    lower, upper = box(model)
    for point in found:
        if point.classification == "saddle":
            values, vectors = np.linalg.eig(rates_kernel(model).jacobian(point.state))
            for value, vector in zip(values.real, vectors.real.T):
                offset = 1e-5 * vector / abs(vector / (upper - lower)).max()
                style = ("unstable manifold", PURPLE) if value > 0 else ("stable manifold", "black")
                for start in np.asarray(point.state) + [offset, -offset]:
                    if ((lower <= start) & (start <= upper)).all():
                        yield *style, track(model, start, -1 if value < 0 else 1, _SEPARATRIX_STEPS)


def _cycles(model: Model, found: list[Equilibrium]) -> list[tuple[Cycle, bool]]:
    """Those that orbits from beside each equilibrium and across the region tend to, and if stable.

    In the plane, unstable cycles attract in reversed time.
    """
    lower, upper = box(model)
    random = np.random.default_rng(0)
    starts = [
        np.asarray(point.state) + 0.01 * (upper - lower) * random.random(len(lower))
        for point in found
    ]
    starts += list(random.uniform(lower, upper, (6, len(lower))))
    cycles: list[tuple[Cycle, bool]] = []
    directed = [model, backwards(model)] if len(lower) == 2 else [model]
    with progress_bar("Cycles") as report:
        for done, (each, start) in enumerate(product(directed, starts)):
            report(done / (len(directed) * len(starts)))
            if len(orbit := track(each, start, steps=_TRIAL_STEPS)) < _TRIAL_STEPS // 2:
                continue  # It has come to rest, or has left the picture.
            cycle = jax.device_get(find_cycle(each, orbit[-1], intervals=160, rtol=1e-3))
            if cycle.stable and not any(is_same_cycle(cycle, other) for other, _ in cycles):
                cycles.append((cycle, each is model))
    return cycles


def is_same_cycle(one: Cycle, other: Cycle) -> bool:
    extent = np.asarray(one.maximum) - np.asarray(one.minimum)
    return bool(
        (abs(np.asarray(one.maximum) - np.asarray(other.maximum)) <= 1e-4 * extent.max()).all()
    )
