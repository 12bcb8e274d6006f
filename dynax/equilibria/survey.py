"""All equilibria in the bounds, by Newton's method from many starts on every face."""

import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dynax.equilibria.multiple_roots import centre_of_cluster
from dynax.equilibria.single import Equilibrium, equilibrium_at
from dynax.equilibria.system import EquilibriumSystem
from dynax.model.checks import positive_integer
from dynax.model.faces import invariant_faces
from dynax.model.model import Model, box, require_concrete, state_scale
from dynax.numerics.compiling import quick_jit
from dynax.numerics.newton import Root, newton, step_and_jitter
from dynax.numerics.rounding import epsilon
from dynax.numerics.status import Code

_MOST_FACES = 4096
_WIDEST_CLUSTER = 3e-3


def equilibria(model: Model, *, starts: int | None = None) -> list[Equilibrium]:
    """All equilibria in the model's bounds, those on its faces too, each once.

    Parameters
    ----------
    starts
        The least number of starting points. More are added while new equilibria keep turning up.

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
    states, curves = equilibrium_states(
        model, None if starts is None else positive_integer(starts, "starts")
    )
    for state in curves:
        warnings.warn(
            f"The equilibrium at {state} is not isolated: it stands for a whole curve of them. "
            "If a total is conserved, use it to eliminate a state.",
            stacklevel=2,
        )
    return [_classified(model, state) for state in states]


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
    def solve_one(seed: Array, divided: Array) -> tuple[Array, Array, Array]:
        system = EquilibriumSystem(model, divided)
        root = newton(system, seed, max_steps=100)
        return root.x, abs(root.jitter).max(axis=0), root.code == Code.OK

    return jax.vmap(solve_one)(seeds, divided)


def root_near(model: Model, state: np.ndarray) -> np.ndarray | None:
    """The equilibrium that Newton's method reaches from a state, by the survey's own kernel."""
    scale, faces = map(np.asarray, layout(model))
    seeds = np.tile(state, (_lanes(len(state)), 1))
    divided = (faces & (seeds != 0)) & (np.arange(len(seeds)) % 2 == 1)[:, None]
    roots, _, converged = (np.asarray(a)[:2] for a in _solve_from(model, seeds, divided))
    allowed = converged & ((box(model)[0] != 0) | (roots >= 0)).all(axis=1)
    distances = (abs(roots - state) / (abs(roots) + abs(state) + 1e-9 * scale)).max(axis=1)
    return roots[np.argmin(np.where(allowed, distances, np.inf))] if allowed.any() else None


def _lanes(size: int) -> int:
    return 512 if size <= 12 else 32


def _seed_batches(model: Model, scale: np.ndarray, faces: np.ndarray) -> Iterator[np.ndarray]:
    """Endless starts that visit the faces in turn: spread evenly, or over orders of magnitude."""
    random = np.random.default_rng(0)
    lower, upper = map(np.asarray, box(model))
    count, lanes = int(faces.sum()), _lanes(len(scale))
    shape, visited = (lanes, len(scale)), 0
    centre = np.zeros(len(scale)) if model.initial is None else np.asarray(model.initial)
    anchor = np.clip(0, lower, upper)
    while True:
        # A Latin hypercube, so that each state's range is covered evenly in every batch.
        even = (np.argsort(random.random(shape), axis=0) + random.random(shape)) / lanes
        wide = centre + scale * np.tan(np.pi * (even - 0.5))
        wide = np.where(
            wide < lower, 2 * lower - wide, np.where(wide > upper, 2 * upper - wide, wide)
        )
        seeds = np.where(
            np.isinf(upper - lower), wide, np.nan_to_num(lower, neginf=0) + even * scale
        )
        decades = random.choice([0, 0, 3, 9], (lanes, 1)) * random.random(shape)
        common = random.random((lanes, 1)) < 0.5
        seeds = anchor + (seeds - anchor) * 10.0 ** -np.where(common, decades[:, :1], decades)
        if 2**count <= _MOST_FACES:
            extinct = (visited + np.arange(lanes // 2))[:, None] >> np.arange(count) & 1
        else:
            extinct = random.random((lanes // 2, count)) < random.random((lanes // 2, 1))
        seeds[: lanes // 2, faces] *= 1 - extinct
        if model.initial is not None and not visited:
            seeds[-1] = centre
        visited += lanes // 2
        yield seeds


class _Distinct:
    """Roots that differ by more than their errors."""

    def __init__(self, scale: np.ndarray) -> None:
        self.scale = scale
        self.states: list[np.ndarray] = []
        self.radii: list[np.ndarray] = []

    def size(self, state: np.ndarray) -> np.ndarray:
        return abs(state) + 1e-3 * self.scale

    def add(self, states: np.ndarray, errors: np.ndarray) -> int:
        """Take in the new ones among `states`, the most certain first, and count them."""
        radii = np.fmin(30 * errors, _WIDEST_CLUSTER * self.size(states))
        radii += epsilon() ** 0.75 * abs(states) + epsilon() ** 1.1 * self.scale
        order = np.lexsort([(radii / self.size(states)).max(axis=1), (states != 0).sum(axis=1)])
        states, radii, before, index = states[order], radii[order], len(self.states), 0
        while len(states):
            if index == len(self.states):
                self.states.append(states[0])
                self.radii.append(radii[0])
            apart = (abs(states - self.states[index]) > radii + self.radii[index]).any(axis=1)
            states, radii, index = states[apart], radii[apart], index + 1
        return len(self.states) - before

    def is_blurred(self, index: int) -> bool:
        return bool((self.radii[index] > epsilon() ** 0.55 * self.size(self.states[index])).any())


def equilibrium_states(
    model: Model, starts: int | None = None, thorough: bool = True
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The sorted states of all equilibria in the bounds, and those of them that lie on curves.

    Unless `thorough`, there are fewer starts, and multiple roots are left as Newton found them.
    """
    scale, faces = map(np.asarray, layout(model))
    lower, upper = map(np.asarray, box(model))
    lanes = _lanes(len(scale))
    if starts is None:
        starts = max(
            (4 if thorough else 1) * lanes, min(2 ** int(faces.sum()), _MOST_FACES) * lanes // 64
        )
    found, used, last_news = _Distinct(scale), 0, 0
    for seeds in _seed_batches(model, scale, faces):
        solved = _solve_from(model, seeds, faces & (seeds != 0))
        states, errors, converged = map(np.asarray, solved)
        slack = np.fmin(30 * errors, 1e-7 * scale) + 1e-14 * abs(states)
        keep = converged & ((states >= lower - slack) & (states <= upper + slack)).all(axis=1)
        known, used = len(found.states), used + lanes
        found.add(np.clip(states[keep], lower, upper), errors[keep])
        if not all(map(found.is_blurred, range(known, len(found.states)))):
            last_news = used
        if used >= max(starts, min(2 * last_news, 32 * starts)):
            break

    sharp, curves = _Distinct(scale), {}
    for index, state in enumerate(found.states):
        face, radius = tuple(state == 0), found.radii[index] / 30
        if found.is_blurred(index) and not thorough:
            curves.setdefault(face, state)
            continue
        if found.is_blurred(index):
            state, isolated = centre_of_cluster(model, state, found.size(state))
            if not isolated:
                curves.setdefault(face, state)
                continue
            radius = np.minimum(radius, 1e-9 * found.size(state))
        sharp.add(np.clip(state, lower, upper)[None], radius[None])
    states = sorted([*sharp.states, *curves.values()], key=lambda u: tuple(np.round(u / scale, 12)))
    return states, list(curves.values())
