"""A model's formula as a graph of scalars, from which its structure is read."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from dynax.formulas.graph import Graph, Node, evaluated, needed, substituted
from dynax.formulas.lowering import TooLarge, lowered, table_of
from dynax.numerics.arrays import Array, namespace

_MOST_NODES = 100_000  # Reading so many takes a second.


class Scalars:
    """The state and the rates as nodes. The rates of a formula that is too large are opaque."""

    def __init__(self, formula: ClosedJaxpr) -> None:
        self.graph = graph = Graph()
        shapes = [aval.shape for aval in formula.in_avals]  # type: ignore[attr-defined]
        self.state: list[Node] = graph.inputs(shapes[0][0])
        self._places: dict[Node, tuple[int, tuple[int, ...]]] = {}
        try:
            if sum(map(np.prod, shapes)) > _MOST_NODES:
                raise TooLarge
            tables = [table_of(self.state, shapes[0])]
            for number, shape in enumerate(shapes[1:]):
                tables.append(table_of(graph.inputs(int(np.prod(shape))), shape))
                self._places |= {node: (number, k) for k, node in np.ndenumerate(tables[-1])}
            self.rates: list[Node] = lowered(graph, formula, tables, _MOST_NODES)[0].tolist()
        except TooLarge:
            whole = graph.opaque(self.state)
            self.rates = [graph.opaque([whole]) for _ in self.state]

    def given(self, numbers: Sequence[Any]) -> "Scalars":
        """With these numbers as constants. Those that are None stay inputs."""
        known = {
            node: self.graph.constant(numbers[k][index])
            for node, (k, index) in self._places.items()
            if numbers[k] is not None
        }
        other = copy(self)
        other.rates = substituted(self.rates, known)
        return other

    def values(self, nodes: Sequence[Node], numbers: Sequence[Any]) -> Array:
        """Of transparent nodes that depend on the model's numbers alone."""
        places = {node: self._places[node] for node in needed(nodes) if node in self._places}
        inputs = {
            node: numbers[k][index] if index else numbers[k] for node, (k, index) in places.items()
        }
        xp = namespace(*inputs.values())
        return xp.array(evaluated(xp, nodes, {k: 1.0 * x for k, x in inputs.items()}), float)
