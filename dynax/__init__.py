"""Differentiable bifurcation analysis on JAX."""

import os

from dynax.garbage import without_collection

with without_collection():
    import jax

    from dynax import catalog
    from dynax.bifurcations.bautin import Bautin, find_bautin
    from dynax.bifurcations.bogdanov_takens import BogdanovTakens, find_bogdanov_takens
    from dynax.bifurcations.branch_point import BranchPoint, find_branch_point
    from dynax.bifurcations.cusp import Cusp, find_cusp
    from dynax.bifurcations.double_hopf import DoubleHopf, find_double_hopf
    from dynax.bifurcations.fold import Fold, find_fold
    from dynax.bifurcations.hopf import Hopf, find_hopf
    from dynax.bifurcations.simultaneous import find_simultaneous
    from dynax.bifurcations.zero_hopf import ZeroHopf, find_zero_hopf
    from dynax.connections.find import find_heteroclinic, find_homoclinic
    from dynax.connections.results import Heteroclinic, Homoclinic
    from dynax.cycles.cycle import Cycle
    from dynax.cycles.find import find_cycle
    from dynax.cycles.find_special import find_cycle_fold, find_period_doubling, find_torus
    from dynax.cycles.of_maps import PeriodicOrbit
    from dynax.cycles.phase import PhaseResponse, phase_response
    from dynax.cycles.special import CycleFold, PeriodDoubling, Torus
    from dynax.diagrams.equilibria.fixed import FixedBranch, continue_branch
    from dynax.diagrams.gaps import Gap
    from dynax.diagrams.regions import Region
    from dynax.equilibria.hurwitz import characteristic_polynomial, hurwitz_determinants
    from dynax.equilibria.index import poincare_index
    from dynax.equilibria.single import Equilibrium, find_equilibrium
    from dynax.equilibria.survey import equilibria
    from dynax.interface.diagram import diagram
    from dynax.interface.exploring import explore
    from dynax.interface.results import Branch, Diagram
    from dynax.interface.saving import load, save
    from dynax.model.delays import Delay
    from dynax.model.memory import Memory
    from dynax.model.model import Model
    from dynax.normal_forms.centre_manifolds import CentreManifold, centre_manifold
    from dynax.normal_forms.lyapunov import lyapunov_coefficients
    from dynax.numerics.status import Status
    from dynax.orbits.exponents import lyapunov_exponents
    from dynax.orbits.sections import stroboscopic
    from dynax.orbits.simulation import Trajectory, simulate
    from dynax.perturbation.averaged import Averaged, averaging
    from dynax.perturbation.melnikov_function import Melnikov, melnikov
    from dynax.perturbation.polar import StandardForm, standard_form
    from dynax.plots.cobweb import plot_cobweb
    from dynax.plots.maps import plot_map
    from dynax.plots.portrait import plot_portrait
    from dynax.plots.regions import plot_regions
    from dynax.scans.attractors import attractor_map
    from dynax.scans.custom import scan
    from dynax.scans.maps import hopf_map, stability_map
    from dynax.scans.maxima import local_maxima
    from dynax.scans.regimes import regime_map
    from dynax.search.box import search_bifurcations
    from dynax.search.nearest import nearest_bifurcation
    from dynax.search.optimization import Optimum, optimize
    from dynax.search.sensitivities import Sensitivity, sensitivity
    from dynax.version import __version__

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "Averaged",
    "Bautin",
    "BogdanovTakens",
    "Branch",
    "BranchPoint",
    "CentreManifold",
    "Cusp",
    "Cycle",
    "CycleFold",
    "Delay",
    "Diagram",
    "DoubleHopf",
    "Equilibrium",
    "FixedBranch",
    "Fold",
    "Gap",
    "Heteroclinic",
    "Homoclinic",
    "Hopf",
    "Melnikov",
    "Memory",
    "Model",
    "Optimum",
    "PeriodDoubling",
    "PeriodicOrbit",
    "PhaseResponse",
    "Region",
    "Sensitivity",
    "StandardForm",
    "Status",
    "Torus",
    "Trajectory",
    "ZeroHopf",
    "__version__",
    "attractor_map",
    "averaging",
    "catalog",
    "centre_manifold",
    "characteristic_polynomial",
    "continue_branch",
    "diagram",
    "equilibria",
    "explore",
    "find_bautin",
    "find_bogdanov_takens",
    "find_branch_point",
    "find_cusp",
    "find_cycle",
    "find_cycle_fold",
    "find_double_hopf",
    "find_equilibrium",
    "find_fold",
    "find_heteroclinic",
    "find_homoclinic",
    "find_hopf",
    "find_period_doubling",
    "find_simultaneous",
    "find_torus",
    "find_zero_hopf",
    "hopf_map",
    "hurwitz_determinants",
    "load",
    "local_maxima",
    "lyapunov_coefficients",
    "lyapunov_exponents",
    "melnikov",
    "nearest_bifurcation",
    "optimize",
    "phase_response",
    "plot_cobweb",
    "plot_map",
    "plot_portrait",
    "plot_regions",
    "poincare_index",
    "regime_map",
    "save",
    "scan",
    "search_bifurcations",
    "sensitivity",
    "simulate",
    "stability_map",
    "standard_form",
    "stroboscopic",
]
