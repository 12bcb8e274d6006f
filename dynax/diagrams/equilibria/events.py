"""Give each event on a branch of equilibria its special point, or admit that it has none.

Events come from the test functions. The count of growing directions checks them by other means.
"""

from collections.abc import Collection, Iterator

import numpy as np

from dynax.bifurcations.hopf import SAME_EIGENVALUE
from dynax.bifurcations.kinds import oscillatory_kind
from dynax.diagrams.equilibria.curve import EVENT_REACH, TEST_OFFSET, Spectrum, is_newcomer
from dynax.diagrams.equilibria.multiple import multiple_point, vanishing_eigenvalues
from dynax.diagrams.equilibria.tracer import Traced, Tracer
from dynax.diagrams.gaps import GapKind
from dynax.diagrams.results import End
from dynax.kinds import Kind
from dynax.numerics.arclength import Sample

_EXTINCT = 1e-6  # in arclength; a branch that ends this near a face meets another there
# Rounding can put a fold's turn and its zero eigenvalue in different steps.
_RIVALS = {Kind.FOLD: Kind.BRANCH_POINT, Kind.BRANCH_POINT: Kind.FOLD}
_UNEXPLAINED = (
    "The stability of an equilibrium changes, but not in a simple {}. The model may be degenerate "
    "or not smooth here."
)
_CROWDED = "So many roots grow here that further Hopf points, of unstable cycles, may be missed."
Step = tuple[Sample[Spectrum], Sample[Spectrum]]


def _growing(sample: Sample[Spectrum]) -> int:
    return int(sample.record.growing.sum())


def _narrowed(tracer: Tracer, curve: Traced, step: Step, size: np.ndarray) -> Iterator[Step]:
    """Go back over a step by halves, to the tiny ones in which the count changes."""
    before, after = step
    chord = np.asarray(after.x - before.x)
    short = np.linalg.norm(chord / size) <= curve.curve.bracket
    # Not the very middle, where a round number may put the branch point itself.
    middle = None if short else tracer.sample_near(curve, before.x + 0.4871 * chord, before.tangent)
    if middle is None:
        yield step
        return
    for half in ((before, middle), (middle, after)):
        if _growing(half[0]) != _growing(half[1]):
            yield from _narrowed(tracer, curve, half, size)


def _crossing(step: Step, has_delays: bool) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that cross the imaginary axis in a tiny step, before it and after it."""
    old, new = (np.asarray(sample.record.eigenvalues) for sample in step)
    partners = (distances := abs(new[:, None] - old)).argmin(axis=1)
    crossed = np.asarray(step[1].record.growing != step[0].record.growing[partners])
    crossed &= ~(has_delays & is_newcomer(distances, partners))
    change = _growing(step[1]) - _growing(step[0])
    if crossed.sum() < abs(change):  # Nearness has paired them wrongly.
        sides = np.where(step[1].record.growing == (change > 0), abs(new.real), np.inf)
        crossed = sides <= np.sort(sides)[abs(change) - 1]
    return old[partners][crossed], new[crossed]


def _hopf_points(tracer: Tracer, curve: Traced, step: Step, pairs: np.ndarray) -> bool:
    """`pairs` has a row for each crossing eigenvalue of positive frequency: before, and after.

    In a map they give torus points, or doublings.
    """
    x, values, model = step[1].x, np.asarray(step[1].record.eigenvalues), tracer.survey.model
    turning = (values.imag > 0) & ~(model.discrete & (values.imag == np.pi))
    damping, explained = np.where(turning, abs(values.real) / abs(values), np.inf), True
    while len(pairs):
        same = abs(pairs[:, 1] - pairs[0, 1]) < SAME_EIGENVALUE * abs(pairs[0, 1])
        kind = oscillatory_kind(model, pairs[0, 1])
        if same.sum() > 1:
            multiple_point(tracer, curve, kind, step, pairs[0], int(same.sum()))
        else:
            rank = int((damping < damping[values == pairs[0, 1]][0]).sum())
            explained &= tracer.special_point(kind, curve, x, rank=rank) is not None
        pairs = pairs[~same]
    return explained


def _at_zero(tracer: Tracer, curve: Traced, step: Step, reals: np.ndarray, kind: Kind) -> bool:
    x = step[1].x
    if tracer.known_multiple(curve, x):
        return True
    if (count := max(len(reals), vanishing_eigenvalues(curve, step[1]))) > 1:
        slopes = np.array([sample.tangent[-1] for sample in step])
        multiple_point(tracer, curve, kind, step, reals[0] if len(reals) else slopes, count)
        return True
    return any(tracer.special_point(each, curve, x) for each in (kind, _RIVALS[kind]))


def _explain_step(tracer: Tracer, curve: Traced, step: Step, refined: Collection[Kind]) -> None:
    crossing = np.column_stack(_crossing(step, bool(tracer.survey.model.delays)))
    # Rounding can split a double real eigenvalue into a pair.
    real = abs(crossing[:, 1].imag) <= abs(crossing[:, 1].real - crossing[:, 0].real)
    slopes = [s.tangent[-1] / curve.curve.size(s.x, None)[-1] for s in step]
    turned = slopes[0] * slopes[1] < 0 and np.abs(slopes).max() > TEST_OFFSET
    failed = []
    if real.any() or turned:
        # A pitchfork's side branch turns with no crossing; its trunk crosses without turning.
        kind = Kind.FOLD if real.any() and turned else Kind.BRANCH_POINT
        if kind in refined and not _at_zero(tracer, curve, step, crossing[real], kind):
            failed.append("fold or branch point")
    pairs = crossing[~real & (crossing[:, 1].imag > 0)]
    if Kind.HOPF in refined and not _hopf_points(tracer, curve, step, pairs):
        failed.append("doubling or torus point" if tracer.survey.model.discrete else "Hopf point")
    for name in failed:
        tracer.survey.admit(GapKind.STABILITY, step[1].x, _UNEXPLAINED.format(name))


def explain(tracer: Tracer, curve: Traced, refined: Collection[Kind]) -> None:
    survey, samples = tracer.survey, curve.samples
    changes = np.flatnonzero(np.diff(samples.record.growing.sum(axis=1)))
    changes += changes >= curve.origin
    tested = {index for _, index in curve.events()}
    for index in sorted({*tested, *changes.tolist()}):
        step = curve.step(index)
        steps = [step] if index in tested else _narrowed(tracer, curve, step, curve.sizes[index])
        for each in steps:
            _explain_step(tracer, curve, each, refined)
    crowded = samples.record.growing[:, -2:].any(axis=1) & bool(survey.model.delays)
    if crowded.any():
        survey.admit(GapKind.BUDGET, samples.x[crowded][0], _CROWDED)
    for end, index in zip(curve.ends, (0, -1)):
        x, size = samples.x[index], curve.sizes[index, : survey.size]
        if end is End.BRANCH_POINT:
            tracer.known_multiple(curve, x)
        if (
            end is End.BOUNDS
            and (curve.divided & (np.abs(x[: survey.size]) < _EXTINCT * size)).any()
        ):
            tracer.special_point(Kind.BRANCH_POINT, curve, x, EVENT_REACH)
