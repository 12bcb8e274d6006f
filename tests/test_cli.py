import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import dynax
from dynax.cli.main import run

RM = "rosenzweig_macarthur"


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        code = run(line.split())
        return code, *capsys.readouterr()

    return call


def test_models(command):
    listed = json.loads(command("models --json")[1])
    assert [entry["name"] for entry in listed] == dynax.catalog.__all__
    assert "rho = 5" in command("models lorenz --set rho=5")[1]


def test_equilibria_and_hopf(command):
    found = json.loads(command(f"equilibria {RM} --set a=1 --json")[1])
    assert [(e["state"], e["stable"]) for e in found] == [
        ({"x": 0, "y": 0}, False),
        ({"x": 1, "y": 0}, True),
    ]
    assert "Supercritical Hopf point at a = 4" in command(f"hopf {RM} a --set b=0.6")[1]
    code, out, err = command(f"hopf {RM} --vary a --guess x=1,y=0 --json")
    assert code == 1 and json.loads(out)["l1"] is None and err.count("\n") == 1


def test_simulate_a_model_from_a_file(command):
    Path("decay.py").write_text(
        "import dynax\nmodel = dynax.Model.from_equations({'x': '-k*x'}, {'k': 1}, initial=[1])"
    )
    command("simulate decay.py:model --set k=2 --time 1 --points 3 -o x.csv --plot x.png")
    assert np.loadtxt("x.csv", delimiter=",", skiprows=1)[:, 1] == pytest.approx(
        np.exp([0, -1, -2])
    )
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


def test_scan_writes_data_and_a_picture(command):
    code, out, _ = command(
        f"scan {RM} --vary a=2:6:40 --vary b=0.1:0.6:30 -o m.nc --plot m.svg --json"
    )
    saved = xarray.load_dataset("m.nc")
    assert (
        code == 0
        and json.loads(out)["stable"] == (saved.a < (1 + saved.b) / (1 - saved.b) - 1e-9).sum()
    )
    assert saved.ok.dtype == bool and saved.attrs["parameter_c"] == 1
    assert "supercritical Hopf" in Path("m.svg").read_text()
    assert sorted(os.listdir()) == ["m.nc", "m.svg"]


def test_diagram(command):
    found = json.loads(command(f"diagram {RM} --vary a=1:6 --no-cycles --json --plot d.svg")[1])
    assert [(p["kind"], round(p["params"]["a"], 9)) for p in found["points"]] == [
        ("branch_point", 1.5),
        ("hopf", 3),
    ]
    assert len(found["branches"]) == 3 and "H: supercritical Hopf" in Path("d.svg").read_text()


def test_diagram_files_and_a_store(command):
    command(f"diagram {RM} --vary a=1:6 --no-cycles -o d.nc --points p.csv --branches b.csv")
    assert len(dynax.load("d.nc").points) == 2 == len(Path("p.csv").read_text().splitlines()) - 1
    assert Path("b.csv").read_text().startswith("branch,kind,a,b,c,x,y,stable")
    code, out, _ = command(f"scan {RM} --vary a=2:6:5 --vary b=0.4:0.6:2 -o m.zarr --json")
    assert code == 0 and json.loads(out)["stable"] == dynax.load("m.zarr").stable.sum() == 3
    assert "another grid" in command(f"scan {RM} --vary a=2:7:5 --vary b=0.4:0.6:2 -o m.zarr")[2]


def test_sensitivity_and_nearest(command):
    found = json.loads(command(f"sensitivity {RM} a --json --plot s.png")[1])
    assert found["derivatives"] == pytest.approx({"b": 8, "c": 0}) and Path("s.png").exists()
    point = json.loads(command(f"nearest {RM} a --set a=1.6 --json")[1])
    assert (point["kind"], point["distance"]) == ("branch_point", pytest.approx(0.1 / 1.6))
    assert command(f"nearest {RM} a --set a=4")[0] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("equilibria lorentz", "Did you mean 'lorenz'"),
        ("equilibria missing.py:model", "no file"),
        ("equilibria lorenz --set rho", "NAME="),
        ("equilibria lorenz --set rho=nan", "NaN"),
        ("equilibria lorenz --bounds x=3:1", "reversed"),
        ("hopf lorenz", "Name one parameter"),
        ("scan lorenz", "--vary"),
        ("scan lorenz --vary rho=1:2", "COUNT"),
        ("scan lorenz --vary rho=1:2:0", "empty"),
        ("scan lorenz --vary rho=1:2:3 --vary rho=1:2:3", "Duplicate"),
        ("scan lorenz --vary rho=1:2:99999999999999", "too large"),
        ("scan lorenz --vary rho=1:2:3 -o nowhere/map.nc", "Cannot write"),
        ("scan lorenz --vary rho=1:2:3 --plot map.txt", "must end in"),
        ("diagram lorenz --vary rho=3:1", "reversed"),
        ("diagram lorenz --vary rho=1:3 -o nowhere/d.nc", "Cannot write"),
        ("simulate missing.ode", "no file"),
        ("nearest lorenz roh", "Did you mean 'rho'"),
        ("frobnicate", "No such command"),
    ],
)
def test_errors_are_one_line(command, line, message, compilations):
    with compilations() as count:
        code, out, err = command(line)
    assert (code, out, err.count("\n"), count()) == (2, "", 1, 0) and message in err


def test_compiled_code_is_cached_between_runs(tmp_path):
    def cached_after(setting):
        line = [sys.executable, "-m", "dynax", "equilibria", RM, "--set", setting]
        subprocess.run(line, env=os.environ | {"DYNAX_CACHE_DIR": str(tmp_path)}, check=True)
        return sorted(path.name for path in tmp_path.iterdir())

    assert [] != cached_after("a=2.2") == cached_after("a=2.3")
