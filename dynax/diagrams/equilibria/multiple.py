"""Points where symmetry makes the critical eigenvalue multiple, and the branches from them."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import product

import numpy as np

from dynax.bifurcations.kinds import SYSTEMS
from dynax.bifurcations.locate import SpecialPoint
from dynax.diagrams.equilibria.curve import Spectrum
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.survey import Survey
from dynax.kinds import Kind
from dynax.numerics.arclength import Sample
from dynax.numerics.status import Code

# An eigenvalue vanishes if it is this share of what it is so far away, in arclength.
_VANISHED, _AWAY = 1e-3, 0.02
# Symmetry may leave a branch undetermined up to a high order, so it is followed no nearer than this
# share of the states' scale and of the range. Seeds lie farther out.
_REACH, _SEED_OFFSETS = 0.02, (2.5, 6)
_RANDOM_DIRECTIONS, _MOST_PATTERNS = 12, 256  # the former for each dimension of the null space
_NOT_MEASURED = ("params", "ok", "status", "orbit", "complete_right_of")
_ADVICE = (
    "An eigenvalue that crosses here is a multiple one, as in a symmetric model. The branches that "
    "leave it are sought from many directions, and unstable ones may be missing."
)


def vanishing_eigenvalues(curve: Traced, sample: Sample[Spectrum]) -> int:
    """How many eigenvalues are zero beside a sample, and not all along the curve."""
    distances = np.linalg.norm((curve.samples.x - sample.x) / curve.sizes, axis=1)
    away = np.where(distances < _AWAY, np.inf, distances).argmin()
    near, far = (
        np.sort(np.abs(v))
        for v in (sample.record.eigenvalues, curve.samples.record.eigenvalues[away])
    )
    return int(np.cumprod(near < _VANISHED * far).sum())


def multiple_point(
    tracer: Tracer,
    curve: Traced,
    kind: Kind,
    step: tuple[Sample[Spectrum], Sample[Spectrum]],
    crossing: np.ndarray,
    multiplicity: int,
) -> None:
    """Record the point where `crossing` has real part zero, between its values on a tiny step.

    Defining systems are singular there, and a chord errs only by the square of that step.
    """
    survey, share = (
        tracer.survey,
        np.clip(crossing[0].real / (crossing[0] - crossing[1]).real, 0, 1),
    )
    x = survey.in_window(step[0].x + np.nan_to_num(share) * (step[1].x - step[0].x))
    result, system = SYSTEMS[kind].result, curve.curve.system
    values = {field.name: np.float64(np.nan) for field in fields(result) if not field.metadata}
    values = {k: v for k, v in values.items() if k not in _NOT_MEASURED}
    known = {
        "frequency": (crossing[0] + share * (crossing[1] - crossing[0])).imag,
        "angle": crossing[1].imag,
        "pitchfork": np.False_,
        "directions": np.full((2, len(x)), np.nan),
        "multiplicity": multiplicity,
    }
    values |= system.measure(x, None) | known
    point = result.build(survey.model, survey.free, values, np.array(Code.OK, np.int32))
    if tracer.record(point, curve) is point:
        survey.admit(GapKind.MULTIPLE, x, _ADVICE)


def null_space(survey: Survey, point: SpecialPoint, value: complex, size: np.ndarray) -> np.ndarray:
    """Orthonormal rows, in units of `size`, that span the eigenvectors of the critical value."""
    place = survey.place(point)
    shifted, count = survey.pencil(place).shifted(value), survey.size
    own, delayed = slice(count), slice(count, None)
    passed = shifted[own, delayed] / shifted.diagonal()[delayed] @ shifted[delayed, own]
    shifted = (shifted[own, own] - passed) * size / size[:, None]
    return np.linalg.svd(shifted)[2][-point.multiplicity :].conj()


def seeds_around(tracer: Tracer, point: SpecialPoint, curve: Traced) -> Iterator[Seed]:
    """In directions of the null space: those nearest to patterns of signs, and random ones."""
    survey = tracer.survey
    x, random = survey.place(point), np.random.default_rng(0)
    scale = np.maximum(curve.scale, survey.scale_at(x))
    size = np.where(x[:-1] > 0, np.minimum(3 * x[:-1], scale), scale)
    tracer.singular.append((x, _REACH * np.append(size, survey.widths(x[-1:]))))
    null = null_space(survey, point, 0.0, size)
    # Symmetry favours the branches on which the cells fall into two groups of equals.
    cells = null[:, np.linalg.norm(null, axis=0) > 0.7 * np.linalg.norm(null, axis=0).max()]
    few = 2 ** cells.shape[1] <= _MOST_PATTERNS
    patterns = (
        np.array([*product([-1, 1], repeat=cells.shape[1])]) @ cells.T if few else null[:0, :0]
    )
    drawn = random.normal(size=(_RANDOM_DIRECTIONS * len(null), len(null)))
    for offset, weights in product(_SEED_OFFSETS, [*patterns, *drawn]):
        if (length := np.linalg.norm(weights)) > 0.1:
            direction = np.append(weights @ null * size / length, 0)
            if survey.contains(near := x + offset * _REACH * direction):
                yield Seed(near, direction, scale=scale)
