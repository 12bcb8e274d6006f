"""A whole bifurcation diagram from one call."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from dynax.diagrams.gaps import summary
from dynax.diagrams.results import DiagramData
from dynax.diagrams.survey import Settings
from dynax.diagrams.whole import Preview, whole_diagram
from dynax.equilibria.survey import has_region
from dynax.interface.results import Diagram
from dynax.model.arguments import require_concrete, scalar_parameters
from dynax.model.checks import (
    interval,
    positive_integer,
    positive_number,
    require_known,
    require_mapping,
)
from dynax.model.constants import varying
from dynax.model.forcing import corners
from dynax.model.model import Model
from dynax.progress import Report, progress_bar

_WIDE_RANGE = 999.999  # the ratio of its ends; three decades, however they round


def diagram(
    model: Model,
    ranges: dict[str, Any],
    cycles: bool = True,
    *,
    doublings: int = 3,
    slices: int | None = None,
    max_step: float = 0.03,
    max_steps: int = 2000,
    max_seconds: float | None = None,
    log: bool | str | Sequence[str] | None = None,
    progress: bool | None = None,
) -> Diagram:
    """Every branch and special point, over one or two parameters.

    It starts from all equilibria in the model's bounds, and from the one near `model.initial`.
    It then checks itself by simulation. What it cannot explain is listed in `.gaps`, and the
    failures among those warn. In two parameters, `.regions` tells what orbits do where.

    Parameters
    ----------
    ranges
        (low, high) for one or two parameters.
    cycles
        Whether to follow cycles too: from Hopf points and from simulated orbits, and in two
        parameters the curves of their bifurcations and of connecting orbits.
    doublings
        How many period doublings deep to follow cycles.
    slices
        At how many values of each parameter to look for starts; 13 in one parameter, 7 in two.
    max_step
        The longest step, as a fraction of the ranges and the bounds.
    max_steps
        The most samples from a start to either end of its branch.
    max_seconds
        Return what has been found after about this long. It replaces the default limit on work.
    log
        Whether to follow and draw the parameters on a log scale, or which of them. By default,
        those whose range is positive and spans three decades.
    progress
        Whether to show a bar; by default, in a terminal or a notebook.

    Examples
    --------
    >>> found = dynax.diagram(dynax.catalog.rosenzweig_macarthur(), {"a": (1, 6)}, cycles=False)
    >>> [(point.kind, round(float(point["a"]), 9)) for point in found.points]
    [('branch_point', 1.5), ('hopf', 3.0)]
    """
    model, spans = _read(model, ranges)
    settings = _settings(spans, doublings, slices, max_step, max_steps, max_seconds, log)
    with progress_bar("Equilibria", progress) as report:
        data = whole_diagram(model, spans, cycles, settings, report)
    if lines := summary([gap for gap in data.gaps if gap.is_failure]):
        warnings.warn(
            "\n  ".join(["The diagram may be incomplete; see its gaps.", *lines]), stacklevel=2
        )
    options = {
        "cycles": bool(cycles),
        "doublings": settings.doublings,
        "slices": slices and settings.slices,
        "max_step": settings.max_step,
        "max_steps": settings.max_steps,
        "max_seconds": settings.max_seconds,
        "log": None if log is None else [*map(str, settings.log)],
    }
    chosen = {name: value for name, value in options.items() if value != _DEFAULTS[name]}
    return Diagram.of(replace(data, options=chosen))


_DEFAULTS = {name: each.default for name, each in signature(diagram).parameters.items()}


def watched_diagram(
    model: Model, ranges: dict[str, Any], report: Report, preview: Preview
) -> DiagramData:
    """The default diagram, for somebody who shows its progress and its gaps."""
    model, spans = _read(model, ranges)
    limits = {name: _DEFAULTS[name] for name in [*signature(_settings).parameters][1:]}
    return whole_diagram(model, spans, True, _settings(spans, **limits), report, preview)


def read_ranges(
    model: Model, ranges: dict[str, Any], what: str, fewest: int = 1
) -> tuple[Model, dict[str, tuple[float, float]]]:
    """The model in which these can be varied, and their ends."""
    require_mapping(ranges, "ranges", "{'a': (1, 6)}")
    free = scalar_parameters(model := varying(model, ranges), ranges)
    model = require_concrete(model, what)
    if not fewest <= len(free) <= 2:
        raise ValueError(f"A diagram varies one or two parameters, not {len(free)}.")
    ends = {name: interval(ranges[name], f"The range of {name!r}") for name in free}
    return model, {name: (float(low), float(high)) for name, (low, high) in ends.items()}


def _read(model: Model, ranges: dict[str, Any]) -> tuple[Model, dict[str, tuple[float, float]]]:
    model, spans = read_ranges(model, ranges, "diagram")
    corners(model, spans)
    if not has_region(model):
        raise ValueError(
            "diagram needs somewhere to start. Give the model bounds or an initial state."
        )
    return model, spans


def _settings(
    spans: dict[str, tuple[float, float]],
    doublings: int,
    slices: int | None,
    max_step: float,
    max_steps: int,
    max_seconds: float | None,
    log: bool | str | Sequence[str] | None,
) -> Settings:
    if not 0 < max_step <= 0.2:
        raise ValueError(f"max_step must lie between 0 and 0.2, not {max_step!r}.")
    if not isinstance(doublings, int | np.integer) or doublings < 0:
        raise ValueError(f"doublings must be a whole number of 0 or more, not {doublings!r}.")
    max_steps = positive_integer(max_steps, "max_steps")
    slices = (
        (13 if len(spans) == 1 else 7) if slices is None else positive_integer(slices, "slices")
    )
    seconds = None if max_seconds is None else float(positive_number(max_seconds, "max_seconds"))
    return Settings(
        max_steps, float(max_step), slices, int(doublings), _logarithmic(spans, log), seconds
    )


def _logarithmic(
    ranges: dict[str, tuple[float, float]], log: bool | str | Sequence[str] | None
) -> tuple[str, ...]:
    if log is None:
        return tuple(name for name, (low, high) in ranges.items() if 0 < _WIDE_RANGE * low <= high)
    names = (
        [*ranges] * bool(log)
        if isinstance(log, bool | np.bool_)
        else [log]
        if isinstance(log, str)
        else log
    )
    require_known(names, ranges, "varied parameter")
    for name in names:
        if ranges[name][0] <= 0:
            raise ValueError(f"The range of {name!r} must be positive for a log scale.")
    return tuple(name for name in ranges if name in names)
