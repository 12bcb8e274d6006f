"""A bar for long work: in a terminal or a notebook, and never in a pipe unless it is asked for."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Takes the share of this stage that is done, if known, and optionally a new description.
Report = Callable[..., None]
_PAUSE = 0.2  # seconds between two drawings, and before the first


def silent(share: float | None, description: str | None = None) -> None:
    """The report that shows nothing."""


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _terminal_bar(title: str, keep: bool) -> Iterator[Report]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, force_jupyter=False)
    with Progress(*columns, console=console, transient=not keep, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1)
        yield lambda share, description=None: bar.update(
            task, completed=share, description=description
        )


@contextmanager
def _notebook_bar(title: str, keep: bool) -> Iterator[Report]:
    """rich would need ipywidgets for this."""
    from IPython.display import display

    place, drawn = display({"text/plain": ""}, raw=True, display_id=True), time.monotonic()

    done = 0.0

    def report(share: float | None, description: str | None = None) -> None:
        nonlocal title, done, drawn
        title, done = description or title, done if share is None else share
        if done >= 1 or time.monotonic() - drawn > _PAUSE:
            bar = f'<progress value="{done:.3f}"></progress> {html.escape(title)}'
            place.update({"text/html": bar, "text/plain": f"{title}: {done:.0%}"}, raw=True)
            drawn = time.monotonic()

    try:
        yield report
    finally:
        if not keep:
            place.update({"text/plain": ""}, raw=True)


@contextmanager
def progress_bar(title: str, wanted: bool | None = None) -> Iterator[Report]:
    """A bar that was not asked for disappears when the work is done."""
    notebook = in_notebook()
    if wanted is None:
        wanted, keep = notebook or (sys.stderr is not None and sys.stderr.isatty()), False
    else:
        keep = True
    if not wanted:
        yield silent
        return
    with (_notebook_bar if notebook else _terminal_bar)(title, keep) as report:
        yield report
        report(1.0)
