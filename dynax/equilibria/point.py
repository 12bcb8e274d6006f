"""What all single results have in common."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jax import Array

from dynax.model.checks import unknown_name
from dynax.model.field import UnknownName
from dynax.model.model import Model, at
from dynax.numerics.status import Code, Status, is_concrete


class Point(eqx.Module):
    """A state and its parameters. `point["name"]` gives any of them.

    When `ok` is false the computed values are NaN, and `status` says what to try.
    """

    kind: ClassVar[str]

    state_names: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    state: Array
    params: dict[str, Array]
    ok: Array
    status: Status

    @classmethod
    def build(
        cls, model: Model, free: tuple[str, ...], values: Mapping[str, Any], code: Array
    ) -> Self:
        """From the values of the fields, with those of the free parameters under "free"."""
        names = {field.name for field in dataclasses.fields(cls)} - {"free"}
        fields = {name: value for name, value in values.items() if name in names}
        params = at(model, free, values.get("free")).params
        return cls(
            model.states, free, params=params, ok=code == Code.OK, status=Status(code), **fields
        )

    def __getitem__(self, name: str) -> Array:
        if name in self.state_names:
            return self.state[..., self.state_names.index(name)]
        if name not in self.params:
            known = [*self.state_names, *self.params]
            raise UnknownName(unknown_name(name, known, "state or parameter"))
        return self.params[name]

    def __contains__(self, name: str) -> bool:
        return name in self.state_names or name in self.params

    def _title(self) -> str:
        return self.kind.replace("_", " ").capitalize()

    def _details(self) -> dict[str, str]:
        """The lines of the report below the state."""
        return {}

    def __repr__(self) -> str:
        if not is_concrete(self.ok):
            return f"{type(self).__name__}(traced)"
        if np.ndim(self.ok):
            count = int(np.sum(np.asarray(self.ok)))
            return f"Batch of {self.kind} results, shape {np.shape(self.ok)}: {count} ok"
        if not self.ok:
            return f"No {self.kind} result. {self.status}"
        where = assignments({name: self.params[name] for name in self.free})
        lines = {"state": assignments(dict(zip(self.state_names, np.asarray(self.state))))}
        lines |= self._details()
        width = max(map(len, lines))
        rows = [f"  {label:{width}}  {text}" for label, text in lines.items()]
        return "\n".join([self._title() + (f" at {where}" if where else ""), *rows])


def number(value: Any, digits: int = 10) -> str:
    return f"{float(value) + 0.0:.{digits}g}"


def _shortened(items: list[str]) -> str:
    return ", ".join(items[:12]) + (f", ... ({len(items)} in all)" if len(items) > 12 else "")


def assignments(values: Mapping[str, Any]) -> str:
    return _shortened([f"{name} = {number(value)}" for name, value in values.items()])


def eigenvalue_list(values: Any, noise: float = 1e-13) -> str:
    """Eigenvalues as text, a conjugate pair once, and with rounding noise shown as 0."""
    values = np.asarray(values)
    real = np.where(abs(values.real) < noise * abs(values).max(), 0, values.real)
    items = [
        number(x, 6) + (f" ± {number(y, 6)}i" if y else "")
        for x, y in zip(real, values.imag)
        if y >= 0
    ]
    return _shortened(items)
