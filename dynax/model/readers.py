"""A model from a file, by its suffix."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dynax.model.model import Model
from dynax.model.sbml.reader import read_sbml
from dynax.model.sources import read_ignored
from dynax.model.xpp.reader import read_ode

_SBML = (".xml", ".sbml", ".omex")
MODEL_SUFFIXES = (".ode", *_SBML)


def read_model(path: Path, chosen: str | None, period: Any, ignore: Iterable[str] | None) -> Model:
    if path.suffix.lower() not in _SBML:
        return read_ode(path, chosen, period, read_ignored(ignore))
    if chosen is not None:
        raise ValueError("Only an .ode file has sets.")
    return read_sbml(path, period, read_ignored(ignore))
