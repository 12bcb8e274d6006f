"""What samples of the rates say: which states stay positive, can be mirrored, or are angles."""

from itertools import compress, product
from typing import NamedTuple

import numpy as np

from dynax.model.evaluation import rates_kernel
from dynax.model.faces import on_faces
from dynax.model.level_set import level_of, unpinned
from dynax.model.model import Model
from dynax.model.region import angle_lengths, box, state_scale
from dynax.numerics.arrays import Array

_SAMPLES = 16
_FEWEST_AMOUNTS, _MOST = 3, 0.6
_MOST_FLIPPED = 10  # With more signed states, only flipping one or all of them is tried.
_SAME_RATE = 1e-10  # relative


class Mirror(NamedTuple):
    order: np.ndarray
    signs: np.ndarray

    def __call__(self, x: Array) -> np.ndarray:
        """The image of states along the last axis. Any entries after them stay."""
        size = len(self.order)
        return np.concatenate([x[..., self.order] * self.signs, x[..., size:]], axis=-1)


def positive_states(model: Model, initial: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The states that seem meant to be positive, and those of them that are only presumed so.

    The former have a bound, or sampled rates that point inwards at zero. If most states do, the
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


def _sign_changes(model: Model) -> list[np.ndarray]:
    lower, upper = box(model)
    signed = ((lower < 0) & (upper > 0)) | (angle_lengths(model) > 0)
    count = int(signed.sum())
    flips = np.vstack([1 - 2 * np.eye(count), -np.ones((1, count))])
    if count <= _MOST_FLIPPED:
        flips = np.array([*product([1, -1], repeat=count)])[1:]
    signs = np.ones((len(flips), len(signed)))
    signs[:, signed] = flips
    return list(signs)


def _exchanges(size: int) -> list[np.ndarray]:
    """Of equal cells, listed cell by cell or state by state: a shift, a reversal and a swap."""
    orders = set()
    for count in (k for k in range(2, size + 1) if size % k == 0):
        cells, states = np.arange(count), np.arange(size)
        for order in (np.roll(cells, 1), cells[::-1], [1, 0, *cells[2:]]):
            orders.add(tuple(states.reshape(count, -1)[order].ravel()))
            orders.add(tuple(states.reshape(-1, count)[:, order].ravel()))
    return [*map(np.array, sorted(orders))]


def mirrors(model: Model) -> list[Mirror]:
    """Changes of sign and exchanges of cells under which the image of an orbit is an orbit."""
    size, (matrix, totals) = len(model.states), level_of(model)
    found = [Mirror(np.arange(size), signs) for signs in _sign_changes(model)]
    found += [Mirror(order, np.ones(size)) for order in _exchanges(size)]
    field, random = rates_kernel(unpinned(model)), np.random.default_rng(0)
    for _ in range(2):
        state = state_scale(model) * random.uniform(0.1, 0.5, size)
        rates, images = field(state), field(np.array([state, *(each(state) for each in found)]))[1:]
        same = [np.allclose(x, each(rates), _SAME_RATE, 0) for each, x in zip(found, images)]
        found = list(compress(found, same))
    on_level = np.linalg.lstsq(matrix, totals)[0] if len(totals) else np.zeros(size)
    return [each for each in found if np.allclose(matrix @ each(on_level), totals, 1e-9, 0)]


def _after_turns(model: Model, turns: np.ndarray) -> np.ndarray:
    """For each state, whether moving it by its entry of `turns` leaves all the rates the same."""
    field, size = rates_kernel(model), len(turns)
    state = state_scale(model) * np.random.default_rng(0).uniform(0.1, 0.5, size)
    rates, moved = field(state), field(state + np.diag(turns))
    return np.all(
        np.abs(moved - rates) <= _SAME_RATE * np.abs(rates) + 1e3 * field.rounding(state + turns),
        axis=1,
    )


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
