"""One solver of the homological equation, for every normal form.

The centre manifold is u = H(z) and the flow on it z' = G(z), so DH·G = f(H). For the monomial z^m
with eigenvalue sum σ this reads (σ - A) H_m + Σ_j q_j G_jm = R_m, where R_m is known from lower
degrees (Kuznetsov, Elements of Applied Bifurcation Theory, chapter 8). G keeps only resonant
monomials, and for those ⟨p_j, H_m⟩ = 0.

The coordinates are the real ones first, and then z_1, conj z_1, z_2, conj z_2, ...
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from dynax.numerics.compiling import quick_jit
from dynax.numerics.linear import bordered, solve
from dynax.numerics.taylor import taylor

Monomial = tuple[int, ...]


class Mode(NamedTuple):
    """A critical eigenvector with its dual, left·right = 1; the frequency is None if it is real."""

    right: Array
    left: Array
    frequency: Any = None


@dataclass(frozen=True)
class _Coordinates:
    """The combinatorics of monomials, which is fixed at trace time."""

    reals: int
    pairs: int

    @property
    def count(self) -> int:
        return self.reals + 2 * self.pairs

    def monomials(self, degree: int) -> list[Monomial]:
        return [m for m in product(range(degree, -1, -1), repeat=self.count) if sum(m) == degree]

    def winding(self, monomial: Monomial) -> tuple[int, ...]:
        """The multiple of each frequency in the monomial's eigenvalue sum."""
        rotating = monomial[self.reals :]
        return tuple(a - b for a, b in zip(rotating[::2], rotating[1::2]))

    def partner(self, index: int) -> int:
        return index if index < self.reals else self.reals + ((index - self.reals) ^ 1)

    def conjugate(self, monomial: Monomial) -> Monomial:
        return tuple(monomial[self.partner(index)] for index in range(self.count))

    def evaluate(self, points: np.ndarray, degree: int) -> np.ndarray:
        return np.prod(points[:, None] ** np.array(self.monomials(degree)), axis=-1)


@cache
def _samples(coordinates: _Coordinates, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Real directions that fix a form of this degree, and the map from values to coefficients."""
    count, reals = len(coordinates.monomials(degree)), coordinates.reals
    pool = np.random.default_rng(0).normal(size=(200 * count, coordinates.count))
    pool = (pool / np.linalg.norm(pool, axis=1, keepdims=True)).astype(complex)
    pool[:, reals::2] += 1j * pool[:, reals + 1 :: 2]
    pool[:, reals + 1 :: 2] = pool[:, reals::2].conj()
    # Pivoted QR picks a well-conditioned subset.
    values = coordinates.evaluate(pool, degree)
    chosen = scipy.linalg.qr(values.T, mode="r", pivoting=True)[1][:count]
    return pool[chosen], np.linalg.inv(values[chosen])


class NormalForm(NamedTuple):
    flow: dict[tuple[int, Monomial], Array]  # G, by coordinate and monomial, from degree 2
    manifold: dict[Monomial, Array]  # H, from degree 1 to one below the order


def normal_form(
    field: Callable[[Array], Array],
    state: Array,
    jacobian: Array,
    modes: Sequence[Mode],
    order: int,
) -> NormalForm:
    """The Taylor coefficients of G up to `order`, with the real modes listed first.

    A Jordan chain may stand in for real eigenvectors at order 2.
    """
    frequencies = [mode.frequency for mode in modes if mode.frequency is not None]
    coordinates = _Coordinates(len(modes) - len(frequencies), len(frequencies))
    rights, lefts = [], []
    for right, left, frequency in modes:
        rights += [right] if frequency is None else [right, right.conj()]
        lefts += [left] if frequency is None else [left, left.conj()]
    units = coordinates.monomials(1)
    result = NormalForm({}, dict(zip(units, rights)))

    for degree in range(2, order + 1):
        forcing = _forcing(field, state, coordinates, result.manifold, degree)
        for winding in dict.fromkeys(map(coordinates.winding, forcing)):
            resonant = [j for j, unit in enumerate(units) if coordinates.winding(unit) == winding]
            if winding < tuple(-k for k in winding) or (degree == order and not resonant):
                continue  # It follows by conjugation, or is not needed.
            group = [m for m in forcing if coordinates.winding(m) == winding]
            known = jnp.stack([forcing[m] - _transport(result, m) for m in group], axis=1)
            if not any(winding):
                known = known.real
            for j, (column, monomial) in product(resonant, enumerate(group)):
                value = lefts[j] @ known[:, column]
                result.flow[coordinates.partner(j), coordinates.conjugate(monomial)] = value.conj()
                result.flow[j, monomial] = value
            if degree == order:
                continue
            shift = sum(1j * k * omega for k, omega in zip(winding, frequencies) if k)
            matrix = shift * jnp.eye(len(state)) - jacobian
            if resonant:
                columns = jnp.stack([rights[j] for j in resonant], axis=1)
                matrix = bordered(matrix, columns, jnp.stack([lefts[j] for j in resonant]))
            terms = solve(matrix, jnp.pad(known, [(0, len(resonant)), (0, 0)]))[: len(state)]
            for column, monomial in enumerate(group):
                result.manifold[coordinates.conjugate(monomial)] = terms[:, column].conj()
                result.manifold[monomial] = terms[:, column]
    return result


def _forcing(
    field: Callable[[Array], Array],
    state: Array,
    coordinates: _Coordinates,
    manifold: dict[Monomial, Array],
    degree: int,
) -> dict[Monomial, Array]:
    """The terms of f(H) of this degree that come from lower ones, from series along real rays."""
    points, interpolation = _samples(coordinates, degree)
    curves = []
    for lower in range(1, degree):
        terms = jnp.stack([manifold[monomial] for monomial in coordinates.monomials(lower)])
        curves.append((coordinates.evaluate(points, lower) @ terms).real)
    values = jax.vmap(lambda ray: taylor(field, [state, *ray, None])[degree])(curves)
    return dict(zip(coordinates.monomials(degree), interpolation @ values))


def _transport(known: NormalForm, monomial: Monomial) -> Array | int:
    """The coefficient of `monomial` in DH·G, from the nonlinear terms of both."""
    total: Array | int = 0
    for (j, factor), coefficient in known.flow.items():
        source = tuple(m - f + (i == j) for i, (m, f) in enumerate(zip(monomial, factor)))
        if sum(source) >= 2 and min(source) >= 0 and source[j]:
            total += source[j] * coefficient * known.manifold[source]
    return total


@quick_jit(0, 1)
def _real_forcing(count: int, degree: int, field: Any, state: Array, manifold: Any) -> Any:
    forcing = _forcing(field, state, _Coordinates(count, 0), manifold, degree)
    return {monomial: term.real for monomial, term in forcing.items()}


def invariant_graph(
    field: Any, state: Any, jacobian: Any, basis: Any, dual: Any, order: int
) -> NormalForm:
    """H and G up to `order`, in real coordinates w = dual·(u - state) that are not normalised.

    So dual·H_m = 0, and G keeps every monomial. The basis may span Jordan blocks; the monomials of
    one degree are then coupled, and the homological equation is a Sylvester equation. In NumPy.
    """
    coordinates, linear = _Coordinates(len(dual), 0), dual @ jacobian @ basis
    units = coordinates.monomials(1)
    result = NormalForm({}, dict(zip(units, basis.T)))
    across = np.eye(len(state)) - basis @ dual
    # The shift along the basis keeps the equation regular, and dual·H at zero.
    shifted = across @ jacobian + (abs(np.linalg.eigvals(jacobian)).max() or 1) * basis @ dual
    for degree in range(2, order + 1):
        forcing = jax.device_get(_real_forcing(len(dual), degree, field, state, result.manifold))
        group = coordinates.monomials(degree)
        known = np.stack([forcing[m] - _transport(result, m) for m in group], axis=1)
        derivation = np.zeros((len(group), len(group)))
        for (index, monomial), (i, j) in product(enumerate(group), np.ndindex(linear.shape)):
            if monomial[i]:
                image = tuple(np.add(monomial, units[j]) - units[i])
                derivation[index, group.index(image)] += monomial[i] * linear[i, j]
        terms = np.zeros_like(known)
        if len(dual) < len(state) and np.isfinite(known).all():
            terms = scipy.linalg.solve_sylvester(-shifted, derivation, across @ known)
        result.manifold.update(zip(group, terms.T))
        for j, values in enumerate(dual @ (known + jacobian @ terms)):
            result.flow.update({(j, monomial): value for monomial, value in zip(group, values)})
    result.flow.update({(i, units[j]): value for (i, j), value in np.ndenumerate(linear)})
    return result
