"""The parts of a model, read through a function that derives its parameters from others."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from jax import Array

from dynax.model.field import Field, FileNotes, ModelFile
from dynax.model.parameters import Parameters, read_parameters

Derive = Callable[[Any], Mapping[str, Any]]


def arrays_of(values: Mapping[str, Any], trees: Mapping[str, Any]) -> dict[str, Any]:
    whole = {name: value for name, value in values.items() if name in trees}
    return {k: v for k, v in values.items() if k not in trees} | read_parameters(whole)


@dataclass(frozen=True, eq=False)
class Reparametrised:
    field: Field
    closed: tuple[Array, ...]
    derive: Derive

    def __call__(self, state: Array, p: Parameters) -> Array:
        values = vars(p) | arrays_of(self.derive(p), self.field.skeletons)
        return self.field(state, [*(values[name] for name in self.field.parameters), *self.closed])


@dataclass(frozen=True)
class ReparametrisedFile:
    base: ModelFile
    derive: Derive

    @property
    def notes(self) -> FileNotes:
        return self.base.notes

    def auxiliary(self, time: Array, state: Array, params: Mapping[str, Any]) -> dict[str, Any]:
        return self.base.auxiliary(time, state, {**params, **self.derive(Parameters(params))})

    def before(self, time: Array, params: Mapping[str, Any]) -> list[Array] | None:
        return self.base.before(time, {**params, **self.derive(Parameters(params))})
