"""First guesses for a connecting orbit: from a long cycle, or from the manifolds of saddles."""

from typing import Any, NamedTuple

import numpy as np

from dynax.connections.system import ConnectionSystem, Parts, split_rates
from dynax.cycles.collocation import CycleSystem
from dynax.cycles.starts import Start, through
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.angles import shortest, whole_turns
from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model
from dynax.model.region import angle_lengths, box, state_scale
from dynax.numerics.arrays import Array, mapped, modulus, namespace
from dynax.numerics.eigenvalues import eigenvectors, spectrum
from dynax.numerics.newton import newton
from dynax.orbits.coordinates import LogCoordinates
from dynax.orbits.tracks import integrator_steps

_OFFSET = 1e-3  # from a saddle along its eigenvector, in the states' scale
_STEPS = 600  # along a manifold
_ABSENT = 1e-9  # of its largest value. A population that is smaller at a saddle is extinct there.
_APART = 0.2  # of a cycle's extent, between the places where it lingers at two saddles
_AS_GOOD, _FAR = 0.2, 0.5  # An early approach is preferred to one that is nearer by only the first.


class Track(NamedTuple):
    """An orbit at rising times, up to the index `last`. Rows beyond that only fill the arrays."""

    ts: Array
    states: Array
    last: Array | int


def slowness(model: Model, states: Array) -> Array:
    """For each state of an orbit, a number that is greatest beside an equilibrium."""
    xp = namespace(states)
    extent = xp.ptp(states, axis=0) + 1e-9 * (modulus(states).max(axis=0) + state_scale(model))
    return -abs(rates_kernel(model)(states) / extent).max(axis=1)


def cut_open(model: Model, ts: Array, states: Array, start: Any, end: Any) -> Track:
    """The part of a cycle from one sample round to another, or to the same one."""
    xp, count = namespace(states), len(ts) - 1
    laps, places = xp.divmod(start + np.arange(count + 1), count)
    jump = whole_turns(angle_lengths(model), states[-1] - states[0]) if model.angles else 0
    rolled = ts[places] + laps * ts[-1], states[places] + laps[:, None] * jump
    return Track(*rolled, (end - start - 1) % count + 1)


def from_cycle(model: Model, ts: Array, states: Array, is_loop: bool) -> Track:
    """Between two saddles, the half that keeps farther from the faces."""
    xp, slow = namespace(states), slowness(model, states[:-1])
    first = slow.argmax()
    if is_loop:
        return cut_open(model, ts, states, first, first)
    extent = xp.ptp(states, axis=0) + 1e-9 * state_scale(model)
    offsets = shortest(angle_lengths(model), states[:-1] - states[first]) / extent
    second = xp.where(abs(offsets).max(axis=1) > _APART, slow, -np.inf).argmax()
    places, shares = np.arange(len(slow)), abs(states[:-1]) / extent
    ahead = ((places - first) % len(slow) < (second - first) % len(slow))[:, None]
    clear = [xp.where(part, shares, 0).max(axis=0).min() for part in (ahead, ~ahead)]
    ends = xp.where(clear[0] >= clear[1], xp.stack([first, second]), xp.stack([second, first]))
    return cut_open(model, ts, states, *ends)


def saddle_near(model: Model, state: Array) -> Array:
    """On the plain rates, since it often lies on a face."""
    return newton(EquilibriumSystem(model, np.zeros(len(state), bool)), state).x


def unstable_directions(model: Model, saddle: Array) -> Array:
    values = spectrum(rates_kernel(model).jacobian(saddle))
    return (values.real > 0).sum().clip(1, len(values) - 1)


def manifold(model: Model, saddle: Array, sense: Any, stiff: bool) -> tuple[Array, Array]:
    """Side × step: the times and states along the slowest growing direction, or the decaying one.

    Times are NaN where there is no such step.
    """
    xp, scale, jacobian = (
        namespace(saddle),
        state_scale(model),
        rates_kernel(model).jacobian(saddle),
    )
    value = xp.where(
        sense > 0, *split_rates(spectrum(jacobian), unstable_directions(model, saddle))
    )
    direction = eigenvectors(jacobian, value)[0].real
    direction = _OFFSET * direction / abs(direction / scale).max()
    direction = xp.where(abs(direction) < 1e-12 * scale, 0, direction)
    chart = LogCoordinates(*np.zeros((2, len(saddle)), bool))

    def followed(start: Array) -> tuple[Array, Array]:
        ts, ys = integrator_steps(chart, model, start, _STEPS, stiff, sense)
        rows = np.arange(_STEPS).clip(max=len(ts) - 1)
        allowed = (np.arange(_STEPS) < len(ts)) & ((box(model)[0] != 0) | (start >= 0)).all()
        return xp.where(allowed & xp.isfinite(ts[rows]), ts[rows], np.nan), ys[rows]

    return mapped(followed, xp.stack([saddle + direction, saddle - direction]))


def approaches(model: Model, ts: Array, states: Array, target: Array) -> Array:
    """Along a `manifold`, the distance from a target at each nearest passage; else infinite.

    It is relative to how far the orbit has come.
    """
    xp, scale = namespace(states), state_scale(model)
    reach = xp.maximum.accumulate(modulus(states - states[:, :1]) / scale, axis=1)
    reach = reach + 0.03 * reach.max(axis=-1, keepdims=True) + _OFFSET
    gaps = abs(shortest(angle_lengths(model), states - target) / scale / reach).max(axis=-1)
    gaps = xp.where(xp.isfinite(gaps + ts), gaps, np.inf)
    before, after = (xp.pad(gaps, [(0, 0), (1, 1)], constant_values=k) for k in (0, np.inf))
    return xp.where((gaps < before[:, :-2]) & (gaps <= after[:, 2:]), gaps, np.inf)


def from_saddles(model: Model, source: Array, target: Array, stiff: bool) -> Track:
    """The manifold that is a curve, up to its first good approach to the other saddle."""
    xp, unstable = namespace(source), unstable_directions(model, source)
    sense = xp.where((unstable > 1) & (unstable == len(source) - 1), -1, 1)
    origin, goal = xp.where(sense > 0, xp.stack([source, target]), xp.stack([target, source]))
    ts, states = manifold(model, origin, sense, stiff)
    gaps = approaches(model, ts, states, goal)
    good = gaps <= xp.minimum(gaps.min() + _AS_GOOD, xp.maximum(gaps.min(), _FAR))
    side = xp.where(good, gaps + np.arange(_STEPS) / _STEPS, np.inf).min(axis=1).argmin()
    last, places = good[side].argmax(), np.arange(_STEPS)
    rows = xp.where(sense > 0, places, last - places).clip(0, last)
    return Track(ts[side][rows] + xp.maximum(places - last, 0), states[side][rows], last)


def on_mesh(
    model: Model, free: tuple[str, ...], track: Track, count: int, is_loop: bool
) -> tuple[ConnectionSystem, Start]:
    """A population that is present at both saddles is taken by its logarithm."""
    xp = namespace(track.states)
    states = track.states[xp.minimum(np.arange(len(track.ts)), track.last)]
    near = states[0], states[-1]
    ends = xp.stack([saddle_near(model, state) for state in near[: 2 - is_loop]])
    present = (ends > _ABSENT * states.max(axis=0)).all(axis=0)
    chart = LogCoordinates.around(model, xp.where(present, states.min(axis=0), 0))
    ys = chart.encode(states)
    x, mesh = through(CycleSystem(model, chart), track.ts, ys, track.last, count)
    tail = xp.stack([x[-1], *(model.params[name] for name in free)])
    flow = CycleSystem(model, chart, free)
    system = ConnectionSystem(flow, unstable_directions(model, ends[0]), is_loop)
    return system, Start(Parts(x[:-1], ys[-1] - ys[0], tail).joined(), mesh)
