"""The connecting orbit that a branch of cycles ends on, as its period diverges."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynax.connections.find import verdict
from dynax.connections.results import Heteroclinic, Homoclinic, connection_fields, saddle_fields
from dynax.connections.solver import solve_connection
from dynax.connections.starts import Track, from_cycle, on_mesh, saddle_near, unstable_directions
from dynax.connections.system import ConnectionSystem
from dynax.cycles.cycle import cycle_fields
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.tracer import CycleTracer, states_of
from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.numerics.arrays import Array
from dynax.numerics.eigenvalues import spectrum
from dynax.numerics.implicit import Fields
from dynax.numerics.status import Code

AT_SADDLE = 0.02  # of a cycle's extent: how near it passes a saddle that it ends on
_EARLIER, _NEARER = 0.75, 0.5  # Since that share of its period, it has come so much nearer.
_INTERVALS, _ACCURATE = (160, 480), 1e-5
_SAME_VALUE = 1e-3  # of the range, from the last cycle to its connecting orbit


class Solved(NamedTuple):
    system: ConnectionSystem
    x: Array
    mesh: Array
    fields: Fields


def connection_near(
    model: Model,
    free: tuple[str, ...],
    track: Track,
    is_loop: bool,
    counts: Sequence[int] = _INTERVALS,
    patience: int = 40,
) -> Solved | None:
    """On the first of these meshes that is fine enough, or else on the last."""
    for count in counts:
        system, start = on_mesh(model, free, track, count, is_loop)
        x, mesh, code, _ = solve_connection(system, start, patience)
        if code != Code.OK:
            return None
        fields, ends = connection_fields(system, x, mesh)
        if verdict(system, x, fields, ends) != Code.OK:
            return None
        if fields["error"] < _ACCURATE:
            break
    return Solved(system, x, mesh, fields)


def saddle_at(model: Model, state: Array) -> Fields:
    values = spectrum(rates_kernel(model).jacobian(state))
    return saddle_fields(state[None], values[None], unstable_directions(model, state))


def _is_approached(cycles: CycleTracer, samples: list[CycleSample], state: Array) -> bool:
    """Whether the cycles come ever nearer to a state, and do not merely pass it."""
    last = samples[-1].record.outline
    earlier = [s for s in samples if s.record.outline.period < _EARLIER * last.period]
    old, new = (
        np.abs(cycles.survey.offset(states_of(each), state) / last.extent).max(axis=1).min()
        for each in ((earlier or samples)[-1], samples[-1])
    )
    return bool(new < min(AT_SADDLE, _NEARER * old + 1e-9))


def at_saddle(
    cycles: CycleTracer, samples: list[CycleSample], saddle: Array, limit: Array
) -> Homoclinic:
    """With the last cycle's orbit. If no connection is found, `limit` is the parameter's value."""
    survey, (x, record) = cycles.survey, (samples[-1].x, samples[-1].record)
    model = survey.model_at(record.cycle.free, np.asarray(record.curve.system.state_scale))
    cycle = cycle_fields(record.curve.system, x, record.mesh, record.cycle)
    track = from_cycle(model, cycle["ts"], cycle["states"], False)
    ends = np.array([saddle_near(model, track.states[k]) for k in (0, track.last)])
    distinct = np.abs(survey.offset(*ends) / record.outline.extent).max() > AT_SADDLE
    is_loop = not (distinct and all(_is_approached(cycles, samples, end) for end in ends))
    if is_loop:
        track = from_cycle(model, cycle["ts"], cycle["states"], True)
        fields = saddle_at(model, saddle)
    else:
        values = np.array([spectrum(slopes) for slopes in rates_kernel(model).jacobian(ends)])
        fields = saddle_fields(ends, values, unstable_directions(model, ends[0]))
    fields["free"], found = limit, connection_near(model, survey.free, track, is_loop)
    if found and abs(found.fields["free"] - limit) < _SAME_VALUE * survey.widths(limit):
        fields = {name: found.fields[name] for name in fields}
        fields["equilibrium"] = survey.in_window(fields["equilibrium"])
    return cycles.result(Homoclinic if is_loop else Heteroclinic, samples[-1], **fields)
