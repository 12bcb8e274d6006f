"""A grid of parameter values, and the one driver that works through it in chunks."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import psutil

from dynax.model.checks import real_numbers, require_known, require_mapping
from dynax.model.level_set import held_totals
from dynax.model.model import Model, require_concrete, scalar_parameters
from dynax.numerics.status import Code, is_concrete
from dynax.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    import xarray


# Takes the indices of some points along each axis; gives arrays with those points last.
Work = Callable[[tuple[np.ndarray, ...]], Mapping[str, np.ndarray]]


class Grid:
    def __init__(self, model: Model, axes: Mapping[str, Any], states_too: bool = False) -> None:
        require_mapping(axes, "grid", "{'a': np.linspace(2, 6, 100)}")
        if not axes:
            raise ValueError("The grid is empty. Give values for at least one parameter.")
        require_concrete(model, "A scan")
        if states_too:
            require_known(axes, [*model.params, *model.states], "parameter or state")
        scalar_parameters(
            model, [name for name in axes if not (states_too and name in model.states)]
        )
        self.model, self.names = model, tuple(axes)
        self.axes = [_axis(name, values) for name, values in axes.items()]
        self.shape = tuple(map(len, self.axes))
        self.size = math.prod(self.shape)

    def require_room(self, variables: Sequence[str], bytes_per_point: int) -> None:
        """Refuse a result that cannot be held, or whose names would collide."""
        names = [*self.names, *variables]
        if clashes := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"The result would have two variables named {clashes[0]!r}. Rename one."
            )
        needed, available = self.size * bytes_per_point, psutil.virtual_memory().available
        if needed > available:
            raise ValueError(
                f"The grid of {self.size:,} points is too large: its result needs "
                f"{needed / 1e9:,.1f} GB of memory and {available / 1e9:.1f} GB are free. "
                "Use fewer values."
            )

    def values(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([axis[index] for axis, index in zip(self.axes, indices)])

    def run(self, work: Work, chunk: int, progress: bool | None) -> dict[str, np.ndarray]:
        """Call `work` on every chunk of points, and collect what it returns."""
        results: dict[str, np.ndarray] = {}

        def run_chunk(start: int) -> int:
            stop = min(start + chunk, self.size)
            for name, values in work(np.unravel_index(np.arange(start, stop), self.shape)).items():
                if name not in results:
                    results[name] = np.empty((self.size, *values.shape[:-1]), values.dtype)
                results[name][start:stop] = np.moveaxis(values, -1, 0)
            return stop - start

        # XLA gives a kernel this small one core, so the cores are filled with separate chunks.
        workers = min(_cores(), 8)
        with _progress_bar(self.size, progress) as advance, ThreadPoolExecutor(workers) as pool:
            advance(run_chunk(0))  # alone, because it compiles and allocates
            stride = 32 * workers * chunk
            for first in range(chunk, self.size, stride):
                for done in pool.map(
                    run_chunk, range(first, min(first + stride, self.size), chunk)
                ):
                    advance(done)
        return {name: v.reshape(*self.shape, *v.shape[1:]) for name, v in results.items()}

    def dataset(self, analysis: str, results: Mapping[str, np.ndarray]) -> "xarray.Dataset":
        import xarray

        def dimensions(name: str, values: np.ndarray) -> tuple[str, ...]:
            return (*self.names, *(f"{name}_{k}" for k in range(values.ndim - len(self.names))))

        fixed = {k: v for k, v in self.model.params.items() if k not in (*self.names, *results)}
        dataset = xarray.Dataset(
            {name: (dimensions(name, values), values) for name, values in results.items()},
            coords=dict(zip(self.names, map(np.array, self.axes))),
            attrs={
                "analysis": analysis,
                "dynax_version": __version__,
                "format_version": FORMAT_VERSION,
                "states": " ".join(self.model.states),
                **({"conserved": "; ".join(held)} if (held := held_totals(self.model)) else {}),
                **{f"parameter_{k}": np.ravel(v) if np.ndim(v) else v for k, v in fixed.items()},
            },
        )
        dataset["status"].attrs["flag_values"] = np.array(list(Code), np.int8)
        dataset["status"].attrs["flag_meanings"] = " ".join(code.name.lower() for code in Code)
        return dataset


def in_chunks(kernel: Callable[..., Any], lanes: int, *arguments: Any) -> Any:
    """Call a compiled kernel on arrays whose last axis has any length, `lanes` at a time."""
    count = jax.tree.leaves(arguments)[0].shape[-1]

    def piece(start: int, array: np.ndarray) -> np.ndarray:
        if start + lanes <= count:
            return array[..., start : start + lanes]
        return array[..., np.minimum(np.arange(start, start + lanes), count - 1)]

    def joined(*parts: Any) -> np.ndarray:
        return (np.concatenate(parts, axis=-1) if parts[1:] else np.asarray(parts[0]))[..., :count]

    starts = range(0, count, lanes)
    return jax.tree.map(
        joined, *(kernel(*jax.tree.map(partial(piece, s), arguments)) for s in starts)
    )


def _axis(name: str, given: Any) -> np.ndarray:
    values = real_numbers(given, f"A grid value of {name!r}")
    if not is_concrete(values):
        raise TypeError("A scan cannot run under jit, vmap or grad. Use jax.vmap there.")
    if values.ndim != 1:
        raise ValueError(f"The grid for {name!r} must be 1-D, but has shape {values.shape}.")
    if not len(values):
        raise ValueError(f"The grid for {name!r} is empty. Give at least one value.")
    return values


def _cores() -> int:
    if jax.default_backend() != "cpu":
        return 2  # one chunk runs while the next is prepared
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=wanted is None) as bar:
        task = bar.add_task(f"Scanning {total:,} points", total=total)
        yield lambda done: bar.advance(task, done)
