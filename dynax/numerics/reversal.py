"""Reverse mode for a function with open-ended loops, which JAX differentiates only forwards."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree

from dynax.numerics.arrays import Array


def reversible(function: Callable[[Any], Array]) -> Callable[[Any], Array]:
    """Its derivative is an explicit matrix, at one forward pass for each number that moves."""
    wrapped = eqx.filter_custom_jvp(lambda inputs: function(inputs))

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moves = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: leaf is None)
        moving = [move is not None for move in moves]

        def slopes(inputs: Any) -> Array:
            leaves, structure = jax.tree.flatten(inputs, is_leaf=lambda leaf: leaf is None)
            chosen, rest = eqx.partition(leaves, moving, is_leaf=lambda leaf: leaf is None)
            x, unravel = ravel_pytree(chosen)
            return jax.jacfwd(
                lambda x: function(jax.tree.unflatten(structure, eqx.combine(unravel(x), rest)))
            )(x)

        return wrapped(*primals), reversible(slopes)(*primals) @ ravel_pytree(moves)[0]

    return wrapped
