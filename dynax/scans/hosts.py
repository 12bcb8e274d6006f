"""What the hosts of a distributed run share. They may get there any time apart."""

import os
from itertools import count

import jax
import numpy as np

_PATIENCE_MINUTES = 24 * 24 * 60  # the most whole days that JAX can count in milliseconds
_meetings = count()

# A host's first use of JAX waits for that of the others, by default for two minutes.
for _option in (f"jax_cpu_get_{part}_topology_timeout_minutes" for part in ("local", "global")):
    if _option in jax.config.values and _option.upper() not in os.environ:
        jax.config.update(_option, _PATIENCE_MINUTES)


def join_cluster() -> None:
    jax.distributed.initialize(initialization_timeout=60 * _PATIENCE_MINUTES)


def wait_for_hosts() -> None:
    """JAX's own barrier is a collective call, which gives up after 30 s.

    A host that dies is still noticed, by its missing heartbeat.
    """
    if jax.process_count() > 1:
        from jax._src.distributed import global_state

        assert global_state.client is not None
        global_state.client.wait_at_barrier(f"dynax {next(_meetings)}", 60_000 * _PATIENCE_MINUTES)


def from_all_hosts(array: np.ndarray) -> np.ndarray:
    """Every host's array of this shape, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    wait_for_hosts()
    rows = process_allgather(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    return np.asarray(rows).view(array.dtype).reshape(-1, *array.shape)
