"""The region of interest of a model, as arrays."""

from typing import Any

import numpy as np

from dynax.model.angles import whole_turns, windows
from dynax.model.model import (
    Model,
    file_of,
)
from dynax.numerics import arrays


def box(model: Model) -> tuple[Any, Any]:
    """The lower and the upper bounds as arrays. Those of an angle span one turn."""
    lower, upper = model._box[:, 0], model._box[:, 1]
    return windows(angle_lengths(model), lower, upper) if model.angles else (lower, upper)


def angle_lengths(model: Model) -> np.ndarray:
    """For each state, the length of its circle, or 0."""
    return np.array(model._field.angles)


def into_window(model: Model, x: arrays.Array) -> arrays.Array:
    """The whole turns that bring the angles at the start of x within their bounds."""
    lengths = angle_lengths(model)
    middle = arrays.namespace(x).where(lengths > 0, box(model)[0] + lengths / 2, 0)
    return whole_turns(lengths, middle - x[..., : len(lengths)])


def is_bounded(model: Model) -> bool:
    """Whether there is a region to search: any bound but a 0 that a file's formulas imply."""
    (lower, upper), file = box(model), file_of(model)
    implied = np.isin(model.states, file.notes.never_negative if file else ()) & (lower == 0)
    return bool((np.isfinite(lower) & ~implied).any() or np.isfinite(upper).any())


def state_scale(model: Model) -> arrays.Array:
    """A typical size for each state: the width of its bounds, else its initial value, else 1."""
    lower, upper = box(model)
    xp = arrays.namespace(lower, model.initial)
    fallback = 1.0 if model.initial is None else xp.where(model.initial == 0, 1, model.initial)
    return arrays.stop_gradient(xp.where(xp.isinf(upper - lower), abs(fallback), upper - lower))
