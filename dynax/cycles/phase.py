"""How a small kick shifts the phase of a cycle."""

from typing import Any, ClassVar

import jax
import numpy as np

from dynax.cycles import mesh as meshes
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.cycle import Cycle
from dynax.cycles.find import find_cycle
from dynax.cycles.stiffness import fitted
from dynax.equilibria.point import Point, model_at, number
from dynax.kinds import Kind
from dynax.model.arguments import is_plain
from dynax.model.level_set import pinned
from dynax.model.model import Model
from dynax.model.verbs import for_flows
from dynax.numerics.arrays import Array, namespace, stop_gradient
from dynax.numerics.compiling import quick_jit
from dynax.numerics.cyclic import condense
from dynax.numerics.implicit import Fields, blanked
from dynax.numerics.linear import bordered, solve
from dynax.numerics.status import Code, first_failure
from dynax.orbits.coordinates import LogCoordinates

_DRIFT = 1e-4  # the most by which response·rates may differ from 1


class PhaseResponse(Point):
    """The periodic solution of the adjoint equations, scaled so that response·rates = 1.

    Attributes
    ----------
    response
        Time × state: by how much time a unit kick to that state advances the cycle.
        `result["x"]` is the column of a state.
    ts, states, period
        Those of the cycle.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur(a=3.5)
    >>> curve = dynax.phase_response(model, dynax.find_cycle(model))
    >>> curve.response.shape == curve.states.shape
    True
    """

    kind: ClassVar[Kind] = Kind.PHASE_RESPONSE

    response: Array
    ts: Array
    states: Array
    period: Array

    def __getitem__(self, name: str) -> Array:
        if name in self.state_names:
            return self.response[..., self.state_names.index(name)]
        return super().__getitem__(name)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each state's response over one period, and return the matplotlib axes."""
        from dynax.plots.orbits import plot_time_series

        ax = plot_time_series(self, ax, self.response)
        ax.set_ylabel("advance in time per unit kick")
        return ax

    def _details(self) -> dict[str, str]:
        columns = zip(self.state_names[:12], np.asarray(self.response).T)
        spans = {k: f"from {number(v.min(), 7)} to {number(v.max(), 7)}" for k, v in columns}
        return {"period": number(self.period)} | spans


def _fields(stiff: bool, model: Model, cycle: Cycle) -> tuple[Fields, Array]:
    """On a mesh with an interval for each node, since only their ends have full accuracy."""
    xp = namespace(cycle.states)
    chart = LogCoordinates.around(*stop_gradient((model, cycle.states.min(axis=0))))
    system, fine = CycleSystem(model, chart, damped=stiff), xp.diff(cycle.ts) / cycle.period
    x = xp.append(chart.encode(cycle.states[:-1]), xp.log(cycle.period))
    (x,) = system.moved([x], fine.reshape(-1, meshes.DEGREE).sum(axis=1), fine)
    system = fitted(system, x, fine) if xp is np else system
    x = x + system.step(x, fine)
    orbit, tail = system.split(x)
    unit, size = system.swing(orbit), orbit.shape[-1]
    backwards = system.transfers(x, fine)[::-1].mT
    start, end, _, nodes = condense(backwards, xp.zeros((len(fine), size, 0)))
    flow = system.field(orbit[:, 0]) / unit
    # The left null vector is not orthogonal to the flow, and end·flow is not in the range.
    first = solve(bordered(start + end, end @ flow[0], flow[0]), np.eye(size + 1)[size])[:size]
    adjoint = xp.concatenate([first[None], (nodes @ first)[::-1]])
    products = (adjoint[:-1] * flow).sum(axis=1)
    response = adjoint / (fine @ products) / unit / xp.where(chart.logarithmic, cycle.states, 1)
    drift = fine @ abs(products / (fine @ products) - 1)
    code = first_failure((cycle.ok, cycle.status.code), (drift < _DRIFT, Code.DEGENERATE))
    shared = {name: getattr(cycle, name) for name in ("state", "ts", "states", "period")}
    return blanked(shared | {"response": response}, code == Code.OK), code


_traced_fields = quick_jit(0, optimise=True)(_fields)


@for_flows()
def phase_response(model: Model, cycle: Any = None, **options: Any) -> PhaseResponse:
    """The infinitesimal phase response curve of a cycle.

    Parameters
    ----------
    cycle, options
        A result of `find_cycle` or any other guess for it, and its options. The cycle is solved
        again for the model's parameters, and keeps its first point.

    Returns
    -------
    PhaseResponse
        Works under `jit`, `vmap` and differentiation.

    Examples
    --------
    >>> equations = {"x": "x*(1 - x**2 - y**2) - 2*y", "y": "y*(1 - x**2 - y**2) + 2*x"}
    >>> model = dynax.Model.from_equations(equations)
    >>> curve = dynax.phase_response(model, dynax.find_cycle(model, [1, 0]))
    >>> round(float(curve["x"].max()), 3)
    0.5
    """
    model = model_at(model, cycle) if isinstance(cycle, Cycle) else model
    found = find_cycle(model, cycle, **options)
    inputs, stiff = (pinned(model, found.state), found), bool(options.get("stiff"))
    if not is_plain(inputs):
        return PhaseResponse.build(inputs[0], (), *_traced_fields(stiff, *inputs))
    with np.errstate(all="ignore"):
        values, code = _fields(stiff, *jax.device_get(inputs))
    return jax.device_put(PhaseResponse.build(inputs[0], (), values, code))
