"""The points of codimension two of maps and delay equations that have no defining system.

Each is located as the zero of a test function along its curve.
"""

import numpy as np

from dynax.bifurcations.locate import Mark
from dynax.diagrams.equilibria.curve import TEST_OFFSET, Spectrum
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.locating import zero_between
from dynax.equilibria.system import EquilibriumSystem
from dynax.kinds import Kind
from dynax.model.model import Model
from dynax.numerics.arclength import Sample
from dynax.numerics.status import Code

_VANISHED = 1e-2  # of its size at the ends of its step. At a pole, a function grows instead.
_PLACE_ERROR = 1e-15
_OWN_TESTS = {  # counted from the last
    Kind.BOGDANOV_TAKENS: -1,
    Kind.RESONANCE_1_2: -1,
    Kind.GENERALISED_DOUBLING: -2,
    Kind.CHENCINER: -3,
    Kind.RESONANCE_1_3: -2,
    Kind.RESONANCE_1_4: -1,
}


def is_marked(model: Model, kind: Kind) -> bool:
    if model.discrete:
        return kind is not Kind.CUSP
    return bool(model.delays) and kind in (Kind.BOGDANOV_TAKENS, Kind.ZERO_HOPF)


def _growth(sample: Sample[Spectrum]) -> float:
    """Of the root that is nearest to joining the critical ones."""
    others = sample.record.eigenvalues.real[~sample.record.critical]
    return float(others[np.abs(others).argmin()])


def mark(tracer: Tracer, kind: Kind, curve: Traced, index: int) -> None:
    """Record the point that lies just before this sample, if it is one."""
    survey, (before, after), known = tracer.survey, curve.step(index), len(tracer.survey.lower)
    if kind is Kind.ZERO_HOPF and survey.model.discrete:
        return
    way = after.tangent * (1 if index > curve.origin else -1)

    def zero(sample: Sample[Spectrum]) -> float:
        if kind is Kind.ZERO_HOPF:
            return _growth(sample)
        return float(sample.tests[_OWN_TESTS[kind]]) + TEST_OFFSET * (not curve.curve.oscillates)

    def moved(near: Sample[Spectrum] | None, length: float) -> Sample[Spectrum] | None:
        x = np.asarray((near or after).x + length * way)
        seed = Seed(x[:known], np.asarray(way), 1j * x[-1], curve.scale)
        start = tracer.start(type(curve.curve), seed)
        return start and start.sample

    sample = zero_between(before, after, zero, moved, _PLACE_ERROR)
    if abs(zero(sample)) < _VANISHED * max(abs(zero(before)), abs(zero(after))):
        if survey.model.discrete and kind is Kind.BOGDANOV_TAKENS:
            kind = Kind.RESONANCE_1_1
        system = EquilibriumSystem(survey.model, curve.divided, survey.free)
        fields = system.measure(survey.in_window(sample.x[:known]), None) | {"mark": str(kind)}
        code = np.array(Code.OK, np.int32)
        tracer.record(Mark.build(survey.model, survey.free, fields, code), curve)
