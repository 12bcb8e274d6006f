"""A `vmap` for small problems that gives every entry of every array its own vector of lanes.

`jax.vmap` leaves inner loops of two or three entries, which do not vectorise. Unrolled, all code
is elementwise along the batch, and products with the zeros of a sparse Jacobian disappear.
A value is a NumPy array of objects, each a constant, a traced scalar, a traced vector of lanes, or
a complex pair of those.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from dynax.formulas.moves import MOVES
from dynax.formulas.walker import Tagged, bind, equations, partially_bound, run
from dynax.numerics.complex_pairs import OPERATIONS, Pair, on_pairs
from dynax.numerics.linear import eliminate, solve_p

_LARGEST_ARRAY = 160
_LARGEST_SOLVE = 6

_ELEMENTWISE = frozenset(
    "abs add add_any and complex conj convert_element_type cos cosh div eq exp expm1 ge gt imag "  # noqa: SIM905
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rsqrt "
    "select_n sign sin sinh sqrt square stop_gradient sub tan tanh".split()
)
_FOLDED: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.real_if_close,
    "eq": np.equal,
    "mul": np.multiply,
    "neg": np.negative,
    "or": np.bitwise_or,
}
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "or": 0, "mul": 1, "div": 1, "and": 1}
_REDUCTIONS = {
    "sum": lax.add_p,
    "max": lax.max_p,
    "min": lax.min_p,
    "and": lax.and_p,
    "or": lax.or_p,
}


def map_lanes(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Apply `function` along the last axis of every leaf. The result is not for differentiating."""
    leaves = jax.tree.leaves(arguments)
    example = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments
    )
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    if not all(map(_may_unroll, equations(closed))):
        outputs = jax.vmap(jaxpr_as_fun(closed), -1, -1)(*leaves)
    else:
        unroller = _Unroller(leaves[0].shape[-1])
        entries = unroller.run(closed, [_split(leaf, leaf.ndim - 1) for leaf in leaves])
        outputs = [unroller.join(value) for value in entries]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _may_unroll(equation: JaxprEqn) -> bool:
    """A callback may count on `vmap` to keep its arguments out of the batch."""
    sizes = (getattr(var.aval, "size", 0) for var in [*equation.invars, *equation.outvars])
    return max(sizes, default=0) <= _LARGEST_ARRAY and "callback" not in equation.primitive.name


def _table(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    table = np.empty(shape, object)
    for index in np.ndindex(*shape):
        table[index] = entry(index)
    return table


def _split(array: Any, rank: int) -> np.ndarray:
    if not isinstance(array, jax.core.Tracer):
        array = np.asarray(array, jnp.result_type(array))
    if jnp.iscomplexobj(array):
        real, imag = _split(array.real, rank), _split(array.imag, rank)
        return _table(real.shape, lambda index: Pair(real[index], imag[index]))
    return _table(array.shape[:rank], lambda index: array[index] if index else array[()])


def _parts(entry: Any) -> tuple[Any, ...]:
    return (entry.real, entry.imag) if isinstance(entry, Pair) else (entry,)


def _is(entry: Any, value: Any) -> bool:
    return isinstance(entry, np.generic) and bool(entry == value)


class _Unroller:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def run(self, closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        outputs = run(closed, [*map(Tagged, arguments)], self._rule, everything=True)
        return [*map(self._entries, outputs)]

    def _entries(self, value: Any) -> np.ndarray:
        return value.data if isinstance(value, Tagged) else _split(value, np.ndim(value))

    def _widened(self, entry: Any) -> Array:
        if isinstance(entry, Pair):
            return lax.complex(self._widened(entry.real), self._widened(entry.imag))
        return entry if np.ndim(entry) else lax.broadcast(entry, (self.lanes,))

    def join(self, table: np.ndarray) -> Array:
        return jnp.stack([*map(self._widened, table.flat)]).reshape(*table.shape, self.lanes)

    def _scalar(self, primitive: Any, options: dict[str, Any], dtype: Any, *entries: Any) -> Any:
        name, first, last = primitive.name, entries[0], entries[-1]
        if np.issubdtype(dtype, np.complexfloating) or isinstance(last, Pair):
            return self._complex(primitive, options, dtype, entries)
        if name in _FOLDED and all(isinstance(entry, np.generic) for entry in entries):
            return np.asarray(_FOLDED[name](*entries)).astype(dtype)[()]
        if name == "select_n" and isinstance(first, np.generic):
            return entries[1 + int(first)]
        if name == "select_n" and all(
            entry is last or (isinstance(last, np.generic) and _is(entry, last))
            for entry in entries[1:]
        ):
            return last
        if (name in ("mul", "div") and _is(first, 0)) or (name == "mul" and _is(last, 0)):
            return np.zeros((), dtype)[()]
        neutral = -1 if name == "and" and dtype.kind != "b" else _NEUTRAL.get(name)
        if _is(last, neutral):
            return first
        if _is(first, neutral) and name not in ("sub", "div"):
            return last
        if any(map(np.ndim, entries)):
            entries = tuple(map(self._widened, entries))
        return primitive.bind(*entries, **primitive.get_bind_params(options))

    def _complex(self, primitive: Any, options: Any, dtype: Any, entries: Sequence[Any]) -> Any:
        if primitive.name not in OPERATIONS:
            whole = map(self._widened, entries)
            result = primitive.bind(*whole, **primitive.get_bind_params(options))
            return _split(result, 0)[()]
        real = np.finfo(dtype).dtype

        def apply(primitive: Any, *parts: Any) -> Any:
            blank = {"out_dtype": None} if primitive is lax.mul_p else {}
            return self._scalar(primitive, blank, real, *parts)

        if primitive.name == "convert_element_type" and not isinstance(entries[0], Pair):
            entries = [entries[0].astype(real)]
        return on_pairs(apply, primitive.name, dtype, *entries)

    def _while(self, options: dict[str, Any], tables: list[np.ndarray]) -> list[np.ndarray]:
        body_start = options["cond_nconsts"]
        carry_start = body_start + options["body_nconsts"]

        def flat(carry: Sequence[np.ndarray]) -> list[Array]:
            return [
                self._widened(part) for t in carry for entry in t.flat for part in _parts(entry)
            ]

        def shaped(entries: list[Array]) -> list[np.ndarray]:
            supply = iter(entries)

            def like(table: np.ndarray, index: tuple[int, ...]) -> Any:
                paired = isinstance(table[index], Pair)
                return Pair(next(supply), next(supply)) if paired else next(supply)

            return [_table(table.shape, partial(like, table)) for table in tables[carry_start:]]

        def with_activity(entries: list[Array]) -> tuple[Array, list[Array]]:
            return flat(self.run(options["cond_jaxpr"], tables[:body_start] + shaped(entries)))[
                0
            ], entries

        def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            active, old = state
            new = self.run(options["body_jaxpr"], tables[body_start:carry_start] + shaped(old))
            return with_activity([lax.select(active, *pair) for pair in zip(flat(new), old)])

        start = with_activity(flat(tables[carry_start:]))
        return shaped(lax.while_loop(lambda state: state[0].any(), step, start)[1])

    def _whole(self, equation: JaxprEqn, tables: list[np.ndarray]) -> list[np.ndarray]:
        """Any other operation, through its own rule for `vmap`."""

        def fixed(table: np.ndarray, dtype: Any) -> Array:
            parts = [jnp.asarray(part) for entry in table.flat for part in _parts(entry)]
            paired = np.issubdtype(dtype, np.complexfloating)
            entries = [*map(lax.complex, parts[::2], parts[1::2])] if paired else parts
            return jnp.array(entries, dtype).reshape(table.shape)

        varying = [
            i for i, t in enumerate(tables) if any(any(map(np.ndim, _parts(e))) for e in t.flat)
        ]
        arrays = [
            self.join(table) if i in varying else fixed(table, var.aval.dtype)  # type: ignore[attr-defined]
            for i, (table, var) in enumerate(zip(tables, equation.invars))
        ]
        if not varying:
            return [_split(output, output.ndim) for output in bind(equation, *arrays)]
        operation = jax.vmap(partially_bound(equation, arrays, varying), -1, -1)
        return [
            _split(output, output.ndim - 1) for output in operation(*(arrays[i] for i in varying))
        ]

    def _rule(self, equation: JaxprEqn, inputs: list[Any]) -> list[Tagged]:
        result = self._apply(equation, [*map(self._entries, inputs)])
        return [*map(Tagged, result if isinstance(result, list) else [result])]

    def _apply(self, equation: JaxprEqn, tables: list[np.ndarray]) -> Any:
        name, options = equation.primitive.name, equation.params
        output: Any = equation.outvars[0].aval
        avals = [var.aval for var in equation.invars]
        if name in MOVES:
            return MOVES[name](*tables, **options)
        if name in _ELEMENTWISE:
            tables = [np.broadcast_to(table, output.shape) for table in tables]
            scalar = partial(self._scalar, equation.primitive, options, output.dtype)
            return _table(output.shape, lambda index: scalar(*(table[index] for table in tables)))
        if name == "iota":
            return _split(np.indices(output.shape, output.dtype)[options["dimension"]], output.ndim)
        if name.removeprefix("reduce_") in _REDUCTIONS and tables[0].size:
            combine = partial(
                self._scalar, _REDUCTIONS[name.removeprefix("reduce_")], {}, output.dtype
            )
            axes = options["axes"]
            moved: Any = np.moveaxis(tables[0], axes, range(-len(axes), 0))
            return _table(output.shape, lambda index: reduce(combine, moved[(*index, ...)].flat))
        if name == "while":
            return self._while(options, tables)
        if name == "custom_jvp_call":
            return self.run(options["call_jaxpr"], tables)
        if equation.primitive is solve_p and output.ndim == 2 and output.shape[0] <= _LARGEST_SOLVE:
            return self.run(jax.make_jaxpr(eliminate)(*avals), tables)
        if name == "dot_general" and [len(axes) for axes, _ in options["dimension_numbers"]] == [
            1,
            0,
        ]:
            return self.run(
                jax.make_jaxpr(partial(_dot, options["dimension_numbers"][0]))(*avals), tables
            )
        return self._whole(equation, tables)


def _dot(axes: Any, left: Array, right: Array) -> Array:
    left, right = jnp.moveaxis(left, axes[0][0], 0), jnp.moveaxis(right, axes[1][0], 0)
    return reduce(jnp.add, [a[(..., *[None] * b.ndim)] * b for a, b in zip(left, right)])
