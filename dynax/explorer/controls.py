"""The widgets that choose the diagram. What comes back from a page is checked like any input.

Names go only into Select and Slider. Bokeh's MultiChoice would read them as HTML.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from bokeh.models import Column, NumericInput, Row, Select, Slider

from dynax.explorer.snapshots import first_pair
from dynax.explorer.view import stack, wrapping
from dynax.model.checks import require_distinct, require_known
from dynax.model.constants import varying
from dynax.model.model import Model, file_of
from dynax.model.origins import derived_constants
from dynax.names import in_page

_FIRST_SLIDERS, _NOTCHES = 8, 300
Ranges = Mapping[str, tuple[float, float]]


class _Varied(NamedTuple):
    name: Select
    low: NumericInput
    high: NumericInput


def scalars(model: Model) -> dict[str, float]:
    """The sizes of compartments come last, as they are seldom what one varies."""
    sizes = () if (file := file_of(model)) is None else file.notes.sizes
    params = sorted(model.params.items(), key=lambda each: each[0] in sizes)
    return {k: float(v) for k, v in params if not np.ndim(v) and k != model.time}


def _choice(title: str, names: Iterable[str], value: str = "", blank: str = "") -> Select:
    options = [("", blank)] * bool(blank) + [(str(name), in_page(name)) for name in names]
    return Select(title=title, value=str(value), options=options, sizing_mode="stretch_width")


def _row(*children: object) -> Row:
    return Row(children=[*children], sizing_mode="stretch_width")


class Controls:
    def __init__(
        self, model: Model, ranges: Ranges, compute: Callable[[], None], redraw: Callable[[], None]
    ) -> None:
        self._model, self._compute, self._values = model, compute, scalars(model)
        totals = model.conserved if model.initial is not None else ()
        self._constants = [*dict.fromkeys([*self._values, *derived_constants(model), *totals])]
        first = self._constants[0]
        chosen = [*(ranges or {first: self._usual_range(first)}).items(), ("", (0.0, 1.0))]
        self._varied = [self._axis("Vary", *chosen[0]), self._axis("and", *chosen[1])]
        self._height = _choice("Vertical axis", [*model.states, "period"], blank="automatic")
        titles = "Portrait of", "against"
        self._pair = [_choice(k, model.states, name) for k, name in zip(titles, first_pair(model))]
        for widget in (self._height, *self._pair):
            widget.on_change("value", lambda attr, old, new: redraw())
        self._sliders = {name: self._slider(name) for name in [*self._values][:_FIRST_SLIDERS]}
        self._more = _choice("More sliders", [*self._values][_FIRST_SLIDERS:], blank="add one")
        self._more.update(visible=len(self._values) > _FIRST_SLIDERS, styles={"flex": "1 1 260px"})
        self._more.on_change("value", lambda attr, old, new: self._add_slider(new))
        self._row = wrapping()
        self._arrange()

    def _usual_range(self, name: str) -> tuple[float, float]:
        value = float(varying(self._model, [name]).params[name]) if name in self._constants else 0
        value = self._values.get(name, value)
        low, high = sorted([0.4 * value, 2.4 * value]) if value else (0.0, 1.0)
        return float(f"{low:.3g}"), float(f"{high:.3g}")

    def _axis(self, title: str, name: str, ends: tuple[float, float]) -> _Varied:
        axis = _Varied(
            _choice(title, self._constants, name, "nothing else" if title == "and" else ""),
            NumericInput(title="from", value=ends[0], mode="float", width=80),
            NumericInput(title="to", value=ends[1], mode="float", width=80),
        )

        def renamed(attr: str, old: str, new: str) -> None:
            axis.low.value, axis.high.value = self._usual_range(new)
            self._arrange()
            self._compute()

        axis.name.on_change("value", renamed)
        for end in (axis.low, axis.high):
            end.on_change("value", lambda attr, old, new: self._compute())
        return axis

    def _slider(self, name: str) -> Row:
        value = self._values[name]
        low, high = sorted([0, 3 * value]) if value else (-1, 1)
        slider = Slider(start=low, end=high, value=value, step=(high - low) / _NOTCHES)
        slider.update(title=in_page(name), show_value=False, sizing_mode="stretch_width")
        box = NumericInput(value=value, mode="float", width=80, align="end")

        def slid(attr: str, old: float, new: float) -> None:
            box.value = float(f"{new:.12g}")

        def typed(attr: str, old: float, new: float | None) -> None:
            if new is None or not np.isfinite(new):
                return
            self._values[name] = new
            # To set a slider that is being dragged would make it jump back.
            if not np.isclose(slider.value, new, rtol=1e-11, atol=0):
                slider.update(start=min(slider.start, new), end=max(slider.end, new), value=new)
            self._compute()

        slider.on_change("value", slid)
        box.on_change("value", typed)
        return Row(
            children=[slider, box], sizing_mode="stretch_width", styles={"flex": "1 1 260px"}
        )

    def _add_slider(self, chosen: str) -> None:
        for name in self._values:
            if name == chosen and name not in self._sliders:
                self._sliders[name] = self._slider(name)
                self._arrange()

    def _arrange(self) -> None:
        varied = [axis.name.value for axis in self._varied]
        shown = [row for name, row in self._sliders.items() if name not in varied]
        self._row.children = [*shown, self._more]
        _, low, high = self._varied[1]
        low.disabled = high.disabled = not varied[1]
        self._height.disabled = bool(varied[1])

    def layout(self) -> Column:
        groups = [*self._varied, (self._height, *self._pair)]
        return stack(wrapping(*((_row(*group), 320) for group in groups)), self._row)

    def values(self) -> dict[str, float]:
        """Those that a slider has moved."""
        given = scalars(self._model)
        return {name: value for name, value in self._values.items() if value != given[name]}

    def ranges(self) -> dict[str, tuple[float, float]]:
        axes = [axis for axis in self._varied if axis.name.value]
        require_known(names := [axis.name.value for axis in axes], self._constants, "parameter")
        require_distinct(names, "varied parameters")
        return {name.value: (low.value, high.value) for name, low, high in axes}

    def height(self) -> str | None:
        return None if self._height.disabled else self._height.value or None

    def pair(self) -> tuple[str, str]:
        require_known(
            names := (self._pair[0].value, self._pair[1].value), self._model.states, "state"
        )
        return names
