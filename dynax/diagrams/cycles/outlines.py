"""What tells cycles apart, whatever their phase or mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynax.diagrams.survey import Survey
from dynax.numerics.arrays import Array
from dynax.numerics.linear import generic_vector

_STILL = 1e-3  # A state that moves by less, beside its size or the others' motion, counts as still.


class Outline(NamedTuple):
    """Of one cycle, or of a chain of them along a first axis."""

    free: np.ndarray
    period: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    extent: np.ndarray  # the differences in each state that count as 1
    circulation: np.ndarray  # Waves that run opposite ways round a ring differ in nothing else.

    @classmethod
    def of(
        cls, free: Array, period: Array, states: Array, extremes: Sequence[Array], scale: Array
    ) -> "Outline":
        low, high = map(np.asarray, extremes)
        floor = np.abs(high) + scale * np.minimum((high - low) / scale, 1).max()
        extent = high - low + _STILL * floor
        rotating = np.abs(states[-1] - states[0]) > 0.5 * (high - low)
        shares = np.where(rotating, 0, (states - states[0]) / extent)
        a, b = (shares @ (generic_vector(len(low), seed) - 1) for seed in (0, 1))
        moves = np.diff(a, append=a[0]), np.diff(b, append=b[0])
        area = (a + moves[0] / 2) @ moves[1] / (np.abs(moves).sum() + np.finfo(float).tiny)
        return cls(*map(np.asarray, (free, period, low, high, extent, area / np.sqrt(len(low)))))


def chained(cycles: Sequence[Outline]) -> Outline:
    return Outline(*map(np.array, zip(*cycles)))


def distance(survey: Survey, cycle: Outline, chain: Outline) -> float:
    """From a cycle to the line through a chain of others, relative to its own extent."""
    offsets = np.column_stack(
        [
            (chain.free - cycle.free) / survey.widths(cycle.free),
            np.log(chain.period / cycle.period),
            survey.offset(chain.minimum, cycle.minimum) / cycle.extent,
            survey.offset(chain.maximum, cycle.maximum) / cycle.extent,
            chain.circulation - cycle.circulation,
        ]
    )
    steps = np.diff(offsets, axis=0, append=offsets[-1:])
    along = np.clip(np.nan_to_num(-np.vecdot(offsets, steps) / np.vecdot(steps, steps)), 0, 1)
    return float(np.linalg.norm(offsets + along[:, None] * steps, axis=1).min())
