"""Derivatives and rounding errors of a graph of scalars, as further nodes of that graph.

JAX takes a hundred times as long to trace them, which is most of what a survey would wait for.
"""

from collections.abc import Mapping, Sequence
from math import factorial

from dynax.formulas.graph import Node, carried, combined
from dynax.formulas.operations import OPERATIONS, STEEP


def _slopes(node: Node) -> list[Node]:
    rule = OPERATIONS[node.operation].slopes
    slopes = () if rule is None else rule(node, *node.arguments)
    return [x if isinstance(x, Node) else node.graph.constant(x) for x in slopes]


def _chain_rule(node: Node, slopes: Sequence[Node], motions: Sequence[Node]) -> Node:
    """How a node moves when its arguments do."""
    graph = node.graph
    if node.operation == "select":
        return node.arguments[0].then("select", *motions[1:])
    if node.operation == "times":
        return motions[0].then("times", node.arguments[1]) + slopes[1].then("times", motions[1])
    if node.operation == "div":  # The slopes themselves overflow for a tiny divisor.
        return (motions[0] - node * motions[1]) / node.arguments[1]
    product = "times" if node.operation in STEEP else "mul"
    terms = [a.then(product, b) for a, b in zip(slopes, motions) if b is not graph.zero]
    return combined("add", terms or [graph.zero])


def _motion(node: Node, motions: list[Node]) -> Node:
    zero = node.graph.zero
    moving = any(motion is not zero for motion in motions)
    return _chain_rule(node, _slopes(node), motions) if moving else zero


def tangents(outputs: Sequence[Node], motions: Mapping[Node, Node]) -> list[Node]:
    """How the outputs move when some inputs do."""
    return carried(outputs, dict(motions), _motion)


def gradients(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[dict[int, Node]]:
    """The sparse Jacobian: for each output, its derivatives by the place of the input."""

    def gradient(node: Node, rows: list[dict[int, Node]]) -> dict[int, Node]:
        places, zero = {place for row in rows for place in row}, node.graph.zero
        if node.operation == "add":
            return rows[0] | {k: rows[0][k] + x if k in rows[0] else x for k, x in rows[1].items()}
        slopes = _slopes(node) if places else []
        entries = {k: _chain_rule(node, slopes, [row.get(k, zero) for row in rows]) for k in places}
        return {place: entry for place, entry in entries.items() if entry is not zero}

    seeds = {node: {place: node.graph.one} for place, node in enumerate(inputs)}
    return carried(outputs, seeds, gradient)


def series(outputs: Sequence[Node], curve: Sequence[Sequence[Node]]) -> list[list[Node]]:
    """Taylor coefficients of the outputs, when their inputs curve[0] run along that curve."""
    known = {
        node: power * following
        for power in range(1, len(curve))
        for node, following in zip(curve[power - 1], curve[power])
    }
    derivatives = [list(outputs)]
    for _ in curve[1:]:
        derivatives.append(carried(derivatives[-1], known, _motion))
    return [[node / factorial(power) for node in row] for power, row in enumerate(derivatives)]


def rounding_errors(outputs: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
    """A first-order bound in units of epsilon, with the rounding of those inputs included."""

    def bound(node: Node, errors: list[Node]) -> Node:
        zero = node.graph.zero
        if all(error is zero for error in errors):
            return zero
        if node.operation == "select":
            return node.arguments[0].then("select", *errors[1:])
        terms = [a.then("abs").then("times", b) for a, b in zip(_slopes(node), errors)]
        return combined("add", [*terms, node.then("abs")]) if terms else zero

    return carried(outputs, {node: node.then("abs") for node in inputs}, bound)
