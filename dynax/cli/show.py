"""The subcommand `show`."""

from typing import Any

import numpy as np

import dynax
from dynax.cli import arguments, output
from dynax.cli.arguments import AsJson, Bounds, Forcing, Ignore, ModelName, Settings
from dynax.cycles.settling import settling
from dynax.equilibria.point import entries, number, table
from dynax.model.field import FileNotes
from dynax.model.level_set import level_of, pinned
from dynax.model.model import Model, dynamics, file_of
from dynax.model.origins import derived_constants
from dynax.names import label_of


def _fate(model: Model) -> tuple[str, Any]:
    """In words, and the result or the ranges of the states."""
    if model.initial is None:
        return "The model has no initial state.", None
    if model.time is not None and model.period is None:
        orbit = dynax.simulate(model, None, arguments.times(model, None, 2))
        return "The model depends on time, so its orbit is only simulated.", orbit
    _, states, words, result = settling(model, np.asarray(model.initial), 20_000)
    late = states[-len(states) // 3 :]
    spans = dict(zip(model.states, np.column_stack([late.min(axis=0), late.max(axis=0)])))
    return words, spans if result is None else result


def _listed(title: str, values: dict[str, Any]) -> list[str]:
    rows = [[k, number(v), label_of(k) * (label_of(k) != k)] for k, v in values.items()]
    return [f"{title}:", *(f"  {line}" for line in table(rows))] * bool(rows)


def show(
    name: ModelName,
    settings: Settings = None,
    bounds: Bounds = None,
    forcing: Forcing = None,
    ignore: Ignore = None,
    as_json: AsJson = False,
) -> None:
    """A first look: the states, parameters and totals, and where the orbit settles."""
    model = arguments.load_model(name, settings, bounds, period=forcing, ignore=ignore)
    notes = FileNotes() if (file := file_of(model)) is None else file.notes
    initial = np.full(len(model.states), np.nan) if model.initial is None else model.initial
    arrays = {k: v for k, v in model.params.items() if np.ndim(v)}
    scalars = {k: v for k, v in model.params.items() if k != model.time and k not in arrays}
    totals = np.full(len(model.conserved), np.nan)
    if model.initial is not None and model.conserved and model.time is None:
        totals = level_of(pinned(model))[1]
    parts = {
        "states": dict(zip(model.states, initial)),
        "parameters": scalars | entries(arrays),
        "totals": dict(zip(model.conserved, totals)),
    }
    (words, found), derived = _fate(model), derived_constants(model)
    if as_json:
        rest = {"derived": derived, "left_out": notes.left_out, "orbit": words}
        output.print_json(
            {"title": notes.title, "dynamics": dynamics(model), **parts, **rest, "settles": found}
        )
        return
    lines = [f"{notes.title or name} ({dynamics(model)})"]
    lines += [
        line for title, values in parts.items() for line in _listed(title.capitalize(), values)
    ]
    lines += [f"Derived constants: {', '.join(derived)}"] * bool(derived)
    lines += [f"Left out: {'; '.join(notes.left_out) or 'nothing'}", words]
    if isinstance(found, dict):
        lines += [
            f"  {k} from {number(low, 6)} to {number(high, 6)}" for k, (low, high) in found.items()
        ]
    elif found is not None:
        lines.append(str(found))
    print("\n".join(lines))
