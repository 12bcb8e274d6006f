"""How long the page takes to answer once it is warm, timed inside chromium."""

import sys
from statistics import median

import numpy as np
from timing import ROOT

import dynax

sys.path.append(str(ROOT / "tests"))
CASES = {
    "rosenzweig_macarthur": ("a", (1, 6)),
    "hodgkin_huxley": ("I", (10, 200)),
    "ricker": ("r", (1.5, 2.6)),
    "mackey_glass": ("tau", (2, 12)),
    "seasonal_rosenzweig_macarthur": ("T", (4, 5)),
}
REPEATS = 9
# From the user's event to the first frame after the text has changed and matches.
WATCH = """([name, event, pattern]) => {
    const text = Bokeh.documents[0].get_model_by_name(name)
    window.answered = new Promise(resolve => {
        let start = null
        addEventListener(event, () => start = performance.now(), {once: true, capture: true})
        text.properties.text.change.connect(() => {
            if (start !== null && new RegExp(pattern).test(text.text))
                requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - start)))
        })
    })
}"""


def report(what, times):
    print(f"  {what:7} median {median(times) / 1e3:.2f} s, slowest {max(times) / 1e3:.2f} s")


def measure(page, name, parameter, ends):
    from browser import place

    def settle():
        page.locator(".status", has_text="Done").wait_for(timeout=120_000)
        page.wait_for_timeout(3000 if model.period else 800)

    model = getattr(dynax.catalog, name)()
    explorer = dynax.explore(model, {parameter: ends}, browser=False, wait=False)
    page.goto(explorer.url)
    settle()
    print(name)
    times = []
    for value in np.linspace(*ends, REPEATS + 2)[1:-1] * 1.01:
        page.evaluate(WATCH, ["words", "pointerup", "^At"])
        page.mouse.click(*place(page, "Diagram", value))
        times.append(page.evaluate("window.answered"))
        page.wait_for_timeout(500)
    report("click", times)
    if page.get_by_role("slider").count() and model.period is None:
        times = []
        for _ in range(REPEATS):
            page.evaluate(WATCH, ["status", "keydown", "^So far"])
            page.get_by_role("slider").first.press("ArrowLeft")
            times.append(page.evaluate("window.answered"))
            settle()
        report("slider", times)
    explorer.stop()


if __name__ == "__main__":
    from browser import PROGRAM, chromium

    if not PROGRAM:
        print("chromium is not installed.")
        sys.exit()
    with chromium() as browser:
        for name in sys.argv[1:] or CASES:
            measure(browser.new_page(viewport={"width": 1366, "height": 768}), name, *CASES[name])
