"""From a traced function of one point to a graph of scalars, with stages for what is no formula.

The stages are loops, linear solves and eigenvalues. Their results are further inputs of the graph.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from dynax.formulas.graph import Graph, Node
from dynax.formulas.lowering import Lowering, Table, chosen, elementwise, table_of
from dynax.formulas.moves import MOVES
from dynax.formulas.walker import Tagged
from dynax.lanes.choices import CHOICES
from dynax.numerics import complex_pairs
from dynax.numerics.complex_pairs import Pair
from dynax.numerics.eigenvalues import eigenvalues_p, polynomial_eigenvalues
from dynax.numerics.linear import LARGEST_UNROLLED, eliminate, solve_p
from dynax.numerics.programs import kernel_p

_LARGEST_POLYNOMIAL = 3  # Above this size, QR sweeps are quicker than a search for roots.
_LINEAR = {*MOVES, "reduce_sum", "gather", "scatter", "scatter-add", "dynamic_slice"}
Entries = Table | Pair  # the tables of a complex array's two parts


class Unsupported(Exception):
    """The function has an operation that vector loops lack."""


class Call(NamedTuple):
    """An instruction on a block of slots. Its results are the slots at some places of the block."""

    instruction: str
    sizes: tuple[int, ...]
    block: list[Node | None]
    results: dict[Node, int]


class Enter(NamedTuple):
    """The top of a loop."""

    carried: list[Node]
    first: list[Node]


class Repeat(NamedTuple):
    """The end of the innermost loop. It goes on while its last value is set in any lane."""

    following: list[Node]
    results: list[Node]


Stage = Call | Enter | Repeat


def parts(entries: Entries) -> list[Table]:
    return [entries.real, entries.imag] if isinstance(entries, Pair) else [entries]


def nodes_of(every: Sequence[Entries]) -> list[Node]:
    return [node for entries in every for part in parts(entries) for node in part.flat]


def _each_part(function: Callable[[Table], Table], entries: Entries) -> Entries:
    return Pair(*map(function, parts(entries))) if isinstance(entries, Pair) else function(entries)


def _is_complex(variable: Any) -> bool:
    return np.issubdtype(variable.aval.dtype, np.complexfloating)


def _modulus(z: jax.Array) -> jax.Array:
    size = abs(z.real) + abs(z.imag)
    ratio = (z.real / size) ** 2 + (z.imag / size) ** 2
    return jax.numpy.where((size > 0) & (size < np.inf), size * jax.numpy.sqrt(ratio), size)


class Flattening(Lowering):
    """If it is `unrolled`, small solves become part of the graph."""

    def __init__(self, graph: Graph, most: int, unrolled: bool) -> None:
        super().__init__(graph, most)
        self._small_solves = unrolled
        self.stages: list[Stage] = []

    def inputs(self, shape: Sequence[int], is_complex: bool = False) -> Entries:
        table = table_of(self.graph.inputs(int(np.prod(shape))), shape)
        return Pair(table, self.inputs(shape)) if is_complex else table

    def _table(self, value: Any) -> Any:
        if not isinstance(value, Tagged) and np.iscomplexobj(value):
            return Pair(super()._table(np.real(value)), super()._table(np.imag(value)))
        return super()._table(value)

    def _stacked(self, tables: Sequence[Any]) -> Any:
        stacks = [*map(np.stack, zip(*map(parts, tables)))]
        return Pair(*stacks) if stacks[1:] else stacks[0]

    def _unknown(self, equation: JaxprEqn, tables: list[Table]) -> list[Tagged]:
        raise Unsupported(equation.primitive.name)

    def _opaque(self, arguments: Sequence[Node], shape: Sequence[int]) -> Table:
        raise Unsupported("a constant of another type")

    def _is_plain(self, dtype: Any) -> bool:
        return super()._is_plain(dtype) or dtype in (np.float32, np.complex64, np.complex128)

    def _translated(self, equation: JaxprEqn, tables: list[Any]) -> Any:
        primitive, options = equation.primitive, equation.params
        if primitive is kernel_p:
            return self._kernel(options, tables[0], tables[1:])
        if primitive is solve_p and parts(tables[0])[0].ndim == 2:
            return self._solved(*tables)
        if primitive is eigenvalues_p and tables[0].ndim == 2:
            return self._eigenvalues(tables[0])
        if primitive.name == "while":
            return self._loop(options, tables)
        if primitive.name == "custom_jvp_call":  # Nothing here is differentiated any further.
            return self.run(options["call_jaxpr"], tables)
        if primitive.name != "scan" and any(
            map(_is_complex, [*equation.invars, *equation.outvars])
        ):
            return self._complex(equation, tables)
        return self._of_reals(equation, tables)

    def _of_reals(self, equation: JaxprEqn, tables: list[Table]) -> Any:
        choice = CHOICES.get(equation.primitive.name)
        picked = choice and choice(*tables, **equation.params)
        return super()._translated(equation, tables) if picked is None else picked

    def _kernel(self, options: dict[str, Any], points: Table, shared: list[Table]) -> Table:
        program, chain, numbers = options["program"], options["chain"], nodes_of(shared)
        rows = points.reshape(-1, points.shape[-1]).tolist()
        self._require_room(0)
        nodes = [node for row in rows for node in program.inlined(chain, row, numbers)]
        return table_of(nodes, (*points.shape[:-1], len(nodes) // len(rows)))

    def _complex(self, equation: JaxprEqn, tables: list[Entries]) -> Any:
        name, output = equation.primitive.name, equation.outvars[0].aval
        shape, zero = output.shape, table_of(self.graph.zero, ())  # type: ignore[attr-defined]

        def apply(operation: Any, *arguments: Any) -> Table:
            name = getattr(operation, "name", operation)
            function = chosen if name == "select_n" else lambda *x: self.graph.apply(name, *x)
            return elementwise(function, [*map(as_table, arguments)])

        def as_table(part: Any) -> Table:
            return part if isinstance(part, np.ndarray) else self._table(part)

        if name in complex_pairs.OPERATIONS:
            result = complex_pairs.on_pairs(apply, name, output.dtype, *tables)  # type: ignore[attr-defined]
            return _each_part(lambda part: np.broadcast_to(as_table(part), shape), result)
        if name == "abs":
            return self._inlined(_modulus, tables)[0]
        if name == "dot_general":
            (a, b), (c, d) = (
                [*parts(x), np.broadcast_to(zero, parts(x)[0].shape)][:2] for x in tables
            )
            axes = equation.params["dimension_numbers"]
            ac, bd, ad, bc = (self._dot(*x, axes, shape) for x in ((a, c), (b, d), (a, d), (b, c)))
            return Pair(apply("sub", ac, bd), apply("add", ad, bc))
        if name not in _LINEAR:
            raise Unsupported(name)
        real, imaginary = (
            self._of_reals(equation, [parts(x)[side] for x in tables]) for side in (0, -1)
        )
        if real is None or imaginary is None:
            raise Unsupported(name)
        return [*map(Pair, real, imaginary)] if isinstance(real, list) else Pair(real, imaginary)

    def _inlined(self, function: Callable[..., Any], arguments: list[Any]) -> list[Any]:
        kinds = [complex if isinstance(x, Pair) else float for x in arguments]
        blanks = [
            jax.ShapeDtypeStruct(parts(x)[0].shape, jax.numpy.result_type(kind))
            for x, kind in zip(arguments, kinds)
        ]
        return self.run(jax.make_jaxpr(function)(*blanks), arguments)

    def _called(self, name: str, sizes: tuple[int, ...], block: list[Any], places: Any) -> Table:
        results = self.graph.inputs(places.size)
        self.stages.append(Call(name, sizes, block, dict(zip(results, places.ravel().tolist()))))
        return table_of(results, places.shape)

    def _solved(self, matrix: Any, right: Any) -> Entries:
        if self._small_solves and len(parts(matrix)[0]) <= LARGEST_UNROLLED:
            return self._inlined(eliminate, [matrix, right])[0]
        if isinstance(matrix, Pair):
            doubled = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
            return Pair(*np.split(parts(self._solved(doubled, np.vstack(parts(right))))[0], 2))
        block = np.hstack([matrix, right])
        places = np.arange(block.size).reshape(block.shape)[:, len(matrix) :]
        return self._called("solve", block.shape, block.ravel().tolist(), places)

    def _by_sweeps(self, matrix: Table, wanted: Node) -> Table:
        """The real and the imaginary parts, as two rows."""
        size = len(matrix)
        block = np.pad(matrix, (0, 1), constant_values=self.graph.zero).ravel().tolist()  # type: ignore[call-overload]
        places = len(block) + np.arange(2 * (size + 1)).reshape(2, -1)
        block += [*[None] * places.size, wanted]
        return self._called("eigenvalues", (size,), block, places[:, :-1])

    def _of_block(self, matrix: Table) -> Table:
        if len(matrix) == 1:
            return table_of([matrix[0, 0], self.graph.zero], (2, 1))
        if len(matrix) > _LARGEST_POLYNOMIAL:
            return self._by_sweeps(matrix, self.graph.one)
        roots, doubtful = self._inlined(polynomial_eigenvalues, [matrix])
        again = self._by_sweeps(matrix, doubtful.item())
        return elementwise(chosen, [doubtful, np.stack(parts(roots)), again])

    def _eigenvalues(self, matrix: Table) -> Pair:
        """Those of each group of states that all act on one another."""
        linked = np.array([node.number != 0 for node in matrix.flat]).reshape(matrix.shape)
        reached = np.linalg.matrix_power(linked | np.eye(len(matrix), dtype=bool), len(matrix))
        blocks = [matrix[np.ix_(group, group)] for group in np.unique(reached & reached.T, axis=0)]
        return Pair(*np.hstack([*map(self._of_block, blocks)]))

    def _loop(self, options: dict[str, Any], tables: list[Entries]) -> list[Entries]:
        """A lane that has finished keeps its values while the others go on."""
        tested, fixed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        start = tables[fixed:]

        def going(state: Sequence[Entries]) -> Node:
            return self.run(options["cond_jaxpr"], [*tables[:tested], *state])[0].item()

        def alike() -> list[Entries]:
            return [self.inputs(parts(x)[0].shape, isinstance(x, Pair)) for x in start]

        (active,), old, results = self.graph.inputs(1), alike(), alike()
        self.stages.append(Enter([*nodes_of(old), active], [*nodes_of(start), going(start)]))
        new = self.run(options["body_jaxpr"], [*tables[tested:fixed], *old])
        kept = [chosen(active, *pair) for pair in zip(nodes_of(old), nodes_of(new))]
        self.stages.append(Repeat([*kept, active * going(new)], nodes_of(results)))
        return results
