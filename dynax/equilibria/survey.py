"""All equilibria in the bounds, by Newton's method from many starts on every face."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from dynax.equilibria.multiple_roots import centre_of_cluster
from dynax.equilibria.multistart import MOST_FACES, Resolution, lanes_for, seed_batches, solve_seeds
from dynax.equilibria.single import Equilibrium, NonIsolated, classified, settle
from dynax.model.arguments import require_concrete
from dynax.model.checks import positive_integer
from dynax.model.evaluation import at
from dynax.model.faces import invariant_faces
from dynax.model.level_set import pinned_for_survey
from dynax.model.model import Model
from dynax.model.nature import Dynamics
from dynax.model.region import box, is_bounded
from dynax.model.scales import starting_scale
from dynax.model.states import read_state
from dynax.model.verbs import for_flows
from dynax.numerics.rounding import ROUNDING_MARGIN
from dynax.numerics.status import Code
from dynax.progress import Report, progress_bar, silent

_MOST_GROWTH = 32  # While new roots keep turning up, the starts may grow by this factor.
_MOST_ENTRIES = 1 << 19  # of the Jacobians in one batch, which keeps each pass of a search short


@for_flows(Dynamics.MAP, Dynamics.DELAY)
@np.errstate(all="ignore")
def equilibria(
    model: Model, *, starts: int | None = None, guesses: Sequence[Any] = ()
) -> list[Equilibrium]:
    """All equilibria in the model's bounds, those on its faces too, each once.

    Parameters
    ----------
    starts
        The least number of starting points. More are added while new equilibria keep turning up.
    guesses
        Further states to start from.

    Returns
    -------
    list of Equilibrium
        Sorted by state. A curve of equilibria gives one of its points, and a warning.

    Examples
    --------
    >>> [e.classification for e in dynax.equilibria(dynax.catalog.rosenzweig_macarthur())]
    ['saddle', 'focus', 'saddle']
    """
    model = require_concrete(model, "equilibria")
    if not has_region(model):
        raise ValueError("equilibria needs a region to search. Give the model bounds.")
    extra = [read_state(model.states, guess, "A guess") for guess in guesses]
    model = pinned_for_survey(model, (), starting_scale(model))
    starts = None if starts is None else positive_integer(starts, "starts")
    with progress_bar("Equilibria") as report:
        states, curves = equilibrium_states(model, starts, extra, report)
    for state in curves:
        warnings.warn(
            f"The equilibrium at {state} is not isolated: it stands for a whole curve of them. "
            "If a total is conserved, give the model an initial state, which fixes it.",
            stacklevel=2,
        )
    return [
        NonIsolated(**vars(point)) if any(state is other for other in curves) else point
        for state, point in zip(states, jax.device_put([*map(partial(classified, model), states)]))
    ]


def has_region(model: Model) -> bool:
    """Whether anything says where to look for equilibria."""
    return model.initial is not None or is_bounded(model)


@np.errstate(all="ignore")
def layout(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each state, and whether its face is invariant."""
    model = jax.device_get(model)
    scale, (lower, upper) = starting_scale(model), box(model)
    inside = np.clip(0.3 * scale, lower + 0.1 * scale, upper - 0.1 * scale)
    return scale, np.asarray(invariant_faces(model, inside) & (lower <= 0) & (upper >= 0))


def root_near(model: Model, state: np.ndarray) -> np.ndarray | None:
    """The equilibrium that Newton's method reaches from a state."""
    root = settle(model, state)
    return np.asarray(root.x) if root.code == Code.OK else None


class _Distinct:
    """Roots that differ by more than their errors."""

    def __init__(self, scale: np.ndarray) -> None:
        self.resolution = Resolution(scale)
        self.states: list[np.ndarray] = []
        self.radii: list[np.ndarray] = []

    def add(self, states: np.ndarray, errors: np.ndarray) -> None:
        """Take in the new ones among `states`, the most certain first."""
        radii = self.resolution.radius(states, errors)
        order = np.lexsort(
            [(radii / self.resolution.size(states)).max(axis=1), (states != 0).sum(axis=1)]
        )
        states, radii, index = states[order], radii[order], 0
        while len(states):
            if index == len(self.states):
                self.states.append(states[0])
                self.radii.append(radii[0])
            apart = (abs(states - self.states[index]) > radii + self.radii[index]).any(axis=1)
            states, radii, index = states[apart], radii[apart], index + 1

    def add_simple(
        self, model: Model, states: np.ndarray, errors: np.ndarray, converged: np.ndarray
    ) -> bool:
        """Take in the roots that lie in the bounds, and tell whether a simple one was new."""
        keep, known = converged & self.resolution.in_bounds(model, states, errors), len(self.states)
        self.add(np.clip(states[keep], *box(model)), errors[keep])
        return not all(map(self.is_blurred, range(known, len(self.states))))

    def is_blurred(self, index: int) -> bool:
        return bool(self.resolution.is_blurred(self.states[index], self.radii[index]))


def _search(
    model: Model,
    names: tuple[str, ...],
    values: np.ndarray,
    starts: int,
    guesses: Sequence[np.ndarray] = (),
    report: Report = silent,
) -> list[_Distinct]:
    """The roots in the bounds for each row of values of the named parameters."""
    scale, faces = layout(at(model, names, values[len(values) // 2]))
    lanes, found = lanes_for(len(scale)), [_Distinct(scale) for _ in values]
    wanted, used = np.full(len(values), starts), 0
    for seeds in seed_batches(model, scale, faces):
        for place, guess in enumerate(guesses[used // 4 : (used + lanes) // 4], 2):
            seeds[-place] = guess
        rows, used = np.flatnonzero(wanted > used), used + lanes
        parts = -(-len(rows) * seeds.size * len(scale) // _MOST_ENTRIES)
        for some in np.array_split(rows, min(parts, len(rows))):
            every = np.tile(seeds, (len(some), 1))
            own = np.repeat(values[some], lanes, axis=0)
            solved = solve_seeds(model, names, own, every, faces & (every != 0))
            for row, *each in zip(some, *(np.split(part, len(some)) for part in solved)):
                if found[row].add_simple(model, *each):
                    wanted[row] = np.clip(2 * used, starts, _MOST_GROWTH * starts)
        report(used / max(used, wanted.max()))
        if used >= wanted.max():
            break
    return found


def _least_starts(model: Model, batches: int) -> int:
    """So many batches, or more if there are many faces."""
    lanes, faces = lanes_for(len(model.states)), int(layout(model)[1].sum())
    return max(batches * lanes, min(2**faces, MOST_FACES) * lanes // 64)


def _sorted(states: Sequence[np.ndarray], scale: np.ndarray) -> list[np.ndarray]:
    return sorted(states, key=lambda u: tuple(np.round(u / scale, 12)))


@np.errstate(all="ignore")
def rough_states(
    model: Model, names: tuple[str, ...], values: np.ndarray
) -> list[list[np.ndarray]]:
    """The equilibria in the bounds for each row of parameter values, as seeds for other work.

    There are few starts, and multiple roots are left as Newton's method found them.
    """

    def seeds(found: _Distinct) -> list[np.ndarray]:
        kept: dict[object, np.ndarray] = {}
        for index, state in enumerate(found.states):
            # A few of the blurred ones, lest a curve give hundreds.
            kept.setdefault((*(state == 0), index % 4) if found.is_blurred(index) else index, state)
        return _sorted(list(kept.values()), found.resolution.scale)

    starts = _least_starts(at(model, names, values[len(values) // 2]), 1)
    return [*map(seeds, _search(model, names, values, starts))]


@np.errstate(all="ignore")
def equilibrium_states(
    model: Model,
    starts: int | None = None,
    guesses: Sequence[np.ndarray] = (),
    report: Report = silent,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The sorted states of all equilibria in the bounds, and those of them that lie on curves."""
    model = jax.device_get(model)
    (found,) = _search(
        model, (), np.zeros((1, 0)), starts or _least_starts(model, 4), guesses, report
    )
    size, scale = found.resolution.size, found.resolution.scale
    sharp, curves = _Distinct(scale), dict[tuple[bool, ...], np.ndarray]()
    for index, state in enumerate(found.states):
        face, radius = tuple(state == 0), found.radii[index] / ROUNDING_MARGIN
        if found.is_blurred(index):
            state, alone = centre_of_cluster(model, state, size(state))
            if not alone:
                curves.setdefault(face, state)
                continue
            radius = np.minimum(radius, 1e-9 * size(state))
        sharp.add(np.clip(state, *box(model))[None], radius[None])
    # Where a curve meets a face, its end is isolated within that face.
    isolated = [
        u for u in sharp.states if not curves or centre_of_cluster(model, u, size(u), False)[1]
    ]
    return _sorted([*isolated, *curves.values()], scale), list(curves.values())
