"""A formula as a graph of operations on scalars, in which each distinct expression stands once."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from threading import RLock
from types import ModuleType
from typing import Any, TypeVar, Union

import numpy as np

from dynax.formulas.operations import OPERATIONS

INPUT, CONSTANT = "input", "constant"
OPAQUE = "opaque"  # some function of its arguments that is not in the table
CUSTOM = "custom"  # equal to its argument, but with a derivative rule that is not in the table
_LARGEST_MULTIPLIED_POWER = 64

Operand = Union["Node", float]
Value = TypeVar("Value")


class Node:
    """One scalar. Arithmetic on nodes adds to their graph, and a node comes after its arguments."""

    __slots__ = ("arguments", "graph", "number", "operation", "place")

    def __init__(
        self, graph: "Graph", operation: str, arguments: tuple["Node", ...], number: float | None
    ) -> None:
        self.graph, self.operation, self.arguments = graph, operation, arguments
        self.number, self.place = number, next(graph.places)  # the number is that of a constant

    def then(self, operation: str, *others: Operand) -> "Node":
        return self.graph.apply(operation, self, *others)

    def __add__(self, other: Operand) -> "Node":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Operand) -> "Node":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Operand) -> "Node":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Node":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Node":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> "Node":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Node":
        return self.graph.apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__


class Graph:
    """Makes nodes. It works out constants, and drops sums with 0 and products with 0 or 1."""

    def __init__(self) -> None:
        self.places, self._lock = count(), RLock()
        self._known: dict[object, Node] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def __len__(self) -> int:
        return len(self._known)

    @contextmanager
    def scratch(self) -> Iterator[None]:
        """Forget the nodes that are made within."""
        with self._lock:
            before = len(self._known)
            try:
                yield
            finally:
                while len(self._known) > before:
                    self._known.popitem()

    def inputs(self, how_many: int) -> list[Node]:
        return [Node(self, INPUT, (), None) for _ in range(how_many)]

    def constant(self, number: float) -> Node:
        number = float(number)
        if number not in self._known:
            self._known[number] = Node(self, CONSTANT, (), number)
        return self._known[number]

    def opaque(self, arguments: Iterable[Node]) -> Node:
        return Node(self, OPAQUE, tuple(arguments), None)

    def apply(self, operation: str, *operands: Operand) -> Node:
        arguments = [x if type(x) is Node else self.constant(x) for x in operands]  # type: ignore[arg-type]
        if operation in ("add", "mul") and arguments[0].place > arguments[1].place:
            arguments.reverse()
        key = (operation, *arguments)
        node = self._known.get(key)
        if node is None:
            node = self._simplified(operation, arguments) or Node(self, operation, key[1:], None)  # type: ignore[arg-type]
            self._known[key] = node
        return node

    def _simplified(self, operation: str, arguments: list[Node]) -> Node | None:
        first, last = arguments[0], arguments[-1]
        if operation == "select":
            if first.number is not None:
                return arguments[1] if first.number else last
            return last if arguments[1] is last else None
        if first.number is None and last.number is None:
            if operation == "neg" and first.operation == "neg":
                return first.arguments[0]
            return self.zero if operation == "sub" and first is last else None
        if operation == CUSTOM:
            return first
        if operation == "times" and last.number is not None:
            return first * last if last.number else last
        if first.number is not None and last.number is not None:
            with np.errstate(all="ignore"):
                numbers = (np.float64(x.number) for x in arguments)
                return self.constant(OPERATIONS[operation].value(np, *numbers))
        return self._with_one_constant(operation, first, last)

    def _with_one_constant(self, operation: str, first: Node, last: Node) -> Node | None:
        if operation in ("add", "mul", "times") and first.number is not None:
            first, last = last, first
        if operation in ("add", "sub") and last.number == 0:
            return first
        if operation == "sub" and first.number == 0:
            return -last
        if operation in ("mul", "times", "div") and last.number in (1, -1):
            return first if last.number == 1 else -first
        if (operation in ("mul", "times") and last.number == 0) or (
            operation == "div" and first.number == 0
        ):
            return self.zero
        exponent = last.number if operation == "pow" else None
        if exponent is None or exponent % 1 or not abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            return None
        if exponent <= 1:
            return (
                1 / first.then("pow", -exponent)
                if exponent < 0
                else (self.one, first)[exponent > 0]
            )
        half = first.then("pow", exponent // 2)
        return half * half * first if exponent % 2 else half * half


def combined(operation: str, nodes: Sequence[Node]) -> Node:
    """In pairs, which keeps a long sum accurate and its derivatives short."""
    while len(nodes) > 1:
        pairs = [a.then(operation, b) for a, b in zip(nodes[::2], nodes[1::2])]
        nodes = [*pairs, *nodes[2 * len(pairs) :]]
    return nodes[0]


def needed(outputs: Iterable[Node], known: Mapping[Node, object] = {}) -> list[Node]:  # noqa: B006
    """The nodes that lead to the outputs from those that are known, each after its arguments."""
    waiting = [node for node in dict.fromkeys(outputs) if node not in known]
    seen = set(waiting)
    while waiting:
        for argument in waiting.pop().arguments:
            if argument not in seen and argument not in known:
                seen.add(argument)
                waiting.append(argument)
    return sorted(seen, key=lambda node: node.place)


def carried(
    outputs: Sequence[Node], known: dict[Node, Value], rule: Callable[[Node, list[Value]], Value]
) -> list[Value]:
    """What `rule` makes of each output from what it made of the arguments. `known` keeps all."""
    for node in needed(outputs, known):
        known[node] = rule(node, [known[argument] for argument in node.arguments])
    return [known[node] for node in outputs]


def is_transparent(outputs: Iterable[Node]) -> bool:
    """Whether the table has every operation that these need."""
    return not any(node.operation in (OPAQUE, CUSTOM) for node in needed(outputs))


def substituted(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    def rebuilt(node: Node, arguments: list[Node]) -> Node:
        if tuple(arguments) == node.arguments:
            return node
        if node.operation == OPAQUE:
            return node.graph.opaque(arguments)
        return node.graph.apply(node.operation, *arguments)

    return carried(outputs, dict(replacements), rebuilt)


def evaluated(xp: ModuleType, outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> list[Any]:
    """The values of a few transparent nodes, in NumPy or in JAX."""

    def value(node: Node, arguments: list[Any]) -> Any:
        if node.number is not None:
            return node.number
        return OPERATIONS[node.operation].value(xp, *arguments)

    with np.errstate(all="ignore"):
        return carried(outputs, dict(inputs), value)
