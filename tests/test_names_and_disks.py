"""Any name survives every file and picture, and a bad disk loses nothing."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from round_trip import reloaded

import dynax
from dynax.cli.main import run

STATES = ["prey density", "S/N", r"$\theta^$", "=1+1", "_x", "N[1,2]", "..", "100%2F"]
AXIS = r"@a/\b, c"
ODD = dynax.Model(lambda u, p: p[AXIS] - u, STATES, {AXIS: 1.0, "x/y": 2.0}, None, np.ones(8))
RM = dynax.catalog.rosenzweig_macarthur()


def python(code, folder, **environment):
    options = {"cwd": folder, "env": os.environ | environment, "capture_output": True}
    return subprocess.run([sys.executable, "-c", code], timeout=200, **options)


def drawn(draw):
    """All the texts, once they have been laid out."""
    ax = Figure().add_subplot()
    draw(ax=ax)
    ax.figure.savefig(io.BytesIO(), dpi=20)
    legend = ax.get_legend().get_texts() if ax.get_legend() else []
    return [text.get_text() for text in (ax.xaxis.label, ax.yaxis.label, *legend)]


def test_scans(tmp_path):
    stored = dynax.stability_map(ODD, {AXIS: [1.0, 2.0]}, store=tmp_path / "map.zarr")
    dynax.save(stored, tmp_path / "map.nc")
    for found in (stored, *map(dynax.load, (tmp_path / "map.zarr", tmp_path / "map.nc"))):
        assert_allclose([found[name] for name in [*STATES, AXIS]], [[1, 2]] * 9)
        assert found.attrs["parameter_x/y"] == 2
    assert drawn(lambda ax: dynax.plot_map(found, variable=STATES[2], ax=ax))[0] == AXIS


def test_a_stored_map_of_attractors_is_drawn(tmp_path):
    model = dynax.Model(lambda u, p: -p.a * u, ["a b"], {"a": 1.0}, None, [1.0])
    found = dynax.attractor_map(model, {"a": [1.0, 2.0]}, store=tmp_path / "map.zarr")
    assert "equilibrium, no a b" in drawn(lambda ax: dynax.plot_map(found, ax=ax))
    assert "equilibrium" in drawn(lambda ax: dynax.plot_map(found, variable="attractor", ax=ax))


def test_diagrams_and_orbits(tmp_path, capsys):
    found = reloaded(dynax.diagram(ODD, {AXIS: (1, 2)}, cycles=False))
    found.to_csv(tmp_path / "branches.csv")
    header = next(csv.reader((tmp_path / "branches.csv").read_text().splitlines()))
    assert {"'=1+1", f"'{AXIS}", "N[1,2]"} <= set(header)
    assert drawn(lambda ax: found.plot(STATES[2], ax=ax))[1] == r"\$\theta^\$"
    assert len(drawn(dynax.simulate(ODD, None, [0, 1]).plot)) == 2 + len(STATES)
    (path := tmp_path / "$a^$.ode").write_text("x'=-x\naux @SUM(A2,A3)=x\n")
    assert not run(["simulate", str(path), "--points", "2"])
    assert next(csv.reader(capsys.readouterr().out.splitlines())) == ["t", "x", "'@SUM(A2,A3)"]
    assert not run(["simulate", str(path), "--plot", str(tmp_path / "orbit.png")])


@pytest.mark.parametrize("damage", ["empty", "missing", "changed"])
@pytest.mark.parametrize("name", ["x", "status"])
def test_a_damaged_block_is_redone(tmp_path, name, damage):
    grid, path = {"a": np.linspace(2, 6, 20)}, tmp_path / "map.zarr"
    expected, chunk = dynax.stability_map(RM, grid, store=path).load(), path / name / "c" / "0"
    if damage == "missing":
        chunk.unlink()
    else:
        chunk.write_bytes(chunk.read_bytes()[::-1] * (damage == "changed"))
    if damage != "changed" and name == "x":
        with pytest.raises(ValueError, match="damaged block"):
            dynax.load(path)
    assert dynax.stability_map(RM, grid, store=path).equals(expected)


def test_scans_of_format_two(tmp_path):
    for name in ("scan_v2.nc", "scan_v2.zarr"):
        found = dynax.load(Path(__file__).parent / "data" / name)
        assert found["S/N"].values.tolist() == [2, 4] and found.ok.all()
        assert json.loads(found.attrs["state_names"]) == ["prey density"]


def test_a_linked_store_with_a_random_key_and_a_private_file(tmp_path):
    key = jax.random.key(0)
    (tmp_path / "scratch").mkdir()
    (tmp_path / "map.zarr").symlink_to(tmp_path / "scratch")
    found = dynax.scan(
        RM, {"a": [2.0]}, lambda m: {"v": jax.random.normal(key)}, store=tmp_path / "map.zarr"
    )
    assert found["v"] == jax.random.normal(key)
    (path := tmp_path / "map.nc").touch(0o600)
    dynax.save(found, path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="It needs a limit on the size of files.")
def test_a_full_disk_is_an_error(tmp_path):
    shutil.copy(Path(__file__).parent / "data" / "diagram_v1.nc", path := tmp_path / "old.nc")
    before = path.read_bytes()
    code = """
import dynax, pytest, resource
found = dynax.load("old.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
with pytest.raises(OSError):
    found.save("old.nc")
"""
    assert not python(code, tmp_path).returncode and path.read_bytes() == before


def test_the_command_in_odd_surroundings(tmp_path):
    start = "import sys, jax, dynax.cli.main as cli; sys.argv[1:] = ['models']\n"
    done = python(
        start + "cli.main()", tmp_path, PYTHONIOENCODING="ascii", DYNAX_CACHE_DIR=str(tmp_path)
    )
    assert (done.returncode, done.stderr) == (0, b"")
    start += (
        "def fail(**_): raise ValueError('no coordinator')\njax.distributed.initialize = fail\n"
    )
    done = python(
        start + "cli.main()", tmp_path, DYNAX_DISTRIBUTED="1", DYNAX_CACHE_DIR=str(tmp_path)
    )
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1


def test_an_orbit_that_would_not_fit_in_memory_is_refused(monkeypatch, capsys):
    import psutil

    memory = psutil.virtual_memory()._replace(available=200_000_000)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert run(["simulate", "lorenz", "--points", "2000000"]) == 2
    assert "too large" in capsys.readouterr().err


def test_an_optimizer_may_hold_a_random_key():
    model, noisy = (
        dynax.Model.from_equations({"x": "a - x"}, {"a": 1.0}),
        optax.noisy_sgd(0.1, 1e-6, key=0),
    )
    found = dynax.optimize(model, "a", lambda m, _: (m.params["a"] - 2) ** 2, optimizer=noisy)
    assert found["a"] == pytest.approx(2, abs=0.01)


def test_tolerances_scale_to_single_precision(tmp_path):
    code = """
import dynax
model = dynax.catalog.rosenzweig_macarthur()
assert dynax.simulate(dynax.catalog.lorenz(), None, [0, 1000], stiff=False).ok
assert dynax.optimize(model, "b", lambda m, _: [m.params["b"] ** 2 - 0.3]).ok
assert dynax.stability_map(model, {"a": [2.99, 3.01]}).stable.values.tolist() == [True, False]
assert dynax.stability_map(dynax.catalog.ricker(), {"r": [1.9999, 2.0001]}).ok.all()
"""
    done = python(code, tmp_path, JAX_ENABLE_X64="0")
    assert not done.returncode, done.stderr.decode()
