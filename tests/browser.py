"""Chromium, and where things are on the page."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

PROGRAM = shutil.which("chromium") or shutil.which("chromium-browser")
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
_PLACE = """([name, x, y]) => {
    const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name(name))
    view.el.scrollIntoView({block: "nearest"})
    const {left, top} = view.el.getBoundingClientRect(), {x_scale, y_scale, bbox} = view.frame
    return [left + x_scale.compute(x), top + (y === null ? bbox.vcenter : y_scale.compute(y))]
}"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=PROGRAM, args=_QUIET)


def place(page, plot, x, y=None):
    """The pixel of these values in a plot; by default at half its height."""
    return page.evaluate(_PLACE, [plot, x, y])
