"""Linear conservation laws, read from the terms of a formula.

A weighted sum of rates vanishes for all states if it does term by term. Each term is judged against
its own rounding error, so the sizes of the rates do not matter. Matrices here are term × state ×
twin, with the twins of `Sampler`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from dynax.formulas.graph import INPUT, Node, is_transparent, needed, substituted
from dynax.formulas.terms import (
    MILD_SAMPLES,
    NUDGE,
    TWINS,
    Expansion,
    Monomial,
    Sampler,
    is_zero,
    kept_share,
)
from dynax.model.scalars import Scalars
from dynax.numerics.arrays import Array
from dynax.numerics.compiling import quick_jit
from dynax.numerics.rounding import epsilon, rounding_error

_SAME_WEIGHT = 1e-9  # relative; weights that two sets of parameters give alike are constants
_ORDERS = 40  # of the states, tried for the totals that read best
# In a wide sample much cancels by chance, and the twins of such a pivot no longer show its error.
_SOUND_PIVOT = 1e3 * NUDGE
_SIMPLE = 5040  # A weight within rounding of a fraction with this denominator is that fraction.

Term = dict[int, Node]  # its coefficient in each rate that has it


@dataclass(frozen=True, eq=False)
class Laws:
    """u[dependent] - weights·u[independent] is conserved."""

    dependent: np.ndarray
    independent: np.ndarray
    typical_weights: np.ndarray
    scalars: Scalars
    formulas: list[Node] | None  # of the weights, if they depend on the parameters

    def weights(self, numbers: Sequence[Any]) -> Array:
        if self.formulas is None:
            return self.typical_weights
        return self.scalars.values(self.formulas, numbers).reshape(self.typical_weights.shape)

    def matrix(self, numbers: Sequence[Any]) -> Array:
        """The totals are this times the state."""
        units = np.eye(len(self.scalars.state))
        return units[self.dependent] - self.weights(numbers) @ units[self.independent]

    def texts(self, states: Sequence[str]) -> tuple[str, ...]:
        texts = []
        for own, weights in zip(self.dependent, self.typical_weights):
            terms = sorted([(own, 1.0), *((k, -w) for k, w in zip(self.independent, weights) if w)])
            names = [states[k] for k, _ in terms]
            parts = [f"{w:+.6g}*{name}" for name, (_, w) in zip(names, terms)]
            parts = [f"{part[0]} {part[1:].removeprefix('1*')}" for part in parts]
            plain = " ".join(parts).removeprefix("+ ")
            texts.append(f"a weighted sum of {', '.join(names)}" if self.formulas else plain)
        return tuple(texts)


def _cleaned(entries: np.ndarray, sizes: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """After rounding at these sizes, with zeros where that or earlier rounding explains them."""
    entries[..., 1:] += NUDGE * sizes[..., None] * random.normal(size=entries[..., 1:].shape)
    # The twins of a zero keep their scatter, for it may hide something small.
    return entries - np.where(is_zero(entries), entries[..., 0], 0)[..., None]


def _reduced(
    matrix: np.ndarray, order: Iterable[int], least_share: float = 0
) -> tuple[np.ndarray, dict[int, int]]:
    """Gauss-Jordan elimination on the columns in this order, and the row of each pivot."""
    random, pivots = np.random.default_rng(0), dict[int, int]()
    matrix, unused = (
        _cleaned(matrix.copy(), abs(matrix[..., 0]), random),
        np.ones(len(matrix), bool),
    )
    for column in order:
        rows = np.flatnonzero(matrix[:, column].any(axis=-1))
        sound = kept_share(matrix[rows, column]) > least_share
        if not len(candidates := rows[unused[rows] & sound]):
            continue
        shares = abs(matrix[candidates, column, 0]) / abs(matrix[candidates, :, 0]).sum(axis=1)
        pivots[column] = pivot = candidates[np.argmax(shares)]
        unused[pivot], rows = False, rows[rows != pivot]
        matrix[pivot] = matrix[pivot] / matrix[pivot, column]
        block = np.ix_(rows, matrix[pivot].any(axis=-1).nonzero()[0])
        change = matrix[rows, column][:, None] * matrix[pivot, block[1]]
        matrix[block] = _cleaned(matrix[block] - change, abs(change[..., 0]), random)
        matrix[rows, column] = 0
    return matrix[list(pivots.values())], pivots


def _null_space(matrix: np.ndarray, least_share: float = 0) -> np.ndarray:
    size = matrix.shape[1]
    rows, pivots = _reduced(matrix, range(size), least_share)
    spare = np.setdiff1d(range(size), list(pivots))
    null = np.zeros((len(spare), *matrix.shape[1:]))
    null[range(len(spare)), spare], null[:, list(pivots)] = 1, -rows[:, spare].swapaxes(0, 1)
    return null


def _solved_for(null: np.ndarray, order: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
    """The first states in this order that the laws can be solved for, and the weights."""
    rows, pivots = _reduced(null, order)
    dependent, weights = np.sort(list(pivots)), -rows[np.argsort(list(pivots)), :, 0]
    simple = np.round(_SIMPLE * weights) / _SIMPLE
    weights = np.where(abs(weights - simple) <= epsilon() ** 0.7 * abs(weights), simple, weights)
    return dependent, np.delete(weights, dependent, axis=1) + 0.0


def _terms(scalars: Scalars, sampler: Sampler) -> list[Term]:
    terms: dict[Monomial, Term] = {}
    for state, rate in enumerate(Expansion(scalars.state, sampler)(scalars.rates)):
        for monomial, coefficient in rate.items():
            terms.setdefault(monomial, {})[state] = coefficient
    return list(terms.values())


def _sampled_terms(terms: Sequence[Term], size: int, sampler: Sampler) -> list[np.ndarray]:
    """A matrix for each sample of the parameters, or only one if the terms hold none."""
    entries = [(row, state, node) for row, term in enumerate(terms) for state, node in term.items()]
    if not entries:
        return []
    rows, states, nodes = zip(*entries)
    values = np.array(sampler(nodes)).swapaxes(0, 1)
    values = values[:1] if all(node.number is not None for node in nodes) else values
    matrices = [np.zeros((len(terms), size, 1 + TWINS)) for _ in values]
    for matrix, sample in zip(matrices, values):
        matrix[rows, states] = sample
    return matrices


@quick_jit(0)
def _rates_and_errors(formula: ClosedJaxpr, states: Array, numbers: Sequence[Array]) -> Any:
    def rates(state: jax.Array) -> jax.Array:
        return jaxpr_as_fun(formula)(state, *numbers)[0]

    return jax.lax.map(lambda state: (rates(state), rounding_error(rates, state)), states)


def _sampled_rates(formula: ClosedJaxpr) -> np.ndarray:
    """Where the terms are hidden, the rates at random states and parameters stand in for them."""
    random, (first, *others) = np.random.default_rng(0), formula.in_avals
    size = first.shape[0]  # type: ignore[attr-defined]
    samples = []
    for _ in range(2):
        numbers = [random.uniform(0.5, 1.5, aval.shape).astype(aval.dtype) for aval in others]  # type: ignore[attr-defined]
        states = random.uniform(0.5, 1.5, (size + 4, size))
        with jax.core.eval_context():
            samples.append(np.array(_rates_and_errors(formula, states, numbers), float))
    rates, errors = np.concatenate(samples, axis=1)
    return _cleaned(np.repeat(rates[..., None], 1 + TWINS, axis=-1), errors / epsilon(), random)


def _weight_formulas(
    terms: Sequence[Term], matrix: np.ndarray, laws: Laws, sampler: Sampler
) -> list[Node]:
    """The same elimination on the coefficients themselves, less the parameters that cancel."""
    graph, used = laws.scalars.graph, laws.independent[laws.typical_weights.any(axis=0)]
    pivots, columns = _reduced(matrix, used)[1], [*used, *laws.dependent]
    rows = {k: {j: terms[row].get(j, graph.zero) for j in columns} for k, row in pivots.items()}
    for column in pivots:
        pivot = rows[column] = {j: x / rows[column][column] for j, x in rows[column].items()}
        for other, row in rows.items():
            if other != column:
                rows[other] = {j: x - row[column] * pivot[j] for j, x in row.items()}
    formulas = [
        rows[k][own] if weight else graph.zero
        for own, weights in zip(laws.dependent, laws.typical_weights)
        for k, weight in zip(laws.independent, weights)
    ]
    # A rate constant that is left in a quotient would make it 0/0 when that rate is 0.
    mild, random = partial(np.take, indices=0, axis=1), np.random.default_rng(0)
    for node in [each for each in needed(formulas) if each.operation == INPUT]:
        without = substituted(formulas, {node: graph.constant(random.uniform(0.5, 1.5))})
        before, after = (mild(np.array(sampler(each)))[:, 0] for each in (formulas, without))
        formulas = without if np.allclose(before, after, _SAME_WEIGHT, 0) else formulas
    return formulas


def conserved_totals(scalars: Scalars, smooth: Callable[[], ClosedJaxpr] | None) -> Laws | None:
    """The laws that hold for all parameters. `smooth` gives the formula, if it has no kinks."""
    size, sampler = len(scalars.state), Sampler()
    if size == 1:
        return None
    terms = _terms(scalars, sampler)
    if not _may_balance(terms, size) and (smooth is None or is_transparent(scalars.rates)):
        return None
    matrices = [m for m in _sampled_terms(terms, size, sampler) if np.isfinite(m).all()]
    nulls = [_null_space(m, _SOUND_PIVOT * (k >= MILD_SAMPLES)) for k, m in enumerate(matrices)]
    count = min(map(len, nulls), default=0)
    samples = [pair for pair in zip(matrices, nulls) if len(pair[1]) == count]
    if smooth is not None and not is_transparent(scalars.rates):
        matrix = _sampled_rates(smooth())
        if np.isfinite(matrix).all() and len(null := _null_space(matrix)) > count:
            count, samples = len(null), [(matrix, null)]
    if not 0 < count < size:
        return None
    # Best are totals with positive weights, solved for states that cannot die out.
    random, (matrix, null) = np.random.default_rng(0), samples[0]
    zero = scalars.graph.zero
    dying = np.array(
        [substituted([f], {u: zero})[0] is zero for u, f in zip(scalars.state, scalars.rates)]
    )
    dependent, weights = min(
        (_solved_for(null, np.argsort(dying + random.random(size))) for _ in range(_ORDERS)),
        key=lambda choice: (dying[choice[0]].sum(), (choice[1] > 0).sum()),
    )
    laws = Laws(dependent, np.setdiff1d(range(size), dependent), weights, scalars, None)
    others = (_solved_for(other, dependent)[1] for _, other in samples[1:2])
    if all(np.allclose(weights, other, _SAME_WEIGHT, 0) for other in others):
        return laws
    formulas = _weight_formulas(terms, matrix, laws, sampler)
    return (
        Laws(dependent, laws.independent, weights, scalars, formulas)
        if is_transparent(formulas)
        else None
    )


def _may_balance(terms: Sequence[Term], size: int) -> bool:
    """A state that has a term to itself is in no total. Most models end here, however large."""
    left = set(range(size))
    while alone := {min(some) for term in terms if len(some := left & term.keys()) == 1}:
        left -= alone
    return bool(left)
