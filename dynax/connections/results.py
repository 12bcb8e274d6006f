"""Connecting orbits as results."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from dynax.connections.solver import Saddles, saddles
from dynax.connections.system import ConnectionSystem, split_rates
from dynax.cycles import mesh as meshes
from dynax.cycles.cycle import Cycle
from dynax.equilibria.point import eigenvalue_list, number
from dynax.kinds import Kind
from dynax.numerics.arrays import Array, modulus, namespace
from dynax.numerics.implicit import Fields

_ROTATING = (
    1e-7  # of an eigenvalue. A smaller imaginary part is a real pair that rounding has split.
)
_ZERO = 1e-12  # of its swing; a saddle's state that is smaller lies on a face


class Homoclinic(Cycle):
    """An orbit that leaves a saddle and returns to it.

    `ts` and `states` hold the orbit, from very near the saddle to very near it again, and `period`
    is that time. At the end of a branch in a diagram, they and `multipliers` are those of the last
    cycle instead.

    Attributes
    ----------
    equilibrium, eigenvalues
        The saddle, and its eigenvalues by falling real part.
    saddle_quantity
        The sum of the real parts of the slowest growing and the slowest decaying eigenvalue.
    focus
        Whether one of these two is complex.
    meets
        "saddle", or "saddle-node" where the equilibrium is at a fold.

    Examples
    --------
    >>> loop = dynax.find_homoclinic(dynax.catalog.lorenz(rho=14), "rho", [0, 0, 0])
    >>> round(float(loop.saddle_quantity), 3)
    4.463
    """

    kind: ClassVar[Kind] = Kind.HOMOCLINIC

    equilibrium: Array
    eigenvalues: Array
    saddle_quantity: Array
    focus: Array
    meets: str = eqx.field(static=True, default="saddle")

    @property
    def case(self) -> str:
        return f"meets a {self.meets}" + "-focus" * bool(self.meets == "saddle" and self.focus)

    def _details(self) -> dict[str, str]:
        lines = {"meets": f"{self.case.removeprefix('meets ')} at {_place(self.equilibrium)}"}
        if np.isfinite(self.saddle_quantity):
            lines["eigenvalues"] = eigenvalue_list(self.eigenvalues)
            lines["saddle quantity"] = number(self.saddle_quantity)
        return lines | {"last period" if len(self.multipliers) else "duration": number(self.period)}


class Heteroclinic(Homoclinic):
    """An orbit from the saddle `equilibrium` to the saddle `target`.

    The other fields are those of `Homoclinic`. `target_eigenvalues`, `target_saddle_quantity` and
    `target_focus` describe the second saddle.

    Examples
    --------
    >>> equations = {"u": "v", "v": "c*v - u*(1 - u)*(u - 0.25)"}
    >>> model = dynax.Model.from_equations(equations, {"c": 0.3})
    >>> round(float(dynax.find_heteroclinic(model, "c", ([0, 0], [1, 0])).target[0]), 9)
    1.0
    """

    kind: ClassVar[Kind] = Kind.HETEROCLINIC

    target: Array = eqx.field(kw_only=True)
    target_eigenvalues: Array = eqx.field(kw_only=True)
    target_saddle_quantity: Array = eqx.field(kw_only=True)
    target_focus: Array = eqx.field(kw_only=True)

    @property
    def case(self) -> str:
        return "meets a saddle" + "-focus" * bool(self.focus) + " and then another"

    def _details(self) -> dict[str, str]:
        lines = super()._details() | {"meets": f"a saddle at {_place(self.equilibrium)}"}
        return lines | {"target": f"a saddle at {_place(self.target)}"}


class ConnectionMark(Homoclinic):
    """A point of codimension two on a curve of homoclinic orbits."""

    mark: str = eqx.field(static=True, kw_only=True)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return Kind(self.mark)


def _place(state: Array) -> str:
    return "(" + ", ".join(number(value, 7) for value in np.asarray(state)) + ")"


def saddle_fields(states: Array, eigenvalues: Array, unstable: Any) -> Fields:
    """Of the saddle that is left and, if there are two rows, of the one that is reached."""
    fields: Fields = {}
    for place, prefix, state, values in zip(
        ("equilibrium", "target"), ("", "target_"), states, eigenvalues
    ):
        growth, decay = split_rates(values, unstable)
        turning = (modulus(growth.imag) > _ROTATING * modulus(growth)) | (
            modulus(decay.imag) > _ROTATING * modulus(decay)
        )
        own = {"eigenvalues": values, "saddle_quantity": (growth + decay).real, "focus": turning}
        fields |= {place: state} | {prefix + name: value for name, value in own.items()}
    return fields


def connection_fields(system: ConnectionSystem, x: Array, mesh: Array) -> tuple[Fields, Saddles]:
    """Those of a `Heteroclinic` at a solution."""
    xp, parts, ends, flow = namespace(x), system.split(x), saddles(system, x), system.flow
    (orbit, gap, tail), unit = parts, flow.swing(parts.orbit)
    states = flow.chart.decode(xp.concatenate([orbit.reshape(-1, len(gap)), parts.ends()[1:]]))
    on_face = ~flow.chart.logarithmic & flow.chart.invariant & (modulus(ends.places) < _ZERO * unit)
    places, duration = flow.chart.decode(xp.where(on_face, 0, ends.places)), xp.exp(tail[0])
    both = meshes.maximum(xp.concatenate([-orbit, orbit], axis=-1), xp.append(-gap, gap))
    peaks = xp.vstack([flow.chart.decode(xp.stack([-both[: len(gap)], both[len(gap) :]])), places])
    fields = {
        "state": states[abs((orbit.reshape(-1, len(gap)) - orbit[0, 0]) / unit).sum(1).argmax()],
        "free": tail[1:],
        "period": duration,
        "multipliers": xp.zeros(0, complex),
        "multiplier_error": 0 * duration,
        "stable": xp.zeros((), bool),
        "minimum": peaks.min(axis=0),
        "maximum": peaks.max(axis=0),
        "ts": duration * xp.append(meshes.node_times(mesh), 1),
        "states": states,
        "error": meshes.interpolation_error(mesh, orbit, unit, gap),
    }
    return fields | saddle_fields(places, ends.eigenvalues, system.unstable), ends
