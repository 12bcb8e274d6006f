"""A function of one point at many points: as a vector loop on one CPU, and else through XLA."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from dynax.lanes.code import is_available
from dynax.lanes.loop import LaneFunction, VectorLoop
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit, wide_jit
from dynax.numerics.unrolling import map_lanes
from dynax.scans.devices import in_chunks

MANY_POINTS = 250_000  # From here on, the quickest code repays the time to compile it.


class Plan(NamedTuple):
    """What a kernel is compiled for."""

    lanes: int  # to a device, in one call of XLA's code
    many: bool = False  # whether the points are many
    unrolled: bool = False  # whether XLA gets a vector for each entry of each array
    single: bool = False  # whether XLA works in float32
    quick: bool = False  # whether XLA is to compile quickly, whatever the rest says
    xla: bool = False  # whether a vector loop is ruled out


def _mapped(
    function: LaneFunction,
    static: Hashable,
    unrolled: bool,
    shared: Any,
    table: Any,
    columns: Array,
    own: Any,
) -> Any:
    picked = jax.tree.map(lambda rows: rows.at[..., columns].get(mode="promise_in_bounds"), table)

    def one(lane: tuple[Any, Any]) -> Any:
        return function(static, shared, *lane)

    return map_lanes(one, (picked, own)) if unrolled else jax.vmap(one, -1, -1)((picked, own))


_quickly_compiled = quick_jit(0, 1, 2, optimise=True)(_mapped)
_quickly_run = wide_jit(0, 1, 2)(_mapped)


class PointKernel:
    """function(static, shared, a column of the table, own values), with the points last.

    `like` is any number of points' own values.
    """

    def __init__(
        self,
        function: LaneFunction,
        static: Hashable,
        shared: Any,
        table: Any,
        like: Any,
        plan: Plan,
    ) -> None:
        self._function, self._static, self._plan, self._loop = function, static, plan, None
        if is_available() and not plan.xla:
            self._loop = VectorLoop.of(function, static, shared, table, like, plan.many)
        # Arrays that are on a device would keep their precision.
        placed = jax.device_get if self.is_native or plan.single else jax.device_put
        self._shared = placed((shared, table))

    @property
    def is_native(self) -> bool:
        """A vector loop always works in float64."""
        return self._loop is not None

    def __call__(self, columns: np.ndarray, own: Any, room: Any = None) -> Any:
        if self._loop is not None:
            return self._loop(columns, own, room)
        lanes, many, unrolled, single, quick, _ = self._plan
        kernel = _quickly_run if (many or unrolled) and not quick else _quickly_compiled
        with jax.enable_x64(jax.config.jax_enable_x64 and not single):  # type: ignore[attr-defined]
            static = self._function, self._static, unrolled
            return in_chunks(kernel, static, self._shared, lanes, columns.astype(np.int32), own)
