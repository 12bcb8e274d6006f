"""The two back ends, what surveys compile and show, and the order of the layers."""

import ast
import graphlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dynax
from dynax import Model, catalog
from dynax.model.evaluation import rates_kernel
from dynax.numerics.arrays import linearised, namespace
from dynax.numerics.linear import solve

PACKAGE = Path(dynax.__file__).parent
UNARY = ["exp", "expm1", "tanh", "sin", "cos", "arctan", "arcsinh", "sinh", "cosh", "abs", "square"]
POSITIVE = ["log", "log1p", "sqrt", "cbrt", "reciprocal"]
BINARY = ["add", "subtract", "multiply", "maximum", "minimum", "arctan2", "logaddexp", "hypot"]


def random_field(seed):
    def field(u, p):
        random, pool = np.random.default_rng(seed), [*u, p.a, *p.w]
        for _ in range(8):
            a, b = (pool[k] for k in random.choice(len(pool), 2, replace=False))
            pool += [
                getattr(jnp, random.choice(UNARY))(jnp.tanh(a)),
                getattr(jnp, random.choice(POSITIVE))(1 + a * a),
                getattr(jnp, random.choice(BINARY))(a, b + 0.37),
                jnp.where(a > b, (1 + a * a) ** jnp.sin(b), jax.nn.sigmoid(b) / (2 + a**2)),
            ]
        return jnp.roll(jnp.tanh(jnp.array(pool[-12:])).reshape(3, 4), 1) @ p.w * u[::-1]

    return field


@pytest.mark.parametrize("seed", range(5))
def test_native_code_agrees_with_jax(seed, compilations):
    random = np.random.default_rng(seed)
    model = Model(random_field(seed), ["x", "y", "z"], {"a": 0.3, "w": random.normal(size=4)})
    states, direction = random.normal(size=(2, 5, 3))

    def results(xp):
        kernel = rates_kernel(jax.device_get(model), ("a",)).at(xp.array([0.7]))
        at, along = xp.asarray(states), xp.asarray(direction)
        return *kernel.linearise(at, True), *kernel.series(at, [along, None, along])

    with compilations() as count:
        native = results(np)
    assert count() == 0
    for pair in zip(native, jax.jit(lambda: results(jnp))(), strict=True):
        assert_allclose(*pair, rtol=1e-9, atol=1e-12)


def test_derivatives_of_numpy_code_agree_with_jax():
    def function(x):
        xp, matrix = namespace(x), x[:4].reshape(2, 2) + np.eye(2) * (3 + 1j)
        y = solve(matrix, x[4:] * (1 + 0j))
        return xp.concatenate([(y * y.conj()).real, xp.where(x > 0, xp.exp(x), x * x) / x.sum()])

    x = np.random.default_rng(0).normal(size=6)
    assert_allclose(linearised(function, x)[1], jax.jacfwd(function)(jnp.asarray(x)), atol=1e-12)


def brusselator(a):
    equations = {"x": f"{a} - (b + 1)*x + x*x*y", "y": "b*x - x*x*y"}
    return Model.from_equations(equations, {"b": 3.0}, {"x": (0, 5), "y": (0, 6)}, [1.0, 2.0])


def test_surveys_compile_nothing_through_xla(compilations):
    with compilations() as count:
        model = brusselator(1.1)
        assert dynax.diagram(model, {"b": (1, 3)}).points[0]["b"] == pytest.approx(2.21)
        assert len(dynax.equilibria(model)) == 1 and dynax.find_cycle(model).ok
        assert dynax.plot_portrait(model).lines
    assert count() == 0


def test_one_switch_sends_everything_to_xla(monkeypatch, compilations):
    native = dynax.diagram(brusselator(1.2), {"b": (2, 2.6)})
    monkeypatch.setenv("DYNAX_BACKEND", "xla")
    with compilations() as count:
        other = dynax.diagram(brusselator(1.2), {"b": (2, 2.6)})
    assert count() and other.points[0].l1 == pytest.approx(native.points[0].l1, rel=1e-12)
    assert other.branches[1].period[-1] == pytest.approx(native.branches[1].period[-1], rel=1e-9)


def test_kinds_and_ends_are_their_own_text(capfd):
    found = dynax.diagram(catalog.rosenzweig_macarthur(), {"a": (2, 4)})
    cycles = found.branches[-1]
    assert json.dumps([cycles.kind, *cycles.ends]) == '["cycle", "hopf", "range"]'
    assert f"{cycles.kind} {cycles.ends}" == "cycle ('hopf', 'range')"
    assert {"hopf": 1}[found.points[0].kind]
    assert capfd.readouterr() == ("", "")  # no bar in a pipe


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_an_interrupt_ends_the_work():
    script = "import dynax; dynax.diagram(dynax.catalog.hastings_powell(), {'b1': (2, 3)})"
    ours, theirs = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([sys.executable, "-c", script], stderr=theirs, env=environment) as child:
        os.close(theirs)
        shown = b""
        while b"Cycles: b1 = " not in shown:
            shown += os.read(ours, 4096)
        child.send_signal(signal.SIGINT)
        while b"KeyboardInterrupt" not in shown:
            shown += os.read(ours, 4096)
        assert child.wait() == -signal.SIGINT
    os.close(ours)


def imports_by_module():
    def name(path):
        return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)

    paths = {name(path): path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"}
    found = {}
    for module, path in paths.items():
        nodes = [x for x in ast.parse(path.read_text()).body if isinstance(x, ast.ImportFrom)]
        named = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        found[module] = (named | {node.module for node in nodes}) & paths.keys()
    return found


def test_imports_point_down_the_layers_in_the_manual():
    manual = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\| (\d+) \| (.*?) \|", manual, re.MULTILINE)
    layers = {name: int(rank) for rank, cell in rows for name in re.findall(r"`(\w+)", cell)}
    imports = imports_by_module()
    assert list(graphlib.TopologicalSorter(imports).static_order())  # It raises on a circle.
    upward = [
        (module, other)
        for module, others in imports.items()
        for other in others
        if "__main__" not in module and layers[other.split(".")[1]] < layers[module.split(".")[1]]
    ]
    assert not upward
