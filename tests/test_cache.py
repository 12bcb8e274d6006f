"""Compiled code on disk: whatever is wrong with the folder, the answer is the same."""

import os
import subprocess
import sys

import jax
import pytest

from dynax import cache

COMMAND = "-m dynax scan rosenzweig_macarthur --vary a=2:6:9 --vary b=0.2:0.6:5 --json"


def answer(folder):
    environment = os.environ | {"DYNAX_CACHE_DIR": str(folder), "JAX_COMPILATION_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, *COMMAND.split()], env=environment, capture_output=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, b"")
    return done.stdout


def test_a_damaged_or_unusable_cache_costs_only_time(tmp_path):
    folder = tmp_path / "cache"
    first, files = answer(folder), sorted(folder.glob("dynax-*"))
    assert len(files) >= 3 and folder.stat().st_mode & 0o077 == 0
    whole = files[0].read_bytes()
    files[0].write_bytes(whole[:-200] + bytes(200))
    files[1].unlink()
    files[1].mkdir()  # It can be neither read nor written, whoever runs this.
    files[2].write_bytes(whole)
    assert answer(folder) == first and files[0].read_bytes() == whole != files[2].read_bytes()
    assert answer(files[0] / "no folder") == first


@pytest.fixture
def folder(tmp_path, monkeypatch):
    options = {k: v for k, v in jax.config.values.items() if "_cache_" in k and "compil" in k}
    monkeypatch.setenv("DYNAX_CACHE_DIR", str(tmp_path))
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path
    for name, value in options.items():
        jax.config.update(name, value)


def test_a_folder_that_others_can_write_is_not_used(folder):
    cache.use_default_folder()
    cache.keep("key", b"code")
    assert cache.kept("key") == b"code"
    folder.chmod(0o777)
    cache.keep("other", b"code")
    assert cache.kept("key") is None and len([*folder.iterdir()]) == 1
    jax.config.update("jax_compilation_cache_dir", None)
    cache.use_default_folder()
    assert jax.config.jax_compilation_cache_dir is None


def test_the_oldest_code_goes_first_and_no_other_file(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    for age, name in enumerate(["dynax-a", "jit_f-cache", "dynax-b", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1000 - age, 1000 - age))
    cache.use_default_folder()
    assert {path.name for path in folder.iterdir()} == {"dynax-a", "jit_f-cache", "notes.txt"}
