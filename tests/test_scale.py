import os
import signal
import socket
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import dynax
from dynax import catalog
from dynax.numerics.qr_iteration import qr_eigenvalues
from dynax.scans import backends, custom
from dynax.scans.grid import Blocks, Grid
from dynax.scans.store import Store

RM = catalog.rosenzweig_macarthur()
GRID = {"a": np.linspace(1.4, 6, 800), "b": np.linspace(0.1, 0.6, 700)}
PRELUDE = """
import numpy as np, dynax
RM = dynax.catalog.rosenzweig_macarthur()
GRID = {"a": np.linspace(1.4, 6, 800), "b": np.linspace(0.1, 0.6, 700)}
"""


def start(code, folder, **environment):
    return subprocess.Popen([sys.executable, "-c", code], cwd=folder, env=os.environ | environment)


def finish(*processes):
    try:
        return [process.wait(200) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def expected():
    return dynax.stability_map(RM, GRID)


def test_chunks_cover_any_grid_in_order():
    random = np.random.default_rng(0)
    for _ in range(40):
        axes = {name: random.random(random.integers(1, 9)) for name in "abc"}
        blocks, whole = (
            Blocks(Grid(RM, axes), random.integers(1, 90)),
            np.meshgrid(*axes.values(), indexing="ij"),
        )
        chunks = [blocks.chunk(block) for block in range(len(blocks))]
        assert_array_equal(
            np.hstack([p.values() for c in chunks for p in c.pieces(7)]), np.reshape(whole, (3, -1))
        )
        assert_array_equal(whole[1][blocks.box(len(blocks) - 1)].ravel(), chunks[-1].values()[1])


def test_four_devices(expected, tmp_path):
    code = """
import jax
assert jax.device_count() == 4
dynax.save(dynax.stability_map(RM, GRID), "map.nc")
"""
    assert finish(start(PRELUDE + code, tmp_path, JAX_NUM_CPU_DEVICES="4")) == [0]
    xarray.testing.assert_allclose(dynax.load(tmp_path / "map.nc"), expected, 1e-12, 1e-12)


def two_hosts(code, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    join = "import jax\njax.distributed.initialize('{0}', 2, {1}, coordinator_bind_address='{0}')"
    return [start(join.format(address, k) + PRELUDE + code.format(k), folder) for k in (0, 1)]


def test_two_hosts(expected, tmp_path):
    code = """
dynax.save(dynax.stability_map(RM, GRID), "{}.nc")
dynax.stability_map(RM, GRID, store="map.zarr")
"""
    assert finish(*two_hosts(code, tmp_path)) == [0, 0]
    for name in ("0.nc", "1.nc", "map.zarr"):
        xarray.testing.assert_equal(dynax.load(tmp_path / name), expected)


@pytest.fixture(scope="module", autouse=True)
def late_hosts(tmp_path_factory):
    """Further apart than the 30 s that JAX allows its first collective call.

    They start with the module, and sleep while its other tests run.
    """
    late_start = """
import time
time.sleep(40 * {})
dynax.stability_map(RM, GRID, store="map.zarr")
"""
    late_finish = """
import time
from dynax.scans.following import Follower
work, pauses = Follower.work, iter([40 * {0}])
Follower.work = lambda *arguments: (time.sleep(next(pauses, 0)), work(*arguments))[1]
dynax.save(dynax.stability_map(RM, GRID), "{0}.nc")
"""
    folder = tmp_path_factory.mktemp("late")
    hosts = [*two_hosts(late_start, folder), *two_hosts(late_finish, folder)]
    yield hosts, folder
    for host in hosts:
        host.kill()


def test_killed_scan_resumes(expected, tmp_path, monkeypatch):
    code = """
import os, signal, zarr
write, count = zarr.Array.__setitem__, iter(range(99))
def dying(array, *arguments):
    if str(array.store_path).rstrip("/").endswith("/y") and next(count) == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    write(array, *arguments)
zarr.Array.__setitem__ = dying
dynax.stability_map(RM, GRID, store="map.zarr")
"""
    assert finish(start(PRELUDE + code, tmp_path)) == [-signal.SIGKILL]
    path, written, write = tmp_path / "map.zarr", [], Store.write
    assert 0 < (dynax.load(path).status == -1).mean() < 1
    monkeypatch.setattr(
        Store,
        "write",
        lambda self, box, parts: (written.append(box[0].start), write(self, box, parts)),
    )
    for _ in range(2):
        xarray.testing.assert_equal(dynax.stability_map(RM, GRID, store=path), expected)
    assert len(written) == 2 and 0 not in written

    before = sorted((file, file.stat().st_mtime_ns) for file in path.rglob("*"))
    equations = {"x": "x*(1 - x - y/(x + b))", "y": "c*y*(-1.0000001 + a*x/(x + b))"}
    others = [
        ("model", partial(dynax.stability_map, RM.with_params(c=2), GRID)),
        (
            "model",
            partial(
                dynax.stability_map,
                dynax.Model.from_equations(equations, RM.params, RM.bounds, RM.initial),
                GRID,
            ),
        ),
        ("grid", partial(dynax.stability_map, RM, GRID | {"b": GRID["b"] + 1e-9})),
        ("analysis", partial(dynax.stability_map, RM, GRID, [1, 0])),
        ("analysis", partial(dynax.regime_map, RM, GRID)),
    ]
    for what, scan in others:
        with pytest.raises(ValueError, match=f"another {what},"):
            scan(store=path)
    assert before == sorted((file, file.stat().st_mtime_ns) for file in path.rglob("*"))


def test_single_precision_leaves_no_close_call(expected):
    single = dynax.stability_map(RM, GRID, dtype=np.float32)
    assert single.x.dtype == np.float32
    assert_array_equal(single.status, expected.status)
    # Where two eigenvalues meet, their error is the square root of the rounding.
    assert_allclose(single.growth_rate, expected.growth_rate, atol=np.finfo(np.float32).eps ** 0.5)
    close = dynax.stability_map(
        RM, {"a": 3 + np.array([-1e-10, 1e-10]), "b": [0.5]}, dtype="float32"
    )
    assert_allclose(close.growth_rate[:, 0], [-1e-10 / 24, 1e-10 / 24], rtol=1e-3)
    assert_array_equal(single.stable, expected.stable)


def test_kernels_lower_for_accelerators(monkeypatch, tmp_path):
    lowered, in_chunks = {}, backends.in_chunks

    def lowering(kernel, static, shared, lanes, *arrays):
        if (kernel, *static) not in lowered:
            chunk = jax.tree.map(lambda a: np.resize(a, (*a.shape[:-1], lanes)), arrays)
            leaves, tree = jax.tree.flatten((*shared, *chunk))
            flat = jax.jit(
                lambda *leaves: jax.tree.leaves(kernel(*static, *tree.unflatten(leaves)))
            )
            lowered[kernel, *static] = jax.export.export(flat, platforms=["cuda", "tpu"])(
                *leaves
            ).mlir_module()
        return in_chunks(kernel, static, shared, lanes, *arrays)

    monkeypatch.setenv("DYNAX_BACKEND", "xla")
    for module in (backends, custom):
        monkeypatch.setattr(module, "in_chunks", lowering)
    dynax.stability_map(RM, {"a": [2.5], "b": [0.5]})
    assert dynax.hopf_map(RM, "a", {"b": [0.2]}, dtype="float32")["a"] == pytest.approx(1.5)
    dynax.regime_map(RM, {"a": [2.5]})
    assert dynax.stability_map(RM, {"a": [3.0], "b": [0.5]}).growth_rate == pytest.approx(0)
    stiff = dynax.Model.from_equations({"x": "y", "y": "mu*(1 - x**2)*y - x"}, {"mu": 1.0})
    assert dynax.attractor_map(stiff, {"mu": [100.0]}, [2, 0]).attractor == "cycle"
    assert (
        dynax.attractor_map(RM, {"a": [2.5]}, store=tmp_path / "a.zarr").attractor == "equilibrium"
    )
    dynax.scan(RM, {"a": [2.5]}, lambda model: {"x": dynax.find_equilibrium(model)["x"]})
    kernels = {
        "_carry",
        "_finish",
        "_solve",
        "_begin",
        "_advance",
        "_watch",
        "_rest_point",
        "_analyse",
    }
    named = (key[0] if key[0] is custom._analyse else key[1] for key in lowered)
    assert {function.__name__ for function in named} == kernels
    assert any(key[2] == (("mu",), True) for key in lowered)
    branches = jax.jit(
        jax.vmap(lambda b: dynax.continue_branch(RM.with_params(b=b), "a", (2, 6)).values)
    )
    exported = jax.export.export(branches, platforms=["cuda", "tpu"])(np.full(600, 0.5))
    for text in [*lowered.values(), exported.mlir_module()]:
        assert not any(word in text for word in ("callback", "lapack", "geev", "hybrid"))


def test_portable_eigenvalues_match_lapack():
    random, solve = np.random.default_rng(0), jax.jit(qr_eigenvalues)
    units = 10.0 ** np.linspace(-8, 8, 5)
    special = [
        np.zeros((5, 5)),
        np.eye(5),
        np.roll(np.eye(5), 1, axis=0),
        np.eye(5) + np.eye(5, k=1),
    ]
    for matrix in [*random.normal(size=(200, 5, 5)), *special]:
        found, exact = np.asarray(solve(matrix * units / units[:, None])), np.linalg.eigvals(matrix)
        assert abs(found[:, None] - exact).min(axis=0).max() < 1e-11
        assert (found.imag == 0).sum() == (exact.imag == 0).sum()


def test_hosts_out_of_step(expected, late_hosts):
    hosts, folder = late_hosts
    assert finish(*hosts) == [0] * 4
    for name in ("0.nc", "1.nc", "map.zarr"):
        xarray.testing.assert_equal(dynax.load(folder / name), expected)
