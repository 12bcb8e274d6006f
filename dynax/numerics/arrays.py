"""What lets one algorithm run on NumPy's arrays in a survey, and on JAX's under a transformation.

An algorithm takes `xp = namespace(x)` from its arguments, and its control flow from here.
"""

from collections.abc import Callable, Sequence
from dataclasses import Field, dataclass, field
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dynax.numerics.dual import Dual

Array: TypeAlias = jax.Array | np.ndarray
T = TypeVar("T")
U = TypeVar("U")
_OF_NUMPY = (np.ndarray, np.generic, int, float, Dual)  # Ruling these out first is quicker.


def namespace(*arrays: object) -> ModuleType:
    """jax.numpy if any of them is JAX's, and else NumPy."""
    for array in arrays:
        if not isinstance(array, _OF_NUMPY) and isinstance(array, jax.Array):
            return jnp
    return np


def tree_namespace(*trees: object) -> ModuleType:
    return namespace(*jax.tree.leaves(trees))


def surely(condition: Any) -> bool:
    """Whether it is known to hold now, so that NumPy may skip work that JAX must trace."""
    return isinstance(condition, bool | np.bool_) and bool(condition)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def modulus(values: Array) -> Array:
    """`abs`, in which mypy would lose the type."""
    return values.__abs__()


def stop_gradient(tree: T) -> T:
    def stopped(leaf: Any) -> Any:
        if type(leaf) is Dual:
            return leaf.value
        return leaf if namespace(leaf) is np else lax.stop_gradient(leaf)

    return tree if type(tree) is np.ndarray else jax.tree.map(stopped, tree)


def assigned(array: Array, index: Any, values: Any) -> Array:
    """A copy with new values at an index."""
    if namespace(array, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    copy = np.array(array)
    copy[index] = values
    return copy


def select(condition: Any, if_true: T, if_false: T) -> T:
    """`where` on every leaf of two like trees. The condition runs along their first axes."""
    xp = namespace(condition)
    if xp is np and not getattr(condition, "ndim", 0):
        return if_true if condition else if_false

    def where(a: Any, b: Any) -> Any:
        spare = max(np.ndim(a), np.ndim(b)) - condition.ndim if condition.ndim else 0
        return xp.where(condition[(..., *[None] * spare)] if spare else condition, a, b)

    return jax.tree.map(where, if_true, if_false)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if namespace(condition) is jnp:
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(xp: ModuleType, going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """NumPy's state may hold many problems along its first axes; each leaves when it is done."""
    if xp is jnp:
        return lax.while_loop(going, step, state)
    active = going(state)
    if not np.ndim(active):
        while active:
            state = step(state)
            active = going(state)
        return state
    results, structure = jax.tree.flatten(jax.tree.map(np.array, state))
    lanes = np.arange(len(active))
    while len(lanes):
        if not active.all():
            leaves, done, left = jax.tree.leaves(state), *map(np.flatnonzero, (~active, active))
            for result, leaf in zip(results, leaves):
                result[lanes[done]] = leaf.take(done, axis=0)
            state = jax.tree.unflatten(structure, [leaf.take(left, axis=0) for leaf in leaves])
            lanes = lanes[left]
        if len(lanes):
            state = step(state)
            active = going(state)
    return jax.tree.unflatten(structure, results)


def mapped(function: Callable[[T], U], rows: T) -> U:
    """A function of each row of a tree in turn, with its results stacked."""
    leaves, structure = jax.tree.flatten(rows)
    if namespace(*leaves) is jnp:
        return lax.map(function, rows)
    return stacked([function(jax.tree.unflatten(structure, row)) for row in zip(*leaves)])


def stacked(trees: Sequence[T]) -> T:
    """Like trees of NumPy arrays as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def linearised(function: Callable[[Any], Any], x: Array) -> tuple[Array, Array]:
    """function(x) for a vector x, and its exact Jacobian."""
    if namespace(x) is jnp:
        jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return value, jacobian
    result = function(Dual(np.asarray(x), np.eye(len(x))))
    return result.value, result.tangent


def slope(function: Callable[[Any], Any], x: Array, direction: Array) -> Array:
    """The derivative of a function along one direction."""
    if namespace(x, direction) is jnp:
        return jax.jvp(function, (x,), (direction,))[1]
    return function(Dual(np.asarray(x), np.asarray(direction)[..., None])).tangent[..., 0][()]


def static(**options: Any) -> Any:
    """A field of a `Tree` that holds no numbers."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, Field))
class Tree:
    """A frozen dataclass and a pytree. An Equinox module takes microseconds to find a method."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


class remembered(Generic[T]):
    """A cached property, except that a JAX array is not kept: it belongs to one trace."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: object, _: object = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = self._compute(instance)
        if namespace(value) is np:
            vars(instance)[self._compute.__name__] = value
        return value
