"""Parameters by name. One that is a pytree, such as a network, is held as its named arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from dynax.model.checks import real_numbers, unknown_name


class UnknownName(ValueError, KeyError, AttributeError):
    """Also the errors that `getattr` with a default and `dict.get` expect."""

    def __str__(self) -> str:
        return self.args[0]


class Parameters:
    """The `p` that a field receives: `p.a` and `p["a"]` are the same.

    It has no methods, because they would hide parameters of the same name.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)
        vars(self).update({name: values[name] for name in getattr(values, "skeletons", ())})

    def __getitem__(self, name: str) -> Any:
        if name not in vars(self):
            raise UnknownName(unknown_name(name, vars(self), "parameter"))
        return vars(self)[name]

    __getattr__ = __getitem__

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A pytree without its real numbers, and the names of those."""

    structure: Any
    others: tuple[Any, ...]  # the other leaves, with None in the place of each number
    names: tuple[str, ...]

    def filled(self, values: Mapping[str, Any]) -> Any:
        numbers = (values[name] for name in self.names)
        leaves = [next(numbers) if leaf is None else leaf for leaf in self.others]
        return jax.tree.unflatten(self.structure, leaves)

    def fits(self, other: "Skeleton") -> bool:
        return self.structure == other.structure and bool(eqx.tree_equal(self.others, other.others))


@jax.tree_util.register_pytree_node_class
class NamedValues(dict[str, Any]):
    """Numbers and arrays by name. The name of a pytree gives it whole."""

    def __init__(self, values: Any = (), skeletons: Mapping[str, Skeleton] | None = None) -> None:
        super().__init__(values)
        self.skeletons = {
            name: each for name, each in (skeletons or {}).items() if self.keys() >= set(each.names)
        }

    def __missing__(self, name: str) -> Any:
        return self.skeletons[name].filled(self)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return list(self.values()), (tuple(self), tuple(self.skeletons.items()))

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> "NamedValues":
        return cls(zip(names[0], values), dict(names[1]))


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def _is_tree(value: Any) -> bool:
    """As opposed to a number, an array, or lists that make an array."""
    if isinstance(value, list | tuple):
        if any(map(_is_tree, value)):
            return True
        shapes = {(*map(np.shape, jax.tree.leaves(part)),) for part in value}
        return len(shapes) > 1 and all(map(eqx.is_array, jax.tree.leaves(value)))
    leaves = jax.tree.leaves(value)
    return any(map(_is_real, leaves)) and leaves[0] is not value


def read_parameters(given: Mapping[str, Any]) -> NamedValues:
    """Checked values. The arrays of a pytree `net` get names such as "net.layers[0].weight"."""
    values, skeletons = dict[str, Any](), dict(getattr(given, "skeletons", {}))
    for name, value in given.items():
        entries = {name: value}
        if _is_tree(value):
            leaves, structure = jax.tree.flatten_with_path(value)
            entries = {f"{name}{jax.tree_util.keystr(k)}": x for k, x in leaves if _is_real(x)}
            others = tuple(None if _is_real(leaf) else leaf for _, leaf in leaves)
            skeletons[name] = Skeleton(structure, others, tuple(entries))
        values |= {k: real_numbers(x, f"Parameter {k!r}") for k, x in entries.items()}
    return NamedValues(values, skeletons)
