"""Differentiable bifurcation analysis of ODE models on JAX."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from dynax import catalog
from dynax.bifurcations.bautin import Bautin, find_bautin
from dynax.bifurcations.fold import Fold, find_fold
from dynax.bifurcations.hopf import Hopf, find_hopf
from dynax.equilibria.single import Equilibrium, find_equilibrium
from dynax.equilibria.survey import equilibria
from dynax.model.model import Model
from dynax.normal_forms.lyapunov import lyapunov_coefficients
from dynax.numerics.status import Status
from dynax.orbits.simulation import Trajectory, simulate
from dynax.plots.stability import plot_stability
from dynax.scans.custom import scan
from dynax.scans.maps import hopf_map, stability_map
from dynax.version import __version__
