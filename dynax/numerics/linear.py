"""Dense linear solves that stay fast, and never hang, under `vmap`.

Batched LAPACK is tens of times slower than vector code on tiny matrices, and can deadlock in jax
0.10. So `solve` is a primitive of its own whose batch axes come last: one matrix goes to LAPACK, a
batch of small ones is eliminated along the batch, and large ones go to LAPACK one at a time.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy.linalg import lapack

from dynax.numerics.arrays import Array, modulus, namespace, stop_gradient
from dynax.numerics.dual import Dual, solved

LARGEST_UNROLLED, _LARGEST_LOOPED = 5, 12
_CLEARLY = 1.0123456789


def solve(matrix: Array, right: Array, balanced: bool = False) -> Array:
    """x with matrix @ x = right; not finite if the matrix is singular.

    Leading axes of the matrix are a batch, and `right` then has them too. Unless the rows are
    known to be `balanced`, they are scaled first, so that pivoting does not depend on units.
    """
    if namespace(matrix, right) is np:
        columns = right[..., None] if right.ndim < matrix.ndim else right
        if not balanced:
            sizes = (np.abs(stop_gradient(matrix)) @ np.ones(matrix.shape[-1]))[..., None]
            matrix, columns = matrix / sizes, columns / sizes
        if type(matrix) is Dual or type(right) is Dual:
            return solved(_solve_in_numpy, matrix, columns).reshape(*right.shape)  # type: ignore[return-value]
        return _solve_in_numpy(matrix, columns).reshape(right.shape)
    if matrix.ndim > 2:
        return jax.vmap(solve)(matrix, right)
    dtype = jnp.result_type(matrix, right)
    columns = jnp.asarray(right, dtype).reshape(len(right), -1)
    return solve_p.bind(jnp.asarray(matrix, dtype), columns).reshape(right.shape)


def _solve_in_numpy(matrix: Any, right: Any) -> np.ndarray:
    if matrix.ndim == 2:  # NumPy's own checks would take thrice as long.
        real = matrix.dtype.kind == right.dtype.kind == "f"
        *_, x, singular = (lapack.dgesv if real else lapack.zgesv)(matrix, right)
        return x * np.nan if singular else x
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        singular = ~np.isfinite(np.linalg.slogdet(matrix)[1])
        regular = np.where(singular[..., None, None], np.eye(matrix.shape[-1]), matrix)
        return np.where(singular[..., None, None], np.nan, np.linalg.solve(regular, right))


def bordered(matrix: Array, columns: Array, rows: Array) -> Array:
    """[[matrix, columns], [rows, 0]]."""
    xp = namespace(matrix, columns, rows)
    columns, rows = columns.reshape(len(matrix), -1), rows.reshape(-1, len(matrix))
    corner = xp.zeros((len(rows), len(rows)), matrix.dtype)
    halves = [xp.concatenate(pair, axis=1) for pair in ([matrix, columns], [rows, corner])]
    return xp.concatenate(halves)


def null_vectors(matrix: Array, column: Array, row: Array) -> tuple[Array, Array]:
    """Right and left null vectors v, w of a nearly singular matrix, with row·v = w·column = 1.

    They are smooth in the matrix, so they can be differentiated where `eig` cannot.
    """
    system = bordered(matrix, column, row)
    last = (np.arange(len(system)) == len(matrix)).astype(system.dtype)
    return solve(system, last)[:-1], solve(system.mT, last)[:-1]


def norm(vectors: Array) -> Array:
    """The Euclidean length along the last axis, of real vectors."""
    return namespace(vectors).sqrt((vectors * vectors).sum(axis=-1))


@lru_cache(maxsize=64)
def generic_vector(size: int, seed: int = 0) -> np.ndarray:
    """A fixed vector that no model's symmetry makes orthogonal to an eigenvector."""
    vector = np.random.default_rng(seed).uniform(0.3, 1.7, size)
    vector.flags.writeable = False
    return vector


def magnitude(values: Array) -> Array:
    """|x| within a factor √2, without the slow complex modulus."""
    if values.dtype.kind == "c":
        return magnitude(values.real) + magnitude(values.imag)
    return modulus(values)


def one_at_a_time(function: Callable[..., Array], *arrays: Array) -> Array:
    """Map a function of matrices over their trailing batch axes in a loop."""
    stacks = [jnp.moveaxis(a.reshape(*a.shape[:2], -1), -1, 0) for a in arrays]
    results = jnp.moveaxis(lax.map(lambda each: function(*each), stacks), 0, -1)
    return results.reshape(*results.shape[:-1], *arrays[0].shape[2:])


def _equilibrated(matrix: Array, right: Array) -> Array:
    """[matrix | right] with rows of like size, so that pivoting does not depend on units."""
    sizes = sum(magnitude(matrix[:, column]) for column in range(len(matrix)))
    return jnp.concatenate([matrix, right], axis=1) * (1 / sizes)[:, None]  # type: ignore[index]


def _solve_one(matrix: Array, right: Array) -> Array:
    size = len(matrix)
    sizes = magnitude(matrix).sum(axis=1, keepdims=True)
    # Factoring [matrix | right] does the forward substitution, with no permutation to apply.
    factors = lax.linalg.lu(jnp.concatenate([matrix, right], axis=1) / sizes)[0]
    return lax.linalg.triangular_solve(factors[:, :size], factors[:, size:], left_side=True)


def eliminate(matrix: Array, right: Array) -> Array:
    """Gaussian elimination with partial pivoting, each step one vector operation on the batch."""
    rows = _equilibrated(matrix, right)
    pivot_rows = []
    while len(rows):
        pivot, others = rows[0], []
        for index in range(1, len(rows)):
            # XLA evaluates this anew, and rounds it differently, for each entry that it selects.
            # So a tie, which a model's structure often makes, must not be a close call.
            swap = magnitude(rows[index, 0]) > _CLEARLY * magnitude(pivot[0])
            others.append(jnp.where(swap, pivot, rows[index]))
            pivot = jnp.where(swap, rows[index], pivot)
        pivot = pivot[1:] * _reciprocal(pivot[0])
        pivot_rows.append(pivot)
        if not others:
            break
        rows = jnp.stack([row[1:] - row[0] * pivot for row in others])
    solution: list[Array] = []
    for row in reversed(pivot_rows):
        known = len(solution)
        solution.insert(0, row[known:] - sum(row[j] * solution[j] for j in range(known)))
    return jnp.stack(solution)


def _eliminate_in_loop(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination: more arithmetic, but its code does not grow with the matrix."""
    size = len(matrix)
    places = np.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))

    def clear_column(k: Array, rows: Array) -> Array:
        column = rows[:, k]
        best = jnp.argmax(jnp.where(places >= k, magnitude(column), -1), axis=0)
        pivot = jnp.take_along_axis(rows, best[None, None], axis=0, mode="promise_in_bounds")[0]
        pivot *= _reciprocal(pivot[k])
        swapped = jnp.where((places == best)[:, None], rows[k], rows)
        factors = jnp.where(places == best, column[k], column)
        return jnp.where((places == k)[:, None], pivot, swapped - factors[:, None] * pivot)

    return lax.fori_loop(0, size, clear_column, _equilibrated(matrix, right))[:, size:]


def _reciprocal(values: Array) -> Array:
    if not jnp.iscomplexobj(values):
        return 1 / values
    scale = 1 / (values.real**2 + values.imag**2)
    return lax.complex(values.real * scale, -values.imag * scale)


def _solve(matrix: Array, right: Array) -> Array:
    if matrix.ndim == 2:
        return _solve_one(matrix, right)
    if len(matrix) <= LARGEST_UNROLLED:
        return eliminate(matrix, right)
    if len(matrix) <= _LARGEST_LOOPED:
        return _eliminate_in_loop(matrix, right)
    return one_at_a_time(_solve_one, matrix, right)


def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    solution = solve_p.bind(*primals)
    change = ad.instantiate_zeros(tangents[1])
    if not isinstance(tangents[0], ad.Zero):
        change = change - (tangents[0][:, :, None] * solution[None]).sum(axis=1)
    return solution, solve_p.bind(primals[0], change)


def _solve_transpose(cotangent: Any, matrix: Array, _: Any) -> list[Array | None]:
    return [None, solve_p.bind(jnp.swapaxes(matrix, 0, 1), ad.instantiate_zeros(cotangent))]


def _solve_batched(arguments: tuple[Array, Array], axes: tuple[Any, Any]) -> tuple[Array, int]:
    matrix, right = arguments
    if axes[0] is None:  # One matrix serves the whole batch: more columns.
        right = jnp.moveaxis(right, axes[1], 1)
        columns = right.reshape(len(right), -1, *right.shape[3:])
        return solve_p.bind(matrix, columns).reshape(right.shape), 1
    matrix = jnp.moveaxis(matrix, axes[0], -1)
    if axes[1] is None:
        right = jnp.broadcast_to(right[..., None], (*right.shape, matrix.shape[-1]))
    else:
        right = jnp.moveaxis(right, axes[1], -1)
    return solve_p.bind(matrix, right), right.ndim - 1


def define_primitive(
    name: str, implementation: Callable[..., Array], abstract: Callable[..., Any], batched: Any
) -> Primitive:
    """A primitive that compiles to `implementation` and has its own rule for `vmap`."""
    primitive = Primitive(name)
    primitive.def_impl(jax.jit(lambda *arguments: primitive.bind(*arguments)))
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(implementation, multiple_results=False))
    batching.fancy_primitive_batchers[primitive] = partial(_skip_unbatched, primitive, batched)
    return primitive


def _skip_unbatched(
    primitive: Primitive, batched: Any, _: Any, arguments: Any, axes: Any
) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return primitive.bind(*arguments), None
    return batched(arguments, axes)


solve_p = define_primitive("dynax_solve", _solve, lambda _, right: right, _solve_batched)
ad.primitive_jvps[solve_p] = _solve_jvp
ad.primitive_transposes[solve_p] = _solve_transpose
