"""The rightmost characteristic roots of a delay equation, and a line right of which none is missed.

Estimates are eigenvalues of the unfolded equation, and Newton's method refines them on the exact
one. A root right of a line lies in a disc that the Jacobians bound. Where the unfolding is accurate
on that whole disc, it has an estimate for every such root.
"""

from typing import NamedTuple

import numpy as np

from dynax.equilibria.pencils import LaggedPencil
from dynax.model.history import ROUGH, reach, shift
from dynax.numerics.arrays import Array, namespace, select, stop_gradient, surely
from dynax.numerics.eigenvalues import eigenvalues
from dynax.numerics.linear import generic_vector, magnitude, solve

ABSENT = -1e30  # It fills the places of roots that are not known.
ORDERS = (16, 24, 32, 48, 64, 96, 144, 216, 324)
TRACED_ORDER = 32
_LINES = np.arange(-12, 6, 0.25)  # in units of one over the longest delay
_LEAST_LINE = -0.25  # The order grows until all roots right of this are known.
_LARGEST_MATRIX = 700
_SHORTEST = 1e-7  # of the model's own time; a shorter delay is as good as none for an estimate
_BALANCINGS, _REFINEMENTS = 16, 4
_TRUSTED, _SETTLED = 0.1, 1e-13  # steps of Newton's method, relative to the root or the delay


class Roots(NamedTuple):
    values: Array  # by falling real part
    line: Array


class Characteristic:
    def __init__(self, pencil: LaggedPencil) -> None:
        self._pencil, size = pencil, pencil.size
        self.xp = xp = namespace(pencil.jacobian, pencil.lags)
        slopes, lags = stop_gradient((pencil.jacobian, pencil.lags[size:]))
        self._own, self._into, self._out = (
            slopes[:size, :size],
            slopes[:size, size:],
            slopes[size:, :size],
        )
        self.rate = xp.sqrt(xp.abs(self._own * self._own.T).max()) + self._spread(0 * lags[None])[0]
        self._lags = xp.maximum(lags, _SHORTEST / xp.where(self.rate > 0, self.rate, 1))
        self.longest = self._lags.max()

    def _spread(self, exponents: Array) -> Array:
        """For each row of -τ·Re λ: by how much a root may differ from an entry of the diagonal.

        It bounds the Perron root of the other entries' sizes, so units do not matter.
        """
        xp, size = self.xp, len(self._own)
        into, out, others = (
            xp.abs(self._into),
            xp.abs(self._out),
            xp.abs(self._own) * (1 - np.eye(size)),
        )
        gains, weights = xp.exp(exponents), xp.ones((len(exponents), size), exponents.dtype)

        def pushed(weights: Array) -> Array:
            recalled = gains * (out * weights[:, None]).sum(axis=-1)
            return (others * weights[:, None]).sum(axis=-1) + (into * recalled[:, None]).sum(
                axis=-1
            )

        for _ in range(_BALANCINGS * (size > 1)):
            ratios = pushed(weights) / weights
            weights = weights * xp.sqrt(
                xp.maximum(ratios / (ratios.max(axis=1, keepdims=True) + 1e-30), 1e-2)
            )
        return (pushed(weights) / weights).max(axis=1)

    def radius(self, lines: Array) -> Array:
        """Of the discs that hold all roots right of these lines, times the longest delay."""
        xp, diagonal = self.xp, self._own.diagonal()
        spread = self._spread(-lines[:, None] * self._lags)
        near = xp.where(diagonal + spread[:, None] >= lines[:, None], xp.abs(diagonal), 0).max(
            axis=1
        )
        width = xp.maximum(xp.abs(lines), diagonal.max() + spread)
        return self.longest * xp.minimum(spread + near, xp.sqrt(spread**2 + width**2))

    def estimates(self, order: int) -> Array:
        xp, (matrix, inflow, outflow), lags = self.xp, shift(order), self._lags
        recalled = (self._out / lags[:, None])[:, None] * inflow[:, None]
        shifting = (np.eye(len(lags)) / lags)[:, None, :, None] * matrix[:, None]
        count = order * len(lags)
        top = xp.hstack([self._own, (self._into[..., None] * outflow).reshape(-1, count)])
        bottom = xp.hstack([recalled.reshape(count, -1), shifting.reshape(count, count)])
        return eigenvalues(xp.vstack([top, bottom]))

    def _steps(self, values: Array) -> Array:
        xp, pencil, size = self.xp, self._pencil, len(self._pencil.point)
        diagonal, slope = (pencil.symbol(values[:, None], order) for order in (0, 1))
        borders = np.zeros((size + 1, size + 1))
        borders[:-1, -1], borders[-1, :-1] = generic_vector(size), generic_vector(size, 1)
        shifted = pencil.jacobian - diagonal[:, None] * np.eye(size)
        bordered = xp.pad(shifted, [(0, 0), (0, 1), (0, 1)]) + borders
        last = xp.zeros((len(values), size + 1), values.dtype) + np.eye(size + 1)[-1]
        right, left = solve(bordered, last), solve(bordered.mT, last)
        return -right[:, -1] / (left[:, :-1] * slope * right[:, :-1]).sum(axis=1)

    def refined(self, values: Array) -> tuple[Array, Array]:
        """And whether Newton's method has confirmed each. At a multiple root it cannot."""
        xp = self.xp
        for _ in range(_REFINEMENTS):
            steps, size = self._steps(values), magnitude(stop_gradient(values)) + 1 / self.longest
            lengths = magnitude(stop_gradient(steps))
            values = values + xp.where(lengths * self.longest < _TRUSTED, steps, 0)
            if surely(~(lengths > _SETTLED * size).any()):
                break
        return values, lengths < 1e3 * _SETTLED * size


def leading(pencil: LaggedPencil, order: int, hidden: Array | None) -> tuple[Array, Array]:
    """The rightmost root but any `hidden` one, and whether this order proves it to be that.

    It is written so that a vector loop can run it.
    """
    equation = Characteristic(pencil)
    xp, estimates = equation.xp, equation.estimates(order)

    def size(values: Array) -> Array:
        return xp.sqrt(values.real**2 + values.imag**2) * equation.longest

    def refined(chosen: Array) -> tuple[Array, Array]:
        root = xp.where(chosen, estimates, 0).sum() / chosen.sum()
        for _ in range(_REFINEMENTS - 1):
            step = pencil.defect(root, *pencil.vectors(root))
            root = root + xp.where(size(step) < _TRUSTED, step, 0)
        # At a multiple root, only a fine estimate will do.
        return root, (size(step) < _SETTLED**0.5) | (size(root) < reach(order, _SETTLED))

    usable = (size(estimates) < 1.05 * reach(order)) & (estimates.imag >= 0)
    if hidden is not None:
        usable &= size(estimates - hidden) > ROUGH * size(hidden)
    heights = xp.where(usable, estimates.real, ABSENT)
    first = usable & (heights == heights.max())
    others = xp.where(first, ABSENT, heights)
    # Two, since rough estimates can be in the wrong order.
    found, rival = refined(first), refined(usable & ~first & (others == others.max()))
    root, exact = select(rival[0].real > found[0].real, rival, found)
    return root, exact & (equation.radius(root.real[None])[0] <= reach(order))


def rightmost(pencil: LaggedPencil, least_order: int = TRACED_ORDER) -> Roots:
    """Always as many values. NumPy raises the order as it must, and JAX cannot."""
    equation, count = Characteristic(pencil), 2 * pencil.size + 14
    xp, lines = equation.xp, _LINES / equation.longest
    radii, order = equation.radius(lines), least_order
    if xp is np:
        allowed = [k for k in ORDERS if k * (len(pencil.point) - pencil.size) < _LARGEST_MATRIX]
        wanted = radii[_LINES >= _LEAST_LINE][0]
        order = max(order, next((k for k in allowed if reach(k) >= wanted), [0, *allowed][-1]))
    estimates = equation.estimates(order)
    estimates = xp.concatenate([estimates, xp.full(count, ABSENT, estimates.dtype)])
    inside = xp.abs(estimates) * equation.longest < 1.05 * reach(order)
    ranks = xp.lexsort((-estimates.imag, -estimates.real, ~inside & (estimates.real < 0)))[
        : count + 1
    ]
    values, confirmed = equation.refined(estimates[ranks])
    values = xp.where(confirmed | inside[ranks], values, ABSENT)
    values = values[xp.lexsort(stop_gradient((-values.imag, -values.real)))]
    real = stop_gradient(values.real)
    line = xp.maximum(xp.where(radii <= reach(order), lines, np.inf).min(), real[-1])
    # The rightmost one that was found is worth knowing, even with no guarantee.
    listed = (real > line) | (real == real[0])
    return Roots(xp.where(listed, values, ABSENT)[:-1], line)
