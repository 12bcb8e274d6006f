"""One solver of the homological equation, for every normal form.

The centre manifold is u = H(z) and the flow on it z' = G(z), so DH·G = f(H). For the monomial z^m
with eigenvalue sum σ this reads (σ - A) H_m + Σ_j q_j G_jm = R_m, where R_m is known from lower
degrees (Kuznetsov, Elements of Applied Bifurcation Theory, chapter 8). A normal form keeps only
resonant monomials in G, and a graph keeps all. For each G_jm that is kept, ⟨p_j, H_m⟩ = 0.

For a map or a delay equation, the derivative D along G is replaced by M(D), with the symbol M of
its pencil. A normal form is then still a flow: that which the map samples at whole times.

The coordinates are the real ones first, and then z_1, conj z_1, z_2, conj z_2, ...
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dynax.equilibria.pencils import LaggedPencil, Pencil
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.kernels import Kernel
from dynax.numerics.linear import bordered, solve

Monomial = tuple[int, ...]
Symbol = Callable[..., Any]  # the diagonal of M at a value, or its Taylor coefficient of an order
Flow = dict[tuple[int, Monomial], Array]  # G, by coordinate and monomial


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

    @cache  # noqa: B019 (there are only a few)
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
    flow: Flow  # from degree 2
    manifold: dict[Monomial, Array]  # H, from degree 1 to one below the order


class _Block(NamedTuple):
    """Monomials of one degree that are solved for together."""

    monomials: list[Monomial]
    shift: Any  # σ; or, where the linear flow couples the monomials, its matrix on them
    kept: list[int]  # the coordinates in whose flow they stay
    real: bool


def _of_flow(value: Any, order: int = 0) -> Any:
    return value if order == 0 else int(order == 1)


def _solved(
    block: _Block,
    jacobian: Array,
    known: Array,
    vectors: tuple[Sequence[Array], Sequence[Array]],
    symbol: Symbol,
) -> tuple[Array, Array]:
    """H and G with a column for each monomial."""
    xp, size, kept = namespace(jacobian), len(jacobian), block.kept

    def matrix(diagonal: Array, border: int) -> Array:
        if not kept:
            return diagonal
        columns, rows = (xp.stack([side[j] for j in kept]) for side in vectors)
        columns = columns if symbol is _of_flow else symbol(block.shift, 1) * columns
        return bordered(diagonal, border * columns.mT, border * rows)

    known = xp.concatenate([known, np.zeros((len(kept), len(block.monomials)))])
    if np.ndim(block.shift):
        coupling = np.kron(matrix(np.eye(size), 0), block.shift.T)
        whole = np.kron(matrix(-jacobian, 1), np.eye(len(block.shift))) + coupling
        terms = solve(whole, known.ravel()).reshape(known.shape)
    else:
        terms = solve(matrix(symbol(block.shift) * np.eye(size) - jacobian, 1), known)
    return terms[:size], terms[size:]


def _expanded(
    field: Kernel,
    state: Array,
    jacobian: Array,
    coordinates: _Coordinates,
    vectors: tuple[Sequence[Array], Sequence[Array]],
    blocks: Callable[[int], Iterator[_Block]],
    order: int,
    whole_manifold: bool,
    symbol: Symbol = _of_flow,
) -> NormalForm:
    """Degree by degree. Without the last terms of H, the left vectors must be eigenvectors."""
    xp, (rights, lefts) = namespace(state), vectors
    result = NormalForm({}, dict(zip(coordinates.monomials(1), rights)))
    for degree in range(2, order + 1):
        forcing = _forcing(field, state, coordinates, result.manifold, degree)
        flow_only = degree == order and not whole_manifold
        for block in blocks(degree):
            if flow_only and not block.kept:
                continue
            known = xp.stack(
                [forcing[m] - _transport(result, m, block.shift, symbol) for m in block.monomials],
                axis=1,
            )
            known = known.real if block.real else known
            if flow_only:
                flow: Any = [lefts[j] @ known for j in block.kept]
            else:
                manifold, flow = _solved(block, jacobian, known, vectors, symbol)
            for column, monomial in enumerate(block.monomials):
                mirror = coordinates.conjugate(monomial)
                for row, j in enumerate(block.kept):
                    result.flow[coordinates.partner(j), mirror] = flow[row][column].conj()
                    result.flow[j, monomial] = flow[row][column]
                if not flow_only:
                    result.manifold[mirror] = manifold[:, column].conj()
                    result.manifold[monomial] = manifold[:, column]
    return result


def normal_form(pencil: Pencil, modes: Sequence[Mode], order: int) -> NormalForm:
    """The Taylor coefficients of G up to `order`, with the real modes listed first.

    A Jordan chain may stand in for real eigenvectors at order 2.
    """
    frequencies = [mode.frequency for mode in modes if mode.frequency is not None]
    coordinates = _Coordinates(len(modes) - len(frequencies), len(frequencies))
    rights, lefts = [], []
    for right, left, frequency in modes:
        rights += [right] if frequency is None else [right, right.conj()]
        lefts += [left] if frequency is None else [left, left.conj()]

    def blocks(degree: int) -> Iterator[_Block]:
        for winding, group, resonant in _resonances(coordinates, degree):
            shift = sum(1j * k * omega for k, omega in zip(winding, frequencies) if k)
            yield _Block(group, shift, resonant, not any(winding))

    at_point = pencil.field, pencil.point, pencil.jacobian
    symbol = pencil.symbol if isinstance(pencil, LaggedPencil) else _of_flow
    return _expanded(*at_point, coordinates, (rights, lefts), blocks, order, False, symbol)


@cache
def _resonances(
    coordinates: _Coordinates, degree: int
) -> list[tuple[tuple[int, ...], list[Monomial], list[int]]]:
    """Each winding with its monomials and coordinates, but for those that are conjugates."""
    monomials, units = coordinates.monomials(degree), coordinates.monomials(1)
    return [
        (
            winding,
            [monomial for monomial in monomials if coordinates.winding(monomial) == winding],
            [j for j, unit in enumerate(units) if coordinates.winding(unit) == winding],
        )
        for winding in dict.fromkeys(map(coordinates.winding, monomials))
        if winding >= tuple(-k for k in winding)
    ]


def invariant_graph(
    field: Kernel, state: np.ndarray, basis: np.ndarray, dual: np.ndarray, order: int
) -> NormalForm:
    """H and G up to `order`, in real coordinates w = dual·(u - state) that are not normalised.

    The basis may span Jordan blocks, which couple the monomials of a degree. G starts at degree 1.
    """
    jacobian = field.jacobian(state)
    coordinates, linear = _Coordinates(len(dual), 0), dual @ jacobian @ basis
    units = coordinates.monomials(1)

    def blocks(degree: int) -> Iterator[_Block]:
        group = coordinates.monomials(degree)
        derivation = np.zeros((len(group), len(group)))
        for (index, monomial), (i, j) in product(enumerate(group), np.ndindex(linear.shape)):
            if monomial[i]:
                image = tuple(np.add(monomial, units[j]) - units[i])
                derivation[index, group.index(image)] += monomial[i] * linear[i, j]
        yield _Block(group, derivation, list(range(len(dual))), True)

    vectors = list(basis.T), list(dual)
    result = _expanded(field, state, jacobian, coordinates, vectors, blocks, order, True)
    result.flow.update({(i, units[j]): value for (i, j), value in np.ndenumerate(linear)})
    return result


@cache
def _ray_weights(coordinates: _Coordinates, degree: int, lower: int) -> np.ndarray:
    return coordinates.evaluate(_samples(coordinates, degree)[0], lower)


def _forcing(
    field: Kernel,
    state: Array,
    coordinates: _Coordinates,
    manifold: dict[Monomial, Array],
    degree: int,
) -> dict[Monomial, Array]:
    """The terms of f(H) of this degree that come from lower ones, from series along real rays."""
    curves = []
    for lower in range(1, degree):
        terms = namespace(state).stack([manifold[m] for m in coordinates.monomials(lower)])
        curves.append((_ray_weights(coordinates, degree, lower) @ terms).real)
    values = field.series(state, [*curves, None])[degree]
    return dict(zip(coordinates.monomials(degree), _samples(coordinates, degree)[1] @ values))


def _carried(known: NormalForm, monomial: Monomial, times: int, least: int) -> Array | int:
    """Its coefficient in H, differentiated so many times along the nonlinear terms of G."""
    if not times:
        return known.manifold[monomial]
    total: Array | int = 0
    for (j, factor), coefficient in known.flow.items():
        source = tuple(m - f + (i == j) for i, (m, f) in enumerate(zip(monomial, factor)))
        if sum(source) >= least and min(source) >= 0 and source[j]:
            total = total + source[j] * coefficient * _carried(known, source, times - 1, 1)
    return total


def _transport(known: NormalForm, monomial: Monomial, shift: Any, symbol: Symbol) -> Array | int:
    """The coefficient of `monomial` in M(D)·H, from the nonlinear terms of both G and H."""
    if symbol is _of_flow:
        return _carried(known, monomial, 1, 2)
    orders = range(1, sum(monomial))
    return sum(symbol(shift, k) * _carried(known, monomial, k, 2) for k in orders)
