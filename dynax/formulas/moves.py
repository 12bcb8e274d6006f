"""The operations that only move entries, on NumPy arrays whose entries may be any objects."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _padded(x: np.ndarray, filler: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, inner) in enumerate(padding_config):
        count = x.shape[axis]
        length = low + high + count + inner * max(count - 1, 0)
        place, between = np.divmod(np.arange(length) - low, inner + 1)
        spare = np.broadcast_to(filler, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        kept = (between == 0) & (place >= 0) & (place < count)
        x = np.concatenate([x, spare], axis).take(np.where(kept, place, count), axis)
    return x


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [k for k in range(len(shape)) if k not in broadcast_dimensions]), shape
    ),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "copy": lambda x: x,
    "pad": _padded,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    ],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [part.squeeze(axis) for part in np.split(x, x.shape[axis], axis)],
}
