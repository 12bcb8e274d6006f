"""What samples of the rates say: which states stay positive, can be mirrored, or are angles."""

from itertools import product

import numpy as np

from dynax.model.faces import on_faces
from dynax.model.model import Model, angle_lengths, box, rates_kernel, state_scale

_SAMPLES = 16
_FEWEST_AMOUNTS, _MOST = 3, 0.6
_MOST_FLIPPED = 10  # With more signed states, only flipping one or all of them is tried.
_SAME_RATE = 1e-10  # relative


def positive_states(model: Model, initial: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The states that seem meant to be positive, and those of them that are only presumed so.

    The former have a bound, or sampled rates that point inwards at zero.
 If most states do, the
    model is of amounts. So presumably are the others, whose rates hide a total such as 1 - x.
    """
    random, scale, (lower, upper) = np.random.default_rng(0), state_scale(model), box(model)
    start, shape = scale if initial is None else initial, (_SAMPLES, len(scale))
    rounds = [(lower >= 0) | (np.isinf(lower) & (upper > 0) & (start >= 0))]
    while len(rounds) < 2 or (rounds[-1] != rounds[-2]).any():
        signs = np.where(rounds[-1], 1, random.choice([-1, 1], shape))
        states = scale * signs * 10 ** random.uniform(-2, 1, shape)
        rates = np.diagonal(rates_kernel(model)(np.array([*map(on_faces, states)])), 0, 1, 2)
        rounds.append(rounds[-1] & ((lower >= 0) | ~(rates < 0).any(axis=0)))
    of_amounts = rounds[1].sum() >= max(_FEWEST_AMOUNTS, _MOST * len(scale))
    presumed = rounds[0] & ~rounds[-1] & of_amounts
    return rounds[-1] | presumed, presumed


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


def _after_turns(model: Model, turns: np.ndarray) -> np.ndarray:
    """For each state, whether moving it by its entry of `turns` leaves all the rates the same."""
    field, size = rates_kernel(model), len(turns)
    state = state_scale(model) * np.random.default_rng(0).uniform(0.1, 0.5, size)
    rates, moved = field(state), field(state + np.diag(turns))
    return np.all(np.abs(moved - rates) <= _SAME_RATE * np.abs(rates) + 1e3 * field.rounding(state + turns), axis=1)


def undeclared_angles(model: Model) -> np.ndarray:
    """The states that the rates depend on, with a period of 2π."""
    turns = np.full(len(model.states), 2 * np.pi)
    repeats = _after_turns(model, turns) & (angle_lengths(model) == 0)
    return repeats & ~_after_turns(model, turns / 5) if repeats.any() else repeats


def require_periodic(model: Model) -> None:
    lengths = angle_lengths(model)
    if lengths.any() and not (repeats := _after_turns(model, lengths)).all():
        name = model.states[int(repeats.argmin())]
        raise ValueError(
            f"{name!r} is given as an angle, but the rates do not repeat when it grows by "
            f"{model.angles[name]:.6g}. Leave it out of the angles, or give its true length."
        )
