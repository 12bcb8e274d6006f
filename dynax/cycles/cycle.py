"""A limit cycle as a result."""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.floquet import floquet
from dynax.equilibria.point import Point, eigenvalue_list, number
from dynax.kinds import Kind
from dynax.model.region import into_window
from dynax.numerics.arrays import (
    Array,
    namespace,
)
from dynax.numerics.implicit import Fields


class Cycle(Point):
    """A periodic orbit. `state` is its first point.

    Attributes
    ----------
    multipliers, multiplier_error
        The Floquet multipliers without the trivial one, largest first, and the distance of the
        trivial one from 1.
    stable
        Whether all multipliers lie inside the unit circle by more than that error.
    minimum, maximum
        Of each state along the orbit.
    ts, states
        The orbit over one period, time × state, with its first point repeated at the end. An angle
        that rotates ends whole turns from where it began.
    error
        An estimate of the orbit's error, relative to each state's range.

    Examples
    --------
    >>> equations = {"x": "x*(1 - x**2 - y**2) - y", "y": "y*(1 - x**2 - y**2) + x"}
    >>> cycle = dynax.find_cycle(dynax.Model.from_equations(equations), [0.5, 0])
    >>> round(float(cycle.period), 6), round(float(cycle.maximum[0]), 6), bool(cycle.stable)
    (6.283185, 1.0, True)
    """

    kind: ClassVar[Kind] = Kind.CYCLE

    period: Array
    multipliers: Array
    multiplier_error: Array
    stable: Array
    minimum: Array
    maximum: Array
    ts: Array
    states: Array
    error: Array

    @property
    def amplitude(self) -> Array:
        """Half of each state's range."""
        return (self.maximum - self.minimum) / 2

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each state over one period, and return the matplotlib axes."""
        from dynax.plots.orbits import plot_time_series

        return plot_time_series(self, ax)

    def _title(self) -> str:
        if self.kind is not Kind.CYCLE:
            return super()._title()
        largest = abs(np.asarray(self.multipliers)).max(initial=0)
        neutral = largest <= 1 + multiplier_margin(float(self.multiplier_error))
        return "Stable cycle" if self.stable else "Neutral cycle" if neutral else "Unstable cycle"

    def _details(self) -> dict[str, str]:
        extents = list(zip(self.state_names, np.asarray(self.minimum), np.asarray(self.maximum)))
        return {
            "period": number(self.period),
            "multipliers": eigenvalue_list(self.multipliers, noise=0)
            + f" (error {number(self.multiplier_error, 1)})",
            **{
                name: f"from {number(low, 7)} to {number(high, 7)}"
                for name, low, high in extents[:12]
            },
        }


def multiplier_margin(error: Any) -> Any:
    """How near the unit circle a multiplier must be for its error to explain it."""
    return 10 * error + 1e-11


def _shift(system: CycleSystem, orbit: Array) -> Array | float:
    """The whole turns that bring the middle of each angle's range within its bounds."""
    middle = (orbit.min(axis=(0, 1)) + orbit.max(axis=(0, 1))) / 2 if system.model.angles else None
    return 0.0 if middle is None else into_window(system.model, middle)


def extremes(system: CycleSystem, orbit: Array) -> tuple[Array, Array]:
    size, decode = orbit.shape[-1], system.chart.decode
    both = meshes.maximum(namespace(orbit).concatenate([-orbit, orbit], axis=-1))
    xp, ends = namespace(orbit), (decode(-both[:size]), decode(both[size:]))
    low, high = ends if system.chart.signs is None else (xp.minimum(*ends), xp.maximum(*ends))
    return system.in_windows(low, high, system.jump(orbit))


class Measures(NamedTuple):
    """What is known of a cycle apart from its orbit. The names are those of `Cycle`."""

    state: Array
    free: Array
    period: Array
    multipliers: Array
    multiplier_error: Array
    leak: Array
    stable: Array
    minimum: Array
    maximum: Array


def measure(system: CycleSystem, x: Array, mesh: Array) -> Measures:
    orbit, tail = system.split(x)
    period, (multipliers, error, leak) = namespace(x).exp(tail[0]), floquet(system, x, mesh)
    stable = (abs(multipliers[:1]) < 1 - multiplier_margin(error)).all()
    state, ends = system.chart.decode(orbit[0, 0]) + _shift(system, orbit), extremes(system, orbit)
    return Measures(state, tail[1:], period, multipliers, error, leak, stable, *ends)


def cycle_fields(system: CycleSystem, x: Array, mesh: Array, measures: Measures) -> Fields:
    """The fields of a `Cycle` at a solution."""
    xp = namespace(x)
    orbit = system.split(x)[0]
    states = system.chart.decode(orbit.reshape(-1, orbit.shape[-1])) + _shift(system, orbit)
    jump = system.jump(orbit)
    between_nodes = meshes.interpolation_error(mesh, orbit, system.swing(orbit), jump)
    return measures._asdict() | {
        "ts": measures.period * xp.append(meshes.node_times(mesh).ravel(), 1),
        "states": xp.concatenate([states, states[:1] if jump is None else states[:1] + jump]),
        "error": xp.maximum(between_nodes, 1e-2 * measures.leak),
    }
