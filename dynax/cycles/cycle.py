"""A limit cycle as a result."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.floquet import floquet
from dynax.equilibria.point import Point, eigenvalue_list, number
from dynax.model.level_set import own_multipliers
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
        The orbit over one period, time × state, with its first point repeated at the end.
    error
        An estimate of the orbit's error, relative to each state's range.
    """

    kind: ClassVar[str] = "cycle"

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
        if self.kind != "cycle":
            return super()._title()
        largest = abs(np.asarray(self.multipliers)[0])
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


class CycleFold(Cycle):
    """Two cycles meet and vanish: a multiplier is 1."""

    kind: ClassVar[str] = "cycle_fold"


class CycleBranchPoint(Cycle):
    """Two branches of cycles cross: a multiplier is 1."""

    kind: ClassVar[str] = "cycle_branch_point"


class PeriodDoubling(Cycle):
    """A cycle of twice the period branches off: a multiplier is -1."""

    kind: ClassVar[str] = "period_doubling"


class Torus(Cycle):
    """A torus is born: a complex pair of multipliers is on the unit circle."""

    kind: ClassVar[str] = "torus"


class Homoclinic(Cycle):
    """The end of a branch whose period diverges, with the last cycle before it.

    Attributes
    ----------
    equilibrium
        The state that the orbit meets.
    meets
        "saddle" or "saddle-node".
    """

    kind: ClassVar[str] = "homoclinic"

    equilibrium: Array
    meets: str = eqx.field(static=True)

    @property
    def case(self) -> str:
        return f"meets a {self.meets}"

    def _details(self) -> dict[str, str]:
        where = ", ".join(number(value, 7) for value in np.asarray(self.equilibrium))
        return {"meets": f"a {self.meets} at ({where})", "last period": number(self.period)}


def multiplier_margin(error: Any) -> Any:
    """How near the unit circle a multiplier must be for its error to explain it."""
    return 10 * error + 1e-11


def extremes(system: CycleSystem, orbit: Array) -> tuple[Array, Array]:
    size = orbit.shape[-1]
    both = meshes.maximum(jnp.concatenate([-orbit, orbit], axis=-1))
    return system.chart.decode(-both[:size]), system.chart.decode(both[size:])


def measure(system: CycleSystem, x: Array, mesh: Array) -> Fields:
    """The fields of a `Cycle` at a solution."""
    orbit, tail = system.split(x)
    multipliers, error, leak = floquet(system, x, system.transfers(x, mesh))
    multipliers = own_multipliers(system.model, multipliers, jnp.exp(tail[0]))
    states = system.chart.decode(orbit.reshape(-1, orbit.shape[-1]))
    minimum, maximum = extremes(system, orbit)
    return {
        "state": states[0],
        "free": tail[1:],
        "period": jnp.exp(tail[0]),
        "multipliers": multipliers,
        "multiplier_error": error,
        "leak": leak,
        "stable": abs(multipliers[0]) < 1 - multiplier_margin(error),
        "minimum": minimum,
        "maximum": maximum,
        "ts": jnp.exp(tail[0]) * jnp.append(meshes.node_times(mesh).ravel(), 1),
        "states": jnp.concatenate([states, states[:1]]),
        "error": jnp.maximum(
            meshes.interpolation_error(mesh, orbit, system.swing(orbit)), 1e-2 * leak
        ),
    }
