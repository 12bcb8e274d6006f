"""A model in the browser."""

import webbrowser
from functools import partial
from typing import Any

from dynax.equilibria.survey import has_region
from dynax.explorer.extra import require_bokeh
from dynax.explorer.server import Explorer
from dynax.interface.diagram import read_ranges, watched_diagram
from dynax.model.model import Model
from dynax.progress import in_notebook


def explore(
    model: Model,
    ranges: dict[str, Any] | None = None,
    *,
    port: int = 0,
    browser: bool = True,
    wait: bool = True,
    source: str | None = None,
) -> Explorer:
    """Serve a page that draws diagrams, on which a click shows the dynamics.

    In a notebook it returns at once, and its result shows the page.

    Parameters
    ----------
    ranges
        Those of the first diagram; by default round the first parameter.
    port
        On this computer alone; by default a free one.
    browser, wait
        Outside a notebook: whether to open the page, and whether to serve until Ctrl-C.
    source
        Python that sets `model`, for the page to show.

    Returns
    -------
    Explorer
        With `url` and `stop()`.

    Examples
    --------
    >>> page = dynax.explore(dynax.catalog.lorenz(), browser=False, wait=False)
    >>> page.url.startswith("http://127.0.0.1:")
    True
    >>> page.stop()
    """
    model, spans = read_ranges(model, {} if ranges is None else ranges, "explore", fewest=0)
    if not 0 <= port < 2**16:
        raise ValueError(f"port must lie between 0 and 65535, not {port}.")
    require_bokeh()
    from dynax.explorer.controls import scalars
    from dynax.explorer.live import Session

    if not scalars(model) or not has_region(model):
        raise ValueError("explore needs a parameter to vary, and bounds or an initial state.")
    page = Explorer(partial(Session, model, spans, source, watched_diagram), port)
    if in_notebook():
        return page
    if wait:
        print(f"Serving {page.url} until Ctrl-C", flush=True)
    if browser:
        webbrowser.open(page.url)
    if wait:
        page.wait()
    return page
