import doctest
import re
from pathlib import Path

import jax.numpy as jnp
import pytest

import dynax

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
PUBLIC = [name for name in dynax.__all__ if name != "__version__"]


def run_blocks(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    return names


def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_blocks(ROOT / "docs" / "tutorial.md")
    # The Brusselator's Hopf curve is b = 1 + a².
    (curve,) = dynax.load("brusselator.nc").branches
    assert curve["b"] == pytest.approx(1 + curve["a"] ** 2)
    assert names["hopf"]["b"] == pytest.approx(2) and names["cycle"].stable


@pytest.mark.docs
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert bool(run_blocks(page)) == ("```python" in page.read_text())


@pytest.mark.docs
@pytest.mark.parametrize("name", PUBLIC)
def test_examples_in_docstrings(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for example in finder.find(getattr(dynax, name), name, globs={"dynax": dynax, "jnp": jnp}):
        assert not runner.run(example).failed


def test_every_public_name_has_an_entry_with_an_example():
    entries = re.findall(r"^::: dynax\.(\w+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(entries) == sorted(PUBLIC)
    assert [name for name in PUBLIC if ">>>" not in getattr(dynax, name).__doc__] == []


def test_links_and_names_exist():
    manual = "".join(page.read_text() for page in PAGES if page.stem != "reference")
    assert set(re.findall(r"dynax\.(\w+)\(", manual)) <= set(dynax.__all__)
    assert [
        name for name in dynax.__all__ if name.islower() and name[0] != "_" and name not in manual
    ] == []
    for page in PAGES:
        prose = re.sub(r"`[^`\n]+`", "", page.read_text())
        for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
            assert (page.parent / target).exists(), (page, target)
