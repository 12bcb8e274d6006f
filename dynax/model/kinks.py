"""Whether a state lies where the model has a corner or a jump."""

import numpy as np

from dynax.model.evaluation import rates_kernel
from dynax.model.model import Model, structure
from dynax.model.region import box, state_scale
from dynax.numerics.arrays import Array, namespace, stop_gradient, tree_namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import generic_vector
from dynax.numerics.rounding import epsilon

_JUMP = 100  # times the change that a smooth function would make


def lies_on_kink(model: Model, state: Array, order: int = 3) -> Array | np.bool_:
    """Whether a derivative up to this order jumps at the state, or within rounding of it."""
    if not structure(model).may_kink:
        return np.False_
    jumps = _jumps if tree_namespace(model, state) is np else _traced_jumps
    return jumps(order, *stop_gradient((model, state)))


def _jumps(order: int, model: Model, state: Array) -> Array:
    xp, steps = namespace(state), np.arange(-2.0, 3.0)[:, None]
    way = generic_vector(len(state), 3) * (xp.abs(state) + 1e-3 * state_scale(model))
    one_sided = (state == 0) & (box(model)[0] == 0)
    points = state + epsilon() ** 0.45 * way * xp.where(one_sided, xp.abs(steps), steps)
    terms = xp.stack(rates_kernel(model).series(points, [way, *[None] * (order - 1)]), axis=1)
    # A smooth function changes as much over the inner steps as over the outer ones.
    changes = xp.abs(xp.diff(terms, axis=0))
    inner, outer = xp.maximum(changes[1], changes[2]), xp.maximum(changes[0], changes[3])
    floor = epsilon() ** 0.55 * xp.abs(terms[0]).max(axis=0)
    if order > 3:  # Along a short way, each further term is smaller by the way's length.
        length = (xp.abs(way) / (xp.abs(state) + state_scale(model))).max()
        floor = floor * xp.minimum(length, 1) ** np.maximum(np.arange(order + 1) - 3, 0)[:, None]
    return (xp.isfinite(inner) & (inner > _JUMP * outer + floor)).any()


_traced_jumps = quick_jit(0)(_jumps)
