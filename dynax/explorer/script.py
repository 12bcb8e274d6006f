"""The few lines of Python that reproduce a view."""

from collections.abc import Mapping
from keyword import iskeyword

import numpy as np

from dynax.diagrams.results import DiagramData
from dynax.model.model import Model, dynamics
from dynax.model.nature import Dynamics


def _literal(value: object) -> str:
    match value:
        case str():
            return repr(str(value))
        case dict():
            return f"{{{', '.join(f'{_literal(k)}: {_literal(v)}' for k, v in value.items())}}}"
        case tuple():
            return f"({', '.join(map(_literal, value))})"
        case list():
            return f"[{', '.join(map(_literal, value))}]"
        case float() if not np.isfinite(value):
            return f"float('{value}')"
    plain = np.asarray(value).tolist()
    return _literal(plain) if isinstance(plain, list) else repr(plain)


def call(function: str, /, *arguments: object, **keywords: object) -> str:
    """A name that is no plain identifier goes in a dict, where it stays text."""
    parts = [*map(_literal, arguments)]
    if all(name.isascii() and name.isidentifier() and not iskeyword(name) for name in keywords):
        parts += [f"{name}={_literal(value)}" for name, value in keywords.items()]
    else:
        parts.append(f"**{_literal(keywords)}")
    return f"{function}({', '.join(parts)})"


def diagram_code(source: str | None, model: Model, found: DiagramData, state: str | None) -> str:
    """`source` sets `model`, whose parameters may differ from the diagram's."""
    changed = {
        name: value
        for name, value in found.params.items()
        if name not in found.ranges and not np.array_equal(value, model.params.get(name, np.nan))
    }
    lines = ["import numpy as np", "import dynax", "", source or "# with your own `model`"]
    if changed:
        lines.append(f"model = {call('model.with_params', **changed)}")
    options = "".join(f", {name}={_literal(value)}" for name, value in found.options.items())
    lines.append(f"found = dynax.diagram(model, {_literal(found.ranges)}{options})")
    return "\n".join([*lines, call("found.plot", *[state] * (state is not None))])


def orbit_code(
    model: Model,
    place: Mapping[str, float],
    names: tuple[str, str],
    start: np.ndarray,
    until: float,
) -> str:
    """`place` holds the varied parameters, and `names` the states of the portrait."""
    ts = f"np.arange({until + 1:g})" if model.discrete else f"np.linspace(0, {until:.6g}, 2001)"
    lines = [
        f"here = {call('model.with_params', **place)}",
        f"orbit = dynax.simulate(here, {_literal(start)}, {ts})",
        "orbit.plot()",
    ]
    if dynamics(model) is Dynamics.FLOW and names[0] != names[1]:
        lines.append(f"dynax.plot_portrait(here, {_literal([*names])})")
    return "\n".join(lines)
