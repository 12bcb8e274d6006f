"""The graph of a kernel, and those of its derivatives."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from dynax.formulas import derivatives, native
from dynax.formulas.graph import Graph, Node, carried, is_transparent
from dynax.formulas.lowering import TooLarge, lowered, table_of
from dynax.garbage import without_collection
from dynax.numerics.rounding import epsilon, rounding_error
from dynax.numerics.taylor import taylor

# Beyond this many scalars a formula is mostly whole arrays, which XLA compiles and runs faster.
_MOST_NODES = 60_000
_KEPT_PROGRAMS = 64  # A diagram uses about six.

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


class Jacobian(_Derived):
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


class Tangent(_Derived):
    """The derivative along a direction, which follows the inputs."""

    def traced(self, function: Flat, x: Any) -> Any:
        moved = self._of_head(function, x, len(x) - self.size)
        return jax.jvp(moved, (x[: self.size],), (x[-self.size :],))[1]

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        direction = inputs[0].graph.inputs(self.size)
        return inputs + direction, derivatives.tangents(outputs, dict(zip(inputs, direction)))


class Rounding(_Derived):
    def traced(self, function: Flat, x: Any) -> Any:
        return rounding_error(self._of_head(function, x, len(x)), x[: self.size])

    def on_graph(self, inputs: Nodes, outputs: Nodes) -> tuple[Nodes, Nodes]:
        errors = derivatives.rounding_errors(outputs, inputs[: self.size])
        return inputs, [epsilon() * error for error in errors]


@dataclass(frozen=True)
class Series(_Derived):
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
class Signature:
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


class Program:
    """The graph of one kernel, and the tapes made from it so far."""

    def __init__(self, signature: Signature) -> None:
        self.graph, self._tapes = Graph(), dict[Chain, native.Tape]()
        self._derived: dict[Chain, tuple[Nodes, Nodes]] = {}
        real = jnp.result_type(float)
        leaves = [jax.ShapeDtypeStruct(s, bool if flag else real) for s, flag in signature.shapes]
        blanks = [*leaves, jax.ShapeDtypeStruct((sum(signature.sizes),), real)]
        with kernels_as_calls(False):
            formula = jax.make_jaxpr(signature)(leaves, blanks[-1])
        inputs = [self.graph.inputs(blank.size) for blank in blanks]
        self.shared, self.own = [node for each in inputs[:-1] for node in each], inputs[-1]
        tables = [table_of(each, blank.shape) for each, blank in zip(inputs, blanks)]
        self.outputs = lowered(self.graph, formula, tables, _MOST_NODES)[0].tolist()

    def _derive(self, chain: Chain) -> tuple[Nodes, Nodes]:
        inputs, outputs = self.own, self.outputs
        with self.graph.scratch():
            for derived in chain:
                inputs, outputs = derived.on_graph(inputs, outputs)
        return inputs, outputs

    def derived(self, chain: Chain) -> tuple[Nodes, Nodes]:
        """The inputs of each point, and the outputs."""
        if chain not in self._derived:
            self._derived[chain] = self._derive(chain)
        return self._derived[chain]

    def tape(self, chain: Chain) -> native.Tape:
        if chain not in self._tapes:
            # A vector loop may want the Jacobian too. Other graphs would only take up memory.
            kept = chain in self._derived or [*map(type, chain)] == [Jacobian]
            with without_collection():
                inputs, outputs = self.derived(chain) if kept else self._derive(chain)
                self._tapes[chain] = native.Tape(inputs, self.shared, outputs)
        return self._tapes[chain]

    def inlined(self, chain: Chain, own: Nodes, shared: Nodes) -> Nodes:
        """The outputs in another graph, whose nodes these inputs are."""
        (inputs, outputs), graph = self.derived(chain), own[0].graph

        def copied(node: Node, arguments: Nodes) -> Node:
            if node.number is not None:
                return graph.constant(node.number)
            return graph.apply(node.operation, *arguments)

        return carried(outputs, dict(zip(inputs + self.shared, own + shared, strict=True)), copied)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def program_of(signature: Signature) -> Program | None:
    try:
        program = Program(signature)
    except TooLarge:
        return None
    return program if is_transparent(program.outputs) else None


# While it is set, a kernel is traced as one call, which only a vector loop can run. Its derivatives
# then come from its graph.
kernels_as_calls = jax.make_user_context(False)
kernel_p = Primitive("dynax_kernel")


@kernel_p.def_abstract_eval
def _result(x: Any, *_: Any, program: Program, chain: Chain) -> Any:
    return jax.core.ShapedArray((*x.shape[:-1], len(program.derived(chain)[1])), x.dtype)


def _jvp(primals: Any, tangents: Any, *, program: Program, chain: Chain) -> tuple[Any, Any]:
    (x, *shared), moving = primals, (*chain, Tangent(primals[0].shape[-1]))
    assert all(isinstance(tangent, ad.Zero) for tangent in tangents[1:])
    both = jnp.concatenate([x, tangents[0]], axis=-1)
    return (
        kernel_p.bind(*primals, program=program, chain=chain),
        kernel_p.bind(both, *shared, program=program, chain=moving),
    )


def _batched(_: Any, arguments: Any, axes: Any, **options: Any) -> tuple[Any, int | None]:
    assert all(axis is None for axis in axes[1:])
    x = arguments[0] if axes[0] is None else jnp.moveaxis(arguments[0], axes[0], 0)
    return kernel_p.bind(x, *arguments[1:], **options), None if axes[0] is None else 0


ad.primitive_jvps[kernel_p] = _jvp
batching.fancy_primitive_batchers[kernel_p] = _batched
