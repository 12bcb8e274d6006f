"""A formula as a sum of terms, each a coefficient times a product of powers of atoms.

An atom is a variable, or a function of variables that is not arithmetic. A coefficient is a node
that holds no variable. Formulas are equal for all values of the variables if their terms are.
"""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np

from dynax.formulas.graph import CUSTOM, OPAQUE, Node, carried
from dynax.formulas.operations import OPERATIONS

Monomial = tuple[tuple[int, int], ...]  # (atom, power), by atom
Terms = dict[Monomial, Node]

# A product of two sums with more terms than this is kept as a product of two atoms.
_MOST_PRODUCTS = 64
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "neg"})
# The sizes that unknown numbers take, in decades either side of 1. A small term shows in some
# sample even beside a huge one, since each wide sample is followed by its reciprocal.
_DECADES = (0.2, 0.2, 6, -6, 20, -20)
_DRAWS, MILD_SAMPLES = [0, 1, 2, 2, 3, 3], 2
_SAME_DIGITS = 14  # Coefficients within a divisor or a function are the same if so many agree.
_ROUNDINGS = 64  # A value within so many rounding errors of zero is zero.
NUDGE, TWINS, _DRAWN_AT_ONCE = 1e-9, 3, 128


def kept_share(twins: np.ndarray) -> np.ndarray:
    """How much of a value has not cancelled, given its twins along the last axis."""
    errors = abs(twins[..., 1:] - twins[..., :1]).max(axis=-1) / NUDGE
    return abs(twins[..., 0]) / np.maximum(errors, np.finfo(float).tiny)


def is_zero(twins: np.ndarray) -> np.ndarray:
    """Whether rounding explains a value."""
    return kept_share(twins) <= _ROUNDINGS * np.finfo(jnp.result_type(float)).eps


class Sampler:
    """Values of coefficients, with random numbers for inputs and for all but arithmetic.

    So no threshold, saturation or special value can make a coefficient vanish by chance. A value
    is an array sample × twin. All twins but the first are nudged at each operation, and their
    scatter shows what rounding does.
    """

    def __init__(self) -> None:
        self._random, self._known = np.random.default_rng(0), dict[Node, np.ndarray]()
        self._nudges: list[np.ndarray] = []

    def __call__(self, nodes: Sequence[Node]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return carried(nodes, self._known, self._value)

    def _value(self, node: Node, arguments: list[np.ndarray]) -> np.ndarray:
        if node.operation in _ARITHMETIC:
            value = OPERATIONS[node.operation].value(np, *arguments)
        elif node.operation in (CUSTOM, "stop_gradient"):
            value = arguments[0]
        elif node.number is None:
            value = 10.0 ** (self._random.uniform(-1, 1, 4)[_DRAWS] * _DECADES)[:, None]
        else:
            value = np.float64(node.number)
        if not self._nudges:
            nudges = self._random.normal(1, NUDGE, (_DRAWN_AT_ONCE, len(_DECADES), 1 + TWINS))
            nudges[..., 0] = 1
            self._nudges = list(nudges)
        return value * self._nudges.pop()


def _times(first: Monomial, second: Monomial, power: int = 1) -> Monomial:
    powers = dict(first)
    for atom, own in second:
        powers[atom] = powers.get(atom, 0) + power * own
    return tuple(sorted(item for item in powers.items() if item[1]))


def _accumulate(total: Terms, monomial: Monomial, coefficient: Node) -> None:
    known = total.pop(monomial, coefficient.graph.zero)
    both = known + coefficient
    if both.number and known.number and coefficient.number:
        # Left as a sum, so that sampling sees how much of it has cancelled.
        both = Node(both.graph, "add", (known, coefficient), None)
    if both.number != 0:
        total[monomial] = both


class Expansion:
    """Expands nodes of one graph in some of its inputs."""

    def __init__(self, variables: Sequence[Node], sampler: Sampler) -> None:
        self._sampler, self._graph = sampler, variables[0].graph
        self._atoms: dict[Hashable, int] = {}
        self._sums: dict[int, Terms] = {}  # the atoms that stand for sums
        self._known: dict[Node, Terms] = {node: self._atom(node) for node in variables}

    def __call__(self, nodes: Sequence[Node]) -> list[Terms]:
        sums = [self._cancelled(terms) for terms in carried(nodes, self._known, self._expanded)]
        values = self._sampler([c for terms in sums for c in terms.values()])
        vanishes = iter(is_zero(np.reshape(values, (-1, len(_DECADES), 1 + TWINS))).all(1).flat)
        return [{m: c for m, c in terms.items() if not next(vanishes)} for terms in sums]

    def _atom(self, key: Hashable) -> Terms:
        return {((self._atoms.setdefault(key, len(self._atoms)), 1),): self._graph.one}

    def _key(self, terms: Terms) -> Hashable:
        values = self._sampler(list(terms.values()))
        return frozenset((m, f"{v[0, 0]:.{_SAME_DIGITS}e}") for m, v in zip(terms, values))

    def _single(self, terms: Terms) -> Terms:
        """As one term, with an atom in place of a sum."""
        if len(terms) == 1:
            return terms
        atom = self._atom(self._key(terms))
        self._sums[next(iter(atom))[0][0]] = terms
        return atom

    def _product(self, left: Terms, right: Terms) -> Terms:
        if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_PRODUCTS:
            left, right = self._single(left), self._single(right)
        total: Terms = {}
        for first, a in left.items():
            for second, b in right.items():
                _accumulate(total, _times(first, second), a * b)
        return total

    def _sum(self, left: Terms, right: Terms, sign: int) -> Terms:
        total = dict(left)
        for monomial, coefficient in right.items():
            _accumulate(total, monomial, sign * coefficient)
        return total

    def _expanded(self, node: Node, arguments: list[Terms]) -> Terms:
        operation = node.operation
        if all(terms.keys() <= {()} for terms in arguments):
            parts = [terms.get((), self._graph.zero) for terms in arguments]
            if parts and operation != OPAQUE:  # A variable may have cancelled within them.
                node = self._graph.apply(operation, *parts)
            return {} if node.number == 0 else {(): node}
        if operation in (CUSTOM, "stop_gradient"):
            return arguments[0]
        if operation in ("add", "sub"):
            return self._sum(arguments[0], arguments[1], 1 if operation == "add" else -1)
        if operation == "neg":
            return self._sum({}, arguments[0], -1)
        if operation == "mul":
            return self._product(*arguments)
        if operation == "div":
            ((monomial, coefficient),) = self._single(arguments[1]).items()
            return self._product(arguments[0], {_times((), monomial, -1): 1 / coefficient})
        if operation == "select":  # Its first argument is 0 or 1.
            difference = self._sum(arguments[1], arguments[2], -1)
            return self._sum(arguments[2], self._product(arguments[0], difference), 1)
        return self._atom(node if operation == OPAQUE else (operation, *map(self._key, arguments)))

    def _cancelled(self, terms: Terms) -> Terms:
        """With x / (x + y) written as 1 - y / (x + y), so that shares of a whole add up to 1."""
        waiting, total = list(terms.items()), Terms()
        for _ in range(_MOST_PRODUCTS * len(terms)):
            if not waiting:
                break
            monomial, coefficient = waiting.pop()
            divisors = [atom for atom, power in monomial if power < 0 and atom in self._sums]
            whole = self._sums[divisors[0]] if len(divisors) == 1 else {}
            # The leading monomial: of the highest degree, and then with the earliest atoms.
            lead = max(
                whole, key=lambda m: (sum(k for _, k in m), [(-a, k) for a, k in m]), default=()
            )
            powers = dict(monomial)
            if not lead or not all(0 < power <= powers.get(atom, 0) for atom, power in lead):
                _accumulate(total, monomial, coefficient)
                continue
            rest, share = _times(monomial, lead, -1), coefficient / whole[lead]
            waiting.append((_times(rest, ((divisors[0], 1),)), share))
            waiting += [(_times(rest, m), -share * c) for m, c in whole.items() if m != lead]
        return terms if waiting else total
