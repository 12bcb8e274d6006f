"""The local maxima of orbits over a grid, from which an orbit diagram is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dynax.model.checks import positive_integer, require_known
from dynax.model.model import Model
from dynax.numerics.arrays import Array
from dynax.numerics.status import Code
from dynax.scans.driver import Scan
from dynax.scans.ensemble import LANES, ROUND, Ensemble, Orbits, lanes_of
from dynax.scans.generations import late_values
from dynax.scans.grid import Chunk, Grid

if TYPE_CHECKING:
    import xarray

_TRANSIENT = 20 * ROUND
_STILL = 1e-5  # of a state's size: an orbit that moves less is at rest
_PROBES = 3  # Most steps of a stiff orbit are held back, but not all.


def local_maxima(
    model: Model,
    grid: dict[str, Any],
    state: str,
    initial: Any = None,
    *,
    count: int = 64,
    store: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Successive local maxima of one state after a transient: the data of an orbit diagram.

    Of a map, they are all its successive values. The other arguments are as in `attractor_map`.

    Returns
    -------
    xarray.Dataset
        `maxima`, with a last dimension of length `count`, `ok` and `status`. An orbit that has
        come to rest gives its resting value, and one that still drifts is undecided.

    Examples
    --------
    >>> logistic = dynax.Model.from_equations({"x": "r*x*(1 - x)"}, {"r": 3.2}, discrete=True)
    >>> values = dynax.local_maxima(logistic, {"r": [2.5]}, "x", [0.3]).maxima
    >>> round(float(values.max()), 6)
    0.6
    """
    points = Grid(model, grid, states_too=True)
    require_known([state], model.states, "state")
    ensemble = Ensemble(points, initial)
    scan = Scan(points, "local_maxima", [ensemble.initial, state, count], store, progress)
    scan.require_room(["maxima", "ok", "status"], 8 * positive_integer(count, "count") + 2)

    def work(chunk: Chunk) -> dict[str, np.ndarray]:
        maxima, status = (late_values if model.discrete else _of_flow)(
            ensemble, chunk, state, count
        )
        ok = status == Code.OK
        return {"maxima": np.where(ok, maxima, np.nan), "ok": ok, "status": status}

    return scan.run(work, LANES, per_block=4, state=state)


def _of_flow(
    ensemble: Ensemble, chunk: Chunk, state: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    orbits = ensemble.advance(ensemble.begin(chunk), _TRANSIENT)
    maxima, status = _maxima(ensemble, orbits, state, count)
    if (stiff := _is_stiff(ensemble, orbits)).any():
        implicit = ensemble.for_stiff_orbits(stiff.sum())
        orbits = implicit.advance(lanes_of(orbits, stiff), _TRANSIENT)
        maxima[:, stiff], status[stiff] = _maxima(implicit, orbits, state, count)
    return maxima, status


def _is_stiff(ensemble: Ensemble, orbits: Orbits) -> np.ndarray:
    """At rest, every orbit's steps are held back, and that does no harm."""
    scale, stiff = ensemble.scale(orbits), np.zeros(orbits.position.t.shape, bool)
    for _ in range(_PROBES):
        orbits, seen = ensemble.watch(orbits, scale, ROUND)
        stiff |= ensemble.is_held_back(orbits, seen)
    if stiff.any():
        rest, _, found = ensemble.rest_point(orbits, seen.high)
        stiff &= ~(found & _is_near(seen.high, rest, scale).all(axis=0))
    return stiff


def _is_near(a: Array, b: Array, scale: np.ndarray) -> np.ndarray:
    return np.abs(a - b) <= _STILL * (np.abs(a) + 1e-2 * scale)


@np.errstate(all="ignore")
def _maxima(
    ensemble: Ensemble, orbits: Orbits, state: str, count: int
) -> tuple[np.ndarray, np.ndarray]:
    row, scale = ensemble.model.states.index(state), ensemble.scale(orbits)
    maxima, drifts = np.empty((count, scale.shape[1])), np.zeros(scale.shape[1], bool)
    for found in maxima:
        began = orbits.position.t
        orbits, seen = ensemble.watch(orbits, scale, ensemble.round(), stop_at=state)
        level, unpeaked = _is_near(seen.low, seen.high, scale)[row], np.isnan(seen.peak[row])
        found[:] = np.where(unpeaked, seen.high[row], seen.peak[row])
        drifts |= unpeaked & ~level
    moves = (orbits.position.t - began > 1e-13 * began) & (abs(seen.high) < 1e12 * scale).all(0)
    faults = [~moves, drifts, ~ensemble.resolves(orbits, seen)]
    status = np.select(faults, [Code.INTEGRATION_FAILED, Code.UNDECIDED, Code.UNRESOLVED], Code.OK)
    return maxima, status.astype(np.int8)
