"""A user's own analysis at every point of a grid."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from dynax.model.checks import positive_integer
from dynax.model.evaluation import at
from dynax.model.model import Model
from dynax.model.origins import at_origin
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import plain_jit
from dynax.numerics.status import Code, Status, first_failure
from dynax.scans.devices import in_chunks
from dynax.scans.driver import Scan, single_precision
from dynax.scans.grid import Chunk, Grid

if TYPE_CHECKING:
    import xarray

Analysis = Callable[[Model], Mapping[str, Any]]

_LANES = 512


def scan(
    model: Model,
    grid: dict[str, Any],
    analysis: Analysis,
    *,
    chunk: int | None = None,
    store: Any = None,
    dtype: Any = np.float64,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Whatever `analysis(model)` returns, at every point of a grid.

    Parameters
    ----------
    grid
        A 1-D array of values for each parameter that varies.
    analysis
        A traceable function of the model that returns a dict of numbers or arrays. It may return
        `ok` or `status` itself; otherwise a point is `ok` when all its values are finite.
    chunk
        How many points are computed at once. Lower it if one analysis needs much memory.
    store, dtype, progress
        As in `stability_map`. With float32, the points that are not `ok` are redone in float64.

    Examples
    --------
    >>> def prey(model):
    ...     return {"x": dynax.find_equilibrium(model, [0.3, 0.5])["x"]}
    >>> dynax.scan(dynax.catalog.rosenzweig_macarthur(), {"a": [3.0]}, prey).x.values.round(9)
    array([0.25])
    """
    model = (points := Grid(model, grid)).model
    if not callable(analysis):
        raise TypeError("analysis must be a function that takes a model and returns a dict.")
    lanes = (
        (32 if points.size <= 128 else _LANES)
        if chunk is None
        else positive_integer(chunk, "chunk")
    )
    static, single = (analysis, points.names), single_precision(dtype)
    blank = np.zeros((len(points.names), lanes))
    shapes = jax.eval_shape(partial(_analyse, *static), model, blank)
    # The size of the batch is no part of the analysis.
    formulas = None if store is None else jax.make_jaxpr(lambda m: _with_status(analysis(m)))(model)
    job = Scan(points, "scan", [formulas, list(shapes), single], store, progress)
    job.require_room(list(shapes), sum(s.size * s.dtype.itemsize for s in shapes.values()) // lanes)

    def work(piece: Chunk) -> dict[str, np.ndarray]:
        values = piece.values()
        with jax.enable_x64(False) if single else nullcontext():
            fields = in_chunks(_analyse, static, [model], lanes, values)
        if single and (failed := ~fields["ok"]).any():
            fields = {name: np.array(array) for name, array in fields.items()}
            for name, array in in_chunks(
                _analyse, static, [model], lanes, values[:, failed]
            ).items():
                fields[name][..., failed] = array
        return fields

    return job.run(work, lanes, per_block=16)


@plain_jit(0, 1)
def _analyse(
    analysis: Analysis, names: tuple[str, ...], model: Model, values: Array
) -> dict[str, Array]:
    return jax.vmap(lambda v: _with_status(analysis(at_origin(at(model, names, v)))), -1, -1)(
        values
    )


def _with_status(returned: Any) -> dict[str, Array]:
    if not isinstance(returned, Mapping) or not all(isinstance(name, str) for name in returned):
        raise TypeError(
            f"analysis must return a dict of arrays by name, not {type(returned).__name__}. "
            "For example: {'l1': hopf.l1, 'status': hopf.status}."
        )
    fields: dict[str, Array] = {}
    for name, value in returned.items():
        try:
            fields[name] = jnp.asarray(value.code if isinstance(value, Status) else value)
        except (TypeError, ValueError):
            raise TypeError(f"analysis returned {name!r}, which is no number or array.") from None
    code = fields.pop("status", jnp.int32(Code.OK))
    claimed = jnp.all(fields.pop("ok", True))
    finite = jnp.array([jnp.isfinite(value).all() for value in fields.values()], bool).all()
    code = first_failure(
        (code == Code.OK, code), (claimed, Code.NOT_CONVERGED), (finite, Code.NOT_FINITE)
    )
    return fields | {"ok": code == Code.OK, "status": code.astype(jnp.int8)}
