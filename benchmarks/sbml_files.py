"""Open each SBML file in a folder, and compare its rates with libRoadRunner's.

python sbml_files.py FOLDER [STRIDE [FIRST]]      (pip install libroadrunner)

Events are ignored. The rates are compared at the initial state and at a perturbed one.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
from timing import timed

import dynax
from dynax.model.evaluation import rates_kernel

TOLERANCE = 1e-9  # of a rate, or of the terms that cancel in it


def without_events(path):
    document = libsbml.readSBMLFromFile(str(path))
    if document.getModel() is None:
        raise RuntimeError("no model")
    document.getModel().getListOfEvents().clear()
    return document


class Theirs:
    """By the meaning that each of dynax's states has."""

    def __init__(self, path):
        self.document = without_events(path)
        self.runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(self.document))

    def _species(self, state):
        source = self.document.getModel()
        return source.getSpecies(state) or source.getSpecies(state.removesuffix("_amount"))

    def _selection(self, state):
        if (species := self._species(state)) is None:
            return state
        size = self.document.getModel().getCompartment(species.getCompartment())
        is_amount = species.getHasOnlySubstanceUnits() or species.getId() != state
        is_amount = is_amount or (size.getSpatialDimensionsAsDouble() == 0 and not size.isSetSize())
        return species.getId() if is_amount else f"[{state}]"

    def state(self, states):
        return np.array([self.runner[self._selection(name)] for name in states])

    def rates(self, states, values):
        # Volumes first, since a concentration is kept as an amount.
        for name, value in sorted(zip(states, values), key=lambda x: bool(self._species(x[0]))):
            self.runner[self._selection(name)] = value
        model, rates = self.runner.model, []
        vector = {
            model.getStateVectorId(k): x for k, x in enumerate(self.runner.getRatesOfChange())
        }
        for name, value in zip(states, values):
            species = self._species(name)
            rate = vector[species.getId() if species else name]
            if self._selection(name).startswith("["):
                volume = species.getCompartment()
                rate = (rate - value * vector.get(volume, 0)) / self.runner[volume]
            rates.append(rate)
        return np.array(rates)


def verdict(path):
    try:
        theirs = Theirs(path)
    except RuntimeError:
        return "libRoadRunner refuses", ""
    try:
        with warnings.catch_warnings(action="ignore"):
            seconds, model = timed(lambda: dynax.load(path, ignore=["events", "noise"]))
    except ValueError as error:
        return "refused", str(error).removeprefix(str(path))
    start, field = np.asarray(model.initial), rates_kernel(model)
    if not np.allclose(start, theirs.state(model.states), TOLERANCE, 0):
        return "DIFFERS", "in the initial state"
    random, floor = np.random.default_rng(0), 1e-3 * np.median(abs(start[start != 0]).tolist() or 1)
    for state in (start, start * random.uniform(0.8, 1.2, len(start)) + floor * (start == 0)):
        ours, expected = field(state), theirs.rates(model.states, state)
        noise = 30 * np.nan_to_num(field.rounding(state), posinf=0)
        if not (close := np.isclose(ours, expected, TOLERANCE, noise, equal_nan=True)).all():
            k = close.argmin()
            return "DIFFERS", f"{model.states[k]}: {ours[k]} and {expected[k]}"
    return "agrees", f"{len(start)} states in {seconds:.2f} s"


def main(folder, stride=1, first=0):
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    counts = Counter()
    for path in sorted(Path(folder).rglob("*.xml"))[int(first) :: int(stride)]:
        outcome, detail = verdict(path)
        counts[outcome] += 1
        print(f"{path.name}: {outcome} {detail}", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
