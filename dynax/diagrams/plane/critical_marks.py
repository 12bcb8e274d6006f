"""The points of codimension two on a curve of bifurcations of cycles."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dynax.cycles.coefficients import coefficient
from dynax.cycles.special import coefficient_error
from dynax.diagrams.cycles.curves import CycleSample
from dynax.diagrams.cycles.events import Zero, located, sign_changes
from dynax.diagrams.cycles.tracer import CycleTracer
from dynax.diagrams.plane.critical_curves import CriticalCurve, cosine
from dynax.kinds import Kind

_VANISHED = 1e-2  # of its size at the ends of its step. At a pole, a function grows instead.
_NOISE = 1e-6
_SHORTEST_ARM = 2e-4  # of a cusp, in the box
_COSINES = {
    Kind.RESONANCE_1_1: 1.0,
    Kind.RESONANCE_1_2: -1.0,
    Kind.RESONANCE_1_3: -0.5,
    Kind.RESONANCE_1_4: 0.0,
}
_REAL_PAIR = 1e-3  # With its cosine nearer to ±1, a torus point has no coefficient worth a sign.


@lru_cache(maxsize=4096)
def cubic(sample: CycleSample) -> tuple[float, float]:
    """The coefficient of a doubling or a torus point, and its error."""
    curve, cycle, mesh = sample.record.curve, sample.record.cycle, sample.record.mesh
    if curve.kind is Kind.TORUS and abs(cosine(cycle)) > 1 - _REAL_PAIR:
        return np.nan, np.nan
    curve.budget.spend(len(mesh), 4)
    value, size, _ = coefficient(curve.kind, curve.system, sample.x, mesh, cycle.multipliers)
    return float(value), float(coefficient_error(size, cycle.leak))


def _second_multiplier(sample: CycleSample) -> float:
    """It changes sign where another multiplier passes the critical one."""
    curve = sample.record.curve
    assert isinstance(curve, CriticalCurve)
    others = curve.others(sample.record.cycle)
    return float(((others - curve.value) / (1 + abs(others))).prod().real)


def _zeros(cycles: CycleTracer, samples: list[CycleSample]) -> Iterator[tuple[Kind, Zero, int]]:
    """Each kind of point, what vanishes there, and the sample after it."""
    kind = samples[0].record.curve.kind
    tests: dict[Kind, Zero] = {}
    if kind is Kind.CYCLE_BRANCH_POINT:
        return
    if kind is Kind.TORUS:
        for mark, value in _COSINES.items():
            tests[mark] = lambda sample, value=value: cosine(sample.record.cycle) - value  # type: ignore[misc]
    else:
        resonance = Kind.RESONANCE_1_1 if kind is Kind.CYCLE_FOLD else Kind.RESONANCE_1_2
        tests[resonance] = _second_multiplier
    for mark, zero in tests.items():
        values = np.array([*map(zero, samples)])
        yield from ((mark, zero, k) for k in sign_changes(values, abs(values) > _NOISE))
    if kind is Kind.CYCLE_FOLD:  # At a cusp, the parameters stand still and turn back.
        ways = np.array([sample.record.heading[1:] for sample in samples])
        places = np.array([s.x[-2:] for s in samples]) / cycles.survey.widths(samples[0].x[-2:])
        for k in np.flatnonzero(np.vecdot(ways[:-1], ways[1:]) < 0).tolist():
            way = ways[k + 1] - ways[k]
            if (
                min(abs(side - places[k]).max() for side in (places[: k + 1], places[k:]))
                < _SHORTEST_ARM
            ):
                continue  # So they also do where the curve is born.
            yield Kind.CYCLE_CUSP, lambda s, way=way: float(s.record.heading[1:] @ way), k + 1  # type: ignore[misc]
    else:
        values, errors = np.array([*map(cubic, samples)]).T
        change = Kind.CHENCINER if kind is Kind.TORUS else Kind.GENERALISED_DOUBLING
        for index in sign_changes(values, abs(values) > errors):
            yield change, lambda sample: float(np.nan_to_num(cubic(sample)[0])), index


def marks(cycles: CycleTracer, samples: list[CycleSample]) -> list[tuple[Kind, CycleSample, int]]:
    """Along samples in the order of their walk, each with the index of the sample after it."""
    found = []
    for kind, zero, index in _zeros(cycles, samples):
        step = samples[index - 1 : index + 1]
        sample = located(cycles, step[0], step[1], zero)
        if abs(zero(sample)) < _VANISHED * min(abs(zero(each)) for each in step) + _NOISE * 1e-3:
            found.append((kind, sample, index))
    return sorted(found, key=lambda mark: mark[2])
