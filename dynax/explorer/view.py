"""The page: a diagram, the dynamics at one of its points, and buttons. It computes nothing."""

from collections.abc import Callable, Sequence

import numpy as np
from bokeh.models import Button, Column, ColumnDataSource, CustomJS, Div, LayoutDOM, Row

from dynax.diagrams.gaps import summary
from dynax.diagrams.results import DiagramData
from dynax.explorer.contents import Area, Columns, Picture, contents
from dynax.explorer.downloads import FILES
from dynax.explorer.panels import Panel
from dynax.explorer.snapshots import Snapshot
from dynax.plots.shading import region_colours
from dynax.plots.strokes import axes_of, diagram_strokes

TEMPLATE = """
{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<style>html body { max-width: 1300px; margin: 0 auto; padding: 8px; }</style>
{% endblock %}
"""
_SAVE = """
const {name, address} = offer.data
const link = Object.assign(document.createElement("a"), {download: name[0], href: address[0]})
if (name.length) link.click()
"""
# What Panel.show does, for all three at once: one message is quicker than thirty.
_SHOW = """
feed.data.picture.forEach((data, k) => {
  const {sources, ranges, axes, legend} = panels[k]
  for (const name in sources) sources[name].setv({data: data[name]}, {sync: false})
  data.ends.forEach(([start, end], j) => {
    ranges[j].setv({start, end, reset_start: start, reset_end: end}, {sync: false})
    axes[j].setv({axis_label: data.labels[j]}, {sync: false})
  })
  legend.setv({text: data.legend}, {sync: false})
})
"""
_TALL, _SHORT = 310, 190  # the heights of the upper plots and of the lower


def text(name: str, words: str = "", **styles: str) -> Div:
    """Never read as HTML or as a formula."""
    return Div(
        text=words,
        name=name,
        css_classes=[name],
        styles={"white-space": "pre-wrap", "overflow-wrap": "anywhere", "font-size": "14px"}
        | styles,
        render_as_text=True,
        disable_math=True,
        sizing_mode="stretch_width",
    )


def wrapping(*children: tuple[LayoutDOM, int]) -> Row:
    """Side by side while each can have its width, in pixels."""
    for child, width in children:
        child.styles = {**child.styles, "flex": f"{width} 1 {width}px", "min-width": "0"}
    shown = [child for child, _ in children]
    return Row(children=shown, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"})


def stack(*children: LayoutDOM) -> Column:
    return Column(children=[*children], sizing_mode="stretch_width")


def snapshot_contents(seen: Snapshot, named: Sequence[str]) -> list[Columns]:
    return [contents(picture, named) for picture in (seen.portrait, seen.series, seen.spectrum)]


def diagram_contents(found: DiagramData, state: str | None) -> Columns:
    across, up = axes_of(found, state)
    regions = found.regions if up.name in found.ranges else []
    colours = region_colours(regions)
    areas = [Area(region.outline, colours[region.label], region.label) for region in regions]
    picture = Picture(across, up, [*diagram_strokes(found, up)], areas)
    return contents(picture, [*found.state_names, *found.params], [*found.ranges]) | {
        "scales": ["log" if axis.is_log else "linear" for axis in (across, up)],
        "gaps": "\n".join(summary(found.gaps)),
    }


class View:
    def __init__(self, listen: Callable[[Panel], None], portrait_hint: str = "") -> None:
        """`listen` is given each plot of the diagram, as other scales take a new one."""
        self._listen, self.cursor = listen, ColumnDataSource({"x": [], "y": []})
        self._diagram = self._new_diagram(["linear", "linear"])
        self._holder = stack(self._diagram.layout)
        self.panels = [
            Panel("Portrait", _TALL, portrait_hint),
            Panel("Time series", _SHORT),
            Panel("Spectrum", _SHORT),
        ]
        self.feed = ColumnDataSource({"picture": []})  # a row for each of the panels
        parts = {"feed": self.feed, "panels": [panel.parts for panel in self.panels]}
        self.feed.js_on_change("data", CustomJS(args=parts, code=_SHOW))
        self.words, self._gaps = text("words"), text("gaps", color="#8A3B00")
        self.code = text("code", **{"font-family": "monospace", "font-size": "12px"})
        self.offer = ColumnDataSource({"name": [], "address": []})
        self.offer.js_on_change("data", CustomJS(args={"offer": self.offer}, code=_SAVE))
        self.buttons = {name: Button(label=name) for name in (*FILES, "Copy Python")}
        copy = CustomJS(args={"code": self.code}, code="navigator.clipboard.writeText(code.text)")
        self.buttons["Copy Python"].js_on_click(copy)

    def _new_diagram(self, scales: Sequence[str]) -> Panel:
        panel = Panel("Diagram", _TALL, "click a place", scales)
        panel.plot.multi_line("x", "y", source=self.cursor, color="black", alpha=0.35)
        self._listen(panel)
        return panel

    def layout(self, *controls: LayoutDOM) -> Column:
        portrait, series, spectrum = (panel.layout for panel in self.panels)
        # A page holds only what its layout refers to.
        buttons = Row(children=[*self.buttons.values()], tags=[self.offer, self.feed])
        above = wrapping((self._holder, 500), (portrait, 320))
        below = wrapping((series, 500), (spectrum, 320))
        return stack(*controls, above, self._gaps, self.words, below, buttons, self.code)

    def show_diagram(self, data: Columns) -> None:
        if data["scales"] != self._diagram.scales:
            self._diagram = self._new_diagram(data["scales"])
            self._holder.children = [self._diagram.layout]
        self._diagram.show(data)
        self._gaps.update(text=data["gaps"], visible=bool(data["gaps"]))

    def cursor_at(self, values: Sequence[float]) -> Columns:
        """A line across the plot for one parameter, and a cross for two."""
        (left, right), (low, high) = self._diagram.ends
        xs, ys = [np.full(2, values[0])], [np.array([low, high])]
        if len(values) > 1:
            xs, ys = [*xs, np.array([left, right])], [*ys, np.full(2, values[1])]
        return {"x": xs, "y": ys}
