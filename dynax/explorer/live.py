"""One open page, whose wishes go to the worker."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from bokeh.document import Document
from bokeh.events import Tap

from dynax.diagrams.regions import UnitBox
from dynax.diagrams.results import DiagramData
from dynax.equilibria.point import assignments
from dynax.explorer.contents import Columns
from dynax.explorer.controls import Controls, Ranges
from dynax.explorer.downloads import FILES, file_of_diagram
from dynax.explorer.script import diagram_code, orbit_code
from dynax.explorer.snapshots import snapshot
from dynax.explorer.view import TEMPLATE, View, diagram_contents, snapshot_contents, text
from dynax.explorer.worker import Worker
from dynax.model.model import Model
from dynax.model.region import box
from dynax.plots.looks import name_of_kind
from dynax.progress import Report

Post = Callable[[Callable[[], None]], None]  # runs on the page, unless a newer wish has come
_MOST_LISTED = 8
_IDLE = "\N{NO-BREAK SPACE}"  # An empty line would let the plots jump.


class _Shown(NamedTuple):
    model: Model
    found: DiagramData
    is_whole: bool


def _listed(found: DiagramData) -> str:
    # Those of cycles can be many, and come last.
    ordered = sorted(found.points, key=lambda point: hasattr(point, "multipliers"))
    points = [
        f"{name_of_kind(point.kind)} at {assignments({k: point[k] for k in found.ranges}, 6)}"
        for point in ordered[:_MOST_LISTED]
    ]
    if (more := len(found.points) - _MOST_LISTED) > 0:
        points.append(f"and {more} more")
    if found.regions:
        points.insert(0, f"{len(found.regions)} region{'s' * (len(found.regions) > 1)}")
    return "; ".join(points) or "no special point"


def _rounded(*values: float) -> list[float]:
    """A click is no more exact than this, and the Python for it stays short."""
    return [float(f"{value:.5g}") for value in values]


class Session:
    def __init__(
        self,
        model: Model,
        ranges: Ranges,
        source: str | None,
        diagram: Callable[..., DiagramData],
        worker: Worker,
        document: Document,
    ) -> None:
        self._model, self._source, self._diagram = model, source, diagram
        self._worker, self._document, self._wishes = worker, document, Counter[str]()
        self._shown: _Shown | None = None
        self._start: np.ndarray | None = None  # of the orbit that is shown
        self._chosen: np.ndarray | None = None  # the start that the user has clicked
        self._place, self._orbit_code = dict[str, float](), ""
        self._view = View(lambda panel: panel.plot.on_event(Tap, self._clicked), "click to start")
        self._view.panels[0].plot.on_event(Tap, self._started)
        for what in FILES:
            self._view.buttons[what].on_click(partial(self._offer, what))
        self._controls = Controls(model, ranges, self._compute, self._redraw)
        self._status, self._progress = text("status"), text("progress", color="#555555")
        document.title, document.template = "dynax", TEMPLATE
        document.add_root(self._view.layout(self._controls.layout(), self._status, self._progress))
        document.on_session_destroyed(lambda _: self._wish("diagram", lambda *_: None))
        self._compute()

    def _wish(self, lane: str, work: Callable[[Report, Post], None]) -> None:
        self._wishes[lane] += 1
        number, said = self._wishes[lane], self._view.words if lane == "snapshot" else self._status

        def post(change: Callable[[], None]) -> None:
            def applied() -> None:
                if self._wishes[lane] == number:
                    self._document.hold()
                    try:
                        change()
                    finally:
                        self._document.unhold()

            if self._document.session_context is not None:
                self._document.add_next_tick_callback(applied)

        def failed(words: str) -> None:
            said.text = words
            if lane == "diagram":
                self._progress.text = _IDLE

        def job(report: Report) -> None:
            try:
                work(report, post)
            except Exception as error:
                post(partial(failed, f"Error: {error}"))

        def progress(share: float | None, description: str | None = None) -> None:
            words = f"Computing… {description} {'' if share is None else f'{share:.0%}'}"
            post(partial(self._progress.update, text=words))

        self._worker.submit((self, lane), job, progress, is_quick=lane != "diagram")

    def _compute(self) -> None:
        self._status.text, self._progress.text = _IDLE, "Computing…"

        def work(report: Report, post: Post) -> None:
            model, ranges = (
                self._model.with_params(**self._controls.values()),
                self._controls.ranges(),
            )

            def show(found: DiagramData, is_whole: bool = False) -> None:
                data = diagram_contents(found, self._controls.height())
                words = f"{'Done' if is_whole else 'So far'}: {_listed(found)}."
                post(partial(self._show_diagram, _Shown(model, found, is_whole), data, words))

            show(self._diagram(model, ranges, report, show), is_whole=True)

        self._wish("diagram", work)

    def _redraw(self) -> None:
        def work(_: Report, post: Post) -> None:
            if (shown := self._shown) is not None:
                data = diagram_contents(shown.found, self._controls.height())
                post(lambda: self._show_diagram(shown, data) if shown is self._shown else None)

        self._wish("drawing", work)

    def _show_diagram(self, shown: _Shown, data: Columns, words: str = "") -> None:
        # An orbit that the user has started outlasts the later stages of one diagram.
        is_same_model = self._shown is not None and self._shown.model is shown.model
        self._shown, found = shown, shown.found
        self._view.show_diagram(data)
        for what in FILES:  # A file would not say that it is unfinished.
            self._view.buttons[what].disabled = not shown.is_whole
        self._status.text = words or self._status.text
        if words and shown.is_whole:
            self._progress.text = _IDLE
        unit = UnitBox.of(found.ranges, found.log)
        wanted = np.array([self._place.get(name, found.params[name]) for name in found.ranges])
        is_inside = (unit.ranges[:, 0] <= wanted) & (wanted <= unit.ranges[:, 1])
        values = np.where(is_inside, wanted, unit.decode(np.full(len(wanted), 0.5))).tolist()
        if shown.is_whole or not is_same_model or not words:
            self._look(values, self._chosen if is_same_model else None)
        else:
            self._view.cursor.data = self._view.cursor_at(values)
        self._write_code()

    def _write_code(self) -> None:
        assert self._shown is not None
        head = diagram_code(self._source, self._model, self._shown.found, self._controls.height())
        self._view.code.text = f"{head}\n{self._orbit_code}"

    def _look(self, values: list[float], start: np.ndarray | None = None) -> None:
        assert self._shown is not None
        (model, found, _), self._chosen = self._shown, start
        self._place = place = dict(zip(found.ranges, values))
        self._view.cursor.data = self._view.cursor_at(values)

        def work(_: Report, post: Post) -> None:
            here, names = model.with_params(**place), self._controls.pair()
            seen = snapshot(here, found, names, start)
            pictures = snapshot_contents(seen, here.states)
            code = orbit_code(here, place, names, seen.start, seen.duration)

            def show() -> None:
                self._start, self._orbit_code = seen.start, code
                self._view.feed.data, self._view.words.text = {"picture": pictures}, seen.words
                self._write_code()

            post(show)

        self._wish("snapshot", work)

    def _clicked(self, event: Tap) -> None:
        if self._shown is not None:
            low, high = np.transpose([*self._shown.found.ranges.values()])
            self._look(np.clip(_rounded(event.x, event.y)[: len(low)], low, high).tolist())

    def _started(self, event: Tap) -> None:
        if self._start is not None:
            start = self._start.copy()
            # If both axes have one state, the horizontal one counts.
            for name, value in reversed([*zip(self._controls.pair(), _rounded(event.x, event.y))]):
                start[self._model.states.index(name)] = value
            start = np.where(box(self._model)[0] == 0, np.maximum(start, 0), start)
            self._look([*self._place.values()], start)

    def _offer(self, what: str) -> None:
        def work(_: Report, post: Post) -> None:
            if self._shown is not None:
                address = file_of_diagram(what, self._shown.found, self._controls.height())
                count = self._wishes["file"]  # The same file again is a change too.
                data = {"name": [FILES[what]], "address": [address], "count": [count]}
                post(partial(self._view.offer.update, data=data))

        self._wish("file", work)
