"""The page, in a real browser."""

import http.client
import re
import shutil
import threading
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import dynax
from dynax.cli.main import run
from dynax.explorer import extra
from dynax.explorer.snapshots import snapshot
from dynax.explorer.worker import Worker

RM = dynax.catalog.rosenzweig_macarthur()
HOSTILE = "<img src=x onerror=alert(1)>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
PLACE = """([name, x, y]) => {
    const plot = Bokeh.documents[0].get_model_by_name(name), view = Bokeh.index.find_one(plot)
    view.el.scrollIntoView({block: "center"})
    const {left, top} = view.el.getBoundingClientRect()
    return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)]
}"""
expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("There is no chromium on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def page(browser):
    context, faults = browser.new_context(viewport={"width": 1280, "height": 1100}), []
    context.grant_permissions(["clipboard-read", "clipboard-write"])
    page = context.new_page()
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield page
    context.close()
    assert not faults


@pytest.fixture(scope="module")
def served():
    source = "model = dynax.catalog.rosenzweig_macarthur()"
    explorer = dynax.explore(RM, {"a": (1, 6)}, browser=False, wait=False, source=source)
    yield explorer
    explorer.stop()


def click(page, plot, x, y):
    page.wait_for_timeout(400)  # Two quick clicks would be a double one.
    page.mouse.click(*page.evaluate(PLACE, [plot, x, y]))


def shows_a_focus_and_then_a_cycle(page):
    click(page, "Diagram", 2.6, 0.8)
    expect(page.locator(".words")).to_contain_text(
        re.compile(r"a = 2\.[56].*rest at a stable focus")
    )
    click(page, "Diagram", 3.6, 0.8)
    expect(page.locator(".words")).to_contain_text(re.compile(r"a = 3\.[56].*a stable cycle"))


def test_clicks_and_the_copied_python(page, served):
    page.goto(served.url)
    expect(page.locator(".status")).to_contain_text("Done: branch point at a = 1.5; Hopf at a = 3.")
    shows_a_focus_and_then_a_cycle(page)
    click(page, "Portrait", 1.5, 1.0)
    expect(page.locator(".code")).to_contain_text(re.compile(r"simulate\(here, \[1\.(49|5)"))
    page.get_by_role("button", name="Copy Python").click()
    exec(page.evaluate("navigator.clipboard.readText()"), names := {})
    assert [float(point["a"]) for point in names["found"].points] == pytest.approx([1.5, 3])
    drawn = page.evaluate("""() => {
        const plot = Bokeh.documents[0].get_model_by_name("Time series")
        const {x, y} = plot.renderers[1].data_source.data
        return [[...x[0]], [...y[0]]]
    }""")
    orbit = names["orbit"]
    np.testing.assert_allclose(np.interp(drawn[0], orbit.ts, orbit["x"]), drawn[1], atol=0.02)
    for name, start in (("Figure", b"%PDF"), ("Data", b"branch,kind")):
        with page.expect_download() as download:
            page.get_by_role("button", name=name).click()
        assert download.value.path().read_bytes().startswith(start)


def test_a_slider_moves_the_hopf_point(page, served):
    page.goto(served.url)
    expect(page.locator(".status")).to_contain_text("Hopf at a = 3.")
    for _ in range(20):  # each by 0.005, and each superseding the last
        page.get_by_role("slider").first.press("ArrowLeft")
    expect(page.locator(".status")).to_contain_text(
        f"Done: branch point at a = 1.4; Hopf at a = {1.4 / 0.6:.6g}."
    )
    page.mouse.move(*page.evaluate(PLACE, ["Diagram", 5.0, 0.1]))
    expect(page.get_by_text("eigenvalues:").first).to_be_visible()
    page.get_by_label("to").first.fill("0")
    page.keyboard.press("Enter")
    expect(page.locator(".status")).to_contain_text("Error: The range of 'a' is reversed")


def test_the_saved_page_works_with_the_network_off(page, tmp_path):
    assert not run(
        [
            "diagram",
            "rosenzweig_macarthur",
            "--vary",
            "a=1:6",
            "-o",
            str(path := tmp_path / "page.html"),
        ]
    )
    assert path.stat().st_size < 10_000_000
    page.context.set_offline(True)
    page.goto(path.as_uri())
    expect(page.locator(".words")).to_contain_text("At a =")
    shows_a_focus_and_then_a_cycle(page)
    with page.expect_download() as download:
        page.get_by_role("button", name="Data").click()
    assert download.value.suggested_filename == "branches.csv"


def test_names_stay_text(page, tmp_path):
    other, tex = f"</script>{HOSTILE}", f"$${HOSTILE}$$"
    model = dynax.Model(
        lambda u, p: p[other] * p[tex] - u, [HOSTILE], {other: 1.0, tex: 1.0}, None, [1.0]
    )
    dynax.diagram(model, {other: (1, 2)}).to_html(tmp_path / "page.html", model)
    explorer = dynax.explore(model, {other: (1, 2)}, browser=False, wait=False)
    for address in (explorer.url, (tmp_path / "page.html").as_uri()):
        page.goto(address)
        expect(page.locator(".words")).to_contain_text(f"at {HOSTILE} = ")
        page.mouse.move(*page.evaluate(PLACE, ["Diagram", 1.5, 1.5]))
        expect(page.get_by_text("eigenvalues:").first).to_contain_text(HOSTILE)
        assert not page.locator("img[src=x]").count()
    explorer.stop()


def test_other_origins_and_paths_are_refused(served):
    address = urlsplit(served.url)

    def status(path, **headers):
        connection = http.client.HTTPConnection(address.netloc, timeout=30)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    handshake = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    handshake["Sec-WebSocket-Key"] = "AAAAAAAAAAAAAAAAAAAAAA=="
    assert address.hostname == "127.0.0.1" and status("/") == 404
    assert status(f"{address.path}ws", Origin="http://127.0.0.1:1", **handshake) == 403


def test_a_slow_job_yields_to_a_quick_one_and_to_its_successor():
    worker, order, begun, done = Worker(), [], threading.Event(), threading.Event()

    def endless(report):
        begun.set()
        while True:
            report(None)

    def quick(_):
        order.append("quick")
        worker.submit("slow", lambda _: (order.append("newer"), done.set()), print)

    worker.submit("slow", endless, lambda *_: None)
    assert begun.wait(30)
    worker.submit("other", quick, print, is_quick=True)
    assert done.wait(30) and order == ["quick", "newer"]
    worker.stop()


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (dynax.catalog.ricker(r=2.3), "cycle of period 2."),
        (dynax.catalog.mackey_glass(tau=7.0), "cycle of period 22.958"),
        (dynax.catalog.seasonal_rosenzweig_macarthur(T=4.5), "cycle of period 9."),
        (dynax.catalog.lorenz(rho=10.0), "rest at a stable focus"),
    ],
)
def test_every_kind_of_model_has_a_snapshot(model, words):
    seen = snapshot(model, [], (model.states[0], model.states[-1]))
    assert words in seen.words
    for across, up, strokes, _ in seen[:3]:
        assert across.low < across.high and up.low < up.high and strokes


def test_without_bokeh_the_advice_is_to_install_it(monkeypatch, capsys):
    monkeypatch.setattr(extra, "find_spec", lambda _: None)
    assert run(["explore", "lorenz"]) == 2 and 'pip install ".[explore]"' in capsys.readouterr().err


def test_labels_are_symbols_and_keep_apart():
    equations = {"x": "-(x - 1e-3*alpha_1)*(x**3 - 0.01*x - alpha_1)"}
    model = dynax.Model.from_equations(equations, {"alpha_1": 0.0}, {"x": (-1, 1)})
    ax = dynax.diagram(model, {"alpha_1": (-0.01, 0.01)}).plot()
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert ax.get_xlabel() == "α₁" and len(boxes) == 3
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
