"""Derivatives of solutions by the implicit function theorem, and NaN for failed ones."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad

from dynax.numerics.linear import define_primitive, solve
from dynax.numerics.newton import Root, System
from dynax.numerics.status import Code

# describe(system, x, frame) returns a tree of values and a status code.
Describe = Callable[[Any, Array, Any], tuple[Any, Array]]


@eqx.filter_custom_jvp
def implicit_root(system: System, *, root: Root) -> Array:
    """root.x as a function of the numbers in `system`, with derivatives of every order."""
    return root.x


@implicit_root.def_jvp
def _implicit_root_jvp(primals: Any, tangents: Any, *, root: Root) -> tuple[Array, Array]:
    (system,) = primals
    x = implicit_root(system, root=root)
    jacobian = jax.jacfwd(system.exact_residual)(x, root.frame)
    _, push = eqx.filter_jvp(lambda s: s.exact_residual(x, root.frame), primals, tangents)
    return x, jnp.zeros_like(x) if push is None else solve(jacobian, -push)


def described(system: System, root: Root, describe: Describe) -> tuple[Any, Array]:
    """Differentiable values at a root, and its status. A failure has NaN for every value."""

    def evaluate(system: System, root: Root) -> tuple[Any, Array]:
        values, code = describe(system, implicit_root(system, root=root), root.frame)
        return values, jnp.where(root.code == Code.OK, code, root.code)

    return guarded(evaluate, system, root)


def guarded(evaluate: Callable[..., tuple[Any, Array]], inputs: Any, *fixed: Any) -> Any:
    """evaluate(inputs, *fixed) -> (values, code), where a failure harms nothing else in a batch.

    Its values and derivatives are NaN. But if a loss masks it out, it adds exactly zero to the
    gradient, and not the NaN that zero times its infinite derivatives would.
    """
    return _guarded(inputs, evaluate=evaluate, fixed=lax.stop_gradient(fixed))


def _blanked(values: Any, ok: Array, filler: Any = jnp.nan) -> Any:
    def blank(value: Array) -> Array:
        if jnp.issubdtype(value.dtype, jnp.inexact):
            return jnp.where(ok, value, filler)
        return jnp.where(ok, value, jnp.zeros_like(value))

    return jax.tree.map(blank, values)


@eqx.filter_custom_jvp
def _guarded(inputs: Any, *, evaluate: Any, fixed: Any) -> tuple[Any, Array]:
    values, code = evaluate(inputs, *fixed)
    return _blanked(values, code == Code.OK), code


@_guarded.def_jvp
def _guarded_jvp(primals: Any, tangents: Any, *, evaluate: Any, fixed: Any) -> Any:
    _, code = evaluate(lax.stop_gradient(primals[0]), *fixed)
    ok = code == Code.OK

    def gated(inputs: Any) -> tuple[Any, Array]:
        floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
        cut = jax.tree.map(lambda leaf: jnp.where(ok, leaf, lax.stop_gradient(leaf)), floats)
        taint = sum(_taint_p.bind(leaf.real).sum() for leaf in jax.tree.leaves(floats))
        values, _ = evaluate(eqx.combine(cut, rest), *fixed)
        return _blanked(values, ok, jnp.nan + taint), code

    return eqx.filter_jvp(gated, primals, tangents)


# Multiplication by NaN, except that zero stays zero.
_taint_p = define_primitive(
    "dynax_taint",
    lambda x: jnp.where(x == 0, x, jnp.nan),
    lambda x: x,
    lambda arguments, axes: (_taint_p.bind(*arguments), axes[0]),
)
ad.deflinear2(_taint_p, lambda cotangent, _: [_taint_p.bind(cotangent)])
