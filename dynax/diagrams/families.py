"""What follows the cycles of each kind of model, and what checks them."""

from typing import Any

from dynax.diagrams.checks.attractors import Check, Probing
from dynax.diagrams.cycles.branches import CycleBranches
from dynax.diagrams.equilibria.tracer import Tracer
from dynax.diagrams.maps.check import MapCheck
from dynax.diagrams.maps.orbits import PeriodicOrbits

Families = CycleBranches | PeriodicOrbits


def followers(tracer: Tracer, wanted: bool) -> Families:
    return (PeriodicOrbits if tracer.survey.model.discrete else CycleBranches)(tracer, wanted)


def check_of(tracer: Tracer, families: Families) -> Probing[Any]:
    if isinstance(families, PeriodicOrbits):
        return MapCheck(tracer, families)
    return Check(tracer, families)
