"""One plot of the page. All that changes in it is plain data."""

from collections.abc import Sequence

from bokeh.models import Column, ColumnDataSource, Div, HoverTool, Range1d
from bokeh.plotting import figure

from dynax.explorer.contents import Columns, Picture, contents
from dynax.plots.strokes import Axis

_BLANK = Axis("", 0.1, 1, False)
_NOTE = '<div style="white-space: pre-wrap; max-width: 26em">@note</div>'  # Bokeh escapes @note.


class Panel:
    def __init__(
        self, name: str, height: int, hint: str = "", scales: Sequence[str] = ("linear", "linear")
    ) -> None:
        self.scales, empty = [*scales], contents(Picture(_BLANK, _BLANK))
        self.ends: list[list[float]] = empty["ends"]
        self.plot = plot = figure(
            name=name,
            title=f"{name}: {hint}" if hint else name,
            x_axis_type=scales[0],
            y_axis_type=scales[1],
            x_range=Range1d(*self.ends[0]),
            y_range=Range1d(*self.ends[1]),
            frame_height=height,
            sizing_mode="stretch_width",
            tools="pan,wheel_zoom,box_zoom,reset",
            toolbar_location="above",
            active_drag=None,  # so that a finger or a wheel scrolls the page
            active_scroll=None,
            min_border_right=15,
        )
        plot.toolbar.logo, plot.grid.visible = None, False
        plot.axis.axis_label_text_font_style = "normal"
        sources = {k: ColumnDataSource(empty[k]) for k in ("areas", "lines", "marks", "notes")}
        areas = plot.multi_polygons("x", "y", source=sources["areas"], color="colour", line_width=0)
        look = {"color": "colour", "line_dash": "dashes", "line_width": "width", "alpha": "alpha"}
        plot.multi_line("x", "y", source=sources["lines"], **look)
        notes = plot.segment(
            "x0", "y0", "x1", "y1", source=sources["notes"], line_width=12, alpha=0
        )
        look = {"marker": "shape", "size": "size", "line_color": "colour", "fill_color": "face"}
        marks = plot.scatter("x", "y", source=sources["marks"], line_width=1.5, **look)
        hover = HoverTool(renderers=[marks, notes, areas], tooltips=_NOTE, limit=1, visible=False)
        plot.add_tools(hover)
        legend = Div(disable_math=True, sizing_mode="stretch_width", margin=(0, 5, 8, 45))
        self.layout = Column(children=[plot, legend], sizing_mode="stretch_width")
        self.parts: Columns = {
            "sources": sources,
            "ranges": [plot.x_range, plot.y_range],
            "axes": [plot.xaxis[0], plot.yaxis[0]],
            "legend": legend,
        }

    def show(self, data: Columns) -> None:
        for name, source in self.parts["sources"].items():
            source.data = data[name]
        for span, (start, end) in zip(self.parts["ranges"], data["ends"]):
            span.update(start=start, end=end, reset_start=start, reset_end=end)
        for axis, label in zip(self.parts["axes"], data["labels"]):
            axis.axis_label = label
        self.parts["legend"].text, self.ends = data["legend"], data["ends"]
