from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray
from numpy.testing import assert_allclose

import dynax

DATA = Path(__file__).parent / "data"


def test_diagram_of_format_one():
    found = dynax.load(DATA / "diagram_v1.nc")
    assert [point.kind for point in found.points] == ["branch_point", "hopf"]
    assert found.points[1].l1 == pytest.approx(-0.3428396514844) and found.params["b"] == 0.5
    assert found.branches[-1].period[-1] == pytest.approx(11.58953611169, rel=1e-7)
    assert found.branches[-1].points[0] is found.points[1]
    assert "stable cycle" in [line.get_label() for line in found.plot().lines]
    assert "<table>" in found._repr_html_() and "a &gt; 3" in found.points[1]._repr_html_()


def test_tidy_tables(tmp_path):
    found = dynax.load(DATA / "diagram_v1.nc")
    found.to_csv(tmp_path / "branches.csv")
    table = pandas.read_csv(tmp_path / "branches.csv")
    assert len(table) == sum(map(len, found.branches))
    assert_allclose(table[table.kind == "cycle"].x_max, found.branches[-1].maximum[:, 0])
    points = found.to_dataframe("points")
    assert_allclose(points.a, [1.5, 3])
    assert points.criticality[1] == "supercritical"


def test_scans_of_format_one():
    for name in ("stability_map_v1.nc", "stability_map_v1.zarr"):
        result = dynax.load(DATA / name)
        assert_allclose(result.x, (result.b / (result.a - 1)).transpose("a", "b"))
        assert result.stable.dtype == bool and dynax.plot_map(result).get_xlabel() == "a"


def test_scan_comes_back_whole(tmp_path):
    model = dynax.Model(lambda u, p: p.a * u, ["x"], {"a": 1.0, "M": np.eye(2)})
    result = dynax.scan(model, {"a": [1.0, 2]}, lambda m: {"z": 1j * m.params["a"] * m.params["M"]})
    dynax.save(result, tmp_path / "scan.nc")
    xarray.testing.assert_identical(dynax.load(tmp_path / "scan.nc"), result)


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    found, path = dynax.load(DATA / "diagram_v1.nc"), tmp_path / "kept.nc"
    path.write_text("old")

    def fail(draft, _):
        draft.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(type(path), "write_bytes", fail)
    with pytest.raises(OSError):
        found.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="damaged"):
        dynax.load(path)
    with pytest.raises(ValueError, match="Cannot write"):
        found.save(tmp_path / "missing" / "new.nc")


def test_newer_format_is_refused(tmp_path):
    dynax.save(
        dynax.load(DATA / "stability_map_v1.nc").assign_attrs(format_version=99),
        tmp_path / "new.nc",
    )
    with pytest.raises(ValueError, match="newer dynax"):
        dynax.load(tmp_path / "new.nc")


def test_points_of_cycles_of_format_one():
    _, loop, _, _, fold = dynax.load(DATA / "cycle_points_v1.nc").points
    assert (loop.meets, fold.criticality) == ("saddle", "unknown") and "last period" in str(loop)
    assert_allclose([loop["I"], fold["I"], fold.period], [35.0067358, 40.593352, 21.110055])


def test_plane_of_format_two():
    found = dynax.load(DATA / "plane_v2.nc")
    region = found.region_at(m=0.62, l=0.3)
    assert (region.number, region.stable_equilibria, region.stable_cycles) == (4, 1, 1)
    assert found.branches[-1].kind == "heteroclinic" and "Regions" in found._repr_html_()
