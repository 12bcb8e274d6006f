"""The one driver of all scans: chunks on threads, blocks on hosts, results in memory or a store."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby, islice
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import psutil

from dynax.garbage import without_collection
from dynax.model.level_set import held_totals
from dynax.model.model import dynamics
from dynax.model.nature import Dynamics
from dynax.names import labels_of
from dynax.numerics.status import Code
from dynax.progress import progress_bar
from dynax.scans.devices import worker_count
from dynax.scans.grid import Blocks, Chunk, Grid
from dynax.scans.hosts import from_all_hosts, wait_for_hosts
from dynax.scans.store import Store, dimensions
from dynax.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray

# Gives arrays with the chunk's points along their last axis.
Work = Callable[[Chunk], Mapping[str, np.ndarray]]

_FLAGS = {
    "flag_values": np.array(list(Code), np.int8),
    "flag_meanings": " ".join(code.name.lower() for code in Code),
}


class Scan:
    """One analysis of a grid. A store must have been begun with the same `settings`."""

    def __init__(
        self, grid: Grid, analysis: str, settings: Any, store: Any, progress: bool | None
    ) -> None:
        self.grid, self.analysis, self.progress = grid, analysis, progress
        self.store = None if store is None else Store(store, grid, analysis, settings)
        self._results: dict[str, np.ndarray] = {}

    def require_room(self, variables: Sequence[str], bytes_per_point: int) -> None:
        """Refuse a result that cannot be held, or whose names would collide."""
        names = [*self.grid.names, *variables]
        if clashes := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"The result would have two variables named {clashes[0]!r}. Rename one."
            )
        needed, available = self.grid.size * bytes_per_point, psutil.virtual_memory().available
        if self.store is None and needed > available:
            raise ValueError(
                f"The grid of {self.grid.size:,} points is too large: its result needs "
                f"{needed / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB are free. "
                "Use fewer values, or stream to a .zarr store."
            )

    def run(self, work: Work, lanes: int, per_block: int, **attributes: Any) -> "xarray.Dataset":
        """Call `work` on every chunk that is not yet stored, with `lanes` points to a device."""
        store, width = self.store, lanes * jax.local_device_count()
        blocks = Blocks(self.grid, (store and store.block_size) or max(lanes * per_block, width))
        mine = range(jax.process_index(), len(blocks), jax.process_count())
        todo = [block for block in mine if store is None or not store.has(blocks.box(block))]
        tasks = ((block, piece) for block in todo for piece in blocks.chunk(block).pieces(width))

        def compute(task: tuple[int, Chunk]) -> tuple[int, Chunk, Any]:
            fields = _by_point(work(task[1]))
            if not store:
                self._keep(task[1], fields)
            return *task, fields if store else None

        total = sum(len(blocks.chunk(block)) for block in todo)
        with progress_bar(f"Scanning {total:,} points", self.progress) as report:
            finished = 0
            if store and not store.block_size and jax.process_index():
                wait_for_hosts()  # The first host creates the store.
            for block, group in groupby(
                _in_threads(compute, tasks, bool(self._results)), lambda done: done[0]
            ):
                parts = []
                for _, piece, fields in group:
                    if store and not store.block_size and not jax.process_index():
                        store.create(blocks, fields, self._attributes(fields) | attributes, _FLAGS)
                        wait_for_hosts()
                    parts.append(fields)
                    finished += len(piece)
                    report(finished / total)
                if store:
                    store.write(blocks.box(block), parts)
        if store:
            wait_for_hosts()
            return store.dataset()
        if jax.process_count() > 1:
            if not todo:
                self.prepare(work)
            self._exchange(blocks)
        return self._dataset().assign_attrs(attributes)

    def prepare(self, work: Work) -> None:
        """Learn the results' types from one point, so that all cores can then begin at once."""
        if not self.store:
            self._keep(first := Chunk(self.grid, 0, 1), _by_point(work(first)))

    def room(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """Where this chunk's results will be kept in memory, once the first are there."""
        return {name: values[chunk.start : chunk.stop] for name, values in self._results.items()}

    def _keep(self, chunk: Chunk, fields: Mapping[str, np.ndarray]) -> None:
        for name, values in fields.items():
            if name not in self._results:
                self._results[name] = np.empty((self.grid.size, *values.shape[1:]), values.dtype)
            self._results[name][chunk.start : chunk.stop] = values

    def _exchange(self, blocks: Blocks) -> None:
        """Give every host the blocks of the others, a round at a time."""
        longest = len(blocks.chunk(0))
        for first in range(0, len(blocks), jax.process_count()):
            chunks = [
                *map(blocks.chunk, range(first, min(len(blocks), first + jax.process_count())))
            ]
            own = chunks[min(jax.process_index(), len(chunks) - 1)]
            for values in self._results.values():
                padded = np.resize(values[own.start : own.stop], (longest, *values.shape[1:]))
                for chunk, rows in zip(chunks, from_all_hosts(padded)):
                    values[chunk.start : chunk.stop] = rows[: len(chunk)]

    def _attributes(self, variables: Iterable[str]) -> dict[str, Any]:
        model = self.grid.model
        fixed = {k: v for k, v in model.params.items() if k not in (*self.grid.names, *variables)}
        return {
            "analysis": self.analysis,
            "dynax_version": __version__,
            "format_version": FORMAT_VERSION,
            "states": " ".join(model.states),
            "state_names": json.dumps(model.states),
            **(
                {"labels": json.dumps(own)}
                if (own := labels_of([*model.states, *model.params]))
                else {}
            ),
            **({} if (kind := dynamics(model)) is Dynamics.FLOW else {"dynamics": str(kind)}),
            **({"conserved": "; ".join(held)} if (held := held_totals(model)) else {}),
            **{f"parameter_{k}": np.ravel(v) if np.ndim(v) else v for k, v in fixed.items()},
        }

    def _dataset(self) -> "xarray.Dataset":
        with without_collection():
            import xarray

        grid = self.grid
        variables = {
            str(name): (dimensions(grid, name, v), v.reshape(*grid.shape, *v.shape[1:]))
            for name, v in self._results.items()
        }
        coordinates = dict(zip(grid.names, map(np.array, grid.axes)))
        dataset = xarray.Dataset(variables, coordinates, self._attributes(variables))
        dataset["status"].attrs.update(_FLAGS)
        return dataset


def _by_point(fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: x if x.ndim == 1 else np.moveaxis(x, -1, 0) for name, x in fields.items()}


def _in_threads(
    function: Callable[[Any], Any], tasks: Iterator[Any], is_ready: bool
) -> Iterator[Any]:
    """Like `map`, with a bounded number of results waiting."""
    if not is_ready:
        yield from map(function, islice(tasks, 1))  # alone, because it compiles and allocates
    workers, waiting = worker_count(), deque[Future[Any]]()
    pool = ThreadPoolExecutor(workers)
    try:
        for task in tasks:
            waiting.append(pool.submit(function, task))
            if len(waiting) > 8 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def single_precision(dtype: Any) -> bool:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {dtype!r}.")
    return name == "float32"
