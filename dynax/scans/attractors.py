"""What orbits finally do, over a grid of parameters or of initial states."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from dynax.equilibria.survey import layout
from dynax.model.checks import positive_integer
from dynax.model.evaluation import part_kernel
from dynax.model.model import Model
from dynax.model.nature import Part
from dynax.model.region import box
from dynax.numerics.status import Code
from dynax.orbits.attractors import Attractor
from dynax.orbits.batched import Watch
from dynax.scans.driver import Scan
from dynax.scans.ensemble import LANES, ROUND, Ensemble, Orbits, lanes_of
from dynax.scans.generations import classify_iterates
from dynax.scans.grid import Chunk, Grid

if TYPE_CHECKING:
    import xarray

_HISTORY = 10  # rounds on which chaos and quasi-periodicity are judged
_RARE = 1e-9
_PATIENCE = 7  # rounds held back by stiffness; fewer than _HISTORY, lest a creep pass for a torus


CLASS_NAMES = np.array([kind.name.lower().replace("_", "-") for kind in Attractor])


def attractor_map(
    model: Model,
    grid: dict[str, Any],
    initial: Any = None,
    *,
    max_steps: int = 150_000,
    store: Any = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Classify the long-run behaviour of one orbit at each point of a grid.

    Parameters
    ----------
    grid
        A 1-D array for each parameter that varies. A state's name sets its initial value instead,
        which maps basins of attraction.
    initial
        The initial state; by default the model's.
    max_steps
        After this many steps of the integrator, an orbit is left "undecided".
    store, progress
        As in `stability_map`.

    Returns
    -------
    xarray.Dataset
        `attractor` ("equilibrium", "cycle", "quasi-periodic", "chaos", "unbounded" or "undecided"),
        `period`, `exponent` (the largest Lyapunov exponent), `ok` and `status`; and for each state
        x, `x_min`, `x_max` and `x_survives`. A map's period is in steps, and a forced model's in
        periods of its forcing.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> dynax.attractor_map(model, {"a": [2.5, 3.5]}).attractor.values.tolist()
    ['equilibrium', 'cycle']
    """
    model = (points := Grid(model, grid, states_too=True)).model
    ensemble, rounds = (
        Ensemble(points, initial),
        max(3, positive_integer(max_steps, "max_steps") // ROUND),
    )
    by_state = {
        f"{name}_{what}": (what, k)
        for k, name in enumerate(model.states)
        for what in ("min", "max", "survives")
    }
    names = ["attractor", "period", "exponent", "ok", "status"]
    scan = Scan(points, "attractor_map", [ensemble.initial, rounds], store, progress)
    scan.require_room([*names, *by_state], 80 + 17 * len(model.states))

    def work(chunk: Chunk) -> dict[str, np.ndarray]:
        if model.discrete:
            results = _published(classify_iterates(ensemble, chunk, max_steps))
        else:
            results = _published(_classify(ensemble, orbits := ensemble.begin(chunk), rounds))
        if model.period is not None:
            forcing = part_kernel(model, Part.PERIOD, ensemble.names).at(orbits.values.T)
            results["period"] = np.round(
                results["period"] / forcing(np.zeros((len(chunk), 1))).T[0]
            )
        variables = {name: results[name] for name in names}
        return variables | {name: results[what][k] for name, (what, k) in by_state.items()}

    return scan.run(work, 4 * LANES, per_block=1)


def _published(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    ok = results["status"] == Code.OK
    bounded = ok & (results["attractor"] != Attractor.UNBOUNDED)
    for name in ("min", "max", "period", "exponent"):
        results[name][..., ~bounded] = np.nan
    sizes = np.maximum(abs(results["min"]), abs(results["max"]))
    names = CLASS_NAMES[np.where(ok, results["attractor"], Attractor.UNDECIDED)]
    return results | {"attractor": names, "ok": ok, "survives": bounded & (sizes > 0)}


def _classify(ensemble: Ensemble, orbits: Orbits, rounds: int) -> dict[str, np.ndarray]:
    scale = np.asarray(layout(ensemble.model)[0])[:, None]
    never_negative = (box(ensemble.model)[0] == 0)[:, None]
    pending = np.arange(orbits.position.t.size)
    results: dict[str, np.ndarray] = {}
    orbits, history = ensemble.advance(orbits, 2 * ensemble.round()), list[tuple[Watch, Any]]()
    spread, held, stiff = ensemble.scale(orbits), np.zeros(len(pending), int), []
    for index in range(rounds - 2):
        began = orbits.position.t
        orbits, seen = ensemble.watch(orbits, spread, ensemble.round())
        history = [*history[1 - _HISTORY :], (seen, orbits.position.t - began)]
        with np.errstate(all="ignore"):
            verdict = _judge(ensemble, orbits, history, spread, scale)
            spread = np.maximum(seen.high - seen.low, 1e-6 * (abs(seen.high) + scale))
        negative = (never_negative & (verdict["min"] < -1e-6 * scale)).any(axis=0)
        rough = (verdict["status"] == Code.OK) & ~ensemble.resolves(orbits, seen)
        verdict["status"] = np.select(
            [negative, rough], [Code.NEGATIVE_STATE, Code.UNRESOLVED], verdict["status"]
        ).astype(np.int8)
        for name, values in verdict.items():
            results.setdefault(name, np.array(values))[..., pending] = values
        open_ = verdict["status"] == Code.UNDECIDED
        if not ensemble.implicit:
            failed = verdict["status"] == Code.INTEGRATION_FAILED
            held += (open_ | failed) & ensemble.is_held_back(orbits, seen)
            if (hopeless := (open_ & (held >= _PATIENCE)) | (failed & (held > 0))).any():
                stiff.append((pending[hopeless], lanes_of(orbits, hopeless)))
                open_ &= ~hopeless
        if not open_.any() or index == rounds - 3:
            break
        pending, (orbits, history, spread, held) = (
            pending[open_],
            lanes_of((orbits, history, spread, held), open_),
        )

    if stiff:
        places, orbits = jax.tree.map(lambda *parts: np.concatenate(parts, -1), *stiff)
        implicit = ensemble.for_stiff_orbits(len(places))
        rounds = max(3, rounds * ROUND // implicit.round())
        for name, values in _classify(implicit, orbits, rounds).items():
            results[name][..., places] = values
    return results


def _judge(
    ensemble: Ensemble,
    orbits: Orbits,
    history: list[tuple[Watch, np.ndarray]],
    spread: np.ndarray,
    scale: np.ndarray,
) -> dict[str, np.ndarray]:
    (seen, elapsed), (before, _) = history[-1], history[-2:][0]
    extent, size = seen.high - seen.low, np.maximum(np.abs(seen.low), np.abs(seen.high))
    rare = size < _RARE * scale
    dying = orbits.chart.logarithmic & rare & (seen.high <= before.high * 0.9)
    # A rare species may yet take over, and one that is fading may yet be lost.
    changing = orbits.chart.logarithmic & ~dying & ~(abs(np.log(seen.high / before.high)) < 1e-2)

    rest, rest_growth, found = ensemble.rest_point(
        orbits, np.where(dying, 0, (seen.low + seen.high) / 2)
    )
    # Newton's method leaves a negligible population where it is.
    faded = orbits.chart.logarithmic & (abs(rest) < 1e-20 * scale)
    rest = np.where(faded, 0, rest)
    reach, earlier_reach = (
        (np.maximum(abs(w.high - rest), abs(w.low - rest)) / (abs(rest) + 1e-2 * scale)).max(axis=0)
        for w in (seen, before)
    )
    # A spiral that shrinks at the rate of its linearisation is inside that equilibrium's basin.
    linear = (reach < 0.03) & (
        abs(np.log(reach / earlier_reach) / (history[-2:][0][1] * rest_growth) - 1) < 0.1
    )
    at_rest = found & (((rest_growth < 0) & ((reach < 1e-5) | linear)) | (reach == 0))

    # A return that misses by d, with multiplier m, is d / (1 - m) from its cycle. For a spiral
    # that is as far as the equilibrium, however slowly it turns.
    contraction = -np.expm1(seen.period_growth)
    sized = (abs(np.log(np.maximum(extent, 1e-6 * (size + scale)) / spread)) < 0.1).all(axis=0)
    moving = (extent > 1e-5 * (size + 1e-2 * scale)).any(axis=0) & (len(history) > 1)
    cyclic = (
        moving
        & sized
        & ~changing.any(axis=0)
        & (seen.miss < 1e-4)
        & (seen.miss + 1e-7 < 1e-3 * contraction)
        # Or else it may be spiralling in on the shorter cycle, by about a whole fraction of a turn.
        & (seen.miss < 0.05 * contraction * seen.rival)
    )

    growths, times = np.array([w.growth for w, _ in history]), np.array([t for _, t in history])
    highs, lows = np.array([w.high for w, _ in history]), np.array([w.low for w, _ in history])
    half, long_enough = len(history) // 2, moving & (len(history) == _HISTORY)
    drift = (
        np.maximum(
            *(abs(v[: half or 1].max(axis=0) - v[half:].max(axis=0)) for v in (highs, -lows))
        )
        / spread
    )
    unsettled = (
        orbits.chart.logarithmic
        & ~dying
        & (size < 1e-4 * scale)
        & ((np.diff(highs, axis=0) > 0).all(axis=0) | (np.diff(highs, axis=0) < 0).all(axis=0))
    ).any(axis=0)
    steady = long_enough & ~unsettled & (len(scale) > 2)
    chaotic = (
        steady
        & (growths[half:].sum(axis=0) > 10)
        & (growths.mean(axis=0) > growths.std(axis=0))
        & (drift.max(axis=0) < 0.3)
    )
    misses, rivals = (np.array([getattr(w, k) for w, _ in history]) for k in ("miss", "rival"))
    never_returns = misses.min(axis=0) > 1e-4
    # A slow spiral onto a cycle hardly changes its extent, but that is much beside its thickness.
    thickness = np.where(np.isfinite(rivals), rivals, misses).max(axis=0)
    toroidal = (
        steady
        & never_returns
        & (abs(np.cumsum(growths[1:], axis=0)).max(axis=0, initial=0) < 3)
        & (drift.max(axis=0) < np.minimum(3e-3, 0.01 * thickness))
    )

    stuck = ~(elapsed > 1e-13 * orbits.position.t) | ~np.isfinite(orbits.position.y).all(axis=0)
    unbounded = (size > np.where(stuck, 1e5, 1e12) * scale).any(axis=0)
    cases = {
        Attractor.UNBOUNDED: unbounded,
        Attractor.EQUILIBRIUM: at_rest,
        Attractor.CYCLE: cyclic,
        Attractor.CHAOS: chaotic,
        Attractor.QUASI_PERIODIC: toroidal,
    }
    kind = np.select(list(cases.values()), list(cases), Attractor.UNDECIDED).astype(np.int8)
    whole = kind >= Attractor.QUASI_PERIODIC
    low, high = (
        np.where(at_rest, rest, np.where(dying, 0, np.where(whole, ever, now)))
        for ever, now in ((lows.min(axis=0), seen.low), (highs.max(axis=0), seen.high))
    )
    return {
        "attractor": kind,
        "min": low,
        "max": high,
        "period": np.where(kind == Attractor.CYCLE, seen.period, np.nan),
        "exponent": np.select(
            [at_rest, kind == Attractor.CHAOS],
            [rest_growth, growths.sum(axis=0) / times.sum(axis=0)],
            0.0,
        ),
        "status": np.select(
            [kind != Attractor.UNDECIDED, stuck], [Code.OK, Code.INTEGRATION_FAILED], Code.UNDECIDED
        ),
    }
