"""What the page computes and writes, without a browser."""

import threading

import numpy as np
import pytest

import dynax
from dynax.cli.explore import model_code
from dynax.cli.main import run
from dynax.diagrams.plane.regions import Regions
from dynax.explorer import extra
from dynax.explorer.contents import Picture, contents
from dynax.explorer.script import diagram_code, orbit_code
from dynax.explorer.snapshots import snapshot
from dynax.explorer.worker import Worker
from dynax.plots.looks import ORBIT
from dynax.plots.strokes import Axis, Stroke
from dynax.plots.style import add_legend, axes_or_new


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
    name, value = [*model.params.items()][-1]
    found = dynax.Diagram(model.states, {name: (value, 2 * value)}, [], [], model.params, ())
    seen = snapshot(model, found, (model.states[0], model.states[-1]))
    assert words in seen.words
    for across, up, strokes, _ in seen[:3]:
        assert across.low < across.high and up.low < up.high and strokes


def test_without_bokeh_the_advice_is_to_install_it(monkeypatch, capsys):
    monkeypatch.setattr(extra, "find_spec", lambda _: None)
    assert run(["explore", "lorenz"]) == 2 and 'pip install ".[explore]"' in capsys.readouterr().err


def test_a_portrait_shows_the_cycles_that_its_orbit_misses():
    radial = "(mu + (x**2 + y**2) - (x**2 + y**2)**2)"
    equations = {"x": f"x*{radial} - y", "y": f"y*{radial} + x"}
    model = dynax.Model.from_equations(equations, {"mu": -0.16}, initial=[0.1, 0.0])
    seen = snapshot(model, dynax.diagram(model, {"mu": (-0.5, 0.2)}), ("x", "y"))
    radii = {each.style["label"]: np.hypot(each.x, each.y) for each in seen.portrait.strokes}
    assert "rest at a stable focus" in seen.words
    assert radii["unstable cycle"] == pytest.approx(np.sqrt(0.2), rel=1e-4)
    assert radii["stable cycle"] == pytest.approx(np.sqrt(0.8), rel=1e-4)


def test_a_thinned_line_keeps_its_spikes():
    ts, values = np.linspace(0, 1, 5001), np.zeros(5001)
    values[1237] = 1
    axis = Axis("t", 0, 1, False)
    (drawn,) = contents(Picture(axis, axis, [Stroke(ts, values, ORBIT)]))["lines"]["y"]
    assert len(drawn) < 10 and drawn.max() == 1


def test_the_python_repeats_the_command_its_options_and_a_varied_total(tmp_path):
    (path := tmp_path / "it's.ode").write_text(
        "par k=1, m=2\na'=m*b-k*a\nb'=k*a-m*b\ninit a=1, b=2\n"
    )
    source = model_code(str(path), ["k=3"], ["a=0:inf"], None, None, None)
    model = dynax.load(path).with_params(k=3).with_bounds(a=(0, np.inf))
    dynax.diagram(model.with_params(m=1), {"a + b": (1, 5)}, False).save(tmp_path / "found.nc")
    head = diagram_code(source, model, dynax.load(tmp_path / "found.nc"), "b")
    place = {"a + b": 4.0}
    here = model.with_params(**place)
    code = orbit_code(here, place, ("a", "a"), np.asarray(here.initial), 20.0)
    exec(f"{head}\n{code}", names := {})
    (branch,) = names["found"].branches
    assert names["found"].options == {"cycles": False}
    assert branch["a"] == pytest.approx(branch["a + b"] / 4)
    assert names["orbit"]["a"][-1] == pytest.approx(1)


def test_labels_are_symbols_and_keep_apart():
    equations = {"x": "-(x - 1e-3*alpha_1)*(x**3 - 0.01*x - alpha_1)"}
    model = dynax.Model.from_equations(equations, {"alpha_1": 0.0}, {"x": (-1, 1)})
    ax = dynax.diagram(model, {"alpha_1": (-0.01, 0.01)}).plot()
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert ax.get_xlabel() == "α₁" and len(boxes) == 3
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_long_legend_stays_in_the_figure():
    ax = axes_or_new(None)
    for count in range(32):
        ax.plot([0, count], label=str(count) + "\nand more" * (count % 4 == 0))
    add_legend(ax)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 > 0 and ax.get_position().height > 0.75


def test_unexamined_regions_are_grey_and_bear_no_marks(monkeypatch):
    monkeypatch.setattr(Regions, "_census", lambda *_: None)
    with pytest.warns(UserWarning, match="small regions"):
        plane = dynax.diagram(
            dynax.catalog.rosenzweig_macarthur(), {"a": (2, 6), "b": (0.3, 0.6)}, cycles=False
        )
    ax = plane.plot()
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == ["not examined", "supercritical Hopf"] and not ax.texts


def test_the_axis_shows_the_state_that_moves_most_and_no_rounding():
    equations = {"x": "1 + 1e-9*k - x", "y": "1 + 0.01*k - y"}
    model = dynax.Model.from_equations(equations, {"k": 1.0}, initial=[1.0, 1.0])
    found = dynax.diagram(model, {"k": (1, 2)})
    assert found.plot().get_ylabel() == "y" and np.ptp(found.plot("x").get_ylim()) > 0.1


def test_the_cascades_of_a_map_stop_short_of_rounding():
    found = dynax.diagram(dynax.catalog.ricker(), {"r": (1.5, 3)})
    assert {gap.kind for gap in found.gaps} == {"cascade", "chaos"}


def test_a_root_of_mere_cancellation_is_no_gap():
    bound = "((x + 2.1) - sqrt((x + 2.1)**2 - 8*x))/2"
    model = dynax.Model.from_equations({"x": f"k*(10 - x)/(10.1 - x) - {bound}"}, {"k": 5.0})
    found = dynax.diagram(model.with_initial([9.8]).with_bounds(x=(0, np.inf)), {"k": (4, 6)})
    assert not found.gaps
