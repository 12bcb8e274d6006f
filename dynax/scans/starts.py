"""The states from which a map seeks its root when it is given no guess."""

from collections.abc import Iterator

import numpy as np

from dynax.equilibria.survey import equilibrium_states, layout, root_near
from dynax.model.level_set import unpinned
from dynax.model.model import Model
from dynax.model.region import is_bounded
from dynax.model.scales import natural_scale
from dynax.model.symmetry import positive_states
from dynax.orbits.tracks import finite_orbit

_GONE = 1e-30  # of its scale. Newton's method is slow to take a population all the way to zero.
_NEGATIVE = 1e-9  # of its scale; a state that is less far below zero is there by rounding


def _snapped(state: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.where(abs(state) < _GONE * scale, 0, state)


def rescaled(model: Model, state: np.ndarray) -> Model:
    """The solvers take the scale of a state without bounds from `initial`. Pin the model first."""
    scale = layout(model)[0]
    return model.with_initial(natural_scale(model, _snapped(state, scale), scale))


def _from_orbit(model: Model, scale: np.ndarray) -> Iterator[np.ndarray]:
    """The equilibrium at which the orbit from `initial` comes to rest, or that it circles."""
    states = finite_orbit(model, np.asarray(model.initial, float))
    for near in (states[-1], states[len(states) // 2 :].mean(axis=0)):
        if (root := root_near(rescaled(model, near), _snapped(near, scale))) is not None:
            yield _snapped(root, scale)


def default_states(model: Model, interior: bool) -> Iterator[np.ndarray]:
    """Equilibria, the likeliest first. With `interior`, no state that could live is extinct."""
    scale, faces = layout(model)
    if model.initial is None:
        yield from (u for u in equilibrium_states(model)[0] if interior and u[faces].all())
        return
    start, bounded = np.asarray(model.initial), is_bounded(model)

    def candidates() -> Iterator[np.ndarray | None]:
        if interior:
            yield root_near(model.with_initial(scale), start)
        if not bounded:
            yield from _from_orbit(model, scale)
        if interior:
            found = equilibrium_states(model)[0]
            yield from sorted(found, key=lambda state: np.linalg.norm((state - start) / scale))
        if interior and bounded:
            yield from _from_orbit(model, scale)

    # Without bounds, nothing but the rates says that a state is an amount, or could be present.
    living = faces & (bounded | (start != 0)) & interior
    for state in candidates():
        if state is not None and state[living].all():
            negative = (state < -_NEGATIVE * scale) & (not bounded)
            if not negative.any() or not _amounts(model, scale)[negative].any():
                yield state


def _amounts(model: Model, scale: np.ndarray) -> np.ndarray:
    positive, presumed = positive_states(unpinned(model).with_initial(scale), model.initial)
    return positive & ~presumed
