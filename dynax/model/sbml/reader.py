"""An SBML file as a model."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dynax.garbage import without_collection
from dynax.model.field import FileNotes
from dynax.model.listing import MOST_STATES, Listing
from dynax.model.model import Model
from dynax.model.sbml.documents import read_document
from dynax.model.sbml.quantities import Quantities, finished
from dynax.model.signs import never_negative
from dynax.model.sources import remedy


def _counted(count: int, word: str) -> list[str]:
    return [f"{count} {word}{'s' * (count > 1)}"] * bool(count)


def _require_honoured(model: Any, ignored: frozenset[str]) -> None:
    if any(rule.isAlgebraic() and rule.isSetMath() for rule in model.getListOfRules()):
        raise ValueError("dynax does not support algebraic rules.")
    for reaction in (each for each in model.getListOfReactions() if each.getFast()):
        raise ValueError(f"dynax does not support fast reactions, such as {reaction.getId()!r}.")
    if model.getNumEvents() and "events" not in ignored:
        raise ValueError(f"The model has events. {remedy([*ignored, 'events'])}")


def _model(source: Any, period: Any, ignored: frozenset[str]) -> tuple[Model, list[str]]:
    _require_honoured(source, ignored)
    known = Quantities(source, ignored)
    if not 0 < len(known.moving) <= MOST_STATES:
        raise ValueError(
            f"{len(known.moving)} quantities have a rate. A model needs 1 to {MOST_STATES:,}."
        )
    names, rates, initial = zip(*map(known.state, known.moving))
    extras, states = {}, set(names)
    for name in known.elements:
        if name not in states and not known.is_unset(name):
            extras[known.named(name)] = finished(known.value(name))
    # A constant species in a volume that changes is both a number and a concentration.
    extras = {k: x for k, x in extras.items() if k not in known.params or known.steps.moves(x)}
    doubts = [f"{', '.join(known.defaults[:8])} have no value, and are taken as 0 or 1."] * bool(
        known.defaults
    )
    unchecked = _counted(source.getNumConstraints(), "constraint")
    unchecked += ["the bounds and objectives of `fbc`"] * (source.getPlugin("fbc") is not None)
    doubts += [f"Left out: {text}." for text in unchecked]
    left_out = [*_counted(source.getNumEvents(), "event"), *dict.fromkeys(known.left_out)]
    left_out += unchecked
    sizes = tuple(compartment.getId() for compartment in source.getListOfCompartments())
    notes = FileNotes(
        source.getName(),
        left_out=tuple(left_out),
        extras=tuple(extras),
        sizes=sizes,
        lists_constants=True,
    )
    by_name = dict(zip(names, rates))
    listing = Listing(
        known.steps, by_name, [*initial], extras, known.lags, known.time, notes, period
    )
    values = known.params | dict(zip(names, map(float, listing.numbers([*initial], known.params))))
    positive = never_negative(known.steps, by_name, values)
    notes = notes._replace(never_negative=tuple(sorted(positive)))
    return replace(listing, notes=notes).model(
        known.params, dict.fromkeys(positive, (0, np.inf))
    ), doubts


def read_sbml(path: Path, period: Any, ignored: frozenset[str]) -> Model:
    with without_collection():
        document = read_document(path)
        try:
            model, doubts = _model(document.getModel(), period, ignored)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    for doubt in doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=4)
    return model
