"""The defining system of each kind of special point, by its name."""

import numpy as np

from dynax.bifurcations.bautin import BautinSystem
from dynax.bifurcations.bogdanov_takens import BogdanovTakensSystem
from dynax.bifurcations.branch_point import BranchPointSystem
from dynax.bifurcations.cusp import CuspSystem
from dynax.bifurcations.double_hopf import DoubleHopfSystem
from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem
from dynax.bifurcations.locate import DefiningSystem
from dynax.bifurcations.of_maps import DoublingSystem, TorusSystem
from dynax.bifurcations.zero_hopf import ZeroHopfSystem
from dynax.kinds import Kind
from dynax.model.model import Model

SYSTEMS: dict[Kind, type[DefiningSystem]] = {
    system.result.kind: system
    for system in (
        FoldSystem,
        BranchPointSystem,
        HopfSystem,
        CuspSystem,
        BogdanovTakensSystem,
        BautinSystem,
        ZeroHopfSystem,
        DoubleHopfSystem,
        DoublingSystem,
        TorusSystem,
    )
}


def oscillatory_kind(model: Model, exponent: complex) -> Kind:
    """Of the point at which an exponent that is not real crosses the imaginary axis."""
    if not model.discrete:
        return Kind.HOPF
    return Kind.PERIOD_DOUBLING if exponent.imag == np.pi else Kind.TORUS
