"""Compiled kernels on all local devices."""

import os
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from dynax.numerics.compiling import wide_jit


def in_chunks(
    kernel: Callable[..., Any],
    static: Sequence[Any],
    shared: Sequence[Any],
    lanes: int,
    *arrays: Any,
) -> Any:
    """kernel(*static, *shared, *arrays) for a last axis of any length, `lanes` to a device."""
    count, devices = jax.tree.leaves(arrays)[0].shape[-1], jax.local_device_count()
    width = lanes * devices
    call = (
        partial(kernel, *static) if devices == 1 else _sharded(kernel, tuple(static), len(shared))
    )

    def piece(start: int, array: np.ndarray) -> np.ndarray:
        array = array[..., start : start + width]
        if array.shape[-1] < width:
            array = np.pad(
                array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])], "edge"
            )
        return array if devices == 1 else np.stack(np.split(array, devices, axis=-1))

    def joined(*parts: Any) -> np.ndarray:
        rows = [
            row for part in map(np.asarray, parts) for row in ([part] if devices == 1 else part)
        ]
        return (np.concatenate(rows, axis=-1) if rows[1:] else rows[0])[..., :count]

    pieces = (jax.tree.map(partial(piece, start), arrays) for start in range(0, count, width))
    return jax.tree.map(joined, *(call(*shared, *each) for each in pieces))


@lru_cache(maxsize=256)
def _sharded(kernel: Callable[..., Any], static: tuple[Any, ...], shared: int) -> Any:
    """The kernel on arrays with a first axis of devices. Lanes never communicate."""
    mesh, split = Mesh(np.array(jax.local_devices()), ("lanes",)), PartitionSpec("lanes")

    def on_device(common: Any, own: Any) -> Any:
        result = kernel(*static, *common, *jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: leaf[None], result)

    specs = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    compiled = wide_jit()(jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs))  # type: ignore[call-overload]
    return lambda *arguments: compiled(arguments[:shared], arguments[shared:])


def worker_count() -> int:
    """XLA leaves cores idle on kernels this small, so they are filled with separate chunks."""
    if jax.default_backend() != "cpu":
        return 2  # one chunk runs while the next is prepared
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(2, (cores or 1) // jax.local_device_count())
