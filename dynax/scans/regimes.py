"""How many equilibria there are, and how many are stable, over a grid."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from dynax.equilibria.multistart import Resolution, seed_batches, solve_seeds
from dynax.equilibria.survey import has_region, layout
from dynax.model.evaluation import at, rates_kernel
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import pinned, restricted
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import magnitude
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon
from dynax.numerics.status import Code
from dynax.scans.backends import MANY_POINTS, Plan, PointKernel
from dynax.scans.driver import Scan
from dynax.scans.grid import Chunk, Grid
from dynax.scans.growth import growth_in_a_step

if TYPE_CHECKING:
    import xarray

_TILE = 8192  # points that share their roots
_MOST_BLURRED = 8


@for_flows(Dynamics.MAP)
def regime_map(
    model: Model, grid: dict[str, Any], *, store: Any = None, progress: bool | None = None
) -> "xarray.Dataset":
    """Count the equilibria in the model's bounds at each point of a grid.

    Every point is searched from a few starts, and every root found is offered to its neighbours.
    `store` and `progress` are as in `stability_map`.

    Returns
    -------
    xarray.Dataset
        `equilibria`, `stable_equilibria`, `ok` and `status`. Where equilibria are not isolated,
        the counts are -1.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> dynax.regime_map(model, {"a": [1, 2, 4]}).stable_equilibria.values
    array([1, 1, 0], dtype=int32)
    """
    points = Grid(model, grid)
    if not has_region(model):
        raise ValueError("regime_map needs a region to search. Give the model bounds.")
    scan, points.model = Scan(points, "regime_map", [], store, progress), pinned(points.model)
    scan.require_room(["equilibria", "stable_equilibria", "ok", "status"], 10)
    return scan.run(_in_tiles, _TILE, per_block=1)


def _solve(names: tuple[str, ...], model: Model, _: None, own: tuple[Array, Array, Array]) -> Any:
    here = at(model, names, own[0])
    state, error, converged = solve_seeds(model, names, *own)
    jacobian = restricted(here, rates_kernel(here).jacobian(state))
    if model.discrete:
        stable = growth_in_a_step(jacobian) < -ROUNDING_MARGIN * epsilon()
    else:
        spectrum = eigenvalues(jacobian)
        stable = spectrum.real.max() < -ROUNDING_MARGIN * epsilon() * magnitude(spectrum).max()
    return state, error, converged, stable & ~lies_on_kink(here, state, 1)


class _Roots:
    """The distinct roots at each point of a tile, in arrays point × slot × state."""

    def __init__(self, count: int, scale: np.ndarray) -> None:
        self.resolution = Resolution(scale)
        self.states = self.radii = np.zeros((count, 0, len(scale)))
        self.stable, self.counts = np.zeros((count, 0), bool), np.zeros(count, int)

    def add(
        self, points: np.ndarray, states: np.ndarray, errors: np.ndarray, stable: np.ndarray
    ) -> np.ndarray:
        """Record the roots that are new at their points, and return which they were."""
        radii = self.resolution.radius(states, errors)
        waiting, new = np.argsort(radii.sum(axis=1), kind="stable"), []
        while len(waiting):
            here = points[waiting]
            gaps = abs(self.states[here] - states[waiting, None])
            waiting = waiting[
                ~(gaps <= self.radii[here] + radii[waiting, None]).all(axis=2).any(axis=1)
            ]
            waiting = waiting[self.blurred()[points[waiting]].sum(axis=1) <= _MOST_BLURRED]
            taken = waiting[np.unique(points[waiting], return_index=True)[1]]
            if self.counts.max() == self.states.shape[1]:
                more = [(0, 0), (0, 4), (0, 0)]
                self.states, self.radii = (
                    np.pad(a, more, constant_values=np.nan) for a in (self.states, self.radii)
                )
                self.stable = np.pad(self.stable, more[:2])
            slots = points[taken], self.counts[points[taken]]
            self.states[slots], self.radii[slots], self.stable[slots] = (
                states[taken],
                radii[taken],
                stable[taken],
            )
            self.counts[points[taken]] += 1
            new.append(taken)
        return np.concatenate(new) if new else waiting

    def blurred(self) -> np.ndarray:
        return self.resolution.is_blurred(self.states, self.radii)


def _in_tiles(chunk: Chunk) -> dict[str, np.ndarray]:
    tiles = [*map(_count, chunk.pieces(_TILE))]
    return {name: np.concatenate([tile[name] for tile in tiles]) for name in tiles[0]}


def _count(chunk: Chunk) -> dict[str, np.ndarray]:
    grid, values, count = chunk.grid, chunk.values(), len(chunk)
    scale, faces = map(
        np.asarray,
        layout(
            at(grid.model, grid.names, values @ np.random.default_rng(0).dirichlet(np.ones(count)))
        ),
    )
    roots, batches = _Roots(count, scale), seed_batches(grid.model, scale, faces)
    # A small grid has few neighbours to learn from, so its points get more starts.
    starts = int(np.clip(40_000 // count, 4, 2048))
    pool = np.concatenate([next(batches) for _ in range(16)])
    points = np.repeat(np.arange(count), starts)
    seeds = pool[np.random.default_rng(0).integers(len(pool), size=len(points))]
    strides = np.cumprod([1, *grid.shape[:0:-1]])
    like, plan = (values, seeds.T, seeds.T != 0), Plan(512, grid.size * starts >= MANY_POINTS)
    solve = PointKernel(_solve, grid.names, grid.model, None, like, plan)
    while len(points):
        solved = solve(0 * points, (values[:, points], seeds.T, (faces & (seeds != 0)).T))
        states, errors, converged, stable = (array.T for array in solved)
        keep = converged & roots.resolution.in_bounds(grid.model, states, errors)
        points, states = points[keep], states[keep]
        new = roots.add(points, states, errors[keep], stable[keep])
        neighbours = points[new, None] + np.append(strides, -strides)
        source, side = np.nonzero((neighbours >= 0) & (neighbours < count))
        points, seeds = neighbours[source, side], states[new][source]
    blurred = roots.blurred()
    ok = blurred.sum(axis=1) <= _MOST_BLURRED
    counts = {
        "equilibria": roots.counts,
        "stable_equilibria": (roots.stable & ~blurred).sum(axis=1),
    }
    results = {name: np.where(ok, number, -1).astype(np.int32) for name, number in counts.items()}
    return results | {"ok": ok, "status": np.where(ok, Code.OK, Code.NOT_ISOLATED).astype(np.int8)}
