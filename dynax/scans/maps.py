"""Maps of one equilibrium's stability, and of one Hopf point, over a grid."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from dynax.bifurcations.hopf import HopfSystem, is_complex_pair
from dynax.bifurcations.locate import search, starting_values
from dynax.equilibria.single import settle
from dynax.equilibria.survey import equilibrium_states, has_region, layout
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.arguments import scalar_parameters, start_state
from dynax.model.faces import living
from dynax.model.kinks import lies_on_kink
from dynax.model.level_set import pinned
from dynax.model.model import Model, at
from dynax.normal_forms.lyapunov import resonant_coefficients
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.implicit import Fields
from dynax.numerics.linear import magnitude
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code, first_failure
from dynax.scans.driver import Scan, single_precision
from dynax.scans.following import Follower, Report, Seed
from dynax.scans.grid import Chunk, Grid
from dynax.scans.lattice import Lattice

if TYPE_CHECKING:
    import xarray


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
        default the interior equilibrium, and of several the one nearest `model.initial`.
    store
        A path that ends in .zarr. The result streams there, and a scan that was stopped resumes.
    dtype
        With float32, points that fail or are too close to call are redone in float64.
    progress
        Whether to show a bar; by default, on a terminal.

    Returns
    -------
    xarray.Dataset
        Each state, `growth_rate` (the largest Re λ), `stable`, `ok` and `status`.

    Examples
    --------
    >>> model = dynax.catalog.rosenzweig_macarthur()
    >>> dynax.stability_map(model, {"a": [2.5, 3.5]}).stable.values
    array([ True, False])
    """
    points = Grid(model, grid)
    names = [*model.states, "growth_rate", "stable"]
    return _followed(
        "stability_map", points, guess, names, _equilibrium_seed, _stability, store, dtype, progress
    )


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
    points = Grid(model, grid)
    free = scalar_parameters(model, parameter, 1)
    if free[0] in points.names:
        raise ValueError(f"{free[0]!r} is solved for, so it cannot also be in the grid.")
    points.model = at(model, free, starting_values(model, free, guess))
    names = [*free, *model.states, "frequency", "l1"]
    return _followed(
        "hopf_map", points, guess, names, partial(_hopf_seed, free), _hopf, store, dtype, progress
    )


def _followed(
    analysis: str,
    grid: Grid,
    guess: Any,
    names: list[str],
    seed_from: Callable[[Model, Any], Seed],
    report: Report,
    store: Any,
    dtype: Any,
    progress: bool | None,
) -> "xarray.Dataset":
    given = None if guess is None and has_region(grid.model) else start_state(grid.model, guess)
    single, origin = single_precision(dtype), starting_values(grid.model, grid.names, guess)
    scan = Scan(grid, analysis, [names, given, origin, single], store, progress)
    scan.require_room([*names, "ok", "status"], np.dtype(dtype).itemsize * len(names) + 2)
    grid.model = pinned(grid.model, given)
    lattice, follower = Lattice(grid), None
    for values in [origin, *lattice.samples()]:
        model = at(grid.model, grid.names, values)
        for state in _interior_states(model) if given is None else [given]:
            seed = seed_from(model, state)
            if int(seed.root.code) != Code.OK:
                continue
            follower = Follower(grid, lattice, seed, report, single)
            # A guess names its branch, even one that turns out not to exist on this grid.
            if follower.any_ok or given is not None:
                break
        else:
            continue
        break

    def work(chunk: Chunk) -> dict[str, np.ndarray]:
        if follower is None:
            fields = {k: np.full(len(chunk), np.nan, dtype) for k in names}
            status = np.full(len(chunk), Code.NO_START, np.int8)
            fields |= {"stable": status == Code.OK, "ok": status == Code.OK, "status": status}
        else:
            fields = follower.work(chunk)
        return {name: fields[name] for name in [*names, "ok", "status"]}

    return scan.run(work, 16384 if follower is None else follower.lanes, per_block=16)


def _interior_states(model: Model) -> Iterator[np.ndarray]:
    """The equilibria with no extinct state, the one near `initial` first."""
    scale, faces = map(np.asarray, layout(model))
    if model.initial is not None:
        root = _equilibrium_seed(model, model.initial).root
        if int(root.code) == Code.OK and np.asarray(root.x)[faces].all():
            yield np.asarray(root.x)
    states = [state for state in equilibrium_states(model)[0] if state[faces].all()]
    if model.initial is not None:
        states.sort(key=lambda state: np.linalg.norm((state - model.initial) / scale))
    yield from states


@quick_jit()
def _equilibrium_seed(model: Model, state: Array) -> Seed:
    root = settle(model, state)
    return Seed(EquilibriumSystem(model, living(model, root.x)), root)


@quick_jit(0)
def _hopf_seed(free: tuple[str, ...], model: Model, state: Array) -> Seed:
    system = HopfSystem(model, living(model, state), free)
    return Seed(system, search(system, jnp.append(state, model.params[free[0]])))


def _is_clear(value: Array, size: Array) -> tuple[Any, Code]:
    """Single precision leaves the sign of a value this small to double."""
    trusted = value.dtype != jnp.float32 or jnp.abs(value) > 1e-3 * size
    return trusted, Code.UNDECIDED


def _stability(system: EquilibriumSystem, state: Array, _: None) -> tuple[Fields, Array]:
    values = eigenvalues(system.own_jacobian(state))
    growth = values.real.max()
    stable = growth < -30 * epsilon() * magnitude(values).max()
    fields = dict(zip(system.model.states, state)) | {"growth_rate": growth, "stable": stable}
    return fields, first_failure(
        (jnp.isfinite(growth), Code.NOT_FINITE),
        (~lies_on_kink(system.model, state, 1), Code.NOT_SMOOTH),
        _is_clear(growth, magnitude(values).max()),
    )


def _hopf(system: HopfSystem, x: Array, frame: Any) -> tuple[Fields, Array]:
    (state, model), mode = system.split(x), system.mode(x, frame)
    (c1,) = resonant_coefficients(system.field(x), state, mode, 1)
    l1 = c1.real / x[-1]
    fields = dict(zip((*system.model.states, *system.free, "frequency"), x)) | {"l1": l1}
    return fields, first_failure(
        (is_complex_pair(mode.right, mode.left) & (x[-1] > 0), Code.NO_IMAGINARY_PAIR),
        (jnp.isfinite(l1), Code.NOT_FINITE),
        (~lies_on_kink(model, state), Code.NOT_SMOOTH),
        _is_clear(c1.real, 10 * jnp.asarray(magnitude(c1))),
    )
