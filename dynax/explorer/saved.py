"""The page as one file, with its snapshots computed beforehand."""

from itertools import product

import numpy as np
from bokeh.embed import file_html
from bokeh.models import CustomJS
from bokeh.resources import INLINE

from dynax.diagrams.regions import UnitBox
from dynax.diagrams.results import DiagramData
from dynax.explorer.contents import Columns
from dynax.explorer.downloads import FILES, file_of_diagram
from dynax.explorer.script import diagram_code, orbit_code
from dynax.explorer.snapshots import first_pair, snapshot
from dynax.explorer.view import TEMPLATE, View, diagram_contents, snapshot_contents
from dynax.model.arguments import require_model_of
from dynax.model.constants import varying
from dynax.model.model import Model
from dynax.progress import progress_bar

_MOST_BYTES = 10_000_000
_ALONG_ONE, _ALONG_TWO, _MOST_SPECIAL, _BESIDE = 31, 7, 24, 0.01
_LARGEST_OFFER = 2_500_000
_GIVE = "offer.data = {name: [], address: []}; offer.data = file"
_SHOW = """
const share = (v, [low, high], log) =>
  log ? Math.log(v/low)/Math.log(high/low) : (v - low)/(high - low)
const at = ranges.map((range, k) => share([cb_obj.x, cb_obj.y][k], range, logs[k]))
const gaps = shots.map(({place}) => Math.hypot(...at.map((v, k) => v - place[k])))
const shot = shots[gaps.indexOf(Math.min(...gaps))]
feed.data = {picture: shot.panels}
cursor.data = shot.cursor
words.text = shot.words
code.text = shot.code
"""


def _places(found: DiagramData, box: UnitBox) -> np.ndarray:
    """In the unit box, the most telling first."""
    listed = found.regions if len(found.ranges) > 1 else found.points
    special = [[each[name] for name in found.ranges] for each in listed[:_MOST_SPECIAL]]
    places = box.encode(np.reshape(special, (-1, len(found.ranges))))
    count = _ALONG_TWO if len(found.ranges) > 1 else _ALONG_ONE
    if len(found.ranges) == 1:
        places = np.vstack([places + _BESIDE, places - _BESIDE]).clip(0, 1)
    grid = np.array([*product((np.arange(count) + 0.5) / count, repeat=len(found.ranges))])
    return np.vstack([places, np.random.default_rng(0).permutation(grid)])


def _shot(model: Model, found: DiagramData, values: dict[str, float], head: str) -> Columns:
    here, names = model.with_params(**values), first_pair(model)
    seen = snapshot(here, found, names)
    code = f"{head}\n{orbit_code(here, values, names, seen.start, seen.duration)}"
    return {"panels": snapshot_contents(seen, model.states), "words": seen.words, "code": code}


def _attach_files(view: View, found: DiagramData) -> None:
    for what, name in FILES.items():
        button, address = view.buttons[what], file_of_diagram(what, found, None)
        if len(address) > _LARGEST_OFFER:
            button.update(disabled=True, label=f"{what} (too large for this page)")
        else:
            arguments = {"offer": view.offer, "file": {"name": [name], "address": [address]}}
            button.js_on_click(CustomJS(args=arguments, code=_GIVE))


def page_of(found: DiagramData, model: Model, source: str | None) -> str:
    """With fewer snapshots, if all would make it too large."""
    given, model = model, require_model_of(found, varying(model, found.params), "to_html")
    model, head = model.with_params(**found.params), diagram_code(source, given, found, None)
    show, box = CustomJS(code=_SHOW), UnitBox.of(found.ranges, found.log)
    view = View(lambda panel: panel.plot.js_on_event("tap", show))
    view.show_diagram(diagram_contents(found, None))
    _attach_files(view, found)
    places, shots = _places(found, box), []
    with progress_bar("Portraits") as report:
        for done, place in enumerate(places):
            report(done / len(places))
            values = [float(f"{value:.6g}") for value in box.decode(place)]
            where = {"place": place.tolist(), "cursor": view.cursor_at(values)}
            shots.append(_shot(model, found, dict(zip(found.ranges, values)), head) | where)
    for panel, data in zip(view.panels, shots[0]["panels"]):
        panel.show(data)
    view.words.text = shots[0]["words"]
    view.code.text, view.cursor.data = shots[0]["code"], shots[0]["cursor"]
    layout = view.layout()
    parts = {
        "feed": view.feed,
        "cursor": view.cursor,
        "words": view.words,
        "code": view.code,
        "ranges": box.ranges.tolist(),
        "logs": box.is_log.tolist(),
    }
    while shots:
        show.args = parts | {"shots": shots}
        page = file_html(layout, INLINE, "dynax", template=TEMPLATE)
        if len(page.encode()) <= _MOST_BYTES:
            return page
        shots = shots[: 2 * len(shots) // 3]
    raise ValueError(f"This diagram alone exceeds {_MOST_BYTES:,} bytes. Narrow its ranges.")
