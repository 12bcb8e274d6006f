"""A small function of a state with its derivatives, for JAX's arrays and for NumPy's.

JAX's arrays are traced through it. For NumPy's it is traced once, and then runs as a tape of native
code or, if it holds an operation that tapes lack, as code from XLA. That is all a survey compiles.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynax.formulas import derivatives, native
from dynax.formulas.graph import Graph, Node, is_transparent
from dynax.formulas.lowering import TooLarge, lowered, table_of
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.dual import Dual
from dynax.numerics.rounding import epsilon, rounding_error
from dynax.numerics.taylor import taylor

# Beyond this many scalars a formula is mostly whole arrays, which XLA compiles and runs faster.
_MOST_NODES = 60_000
_KEPT_PROGRAMS = 64  # A diagram uses about six.
_XLA_LANES = 128  # Points go to XLA singly or in batches of this size, so it compiles twice.

Flat = Callable[[Any], Any]  # from one vector to one vector
Nodes = list[Node]


@dataclass(frozen=True)
class _Derived:
    """A function made from another, whose first `size` inputs vary, for each back end."""

    size: int

    def traced(self, function: Flat, x: Any) -> Any:
        raise NotImplementedError

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        raise NotImplementedError

    def _of_head(self, function: Flat, x: Any, length: int) -> Flat:
        return lambda head: function(jnp.concatenate([head, x[self.size : length]]))


class _Jacobian(_Derived):
    """Each output, followed by its derivatives."""

    def traced(self, function: Flat, x: Any) -> Any:
        slopes = jax.jacfwd(self._of_head(function, x, len(x)))(x[: self.size])
        return jnp.column_stack([function(x), slopes]).ravel()

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        rows, zero = derivatives.gradients(outputs, inputs[: self.size]), inputs[0].graph.zero
        dense = (
            [y, *(row.get(k, zero) for k in range(self.size))] for y, row in zip(outputs, rows)
        )
        return inputs, [entry for row in dense for entry in row]


class _Tangent(_Derived):
    """The derivative along a direction, which follows the inputs."""

    def traced(self, function: Flat, x: Any) -> Any:
        moved = self._of_head(function, x, len(x) - self.size)
        return jax.jvp(moved, (x[: self.size],), (x[-self.size :],))[1]

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        direction = inputs[0].graph.inputs(self.size)
        return inputs + direction, derivatives.tangents(outputs, dict(zip(inputs, direction)))


class _Rounding(_Derived):
    def traced(self, function: Flat, x: Any) -> Any:
        return rounding_error(self._of_head(function, x, len(x)), x[: self.size])

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        errors = derivatives.rounding_errors(outputs, inputs[: self.size])
        return inputs, [epsilon() * error for error in errors]


@dataclass(frozen=True)
class _Series(_Derived):
    """Taylor coefficients along a curve, whose own coefficients follow the inputs."""

    order: int

    def traced(self, function: Flat, x: Any) -> Any:
        length = len(x) - self.order * self.size
        curve = [x[: self.size], *x[length:].reshape(self.order, self.size)]
        return jnp.concatenate(taylor(self._of_head(function, x, length), curve))

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        curve = [inputs[0].graph.inputs(self.size) for _ in range(self.order)]
        terms = derivatives.series(outputs, [inputs[: self.size], *curve])
        return sum(curve, inputs), [node for row in terms for node in row]


Chain = tuple[_Derived, ...]


@dataclass(frozen=True)
class _Signature:
    """All that a kernel's code depends on. A model's structure holds the digest of its formula."""

    function: Callable[..., Any]
    static: Hashable
    structure: Any
    shapes: tuple[tuple[tuple[int, ...], bool], ...]  # of the shared leaves, and whether boolean
    sizes: tuple[int, int]  # of the state and of the values
    precision: float

    def __call__(self, leaves: Sequence[Any], x: Any) -> Any:
        shared, size = jax.tree.unflatten(self.structure, leaves), self.sizes[0]
        return self.function(self.static, shared, x[:size], x[size:])


@quick_jit(0, 1, optimise=True)
def _through_xla(signature: _Signature, chain: Chain, leaves: Sequence[Any], x: Any) -> Any:
    function: Flat = partial(signature, leaves)
    for derived in chain:
        function = partial(derived.traced, function)
    return jax.vmap(function)(x) if x.ndim == 2 else function(x)


def _in_batches(function: Flat, points: np.ndarray) -> np.ndarray:
    rows = np.asarray(points, float).reshape(-1, points.shape[-1])
    with jax.core.eval_context():
        if len(rows) * 8 < _XLA_LANES:
            values = np.array([function(row) for row in rows], float)
        else:
            padded = np.resize(rows, (-(-len(rows) // _XLA_LANES), _XLA_LANES, rows.shape[1]))
            values = np.concatenate([function(batch) for batch in padded], dtype=float)
    return values[: len(rows)].reshape(*points.shape[:-1], -1)


class _Program:
    """The graph of one kernel, and the tapes made from it so far."""

    def __init__(self, signature: _Signature) -> None:
        self.graph, self.tapes = Graph(), dict[Chain, native.Tape]()
        real = jnp.result_type(float)
        leaves = [jax.ShapeDtypeStruct(s, bool if flag else real) for s, flag in signature.shapes]
        blanks = [*leaves, jax.ShapeDtypeStruct((sum(signature.sizes),), real)]
        formula = jax.make_jaxpr(signature)(leaves, blanks[-1])
        inputs = [self.graph.inputs(blank.size) for blank in blanks]
        self.shared, self.own = [node for each in inputs[:-1] for node in each], inputs[-1]
        tables = [table_of(each, blank.shape) for each, blank in zip(inputs, blanks)]
        self.outputs = lowered(self.graph, formula, tables, _MOST_NODES)[0].tolist()

    def tape(self, chain: Chain) -> native.Tape:
        if chain not in self.tapes:
            with self.graph.scratch():
                inputs, outputs = self.own, self.outputs
                for derived in chain:
                    inputs, outputs = derived.on_graph(inputs, outputs)
                self.tapes[chain] = native.Tape(inputs, self.shared, outputs)
        return self.tapes[chain]


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(signature: _Signature) -> _Program | None:
    try:
        program = _Program(signature)
    except TooLarge:
        return None
    return program if is_transparent(program.outputs) else None


class Kernel:
    """function(static, shared, state, values) as a function of the state, a vector like its result.

    `shared` is a pytree of numbers and flags, and `static` is hashable. States may have leading
    axes. NumPy's values may have them too.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: Hashable,
        shared: object,
        values: Array = np.zeros(0),  # noqa: B008
    ) -> None:
        self._function, self._static, self._shared, self.values = function, static, shared, values
        self._bound: dict[Chain, Flat] = {}

    def at(self, values: Array) -> "Kernel":
        moved = Kernel(self._function, self._static, self._shared, values)
        moved._bound = self._bound
        return moved

    def __call__(self, state: Array) -> Array:
        if self._is_traced(state):
            return _over_points(self._traced, state)
        return self._run((), state)

    def linearise(self, state: Array, by_values: bool = False) -> tuple[Array, Array]:
        """The result, and its Jacobian by the state, or by the state and then the values."""
        if self._is_traced(state):
            return _over_points(partial(self._traced_jacobian, by_values), state)
        size = state.shape[-1] + by_values * self.values.shape[-1]
        rows = self._run((_Jacobian(size),), state).reshape(*state.shape[:-1], -1, size + 1)
        return rows[..., 0], rows[..., 1:]

    def jacobian(self, state: Array) -> Array:
        return self.linearise(state)[1]

    def along(self, state: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        if self._is_traced(state):
            return _over_points(lambda u, v: jax.jvp(self._traced, (u,), (v,))[1], state, direction)
        return self._run((_Tangent(state.shape[-1]),), state, direction)

    def pullback(self, state: Array, weights: Array) -> tuple[Array, Array]:
        """The result, and the gradient of weights·result by the state and then the values."""
        if self._is_traced(state):
            traced, pull = jax.vjp(self._traced, state, self.values)
            return traced, jnp.concatenate(pull(weights))
        result, slopes = self.linearise(state, by_values=True)
        return result, weights @ slopes

    def series(self, state: Array, curve: Sequence[Array | None]) -> list[Array]:
        """Taylor coefficients in t at state + curve[0]·t + curve[1]·t² + ..., with None for 0."""
        if self._is_traced(state):
            return _over_points(lambda *terms: taylor(self._traced, terms), state, *curve)
        size, order = state.shape[-1], len(curve)
        terms = [np.zeros(size) if term is None else term for term in curve]
        rows = self._run((_Series(size, order),), state, *terms)
        rows = rows.reshape(*rows.shape[:-1], order + 1, -1)
        return [rows[..., power, :] for power in range(order + 1)]

    def rounding(self, state: Array, by_values: bool = False) -> Array:
        """How far rounding can move each entry, that of the state and perhaps the values too."""
        size = state.shape[-1]
        if not self._is_traced(state):
            return self._run((_Rounding(size + by_values * self.values.shape[-1]),), state)
        if not by_values:
            return rounding_error(self._traced, jnp.asarray(state))
        both = jnp.concatenate([state, self.values])
        return rounding_error(lambda x: self._traced(x[:size], x[size:]), both)

    def jacobian_rounding(self, state: np.ndarray) -> np.ndarray:
        """How far rounding can move each entry of the Jacobian."""
        size = len(state)
        return self._run((_Jacobian(size), _Rounding(size)), state).reshape(-1, size + 1)[:, 1:]

    def on_bytes(self, size: int, linearised: bool = False) -> Callable[[bytes], np.ndarray]:
        """For an integrator: the result for the bytes of one state, valid until the next call.

        If it is `linearised`, each entry is followed by its derivatives.
        """
        chain = (_Jacobian(size),) if linearised else ()
        function, values = self._binding(chain, size), np.asarray(self.values, float).tobytes()
        if isinstance(function, native.BoundTape):
            return function.on_bytes(values)
        return lambda point: function(np.frombuffer(point + values))

    def _is_traced(self, state: Array) -> bool:
        return namespace(state, self.values) is jnp

    def _traced(self, state: Array, values: Array | None = None) -> jax.Array:
        values = self.values if values is None else values
        return self._function(self._static, self._shared, jnp.asarray(state), values)

    def _traced_jacobian(self, by_values: bool, state: Array) -> tuple[Array, Array]:
        varied = (0, 1) if by_values and len(self.values) else (0,)
        twice = jax.jacfwd(lambda *both: (self._traced(*both),) * 2, varied, has_aux=True)
        slopes, result = twice(state, self.values)
        return result, jnp.concatenate(slopes, axis=1)

    def _run(self, chain: Chain, state: Any, *more: Any) -> Any:
        parts = [state, self.values, *more]
        if any(part.ndim > 1 for part in parts):
            lanes = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            parts = [np.broadcast_to(part, (*lanes, part.shape[-1])) for part in parts]
        x, size = np.concatenate(parts, axis=-1), state.shape[-1]
        if type(x) is not Dual:
            return self._binding(chain, size)(x)
        directions = x.tangent.mT
        points = np.broadcast_to(x.value[..., None, :], directions.shape)
        moving = self._binding((*chain, _Tangent(x.shape[-1])), size)
        tangent = moving(np.concatenate([points, directions], axis=-1)).mT
        return Dual(self._binding(chain, size)(x.value), tangent)

    def _binding(self, chain: Chain, size: int) -> Flat:
        if (function := self._bound.get(chain)) is not None:
            return function
        leaves, structure = jax.tree.flatten(self._shared)
        leaves = [*map(np.asarray, leaves)]
        shapes = tuple((leaf.shape, leaf.dtype == bool) for leaf in leaves)
        sizes = size, self.values.shape[-1]
        signature = _Signature(self._function, self._static, structure, shapes, sizes, epsilon())
        if native.is_enabled() and (program := _program(signature)) is not None:
            function = program.tape(chain).bound(np.concatenate([[], *leaves], axis=None))
        else:
            with jax.core.eval_context():
                function = partial(_through_xla, signature, chain, jax.device_put(leaves))
            function = partial(_in_batches, function)
        return self._bound.setdefault(chain, function)


def _over_points(function: Callable[..., Any], *vectors: Any) -> Any:
    """Map over the leading axes of those vectors that have them."""
    batched = [np.ndim(vector) > 1 for vector in vectors]
    if not any(batched):
        return function(*vectors)
    lanes = vectors[batched.index(True)].shape[:-1]
    rows = [v.reshape(-1, v.shape[-1]) if many else v for v, many in zip(vectors, batched)]
    results = jax.vmap(function, [0 if many else None for many in batched])(*rows)
    return jax.tree.map(lambda result: result.reshape(*lanes, *result.shape[1:]), results)
