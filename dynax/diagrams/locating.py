"""The zero of a function along a curve, between two of its samples."""

from collections.abc import Callable
from typing import Any, TypeVar

from dynax.numerics.arclength import Sample

S = TypeVar("S", bound=Sample[Any])
_PLACE_ERROR = 1e-11  # in arclength


def zero_between(
    before: S,
    after: S,
    zero: Callable[[S], float],
    moved: Callable[[S | None, float], S | None],
    error: float = _PLACE_ERROR,
) -> S:
    """moved(sample, distance) is on the curve, along the later tangent. None is the later one."""
    from scipy.optimize import brentq  # Slow to import, and most runs never need it.

    ends, tried = {-max(float(after.length), 1e-7): before, 0.0: after}, dict[float, S]()

    def value(place: float) -> float:
        if place not in ends:
            # From the nearest sample so far, Newton's method needs only one step.
            known = min(tried, key=lambda other: abs(other - place), default=0.0)
            if (sample := moved(tried.get(known), place - known)) is None:
                return 0.0  # So near a branch point that the equations are singular: stop here.
            tried[place] = sample
        return zero((ends | tried)[place])

    if zero(before) * zero(after) < 0:
        brentq(value, *ends, xtol=error, maxiter=25, disp=False)
    return min((ends | tried).values(), key=lambda sample: abs(zero(sample)))
