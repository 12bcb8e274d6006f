"""The page, in a real browser."""

import http.client
import re
from urllib.parse import urlsplit

import numpy as np
import pytest
from browser import PROGRAM, chromium, place
from playwright.sync_api import expect

import dynax
from dynax.cli.main import run

RM = dynax.catalog.rosenzweig_macarthur()
HOSTILE = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def browser():
    if not PROGRAM:
        pytest.skip("There is no chromium on the PATH.")
    with chromium() as running:
        yield running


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
    page.mouse.click(*place(page, plot, x, y))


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
    click(page, "Portrait", 1.2, 1.0)
    expect(page.locator(".code")).to_contain_text(re.compile(r"simulate\(here, \[1\.(19|2)"))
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
    page.mouse.move(*place(page, "Diagram", 5.0, 0.1))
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
        page.mouse.move(*place(page, "Diagram", 1.5, 1.5))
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
