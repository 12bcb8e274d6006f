"""A search from many starts: the starts, one solve, and when two roots are the same."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynax.model.evaluation import at
from dynax.model.faces import per_capita
from dynax.model.model import Model
from dynax.model.region import box, state_scale
from dynax.numerics.arrays import Array, namespace, remembered, static
from dynax.numerics.kernels import Kernel
from dynax.numerics.newton import System, newton
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon
from dynax.numerics.sampling import latin_hypercube
from dynax.numerics.status import Code

MOST_FACES = 4096
_WIDEST_CLUSTER = 3e-3


def _rates_of_lane(names: tuple[str, ...], model: Model, state: Array, lane: Array) -> Array:
    return per_capita(at(model, names, lane), state, lane[len(names) :] != 0)


class _Lanes(System):
    """Equilibria whose frame holds their own parameters, and which of their rates are per head."""

    model: Model
    names: tuple[str, ...] = static()

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(_rates_of_lane, self.names, self.model)

    @remembered
    def _scale(self) -> Array:
        return state_scale(self.model)

    def scale(self, x: Array) -> Array:
        return self._scale

    def linearise(self, x: Array, frame: Array) -> tuple[Array, Array]:
        return self._kernel.at(frame).linearise(x)

    def noise(self, x: Array, frame: Array) -> Array:
        return self._kernel.at(frame).rounding(x)


def solve_seeds(
    model: Model, names: tuple[str, ...], values: Array, seeds: Array, divided: Array
) -> tuple[Array, Array, Array]:
    """Roots, their rounding errors, and whether Newton's method converged.

    Each seed has its own values of the named parameters. NumPy takes many seeds, and JAX one.
    """
    lanes = namespace(seeds).concatenate([values, divided], axis=-1)
    root = newton(_Lanes(model, names), seeds, lanes, max_steps=100)
    return root.x, abs(root.jitter).max(axis=-2), root.code == Code.OK


def lanes_for(size: int) -> int:
    return 512 if size <= 12 else 32


def seed_batches(model: Model, scale: np.ndarray, faces: np.ndarray) -> Iterator[np.ndarray]:
    """Endless starts that visit the faces in turn: spread evenly, or over orders of magnitude."""
    random = np.random.default_rng(0)
    lower, upper = map(np.asarray, box(model))
    count, lanes = int(faces.sum()), lanes_for(len(scale))
    shape, visited = (lanes, len(scale)), 0
    centre = np.zeros(len(scale)) if model.initial is None else np.asarray(model.initial)
    anchor = np.clip(0, lower, upper)
    while True:
        even = latin_hypercube(random, shape)
        wide = centre + scale * np.tan(np.pi * (even - 0.5))
        wide = np.where(
            wide < lower, 2 * lower - wide, np.where(wide > upper, 2 * upper - wide, wide)
        )
        seeds = np.where(
            np.isinf(upper - lower), wide, np.nan_to_num(lower, neginf=0) + even * scale
        )
        decades = random.choice([0, 0, 3, 9], (lanes, 1)) * random.random(shape)
        common = random.random((lanes, 1)) < 0.5
        seeds = anchor + (seeds - anchor) * 10.0 ** -np.where(common, decades[:, :1], decades)
        extinct: np.ndarray
        if 2**count <= MOST_FACES:
            extinct = (visited + np.arange(lanes // 2))[:, None] >> np.arange(count) & 1
        else:
            extinct = random.random((lanes // 2, count)) < random.random((lanes // 2, 1))
        seeds[: lanes // 2, faces] *= 1 - extinct
        if model.initial is not None and not visited:
            seeds[-1] = centre
        visited += lanes // 2
        yield seeds


@dataclass(frozen=True)
class Resolution:
    """How well roots are known, given their rounding errors. States lie along the last axis."""

    scale: np.ndarray

    def size(self, states: np.ndarray) -> np.ndarray:
        return abs(states) + 1e-3 * self.scale

    def radius(self, states: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Two roots are the same if their boxes of this half-width overlap."""
        radii = np.fmin(ROUNDING_MARGIN * errors, _WIDEST_CLUSTER * self.size(states))
        return radii + epsilon() ** 0.75 * abs(states) + epsilon() ** 1.1 * self.scale

    def is_blurred(self, states: np.ndarray, radii: np.ndarray) -> Any:
        """Whether a root is too uncertain to be a simple one."""
        return (radii > epsilon() ** 0.55 * self.size(states)).any(axis=-1)

    def in_bounds(self, model: Model, states: np.ndarray, errors: np.ndarray) -> np.ndarray:
        lower, upper = box(model)
        slack = np.fmin(ROUNDING_MARGIN * errors, 1e-7 * self.scale) + 1e-14 * abs(states)
        return ((states >= lower - slack) & (states <= upper + slack)).all(axis=-1)
