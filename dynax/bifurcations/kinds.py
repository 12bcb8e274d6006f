"""The defining system of each kind of special point, by its name."""

from dynax.bifurcations.bautin import BautinSystem
from dynax.bifurcations.bogdanov_takens import BogdanovTakensSystem
from dynax.bifurcations.branch_point import BranchPointSystem
from dynax.bifurcations.cusp import CuspSystem
from dynax.bifurcations.double_hopf import DoubleHopfSystem
from dynax.bifurcations.fold import FoldSystem
from dynax.bifurcations.hopf import HopfSystem
from dynax.bifurcations.locate import DefiningSystem
from dynax.bifurcations.zero_hopf import ZeroHopfSystem
from dynax.kinds import Kind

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
    )
}
