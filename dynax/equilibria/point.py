"""What all single results have in common."""

import dataclasses
import html
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from dynax.kinds import Kind
from dynax.model.checks import unknown_name
from dynax.model.evaluation import at
from dynax.model.level_set import held_totals
from dynax.model.model import Model
from dynax.model.parameters import UnknownName
from dynax.numerics.arrays import Array
from dynax.numerics.status import Code, Status, is_concrete

_STIFF = 1e3  # An eigenvalue so far above the median says nothing about the others' noise.


class Point(eqx.Module):
    """A state and its parameters. `point["name"]` gives any of them.

    When `ok` is false the computed values are NaN, and `status` says what to try.
    """

    kind: ClassVar[Kind]

    state_names: tuple[str, ...] = eqx.field(static=True)
    free: tuple[str, ...] = eqx.field(static=True)
    state: Array
    params: dict[str, Array]
    ok: Array
    status: Status
    conserved: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    @classmethod
    def build(
        cls, model: Model, free: tuple[str, ...], values: Mapping[str, Any], code: Array
    ) -> Self:
        """From the values of the fields, with those of the free parameters under "free"."""
        names = {field.name for field in dataclasses.fields(cls)} - {"free"}
        fields = {name: value for name, value in values.items() if name in names}
        fields["conserved"] = held_totals(model)
        params = dict(at(model, free, values.get("free")).params)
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

    def _unfolding(self) -> tuple[str, Any]:
        """The name and the value of what the transversality refers to."""
        return self.free[0], self[self.free[0]]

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
        title, lines = self._report()
        width = max(map(len, lines))
        return "\n".join([title, *(f"  {label:{width}}  {text}" for label, text in lines.items())])

    def _repr_html_(self) -> str | None:
        if not is_concrete(self.ok) or np.ndim(self.ok) or not self.ok:
            return None
        title, lines = self._report()
        return html_table(title, [list(line) for line in lines.items()], header=False)

    def _report(self) -> tuple[str, dict[str, str]]:
        where = assignments({name: self.params[name] for name in self.free})
        lines = {"state": assignments(dict(zip(self.state_names, np.asarray(self.state))))}
        if self.conserved:
            lines["conserved"] = conservation_note(self.conserved)
        return self._title() + (f" at {where}" if where else ""), lines | self._details()


def conservation_note(totals: tuple[str, ...]) -> str:
    return "; ".join(totals) + " (held as in the initial state)"


def number(value: Any, digits: int = 10) -> str:
    return f"{float(value) + 0.0:.{digits}g}"


def _shortened(items: list[str]) -> str:
    return ", ".join(items[:12]) + (f", ... ({len(items)} in all)" if len(items) > 12 else "")


def entries(values: Mapping[str, Any]) -> dict[str, float]:
    """Every number by its own name, such as "a" or "A[0, 1]"."""
    return {
        name + (str(list(index)) if index else ""): float(entry)
        for name, value in values.items()
        for index, entry in np.ndenumerate(np.asarray(value))
    }


def assignments(values: Mapping[str, Any], digits: int = 10) -> str:
    return _shortened([f"{name} = {number(v, digits)}" for name, v in entries(values).items()])


def table(rows: list[list[str]]) -> list[str]:
    """Lines of text with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def html_table(title: str, rows: list[list[str]], header: bool = True) -> str:
    """For a notebook. The first row holds the headings, or else the first column does."""

    def cell(text: str, heading: bool) -> str:
        tag = "th" if heading else "td"
        return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'

    lines = [
        "<tr>"
        + "".join(cell(text, not (i if header else j)) for j, text in enumerate(row))
        + "</tr>"
        for i, row in enumerate(rows)
    ]
    return f"<p><b>{html.escape(title)}</b></p><table>{''.join(lines)}</table>"


def eigenvalue_list(values: Any, noise: float = 1e-13) -> str:
    """Eigenvalues as text, a conjugate pair once, and with rounding noise shown as 0."""
    values = np.asarray(values)
    if not len(values):
        return "none"
    size = min(abs(values).max(), _STIFF * np.median(abs(values))) or abs(values).max()
    real = np.where(abs(values.real) < noise * size, 0, values.real)
    items = [
        number(x, 6) + (f" ± {number(y, 6)}i" if y else "")
        for x, y in zip(real, values.imag)
        if y >= 0
    ]
    return _shortened(items)


def model_at(model: Model, result: Any) -> Model:
    """The model with a result's free parameters; unchanged if that is a plain state."""
    free = [k for k in result.free if k in model.params] if isinstance(result, Point) else []
    return at(model, free, [result.params[name] for name in free])
