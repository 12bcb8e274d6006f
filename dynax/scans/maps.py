"""Maps of one equilibrium's stability, and of one Hopf point, over a grid."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from dynax.bifurcations.hopf import HopfSystem
from dynax.bifurcations.locate import search, starting_values
from dynax.equilibria.single import settle
from dynax.equilibria.survey import has_region, layout
from dynax.equilibria.system import EquilibriumSystem
from dynax.garbage import without_collection
from dynax.model.arguments import scalar_parameters, start_state
from dynax.model.constants import varying
from dynax.model.evaluation import at
from dynax.model.faces import living
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import pinned, pinned_for_survey
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics
from dynax.model.verbs import for_flows
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.arrays import Array
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import magnitude
from dynax.numerics.newton import Root
from dynax.numerics.status import Code, first_failure
from dynax.scans.driver import Scan, single_precision
from dynax.scans.following import Follower, Report, Seed
from dynax.scans.grid import Chunk, Grid
from dynax.scans.growth import is_clear, reports_for
from dynax.scans.lattice import Lattice
from dynax.scans.responses import ResponseSystem, responses
from dynax.scans.starts import default_states, rescaled

if TYPE_CHECKING:
    import xarray

_BLOCK = 1 << 18  # the most points that are stored at once


def stability_map(
    model: Model,
    grid: dict[str, Any],
    guess: Any = None,
    *,
    store: Any = None,
    dtype: Any = np.float64,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """One equilibrium and its stability, followed over a grid of parameters.

    Parameters
    ----------
    grid
        A 1-D array of values for each parameter that varies.
    guess
        A state near the equilibrium at the model's own parameters, or an earlier result. By
        default the interior equilibrium: the one near `model.initial`, or where its orbit settles.
    store
        A path that ends in .zarr. The result streams there, and a scan that was stopped resumes.
    dtype
        That of the result. Where the work is in float32 too, close calls are redone in float64.
    progress
        Whether to show a bar; by default, on a terminal.

    Returns
    -------
    xarray.Dataset
        Each state, `growth_rate` (the largest Re λ), `stable`, `ok` and `status`. Of a map, λ is
        the logarithm of a multiplier. Of a forced model, the state is that of the response of one
        period at t = 0, and λ is a Floquet exponent.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> dynax.stability_map(model, {"a": [2.5, 3.5]}).stable.values
    array([ True, False])
    """
    points = Grid(model, grid)
    names = [*model.states, "growth_rate", "stable"]
    reports = reports_for(model)
    return _followed(
        "stability_map", points, guess, names, _equilibrium_seed, reports, store, dtype, progress
    )


@for_flows(Dynamics.DELAY)
def hopf_map(
    model: Model,
    parameter: str,
    grid: dict[str, Any],
    guess: Any = None,
    *,
    store: Any = None,
    dtype: Any = np.float64,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """The value of `parameter` at one Hopf point, followed over a grid of other parameters.

    The other arguments are as in `stability_map`.

    Returns
    -------
    xarray.Dataset
        The parameter, each state, `frequency`, `l1`, `ok` and `status`.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> dynax.hopf_map(model, "a", {"b": [0.2, 0.5]})["a"].values.round(9)
    array([1.5, 3. ])
    """
    model = (points := Grid(varying(model, parameter), grid)).model
    free = scalar_parameters(model, parameter, 1)
    if free[0] in points.names:
        raise ValueError(f"{free[0]!r} is solved for, so it cannot also be in the grid.")
    points.model = at(model, free, starting_values(model, free, guess))
    names = [*free, *model.states, "frequency", "l1"]
    return _followed(
        "hopf_map", points, guess, names, partial(_hopf_seed, free), [_hopf], store, dtype, progress
    )


def _followed(
    analysis: str,
    grid: Grid,
    guess: Any,
    names: list[str],
    seed_from: Callable[[Model, Any], Seed],
    reports: Sequence[Report],
    store: Any,
    dtype: Any,
    progress: bool | None,
) -> "xarray.Dataset":
    given = None if guess is None and has_region(grid.model) else start_state(grid.model, guess)
    single, origin = single_precision(dtype), starting_values(grid.model, grid.names, guess)
    scan = Scan(grid, analysis, [names, given, origin, single], store, progress)
    scan.require_room([*names, "ok", "status"], np.dtype(dtype).itemsize * len(names) + 2)
    with np.errstate(all="ignore"), without_collection():
        grid.model = jax.device_get(grid.model)
        generic = at(grid.model, grid.names, [axis.mean() for axis in grid.axes])
        if (anchor := given if generic.initial is None else generic.initial) is not None:
            held = pinned_for_survey(pinned(generic, anchor), grid.names, layout(generic)[0])
            grid.model = at(held, grid.names, [grid.model.params[name] for name in grid.names])
        follower = _follower(grid, given, origin, seed_from, reports, single)

    def work(chunk: Chunk) -> dict[str, np.ndarray]:
        if follower is None:
            fields = {k: np.full(len(chunk), np.nan, dtype) for k in names}
            status = np.full(len(chunk), Code.NO_START, np.int8)
            fields |= {"stable": status == Code.OK, "ok": status == Code.OK, "status": status}
        else:
            fields = follower.work(chunk, scan.room(chunk))
        return {name: fields[name] for name in [*names, "ok", "status"]}

    lanes = 16384 if follower is None else follower.lanes
    scan.prepare(work)
    return scan.run(work, lanes, per_block=min(16, _BLOCK // lanes))


def _follower(
    grid: Grid,
    given: np.ndarray | None,
    origin: np.ndarray,
    seed_from: Callable[[Model, Any], Seed],
    reports: Sequence[Report],
    single: bool,
) -> Follower | None:
    """From the model's own parameters, or else from some of the grid's."""
    lattice, follower = Lattice(grid), None
    for interior, values in product(
        [True, False][: 1 + (given is None)], [origin, *lattice.samples()]
    ):
        model = at(grid.model, grid.names, values)
        for state in _starts(model, given, interior):
            seed = seed_from(rescaled(model, state), state)
            if seed.root.code == Code.OK:
                follower = Follower(grid, lattice, seed, reports, single)
                # A guess names its branch, even one that turns out not to exist on this grid.
                if follower.any_ok or given is not None:
                    return follower
    return follower


def _starts(model: Model, given: np.ndarray | None, interior: bool) -> Iterable[np.ndarray]:
    if dynamics(model) is Dynamics.FORCED:
        return responses(model, given) if interior else []
    return default_states(model, interior) if given is None else [np.asarray(given)]


def _equilibrium_seed(model: Model, state: Array) -> Seed:
    if dynamics(model) is Dynamics.FORCED:
        root = Root(state, None, np.array(Code.OK, np.int32))
        return Seed(ResponseSystem(model, np.zeros(len(state), bool)), root)
    root = settle(model, state)
    return Seed(EquilibriumSystem(model, living(model, root.x)), root)


def _hopf_seed(free: tuple[str, ...], model: Model, state: Array) -> Seed:
    system = HopfSystem(model, living(model, state), free)
    return Seed(system, search(system, np.append(state, model.params[free[0]])))


def _hopf(system: HopfSystem, x: Array, frame: Any) -> tuple[Fields, Array]:
    (state, model), mode = system.split(x), system.mode(x, frame)
    (c1,) = resonant_coefficients(pencil := system.pencil(x), mode, 1)
    l1 = c1.real / x[-1]
    fields = dict(zip((*system.model.states, *system.free, "frequency"), x)) | {"l1": l1}
    return fields, first_failure(
        (pencil.rotates(x[-1], mode.right, mode.left) & (x[-1] > 0), Code.NO_IMAGINARY_PAIR),
        (jnp.isfinite(l1), Code.NOT_FINITE),
        (~lies_on_kink(model, state), Code.NOT_SMOOTH),
        is_clear(c1.real, 10 * jnp.asarray(magnitude(c1)), 0),
    )
