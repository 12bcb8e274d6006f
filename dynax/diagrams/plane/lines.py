"""Curves as fine polygonal lines in the plane of parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dynax.diagrams.equilibria.tracer import Traced
from dynax.diagrams.results import BranchData
from dynax.diagrams.survey import Survey
from dynax.equilibria.point import Point
from dynax.numerics.arclength import Sample
from dynax.numerics.arrays import modulus

S = TypeVar("S", bound=Sample[Any])
_SAG, _SHORTEST = 2e-4, 2e-3  # of the box, and in arclength
_PARTS = np.arange(8)[:, None, None] / 8  # of a step


class Drawn(NamedTuple):
    branch: BranchData
    line: np.ndarray  # point × parameter


def _smoothed(values: np.ndarray, slopes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """By cubics through the samples with their slopes."""
    t, chords, steps = _PARTS, np.diff(values, axis=0), steps[:, None]
    bulge = (1 - t) * (steps * slopes[:-1] - chords) - t * (steps * slopes[1:] - chords)
    points = values[:-1] + t * chords + t * (1 - t) * bulge
    return np.vstack([points.swapaxes(0, 1).reshape(-1, 2), values[-1:]])


def line_of_equilibria(survey: Survey, curve: Traced) -> np.ndarray:
    own, samples = slice(survey.size, survey.size + 2), curve.samples
    steps = np.delete(samples.length, curve.origin)
    return _smoothed(np.asarray(samples.x[:, own]), np.asarray(samples.tangent[:, own]), steps)


def refined(survey: Survey, samples: list[S], moved: Callable[[S, float], S | None]) -> list[S]:
    """With samples between those whose chord strays from the curve in the plane.

    moved(sample, distance) is on the curve, along that sample's tangent.
    """
    done, waiting = samples[:1], samples[:0:-1]
    while waiting:
        before, after, widths = done[-1], waiting.pop(), survey.widths(done[-1].x[-2:])
        chord, bend = (
            (getattr(after, k)[-2:] - getattr(before, k)[-2:]) / widths for k in ("x", "tangent")
        )
        sag = (
            after.length / 8 * abs(chord[0] * bend[1] - chord[1] * bend[0]) / np.linalg.norm(chord)
        )
        half = after.length / 2
        if sag > _SAG and half > _SHORTEST and (between := moved(after, -float(half))) is not None:
            waiting += [replace(after, length=half), replace(between, length=half)]
        else:
            done.append(after)
    return done


def shortened(before: S, after: S, between: S) -> S:
    """A sample within a step, with the length of the part that leads to it."""
    whole, part = (sample.x[-2:] - before.x[-2:] for sample in (after, between))
    share = np.nan_to_num(part / whole)[
        modulus(whole / (modulus(after.x[-2:]) + modulus(whole))).argmax()
    ]
    return replace(between, length=after.length * np.clip(share, 0, 1))


def line_of_half(survey: Survey, samples: Sequence[Sample[Any]], end: Point | None) -> np.ndarray:
    """Of samples that end with the parameters, in the order of their walk."""
    values, slopes = (
        np.array([getattr(s, name)[-2:] for s in samples]) for name in ("x", "tangent")
    )
    line = _smoothed(values, slopes, np.array([sample.length for sample in samples[1:]]))
    return line if end is None else np.vstack([line, survey.place(end)[-2:]])
