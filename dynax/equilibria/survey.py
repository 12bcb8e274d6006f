"""All equilibria in the bounds, by Newton's method from many starts on every face."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.multiple_roots import centre_of_cluster
from dynax.equilibria.multistart import MOST_FACES, Resolution, lanes_for, seed_batches, solve_seed
from dynax.equilibria.single import Equilibrium, NonIsolated, equilibrium_at
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.checks import positive_integer
from dynax.model.faces import invariant_faces
from dynax.model.level_set import pinned
from dynax.model.model import Model, box, read_state, require_concrete, state_scale
from dynax.numerics.compiling import quick_jit
from dynax.numerics.newton import Root, step_and_jitter
from dynax.numerics.status import Code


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
    require_concrete(model, "equilibria")
    if not has_region(model):
        raise ValueError("equilibria needs a region to search. Give the model bounds.")
    model, extra = pinned(model), [read_state(model.states, guess, "A guess") for guess in guesses]
    starts = None if starts is None else positive_integer(starts, "starts")
    states, curves = equilibrium_states(model, starts, guesses=extra)
    for state in curves:
        warnings.warn(
            f"The equilibrium at {state} is not isolated: it stands for a whole curve of them. "
            "If a total is conserved, give the model an initial state, which fixes it.",
            stacklevel=2,
        )
    return [
        NonIsolated(**vars(point)) if any(state is other for other in curves) else point
        for state, point in zip(states, map(partial(_classified, model), states))
    ]


def has_region(model: Model) -> bool:
    """Whether anything says where to look for equilibria."""
    return model.initial is not None or bool(np.isfinite(box(model)).any())


@quick_jit()
def _classified(model: Model, state: Array) -> Equilibrium:
    system = EquilibriumSystem(model, jnp.zeros(len(state), bool))
    jitter = step_and_jitter(state, *system.linearise(state, None), system.noise(state, None))[1:]
    return equilibrium_at(model, Root(state, None, jnp.int32(Code.OK), jitter))


@quick_jit()
def layout(model: Model) -> tuple[Array, Array]:
    """The scale of each state, and whether its face is invariant."""
    scale = state_scale(model)
    lower, upper = box(model)
    inside = jnp.clip(0.3 * scale, lower + 0.1 * scale, upper - 0.1 * scale)
    return scale, invariant_faces(model, inside) & (lower <= 0) & (upper >= 0)


@quick_jit(optimise=True)
def _solve_from(model: Model, seeds: Array, divided: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(solve_seed, (None, 0, 0))(model, seeds, divided)


def root_near(model: Model, state: np.ndarray) -> np.ndarray | None:
    """The equilibrium that Newton's method reaches from a state, by the survey's own kernel."""
    scale, faces = map(np.asarray, layout(model))
    seeds = np.tile(state, (lanes_for(len(state)), 1))
    divided = (faces & (seeds != 0)) & (np.arange(len(seeds)) % 2 == 1)[:, None]
    roots, _, converged = (np.asarray(a)[:2] for a in _solve_from(model, seeds, divided))
    allowed = converged & ((box(model)[0] != 0) | (roots >= 0)).all(axis=1)
    distances = (abs(roots - state) / (abs(roots) + abs(state) + 1e-9 * scale)).max(axis=1)
    return roots[np.argmin(np.where(allowed, distances, np.inf))] if allowed.any() else None


class _Distinct:
    """Roots that differ by more than their errors."""

    def __init__(self, scale: np.ndarray) -> None:
        self.resolution = Resolution(scale)
        self.states: list[np.ndarray] = []
        self.radii: list[np.ndarray] = []

    def add(self, states: np.ndarray, errors: np.ndarray) -> int:
        """Take in the new ones among `states`, the most certain first, and count them."""
        radii = self.resolution.radius(states, errors)
        order = np.lexsort(
            [(radii / self.resolution.size(states)).max(axis=1), (states != 0).sum(axis=1)]
        )
        states, radii, before, index = states[order], radii[order], len(self.states), 0
        while len(states):
            if index == len(self.states):
                self.states.append(states[0])
                self.radii.append(radii[0])
            apart = (abs(states - self.states[index]) > radii + self.radii[index]).any(axis=1)
            states, radii, index = states[apart], radii[apart], index + 1
        return len(self.states) - before

    def is_blurred(self, index: int) -> bool:
        return bool(self.resolution.is_blurred(self.states[index], self.radii[index]))


def equilibrium_states(
    model: Model, starts: int | None = None, thorough: bool = True, guesses: Sequence[Any] = ()
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The sorted states of all equilibria in the bounds, and those of them that lie on curves.

    Unless `thorough`, there are fewer starts, and multiple roots are left as Newton found them.
    """
    scale, faces = map(np.asarray, layout(model))
    lower, upper = map(np.asarray, box(model))
    lanes = lanes_for(len(scale))
    if starts is None:
        starts = max(
            (4 if thorough else 1) * lanes, min(2 ** int(faces.sum()), MOST_FACES) * lanes // 64
        )
    found, used, last_news = _Distinct(scale), 0, 0
    for seeds in seed_batches(model, scale, faces):
        for place, guess in enumerate(guesses[used // 4 : (used + lanes) // 4], 2):
            seeds[-place] = guess
        solved = _solve_from(model, seeds, faces & (seeds != 0))
        states, errors, converged = map(np.asarray, solved)
        keep = converged & found.resolution.in_bounds(model, states, errors)
        known, used = len(found.states), used + lanes
        found.add(np.clip(states[keep], lower, upper), errors[keep])
        if not all(map(found.is_blurred, range(known, len(found.states)))):
            last_news = used
        if used >= max(starts, min(2 * last_news, 32 * starts)):
            break

    sharp, curves = _Distinct(scale), dict[tuple[Any, ...], np.ndarray]()
    for index, state in enumerate(found.states):
        face, radius = tuple(state == 0), found.radii[index] / 30
        if found.is_blurred(index) and not thorough:
            curves.setdefault((*face, index % 4), state)  # a few, lest a curve give hundreds
            continue
        if found.is_blurred(index):
            state, alone = centre_of_cluster(model, state, found.resolution.size(state))
            if not alone:
                curves.setdefault(face, state)
                continue
            radius = np.minimum(radius, 1e-9 * found.resolution.size(state))
        sharp.add(np.clip(state, lower, upper)[None], radius[None])
    # Where a curve meets a face, its end is isolated within that face.
    isolated = [
        u
        for u in sharp.states
        if not (thorough and curves)
        or centre_of_cluster(model, u, found.resolution.size(u), on_face=False)[1]
    ]
    every = [*isolated, *curves.values()]
    return sorted(every, key=lambda u: tuple(np.round(u / scale, 12))), list(curves.values())
