"""Whether a cycle is too stiff for collocation at Gauss's points. NumPy only."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from dynax.cycles.collocation import CycleSystem
from dynax.cycles.mesh import DEGREE
from dynax.numerics.arrays import Array

# Rates here are per interval. Gauss's points damp a fast decay z by only exp(-_GAUSS_DAMPING / z).
_GAUSS_DAMPING = 2 * DEGREE * (DEGREE + 1)
_ENOUGH_DAMPING = 30  # the logarithm, over the whole cycle
_STIFF = 8  # Beyond this the velocity at Gauss's nodes is too rough for the multipliers.
_EXPANDING = 2  # Radau's points would damp a faster growth too.
System = TypeVar("System", bound=CycleSystem)


def fitted(system: System, x: Array, mesh: Array) -> System:
    """The system on the collocation points that suit this cycle."""
    orbit, tail = system.split(x)
    steps = mesh[:, None, None] * system.jacobians(orbit[:, 2], tail)[1]
    if not np.isfinite(steps).all():
        return system
    decay = np.maximum(-np.diagonal(steps, 0, 1, 2).min(axis=1), 1e-9)
    damped = decay.max() > _STIFF / (1 + system.damped)
    if damped and np.minimum(decay, _GAUSS_DAMPING / decay).sum() > _ENOUGH_DAMPING:
        damped = np.linalg.eigvals(steps).real.max() < _EXPANDING * (1 + system.damped)
    return system if damped == system.damped else replace(system, damped=bool(damped))
