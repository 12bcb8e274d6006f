"""From a traced function to its graph of scalars. What the table lacks becomes an opaque node."""

from collections.abc import Callable, Sequence
from functools import partial
from math import log, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from dynax.formulas.digest import library_rule
from dynax.formulas.graph import CUSTOM, Graph, Node, combined
from dynax.formulas.moves import MOVES
from dynax.formulas.operations import OPERATIONS
from dynax.formulas.walker import Tagged, bind, partially_bound, run

Table = np.ndarray  # of nodes, in the shape of the array that it stands for

_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"}
_REDUCTIONS |= {"reduce_and": "min", "reduce_or": "max"}
# They move entries by their integer arguments, in ways that JAX itself is asked to work out.
_INDEXED = frozenset({"gather", "scatter", "dynamic_slice", "dynamic_update_slice"})
_LINEAR = frozenset({"cumsum", "conv_general_dilated", "reduce_window_sum"})
# In terms of the table's operations.
_COMPOSED: dict[str, Callable[..., Node]] = {
    "add_any": lambda a, b: a + b,
    "square": lambda a: a * a,
    "integer_pow": lambda a, y: a.then("pow", y),
    "rsqrt": lambda a: 1 / a.then("sqrt"),
    "exp2": lambda a: (a * log(2)).then("exp"),
    "sign": lambda a: a.then("eq", a).then("select", a.then("gt", 0) - a.then("lt", 0), np.nan),
    "clamp": lambda low, a, high: a.then("max", low).then("min", high),
    "is_finite": lambda a: a.then("abs").then("lt", np.inf),
    "relu": lambda a: a.then("le", 0).then("select", 0, a),
    "logaddexp": lambda a, b: b + (a - b).then("softplus"),
}
_LOGICAL: dict[str, Callable[..., Node]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a.then("max", b),
    "xor": lambda a, b: a.then("ne", b),
    "not": lambda a: 1 - a,
}


class TooLarge(Exception):
    """The formula has more scalar operations than were allowed."""


def table_of(nodes: Sequence[Node] | Node, shape: Sequence[int]) -> Table:
    table = np.empty(prod(shape), object)
    table[:] = nodes
    return table.reshape(shape)


def lowered(graph: Graph, formula: ClosedJaxpr, inputs: Sequence[Table], most: int) -> list[Table]:
    """The outputs of a formula, in at most so many nodes."""
    with jax.core.eval_context():  # Constants are worked out now, also inside a user's `jit`.
        return Lowering(graph, most).run(formula, inputs)


def _is_constant(table: Table) -> bool:
    return isinstance(table, np.ndarray) and all(node.number is not None for node in table.flat)


def _numbers(table: Table, dtype: Any) -> np.ndarray:
    return np.array([node.number for node in table.flat]).astype(dtype).reshape(table.shape)


def elementwise(function: Callable[..., Node], tables: Sequence[Table]) -> Table:
    if not any(table.ndim for table in tables):
        return table_of(function(*(table[()] for table in tables)), ())
    return np.frompyfunc(function, len(tables), 1)(*tables)


def chosen(which: Node, *cases: Node) -> Node:
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = (which if len(cases) == 2 else which.then("eq", index)).then(
            "select", case, result
        )
    return result


class Lowering:
    def __init__(self, graph: Graph, most: int) -> None:
        self.graph, self.most = graph, most

    def run(self, formula: ClosedJaxpr, inputs: Sequence[Any]) -> list[Table]:
        outputs = run(formula, [*map(Tagged, inputs)], self._rule, everything=True)
        return [*map(self._table, outputs)]

    def _is_plain(self, dtype: Any) -> bool:
        """Whether doubles hold its values, and follow its arithmetic."""
        return jnp.issubdtype(dtype, jnp.signedinteger) or dtype in (bool, jnp.result_type(float))

    def _require_room(self, nodes: int) -> None:
        if len(self.graph) + nodes > self.most:
            raise TooLarge

    def _table(self, value: Any) -> Table:
        if isinstance(value, Tagged):
            return value.data
        self._require_room(np.size(value))
        dtype = jnp.result_type(value)
        if not (self._is_plain(dtype) or jnp.issubdtype(dtype, jnp.floating)):
            return self._opaque([], np.shape(value))
        return table_of([*map(self.graph.constant, np.ravel(value).tolist())], np.shape(value))

    def _opaque(self, arguments: Sequence[Node], shape: Sequence[int]) -> Table:
        return table_of([self.graph.opaque(arguments) for _ in range(prod(shape))], shape)

    def _rule(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        outputs: list[Any] = [var.aval for var in equation.outvars]
        self._require_room(sum(getattr(output, "size", 0) for output in outputs))
        tables = [*map(self._table, inputs)]
        if all(self._is_plain(getattr(output, "dtype", object)) for output in outputs):
            result = self._translated(equation, tables)
            if result is not None:
                return [*map(Tagged, result if isinstance(result, list) else [result])]
        if not equation.effects and all(_is_constant(x.data) for x in inputs if type(x) is Tagged):
            numbers = [
                _numbers(x.data, var.aval.dtype) if isinstance(x, Tagged) else x  # type: ignore[attr-defined]
                for x, var in zip(inputs, equation.invars)
            ]
            return bind(equation, *numbers)
        return self._unknown(equation, tables)

    def _unknown(self, equation: JaxprEqn, tables: list[Table]) -> list[Tagged]:
        whole = self.graph.opaque({node for table in tables for node in table.flat})
        shapes = [getattr(var.aval, "shape", ()) for var in equation.outvars]
        return [Tagged(self._opaque([whole], shape)) for shape in shapes]

    def _translated(self, equation: JaxprEqn, tables: list[Table]) -> Table | list[Table] | None:
        name, options = equation.primitive.name, equation.params
        output: Any = equation.outvars[0].aval
        if name in MOVES:
            return MOVES[name](*tables, **options)
        if (scalar := self._scalar_rule(equation)) is not None:
            return elementwise(scalar, tables)
        if name == "iota":
            return self._table(np.indices(output.shape)[options["dimension"]])
        if name in _REDUCTIONS and tables[0].size:
            if name in ("reduce_and", "reduce_or") and output.dtype != bool:
                return None
            moved = np.moveaxis(tables[0], options["axes"], range(-len(options["axes"]), 0))
            reduce = partial(combined, _REDUCTIONS[name])
            return table_of([*map(reduce, moved.reshape(output.size, -1).tolist())], output.shape)
        if name == "dot_general":
            return self._dot(tables[0], tables[1], options["dimension_numbers"], output.shape)
        if name == "custom_jvp_call":
            values = self.run(options["call_jaxpr"], tables)
            return [elementwise(lambda node: node.then(CUSTOM), [table]) for table in values]
        if name == "cond":
            cases = [self.run(branch, tables[1:]) for branch in options["branches"]]
            return [elementwise(chosen, [tables[0], *each]) for each in zip(*cases)]
        if name == "scan" and "num_carry" in options and options["length"]:
            return self._unrolled(options, tables)
        if name in _INDEXED | _LINEAR | {"scatter-add"}:
            return self._by_experiment(equation, tables)
        return None

    def _scalar_rule(self, equation: JaxprEqn) -> Callable[..., Node] | None:
        name, options = library_rule(equation) or equation.primitive.name, equation.params
        output: Any = equation.outvars[0].aval
        whole = output.dtype.kind == "i"
        if name == "select_n":
            return chosen
        if name == "convert_element_type":
            if output.dtype == bool:
                return lambda a: a.then("ne", 0)
            return lambda a: a.then("trunc") if whole else a
        if name == "div" and whole:
            return lambda a, b: (a / b).then("trunc")
        if name == "round" and options["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return lambda a: a.then("rint")
        if name in _LOGICAL:
            return _LOGICAL[name] if output.dtype == bool else None
        if name in _COMPOSED:
            return partial(_COMPOSED[name], **{k: options[k] for k in ("y",) if k in options})
        known = name in OPERATIONS and name == equation.primitive.name
        return partial(self.graph.apply, name) if known else None

    def _weighted_sum(self, weights: Sequence[Node], nodes: Sequence[Node]) -> Node:
        zero = self.graph.zero
        terms = [a * b for a, b in zip(weights, nodes) if a is not zero and b is not zero]
        self._require_room(len(terms))
        return combined("add", terms or [zero])

    def _dot(self, left: Table, right: Table, axes: Any, shape: Sequence[int]) -> Table:
        def rows(table: Table, summed: Sequence[int], batch: Sequence[int]) -> list[Any]:
            own = [axis for axis in range(table.ndim) if axis not in (*summed, *batch)]
            sizes = [prod(table.shape[axis] for axis in group) for group in (batch, own, summed)]
            return table.transpose(*batch, *own, *summed).reshape(sizes).tolist()

        lefts, rights = map(rows, (left, right), *axes)
        pairs = ((a, b) for these, those in zip(lefts, rights) for a in these for b in those)
        return table_of([self._weighted_sum(a, b) for a, b in pairs], shape)

    def _unrolled(self, options: dict[str, Any], tables: list[Table]) -> list[Table]:
        first, count = options["num_consts"], options["num_carry"]
        fixed, carry, rows = tables[:first], tables[first : first + count], tables[first + count :]
        way, results = -1 if options["reverse"] else 1, []
        self._require_room(options["length"] * len(options["jaxpr"].eqns))
        for index in range(options["length"])[::way]:
            outputs = self.run(options["jaxpr"], [*fixed, *carry, *(x[index, ...] for x in rows)])
            carry = outputs[:count]
            results.append(outputs[count:])
        return [*carry, *map(self._stacked, zip(*results[::way]))]

    def _stacked(self, tables: Sequence[Table]) -> Table:
        return np.stack(tables)

    def _by_experiment(self, equation: JaxprEqn, tables: list[Table]) -> Table | None:
        """A move or a linear map, read from what it does to numbers."""
        name, avals = equation.primitive.name, [var.aval for var in equation.invars]
        output: Any = equation.outvars[0].aval
        varying = [k for k, table in enumerate(tables) if not _is_constant(table)]
        data = [k for k, aval in enumerate(avals) if aval.dtype == output.dtype]  # type: ignore[attr-defined]
        if not varying or output.dtype.kind not in "fc" or not set(varying) <= set(data):
            return None
        if name in _LINEAR:
            data = varying
        numbers = [None if k in data else _numbers(t, avals[k].dtype) for k, t in enumerate(tables)]  # type: ignore[attr-defined]
        operation = partially_bound(equation, numbers, data)
        nodes = np.concatenate([tables[k].ravel() for k in data])
        if name in _INDEXED:
            edges = np.cumsum([tables[k].size for k in data])[:-1]
            labels = np.split(-1 - np.arange(len(nodes)).astype(output.dtype), edges)
            (moved,) = operation(*(x.reshape(tables[k].shape) for x, k in zip(labels, data)))
            sources = -1 - np.asarray(moved).real
            filled = (sources >= 0).all() and not equation.params.get("fill_value")
            return table_of(nodes[sources.astype(int).ravel()], output.shape) if filled else None
        if name in _LINEAR and len(data) > 1:
            return None
        self._require_room(len(nodes) * output.size // 100)  # the matrix is dense, but no graph
        blanks = [np.zeros(tables[k].shape, output.dtype) for k in data]
        (blocks,) = jax.jit(jax.jacfwd(operation, range(len(data))))(*blanks)
        matrix = np.hstack([np.asarray(block).reshape(output.size, -1) for block in blocks])
        sums = [self._weighted_sum(self._table(w[w != 0]).tolist(), nodes[w != 0]) for w in matrix]
        return table_of(sums, output.shape)
