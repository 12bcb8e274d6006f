import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dynax
from dynax import Model, catalog

SIRS = Model.from_equations(
    {"S": "w*R - b*S*I", "I": "b*S*I - g*I", "R": "g*I - w*R"},
    {"b": 0.02, "g": 0.5, "w": 0.1},
    dict.fromkeys("SIR", (0, 200)),
    [99, 1, 0],
)
# Rosenzweig and MacArthur's model, with a pool that takes up whatever the two species lose.
CLOSED = Model(
    lambda u, p: jnp.append(
        rates := catalog.rosenzweig_macarthur(a=p.a)(u[:2]), -rates @ jnp.array([1, p.k])
    ),
    ("x", "y", "pool"),
    {"a": 3.5, "k": 2.0},
    initial=[0.3, 0.5, 5],
)


def test_closed_epidemic():
    free, endemic = sorted(dynax.equilibria(SIRS), key=lambda point: float(point["I"]))
    assert_allclose([free.state, endemic.state], [[100, 0, 0], [25, 12.5, 62.5]], atol=1e-12)
    assert_allclose(free.eigenvalues, [1.5, -0.1])
    assert endemic.stable and "S + I + R" in str(endemic) and SIRS.conserved == ("S + I + R",)
    found = dynax.diagram(SIRS, {"b": (0.001, 0.03)}, cycles=False)
    assert [(p.kind, pytest.approx(0.005)) for p in found.points] == [
        ("branch_point", found.points[0]["b"])
    ]
    assert len(found.branches) == 2 and "Conserved" in str(found)
    b = np.array([0.004, 0.01, 0.03])
    assert_allclose(dynax.stability_map(SIRS, {"b": b}).S, np.where(b > 0.005, 0.5 / b, np.nan))
    assert_array_equal(dynax.regime_map(SIRS, {"b": b}).equilibria, [1, 2, 2])
    settled = dynax.attractor_map(SIRS, {"S": [9.0, 49.0]})
    assert_allclose([settled.I_max, settled.exponent], [[0, 25 / 6], [-0.1, -0.55 / 6]], atol=1e-9)


def test_hopf_point_and_cycle_under_a_weighted_total():
    hopf, cycle = dynax.find_hopf(CLOSED, "a"), dynax.find_cycle(CLOSED)
    assert_allclose([hopf["a"], *hopf.state], [3, 0.25, 0.5625, 6.3 - 1.375])
    assert hopf.cycle_stable and len(hopf.eigenvalues) == 2
    assert_allclose([cycle.period, *cycle.multipliers], [9.139137881023, 0.779246], rtol=1e-6)
    assert_allclose(cycle.states @ np.array([1, 2, 1]), 6.3)


def test_which_totals_are_found():
    binding = "k*E*S - j*C"
    enzyme = {"E": f"-({binding}) + c*C", "S": f"-({binding})", "C": f"{binding} - c*C", "P": "c*C"}
    model = Model.from_equations(enzyme, {"k": 1e6, "j": 2.0, "c": 1e-3}, initial=[1, 5, 0, 0])
    assert set(model.conserved) == {"E + C", "S + C + P"}
    assert_allclose(dynax.find_equilibrium(model, [1, 0.1, 0.1, 4]).state, [1, 0, 0, 5], atol=1e-12)
    for leak in ("x*(x > 1000)", "exp(-900*x)", "max(q - 50, 0)", "1e-9*x"):
        assert not Model.from_equations(
            {"x": f"y - x - {leak}", "y": "x - y"}, {"q": 0.0}
        ).conserved


def test_slow_leak_beside_a_fast_reaction_is_no_conservation():
    equations = {"x": "1e10*(y**2 - x*y)", "y": "1e10*(x*y - y**2) - k*1e-5*y"}
    assert not Model.from_equations(equations, {"k": 1.0}).conserved
    births = {"S": "m*(S + I + R) - S*I - m*S", "I": "S*I - (1 + m)*I", "R": "I - m*R"}
    assert Model.from_equations(births, {"m": 0.1}).conserved == ("S + I + R",)


def test_hill_term_at_zero():
    equations = {"x": "b*x**n/(1 + x**n) - x", "y": "x**2.5 + m*y - z - y**3", "z": "y"}
    model = Model.from_equations(
        equations, {"b": 3.0, "n": 2.5, "m": -0.1}, {"x": (0, 4)}, [0, 0.1, 0]
    )
    off, _, on = dynax.equilibria(model)
    assert off.stable and on["x"] == pytest.approx(3 * on["x"] ** 2.5 / (1 + on["x"] ** 2.5))
    assert (
        dynax.simulate(model, [0.1, 0, 0], [0, 900]).ok and dynax.simulate(model, None, [0, 1]).ok
    )
    hopf = dynax.find_hopf(model, "m")
    assert_allclose([hopf["m"], hopf.l1], [0, -0.75], atol=1e-12)


@pytest.mark.parametrize(
    "rate",
    [
        "0.1*(V + 40)/(1 - exp(-(V + 40)/10))",
        "(-0.1*V - 4)/(exp(-0.1*V - 4) - 1)",
        "1/(k*(1 - exp((h - V)/k)))*(V - h)",
        "V*(V - h)/k/(-expm1(-(V - h)/k))/V",
    ],
)
def test_removable_zero_over_zero(rate):
    model = Model.from_equations({"V": rate}, {"h": -40.0, "k": 10.0})
    slopes = jax.jit(lambda v: dynax.numerics.taylor.taylor(model, [v, jnp.ones(1), None, None]))
    for v in (-40, -40 + 1e-9, -39.999, -37.4, 10):
        with mpmath.workdps(120):
            exact = mpmath.taylor(
                lambda v: (v + 40) / 10 / -mpmath.expm1(-(v + 40) / 10),
                mpmath.mpf(v) + mpmath.mpf(1e-30),
                3,
            )
        assert_allclose(
            np.ravel(slopes(np.array([v], float))), np.array(exact, float), rtol=1e-9, atol=1e-16
        )


def test_true_pole_is_left_alone():
    model = Model.from_equations({"V": "(V + 39)/(1 - exp(-(V + 40)/10))"})
    assert np.isinf(model([-40.0])) and model([-30.0])[0] == pytest.approx(9 / (1 - np.exp(-1)))


@pytest.mark.parametrize("bounded", [True, False])
def test_states_eighteen_orders_apart(bounded):
    units, base = np.array([1e-10, 1e8]), catalog.rosenzweig_macarthur()
    bounds = {"x": (0, 2e-10), "y": (0, 2e8)} if bounded else None
    model = Model(_in_units, ["x", "y"], {"a": 3.5}, bounds, base.initial * units)
    assert_allclose(dynax.find_hopf(model, "a").state / units, [0.25, 0.5625])
    assert_allclose([p.state / units for p in dynax.equilibria(model)][-2:], [[0.2, 0.56], [1, 0]])
    assert dynax.find_cycle(model).period == pytest.approx(9.139137881023, rel=1e-9)


def _in_units(u, p):
    units = np.array([1e-10, 1e8])
    return units * catalog.rosenzweig_macarthur(a=p.a)(u / units)


def test_line_of_equilibria():
    model = Model.from_equations(
        {"S": "-b*S*I", "I": "b*S*I - I", "R": "I"},
        {"b": 2.0},
        dict.fromkeys("SIR", (0, 1)),
        [0.9, 0.1, 0],
    )
    with pytest.warns(UserWarning, match="not isolated"):
        found = dynax.equilibria(model)
    assert [point.classification for point in found] == ["non-isolated"] and "line" in str(found[0])
    with pytest.warns(UserWarning):
        assert not dynax.diagram(model, {"b": (1, 3)}, cycles=False).points


def test_one_state_and_no_equilibrium():
    model = Model.from_equations({"x": "a + x**2"}, {"a": 1.0}, {"x": (-2, 2)})
    empty = dynax.diagram(model, {"a": (1, 2)})
    assert dynax.equilibria(model) == [] and "no branch was found" in str(empty)
    assert {line.get_label() for line in empty.plot().lines} == {"gap: runaway"}
    assert empty.to_dataframe().empty
    assert [point.kind for point in dynax.diagram(model, {"a": (-1, 2)}).points] == ["fold"]
    assert not dynax.find_hopf(model, "a", [0.5]).ok


def test_no_normal_form_on_a_kink():
    model = Model.from_equations(
        {"x": "m*x - y - x*abs(x - c) - x**3", "y": "x"}, {"m": 0.1, "c": 0.0}
    )
    assert dynax.find_hopf(model, "m", [0.01, 0]).status == "not_smooth"
    assert dynax.find_hopf(model.with_params(c=0.5), "m", [0.01, 0]).l1 == pytest.approx(-0.75)
    assert np.isnan(dynax.lyapunov_coefficients(model.with_params(m=0), [0, 0], 1))
    with pytest.raises(ValueError, match="not 3 times differentiable"):
        dynax.centre_manifold(model.with_params(m=0), [0, 0])
    corner = Model.from_equations({"x": "a - x + 1.5*max(x, 0)"}, {"a": 0.0}, {"x": (-1, 1)})
    point = dynax.find_equilibrium(corner, [-0.3])
    assert point.classification == "non-smooth" and not point.stable and np.isnan(point.eigenvalues)
    assert dynax.find_equilibrium(corner.with_params(a=-1e-3), [-0.3]).stable
    with pytest.warns(UserWarning):
        assert not dynax.diagram(corner, {"a": (-0.3, 0.2)}).points


def test_kinks_in_higher_derivatives():
    # The origin attracts, and the one-sided series -x⁴ would call it unstable.
    line = Model.from_equations({"x": "-x**3*abs(x)", "y": "-y"})
    with pytest.raises(ValueError, match="not 5 times differentiable"):
        dynax.centre_manifold(line, [0, 0], 5)
    equations = {"x": "a*x - y + b*x**3 - x**4*abs(x - c) - x**5", "y": "x"}
    model = Model.from_equations(equations, {"a": 0.01, "b": 0.01, "c": 0.0})
    assert dynax.find_bautin(model, ("a", "b"), [0.01, 0]).status == "not_smooth"
    assert dynax.find_bautin(model.with_params(c=0.5), ("a", "b"), [0.01, 0]).ok
    on_kink = model.with_params(a=0, b=0)
    assert np.isnan(dynax.lyapunov_coefficients(on_kink, [0, 0], 2)).all()
