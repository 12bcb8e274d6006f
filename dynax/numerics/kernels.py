"""A small function of a state with its derivatives, for JAX's arrays and for NumPy's.

JAX's arrays are traced through it. For NumPy's it is traced once, and then runs as a tape of native
code or, if it holds an operation that tapes lack, as code from XLA. That is all a survey compiles.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dynax.formulas import native
from dynax.formulas.machine_code import is_enabled
from dynax.numerics.arrays import Array, namespace
from dynax.numerics.compiling import quick_jit
from dynax.numerics.dual import Dual
from dynax.numerics.programs import (
    Chain,
    Flat,
    Jacobian,
    Rounding,
    Series,
    Signature,
    Tangent,
    kernel_p,
    kernels_as_calls,
    program_of,
)
from dynax.numerics.rounding import epsilon, rounding_error
from dynax.numerics.taylor import taylor

_XLA_LANES = 128  # Points go to XLA singly or in batches of this size, so it compiles twice.


@quick_jit(0, 1, optimise=True)
def _through_xla(signature: Signature, chain: Chain, leaves: Sequence[Any], x: Any) -> Any:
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
        rows = self._run((Jacobian(size),), state).reshape(*state.shape[:-1], -1, size + 1)
        return rows[..., 0], rows[..., 1:]

    def jacobian(self, state: Array) -> Array:
        return self.linearise(state)[1]

    def along(self, state: Array, direction: Array) -> Array:
        """The Jacobian times a direction."""
        if self._is_traced(state):
            return _over_points(lambda u, v: jax.jvp(self._traced, (u,), (v,))[1], state, direction)
        return self._run((Tangent(state.shape[-1]),), state, direction)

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
        rows = self._run((Series(size, order),), state, *terms)
        rows = rows.reshape(*rows.shape[:-1], order + 1, -1)
        return [rows[..., power, :] for power in range(order + 1)]

    def rounding(self, state: Array, by_values: bool = False) -> Array:
        """How far rounding can move each entry, that of the state and perhaps the values too."""
        size = state.shape[-1]
        if not self._is_traced(state):
            return self._run((Rounding(size + by_values * self.values.shape[-1]),), state)
        if not by_values:
            return rounding_error(self._traced, jnp.asarray(state))
        both = jnp.concatenate([state, self.values])
        return rounding_error(lambda x: self._traced(x[:size], x[size:]), both)

    def jacobian_rounding(self, state: Array) -> Array:
        """How far rounding can move each entry of the Jacobian."""
        size = len(state)
        if self._is_traced(state):
            return rounding_error(jax.jacfwd(self._traced), jnp.asarray(state))
        return self._run((Jacobian(size), Rounding(size)), state).reshape(-1, size + 1)[:, 1:]

    def on_bytes(self, size: int, linearised: bool = False) -> Callable[[bytes], np.ndarray]:
        """For an integrator: the result for the bytes of one state, valid until the next call.

        If it is `linearised`, each entry is followed by its derivatives.
        """
        chain = (Jacobian(size),) if linearised else ()
        function, values = self._binding(chain, size), np.asarray(self.values, float).tobytes()
        if isinstance(function, native.BoundTape):
            return function.on_bytes(values)
        return lambda point: function(np.frombuffer(point + values))

    def _is_traced(self, state: Array) -> bool:
        """Whether JAX itself must go through the function, and differentiate it."""
        if namespace(state, self.values) is np:
            return False
        return not (kernels_as_calls.value and program_of(self._signature(state.shape[-1])))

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
        xp = namespace(*parts)
        if any(part.ndim > 1 for part in parts):
            lanes = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            parts = [xp.broadcast_to(part, (*lanes, part.shape[-1])) for part in parts]
        x, size = xp.concatenate(parts, axis=-1), state.shape[-1]
        if xp is jnp:
            program, shared = program_of(self._signature(size)), jax.tree.leaves(self._shared)
            return kernel_p.bind(x, *shared, program=program, chain=chain)
        if type(x) is not Dual:
            return self._binding(chain, size)(x)
        directions = x.tangent.mT
        points = np.broadcast_to(x.value[..., None, :], directions.shape)
        moving = self._binding((*chain, Tangent(x.shape[-1])), size)
        tangent = moving(np.concatenate([points, directions], axis=-1)).mT
        return Dual(self._binding(chain, size)(x.value), tangent)

    def _signature(self, size: int) -> Signature:
        leaves, structure = jax.tree.flatten(self._shared)
        shapes = tuple((np.shape(leaf), _is_flag(leaf)) for leaf in leaves)
        sizes = size, self.values.shape[-1]
        return Signature(self._function, self._static, structure, shapes, sizes, epsilon())

    def _binding(self, chain: Chain, size: int) -> Flat:
        if (function := self._bound.get(chain)) is not None:
            return function
        leaves, signature = [*map(np.asarray, jax.tree.leaves(self._shared))], self._signature(size)
        if is_enabled() and (program := program_of(signature)) is not None:
            function = program.tape(chain).bound(np.concatenate([[], *leaves], axis=None))
        else:
            with jax.core.eval_context():
                function = partial(_through_xla, signature, chain, jax.device_put(leaves))
            function = partial(_in_batches, function)
        return self._bound.setdefault(chain, function)


def _is_flag(leaf: object) -> bool:
    return isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_


def _over_points(function: Callable[..., Any], *vectors: Any) -> Any:
    """Map over the leading axes of those vectors that have them."""
    batched = [np.ndim(vector) > 1 for vector in vectors]
    if not any(batched):
        return function(*vectors)
    lanes = vectors[batched.index(True)].shape[:-1]
    rows = [v.reshape(-1, v.shape[-1]) if many else v for v, many in zip(vectors, batched)]
    results = jax.vmap(function, [0 if many else None for many in batched])(*rows)
    return jax.tree.map(lambda result: result.reshape(*lanes, *result.shape[1:]), results)
