"""A function that a user's `vmap` may batch. On a CPU, a large batch then runs as a vector loop.

That spares XLA most of its compiling. In every other case, and for derivatives, the function is
traced as if it had been called plainly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from dynax.lanes.code import LoopCode, Source, is_available

T = TypeVar("T")
Flags = tuple[bool, ...]  # which arguments have the batch as a further last axis
_FEWEST_POINTS = 512  # Below this, calling the loop from XLA's code costs more than the work.

_batch_p = Primitive("dynax_batch")
_batch_p.multiple_results = True


def batchable(function: Callable[..., T], *arguments: Any, often: bool = False) -> T:
    """function(*arguments), for pytrees of arrays. What runs `often` repays longer compiling."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed.effects or any(isinstance(value, jax.core.Tracer) for value in closed.consts):
        results = jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
    else:
        leaves = jax.tree.leaves(arguments)
        flags = (False,) * len(leaves)
        results = _batch_p.bind(*leaves, formula=closed, batched=flags, often=often)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plainly(*arguments: Any, formula: ClosedJaxpr, batched: Flags, often: bool) -> list[Any]:
    function = jaxpr_as_fun(formula)
    if any(batched):
        function = jax.vmap(function, [-1 if flag else None for flag in batched], -1)
    return function(*arguments)


@_batch_p.def_abstract_eval
def _shapes(*arguments: Any, formula: ClosedJaxpr, batched: Flags, often: bool) -> list[Any]:
    points = [x.shape[-1] for x in compress(arguments, batched)][:1]
    return [x.update(shape=(*x.shape, *points)) for x in formula.out_avals]  # type: ignore[attr-defined]


def _batched(
    axis: Any, arguments: Any, axes: Any, *, formula: ClosedJaxpr, batched: Flags, often: bool
) -> tuple[list[Any], list[int | None]]:
    """A batch of batches becomes one."""
    if all(place is None for place in axes):
        results = _batch_p.bind(*arguments, formula=formula, batched=batched, often=often)
        return results, [None] * len(results)
    moved = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(arguments, axes)]
    sizes = (axis.size, *[x.shape[-1] for x in compress(moved, batched)][:1])

    def merged(x: Any, place: int | None, inner: bool, own: Any) -> Any:
        if place is None and not inner:
            return x
        x = x if inner or len(sizes) == 1 else x[..., None]
        x = jnp.moveaxis(x if place is not None else x[None], 0, own.ndim)
        return jnp.broadcast_to(x, (*own.shape, *sizes)).reshape(*own.shape, int(np.prod(sizes)))

    flags = tuple(inner or place is not None for inner, place in zip(batched, axes))
    every = map(merged, moved, axes, batched, formula.in_avals)
    results = _batch_p.bind(*every, formula=formula, batched=flags, often=often)
    return [x.reshape(*x.shape[:-1], *sizes) for x in results], [x.ndim - 1 for x in results]


def _jvp(primals: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def moved(*values: Any) -> list[Any]:
        given = dict(zip(moving, values))
        return _plainly(*(given.get(k, x) for k, x in enumerate(primals)), **options)

    results, slopes = jax.jvp(moved, [primals[k] for k in moving], [tangents[k] for k in moving])
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, [z if x.dtype == jax.dtypes.float0 else x for x, z in zip(slopes, zeros)]


def _packed(arrays: Sequence[Any], count: int) -> Any:
    """All their real numbers, in so many columns."""
    parts = [p for x in arrays for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
    return jnp.concatenate([jnp.zeros((0, count)), *(p.reshape(-1, count) for p in parts)])


def _unpacked(rows: Any, shapes: Sequence[Any]) -> list[Any]:
    results = []
    for wanted in shapes:
        size = wanted.size // rows.shape[1]
        part, rows = rows[:size], rows[size:]
        if wanted.dtype.kind == "c":
            part, rows = jax.lax.complex(part, rows[:size]), rows[size:]
        results.append(part.reshape(wanted.shape).astype(wanted.dtype))
    return results


def _lowered_for_cpu(
    context: Any, *values: Any, formula: ClosedJaxpr, batched: Flags, often: bool
) -> Any:
    count = next((x.shape[-1] for x in compress(context.avals_in, batched)), 0)
    exported = context.module_context.lowering_parameters.for_export
    suits = not exported and count >= _FEWEST_POINTS and jnp.result_type(float) == np.float64
    sources = [Source.OWN if flag else Source.SHARED for flag in batched]
    code = LoopCode.of(formula, sources, often, packed=True) if suits and is_available() else None
    if code is None:
        return _lowered(context, *values, formula=formula, batched=batched, often=often)
    shared = [not flag for flag in batched]

    def call(numbers: np.ndarray, own: np.ndarray) -> tuple[np.ndarray]:
        results = np.empty(rows.shape)
        code.run(code.frame(numbers), np.ascontiguousarray(own), [results])
        return (results,)

    def packed(*arguments: Any) -> list[Any]:
        return [_packed([*compress(arguments, x)], n) for x, n in ((shared, 1), (batched, count))]

    given = jax.eval_shape(packed, *context.avals_in)
    rows = jax.eval_shape(partial(_packed, count=count), context.avals_out)
    given, (rows,) = (
        [jax.core.ShapedArray(x.shape, x.dtype) for x in xs] for xs in (given, [rows])
    )

    def step(rule: Any, before: Any, after: Any, inputs: Any) -> Any:
        own = context.replace(primitive=None, avals_in=before, avals_out=after, tokens_out=None)
        return rule(own, *inputs)

    def callback(own: Any, *inputs: Any) -> Any:
        options = {"has_side_effect": False, "returns_token": False}
        return mlir.emit_python_callback(own, call, None, [*inputs], given, [rows], **options)[0]

    inputs = step(mlir.lower_fun(packed), context.avals_in, given, values)
    outputs = step(callback, given, [rows], inputs)
    unpacked = mlir.lower_fun(partial(_unpacked, shapes=context.avals_out))
    return step(unpacked, [rows], context.avals_out, outputs)


_lowered = mlir.lower_fun(_plainly)
_batch_p.def_impl(_plainly)
mlir.register_lowering(_batch_p, _lowered)
mlir.register_lowering(_batch_p, _lowered_for_cpu, platform="cpu", cacheable=False)
batching.fancy_primitive_batchers[_batch_p] = _batched
ad.primitive_jvps[_batch_p] = _jvp
