import builtins
import math
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dynax
from dynax import Model, catalog

RM = catalog.rosenzweig_macarthur()


def build(field=lambda u, p: -p.a * u, **changes):
    return Model(field, **{"states": ("x", "y"), "params": {"a": 1.0}} | changes)


def text(equation):
    return Model.from_equations({"x": equation}, {"alpha": 1.0})


def assign_into_numpy(u, p):
    rates = np.zeros(2)
    rates[0] = u[0]
    return rates


BAD_INPUT = [
    (lambda: RM.with_params(aa=1), "'aa'.*Did you mean 'a'"),
    (lambda: RM.with_params(a=np.nan), "'a' is NaN"),
    (lambda: RM.with_params(a="3"), "'a' must be real"),
    (lambda: RM.with_params(a=[1, 2]), "shape"),
    (lambda: RM.with_bounds(x=(2, 0)), "'x' is reversed"),
    (lambda: RM.with_bounds(X=(0, 2)), "Did you mean 'x'"),
    (lambda: build(states=("x", "x")), "Duplicate name 'x'"),
    (lambda: build(states=("x", "a")), "Duplicate name 'a'"),
    (lambda: build(lambda u, p: [u[0]]), "1 rates.*2 states"),
    (lambda: build(lambda u, p: None), "Return a list"),
    (lambda: build(lambda u, p: u * p.aa), "Did you mean 'a'"),
    (lambda: build(lambda u, p: np.exp(u)), "numpy.*jnp.exp"),
    (lambda: build(lambda u, p: np.array([u[0], u[1]])), "numpy.*jnp.array"),
    (lambda: build(assign_into_numpy), "numpy"),
    (lambda: build(lambda u, p: [math.exp(u[0]), 0]), "`math`.*jnp.exp"),
    (lambda: build(lambda u, p: u if u[0] > 0 else -u), "`if`.*jnp.where"),
    (lambda: build(lambda u, p: [u[0], u[2]]), "2 states"),
    (lambda: text("alpa*x"), "'alpa'.*Did you mean 'alpha'"),
    (lambda: text("expo(x)"), "Did you mean 'exp'"),
    (lambda: text("2x"), r"2\*x"),
    (lambda: text("x.real"), "Use only"),
    (lambda: text("__import__('os').getcwd()"), "Use only"),
    (lambda: text("(" * 5000 + "x" + ")" * 5000), "equation for x"),
    (lambda: dynax.find_hopf(RM, "aa", [1, 1]), "Did you mean 'a'"),
    (lambda: dynax.find_hopf(RM, "a", [1, 1, 1]), "2 states"),
    (lambda: dynax.find_hopf(RM, "a", {"x": 1}), "lacks y"),
    (lambda: dynax.find_hopf(RM, "a", [1, np.nan]), "NaN"),
    (lambda: dynax.find_bautin(RM, ("a", "a")), "Duplicate"),
    (lambda: dynax.find_bautin(RM, "a"), "varies 2"),
    (lambda: dynax.find_equilibrium(catalog.lorenz), "call a catalog entry"),
    (lambda: dynax.find_equilibrium(build()), "No guess"),
    (lambda: dynax.equilibria(build()), "bounds"),
    (lambda: dynax.lyapunov_coefficients(RM, [1, 1], 0), "count"),
    (lambda: dynax.simulate(RM, [1, 1], [1, 0]), "increasing"),
    (lambda: dynax.simulate(RM, [-1, 1], [0, 1]), "x < 0"),
    (lambda: dynax.stability_map(RM, {}), "empty"),
    (lambda: dynax.stability_map(RM, {"a": []}), "empty"),
    (lambda: dynax.stability_map(RM, {"a": [2, np.nan]}), "NaN"),
    (lambda: dynax.stability_map(RM, {"A": [2]}), "Did you mean 'a'"),
    (lambda: dynax.stability_map(RM, dict.fromkeys("abc", np.ones(10**5))), "too large"),
    (
        lambda: dynax.scan(RM, dict.fromkeys("abc", np.ones(10**5)), lambda m: {"k": 1.0}),
        "too large",
    ),
    (lambda: dynax.scan(RM, {"a": [2]}, lambda m: 1.0), "must return a dict"),
    (lambda: dynax.hopf_map(RM, "a", {"a": [2]}), "solved for"),
]


@pytest.mark.parametrize(("call", "message"), BAD_INPUT)
def test_bad_input_is_refused_before_compiling(call, message, compilations):
    with compilations() as count, pytest.raises((ValueError, TypeError), match=message):
        call()
    assert count() == 0


def test_text_is_never_evaluated(monkeypatch):
    def guard(original):
        def guarded(source, *arguments, **options):
            assert "7.125" not in str(source) + str(getattr(source, "co_consts", ""))
            return original(source, *arguments, **options)

        return guarded

    for name in ("eval", "exec"):
        monkeypatch.setattr(builtins, name, guard(getattr(builtins, name)))
    assert text("7.125*x")([2.0])[0] == 14.25


def test_text_follows_the_usual_precedence():
    model = Model.from_equations(
        {"x": "-x^2 + lambda/2/x - 2^-1^2", "β": "where(x > 1, 1e-1*β**3, pi) + max(x, 5)"},
        {"lambda": 3},
    )
    np.testing.assert_allclose(model({"β": -2, "x": 3}), [-9 + 0.5 - 0.5, -0.8 + 5])


def test_model_is_an_immutable_pytree_of_its_numbers():
    changed = RM.with_params(a=4)
    changed.params["a"] = 9
    assert (RM.params["a"], changed.params["a"]) == (2.5, 4)
    assert jax.tree.structure(changed) == jax.tree.structure(catalog.rosenzweig_macarthur())
    with pytest.raises(AttributeError):
        RM.initial = None
    slopes = jax.grad(lambda model: model([0.5, 2.0])[1])(RM).params
    np.testing.assert_allclose([slopes[name] for name in "abc"], [1, -2.5, 0.5])


def test_parameters_may_be_arrays_and_have_any_name():
    params = {"items": np.array([[0.0, 1], [2, 0]]), "self": 3}
    model = build(lambda u, p: p.items @ u + p["self"], params=params).with_params(self=1)
    np.testing.assert_array_equal(model([1, 2]), [3, 3])


def test_reparametrised_model_equals_its_base():
    family = RM.reparametrise(lambda p: {"b": 1 / p.k, "c": p.a * p.k}, {"k": 4.0})
    assert set(family.params) == {"a", "k"} and family.bounds == RM.bounds
    np.testing.assert_allclose(family([0.3, 0.7]), RM.with_params(b=0.25, c=10)([0.3, 0.7]))


@pytest.mark.parametrize("name", catalog.__all__)
def test_catalog_entries_are_complete(name):
    entry = getattr(catalog, name)
    model = entry()
    lower, upper = np.array(list(model.bounds.values())).T
    assert (
        np.isfinite([lower, upper]).all()
        and ((lower <= model.initial) & (model.initial <= upper)).all()
    )
    assert "Source: " in entry.__doc__ and np.isfinite(model(model.initial)).all()


def test_hodgkin_huxley_is_smooth_at_its_removable_singularity():
    model = catalog.hodgkin_huxley()
    assert model([-40.0, 0, 0, 0])[1] == 1
    assert model.jacobian([-40.0, 0, 0, 0])[1, 0] == pytest.approx(0.05, rel=1e-14)
    assert model([-42.4, 0, 0, 0])[1] == pytest.approx(0.24 / math.expm1(0.24), rel=1e-14)


@pytest.mark.parametrize(
    ("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")]
)
def test_import_is_light_and_respects_the_precision_setting(setting, dtype):
    script = (
        "import sys, dynax; assert not {'matplotlib', 'xarray'} & set(sys.modules);"
        "e = dynax.find_equilibrium(dynax.catalog.rosenzweig_macarthur());"
        "assert e.stable and abs(e['x'] - 1/3) < 1e-6; print(e.state.dtype)"
    )
    environment = {k: v for k, v in os.environ.items() if k != "JAX_ENABLE_X64"} | setting
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == dtype and jnp.zeros(1).dtype == "float64"
