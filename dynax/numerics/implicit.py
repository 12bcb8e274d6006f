"""Derivatives of solutions by the implicit function theorem, and NaN for failed ones."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad

from dynax.numerics.arrays import Array, mapped, namespace, tree_namespace
from dynax.numerics.linear import define_primitive
from dynax.numerics.newton import Root, System
from dynax.numerics.rounding import ROUNDING_MARGIN, epsilon, scattered_signs
from dynax.numerics.status import Code

Fields = dict[str, Array]
Assess = Callable[..., tuple[Fields, Array]]


@eqx.filter_custom_jvp
def implicit_root(system: System, *, root: Root) -> Array:
    """root.x as a function of the numbers in `system`, with derivatives of every order."""
    return root.x


@implicit_root.def_jvp
def _implicit_root_jvp(primals: Any, tangents: Any, *, root: Root) -> tuple[Array, Array]:
    (system,) = primals
    x = implicit_root(system, root=root)
    moved = system.response(x, root.frame, tangents[0])
    return x, jnp.zeros_like(x) if moved is None else moved


def blanked(values: Any, ok: Array, filler: Any = jnp.nan) -> Any:
    def blank(value: Array) -> Array:
        xp = namespace(ok, value)
        kept = xp.where(ok, value, filler if value.dtype.kind in "fc" else xp.zeros_like(value))
        return kept[()] if xp is np else kept

    return jax.tree.map(blank, values)


def guarded(compute: Callable[..., Fields], assess: Assess, inputs: Any, *fixed: Any) -> Any:
    """Fields and a status code, such that a failure harms nothing else in a batch.

    assess(inputs, *fixed) gives all fields and the code. compute(inputs, *fixed) gives those that
    have derivatives, and is only traced when one is asked for. A failure's values and derivatives
    are NaN. But if a loss masks it out, it adds exactly zero to the gradient, and not the NaN that
    zero times its infinite derivatives would.
    """
    if tree_namespace(inputs, fixed) is np:
        return _assessed(inputs, compute=compute, assess=assess, fixed=fixed)
    return _guarded(inputs, compute=compute, assess=assess, fixed=lax.stop_gradient(fixed))


def _assessed(inputs: Any, *, compute: Any, assess: Assess, fixed: Any) -> tuple[Fields, Array]:
    values, code = assess(inputs, *fixed)
    return blanked(values, code == Code.OK), code


_guarded = eqx.filter_custom_jvp(_assessed)


@_guarded.def_jvp
def _guarded_jvp(primals: Any, tangents: Any, *, compute: Any, assess: Assess, fixed: Any) -> Any:
    values, code = assess(lax.stop_gradient(primals[0]), *fixed)
    ok = code == Code.OK

    def gated(inputs: Any) -> tuple[Fields, Array]:
        floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
        cut = jax.tree.map(lambda leaf: jnp.where(ok, leaf, lax.stop_gradient(leaf)), floats)
        poison = sum(_poison(leaf.real).sum() for leaf in jax.tree.leaves(floats))
        smooth = compute(eqx.combine(cut, rest), *fixed)
        return blanked(values | smooth, ok, poison), code

    return eqx.filter_jvp(gated, primals, tangents)


def described(system: Any, root: Root) -> tuple[Fields, Array]:
    """The fields of system.measure(x, frame) at a root, with those of system.judge, and a code.

    Rounding errors are estimated by measuring again after the root and every number in the system
    have moved by theirs. Worst-case bounds are useless here: they exceed l2 in the food chain.
    """

    def compute(system: Any, root: Root) -> Fields:
        return system.measure(implicit_root(system, root=root), root.frame)

    def assess(system: Any, root: Root) -> tuple[Fields, Array]:
        def measure_again(move: tuple[Array, Array]) -> Fields:
            shift, ulps = move
            moved_system, frame = _nudged((system, root.frame), ulps)
            return moved_system.measure(root.x + shift, frame)

        xp = namespace(root.x)
        shifts = xp.vstack([xp.zeros_like(root.x), system.plausible_jitter(root)])
        samples = mapped(measure_again, (shifts, xp.arange(len(shifts), dtype=root.x.dtype)))
        values = {name: sample[0] for name, sample in samples.items()}
        verdicts, code = system.judge(values, {k: _error(v) for k, v in samples.items()})
        return values | verdicts, xp.where(root.code == Code.OK, code, root.code)

    return guarded(compute, assess, system, root)


def _nudged(tree: Any, ulps: Array) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    factors = scattered_signs(len(leaves)) * 2 * epsilon()
    # A whole number is exact, and as the power of a negative state it must stay whole.
    nudged = [
        leaf * (1 + ulps * float(factor) * (leaf.real % 1 != 0))
        if eqx.is_inexact_array(leaf)
        else leaf
        for leaf, factor in zip(leaves, factors)
    ]
    return jax.tree.unflatten(structure, nudged)


def _error(samples: Array) -> Array:
    """Of the real part."""
    return ROUNDING_MARGIN * (
        abs(samples[1:].real - samples[0].real).max(axis=0) + epsilon() * abs(samples[0].real)
    )


@jax.custom_jvp
def _poison(x: Array) -> Array:
    """NaN, with derivatives of every order that are NaN except in a direction of exactly zero."""
    return jnp.full_like(x, jnp.nan)


_poison.defjvp(lambda primals, tangents: (_poison(*primals), _taint(_poison(*primals), *tangents)))


def _taint(a: Array, b: Array) -> Array:
    """A product that is zero if a factor is, and else NaN."""
    return _taint_p.bind(a, b)


def _taint_batched(arguments: Any, axes: Any) -> tuple[Array, int]:
    moved = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arguments, axes)]
    return _taint(*jnp.broadcast_arrays(*moved)), 0


_taint_p = define_primitive(
    "dynax_taint",
    lambda a, b: jnp.where((a == 0) | (b == 0), 0, jnp.full_like(a, jnp.nan)),
    lambda a, b: jax.core.ShapedArray(a.shape, a.dtype),
    _taint_batched,
)
ad.defjvp(_taint_p, lambda t, _, b: _taint(t, b), lambda t, a, _: _taint(a, t))
ad.primitive_transposes[_taint_p] = lambda cotangent, a, b: (
    [_taint(ad.instantiate_zeros(cotangent), b), None]
    if ad.is_undefined_primal(a)
    else [None, _taint(a, ad.instantiate_zeros(cotangent))]
)
