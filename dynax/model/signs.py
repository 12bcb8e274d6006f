"""What a model's rates say about signs: which states stay positive, and which can be mirrored."""

from itertools import product

import numpy as np

from dynax.model.faces import on_faces
from dynax.model.model import Model, angle_lengths, box, rates_kernel, state_scale

_SAMPLES = 8
_MOST_FLIPPED = 10  # With more signed states, only flipping one or all of them is tried.
_SAME_RATE = 1e-10  # relative


def stays_positive(model: Model, initial: np.ndarray | None) -> np.ndarray:
    """The states that a lower bound keeps from being negative, or their rates at zero do."""
    random, scale, (lower, upper) = np.random.default_rng(0), state_scale(model), box(model)
    start = scale if initial is None else initial
    candidates = (lower >= 0) | (np.isinf(lower) & (upper > 0) & (start >= 0))
    shape = _SAMPLES, len(scale)
    while True:
        signs = np.where(candidates, 1, random.choice([-1, 1], shape))
        states = scale * signs * 10 ** random.uniform(-2, 0, shape)
        rates = rates_kernel(model)(np.array([*map(on_faces, states)]))
        kept = candidates & ((lower >= 0) | ~(np.diagonal(rates, 0, 1, 2) < 0).any(axis=0))
        if (kept == candidates).all():
            return kept
        candidates = kept


def mirrors(model: Model) -> np.ndarray:
    """Rows of signs s for which f(s·u) = s·f(u), so that the image of an orbit is an orbit."""
    (lower, upper), size = box(model), len(model.states)
    signed = ((lower < 0) & (upper > 0)) | (angle_lengths(model) > 0)
    count = int(signed.sum())
    flips = np.vstack([1 - 2 * np.eye(count), -np.ones((1, count))])
    if count <= _MOST_FLIPPED:
        flips = np.array([*product([1, -1], repeat=count)])[1:]
    signs = np.ones((len(flips), size))
    signs[:, signed] = flips
    field, random = rates_kernel(model), np.random.default_rng(0)
    for _ in range(2 * bool(count)):
        state = state_scale(model) * random.uniform(0.1, 0.5, size)
        rates = field(state)
        same = np.isclose(signs * field(signs * state), rates, _SAME_RATE, 0).all(axis=1)
        if not len(signs := signs[same]):
            break
    return signs
