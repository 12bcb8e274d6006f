"""The stretches of a curve of folds along which the fold lies on a cycle."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from operator import itemgetter

import jax
import numpy as np

from dynax.connections.results import Homoclinic
from dynax.diagrams.bifurcations.curves import FoldCurve
from dynax.diagrams.equilibria.curve import Spectrum
from dynax.diagrams.equilibria.tracer import Seed, Traced, Tracer
from dynax.diagrams.results import BranchData, End
from dynax.kinds import Kind
from dynax.numerics.arclength import Sample
from dynax.numerics.arrays import stacked
from dynax.orbits.tracks import finite_orbit

_SPACING = 0.04  # in arclength, between the folds whose orbit is followed
_OFFSET, _AWAY = 2e-3, 0.02  # distances of that orbit from the fold, likewise
_ALIGNED = 0.2  # An orbit that is so near the null direction, on its incoming side, will arrive.
_BESIDE = 2e-4
_STEPS, _HALVINGS = 1500, 12


def _closes(tracer: Tracer, curve: Traced, sample: Sample[Spectrum]) -> bool:
    """Whether the orbit that leaves the fold comes back, forwards in time or else backwards."""
    survey, x, record = tracer.survey, np.asarray(sample.x), sample.record
    others = record.eigenvalues[~record.critical].real
    if not ((others < 0).all() or (others > 0).all()):
        return False
    system, sense = curve.curve.system, -1 if (others > 0).any() else 1
    right, left = frame = system.refresh(x, system.begin(x, 0)[1])
    state, size = x[:-2], survey.metric(x, curve.scale)[:-2]
    way = sense * np.sign(system.curvature(x, frame) / (left @ right))
    start = state + way * _OFFSET * right / abs(right / size).max()
    orbit = finite_orbit(survey.model_at(x[-2:], curve.scale), start, sense, _STEPS)
    offsets = survey.offset(orbit, state)
    along = offsets @ left / (left @ right)
    gaps, aside = (abs(x / size).max(axis=1) for x in (offsets, offsets - along[:, None] * right))
    returned = (np.maximum.accumulate(gaps) > _AWAY) & (gaps < _AWAY / 2)
    return bool((returned & (way * along < 0) & (aside < _ALIGNED * gaps)).any())


def _edge(
    tracer: Tracer, curve: Traced, inside: Sample[Spectrum], outside: Sample[Spectrum]
) -> Sample[Spectrum]:
    for _ in range(_HALVINGS):
        seed = Seed(
            np.asarray(inside.x + outside.x) / 2, np.asarray(inside.tangent), scale=curve.scale
        )
        if (start := tracer.start(FoldCurve, seed)) is None:
            break
        closes = _closes(tracer, curve, start.sample)
        inside, outside = (start.sample, outside) if closes else (inside, start.sample)
    return inside


def _trial_samples(tracer: Tracer, curve: Traced) -> tuple[list[Sample[Spectrum]], set[int]]:
    """All samples, and which to try. Where a homoclinic curve ends, a stretch may be very short."""
    survey, x, passed = tracer.survey, curve.samples.x, np.cumsum(curve.samples.length) // _SPACING
    tried = np.diff(passed, prepend=-1) != 0
    rows = [
        (float(k), jax.tree.map(itemgetter(k), curve.samples), tried[k] or k == len(x) - 1)
        for k in range(len(x))
    ]
    for point in (p for p in survey.points if isinstance(p, Homoclinic) and p.meets != "saddle"):
        place = np.append(point.equilibrium, survey.place(point)[-2:])
        k = int(np.linalg.norm((x - place) / curve.sizes, axis=1).argmin())
        tangent, size = np.asarray(curve.samples.tangent[k]), curve.sizes[k]
        for near in place + np.outer([-_BESIDE, _BESIDE], tangent):
            start = tracer.start(FoldCurve, Seed(near, tangent, scale=curve.scale))
            if start is not None and curve.distance(near) < _BESIDE:
                rows.append((k + (near - x[k]) / size @ (tangent / size), start.sample, True))
    rows.sort(key=itemgetter(0))
    return [row[1] for row in rows], {k for k, row in enumerate(rows) if row[2]}


def saddle_node_cycles(tracer: Tracer, curve: Traced) -> Iterator[BranchData]:
    samples, tried = _trial_samples(tracer, curve)
    closes = {k: _closes(tracer, curve, samples[k]) for k in tried}
    while changes := [
        (a + b) // 2 for a, b in pairwise(sorted(closes)) if closes[a] != closes[b] and b > a + 1
    ]:
        closes |= {k: _closes(tracer, curve, samples[k]) for k in changes}
    known = sorted(closes)
    flags = np.interp(range(len(samples)), known, [closes[k] for k in known]) > 0.5
    for first, stop in np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2):
        own, ends = samples[first:stop], [*curve.ends]
        if first:
            own, ends[0] = [_edge(tracer, curve, own[0], samples[first - 1]), *own], End.HOMOCLINIC
        if stop < len(samples):
            own, ends[1] = [*own, _edge(tracer, curve, own[-1], samples[stop])], End.HOMOCLINIC
        branch = tracer.branch(replace(curve, samples=stacked(own), ends=ends, points=[]))
        yield replace(branch, kind=Kind.SADDLE_NODE_CYCLE)
