import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import dynax
from dynax import Model, catalog
from dynax.diagrams.checks.attractors import Probing

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
RM = catalog.rosenzweig_macarthur()


def equilibria_only(model, **ranges):
    return dynax.diagram(model, ranges, cycles=False)


def values(diagram, kind, name):
    return [float(point[name]) for point in diagram.points if point.kind == kind]


def test_rosenzweig_macarthur(compilations):
    found = equilibria_only(RM, a=(1, 6))
    assert [(p.kind, round(float(p["a"]), 12)) for p in found.points] == [
        ("branch_point", 1.5),
        ("hopf", 3),
    ]
    assert len(found.branches) == 3 and all((branch.states >= 0).all() for branch in found.branches)
    inner = found.branches[0]
    assert inner.ends == ("bounds", "range") and inner["a"][-1] == 6 and inner["y"][0] == 0
    assert_allclose(inner["x"], 0.5 / (inner["a"] - 1), rtol=1e-10)
    assert (inner.stable == (inner["a"] < 3))[1:].all()
    assert "supercritical" in str(found) and "transcritical" in str(found)
    styles = {line.get_label(): line.get_linestyle() for line in found.plot().lines}
    assert (styles["stable"], styles["unstable"]) == ("-", "--")
    with compilations() as count:
        again = equilibria_only(RM.with_params(b=0.6), a=(0.5, 9))
    assert count() == 0 and values(again, "hopf", "a") == pytest.approx([4])


def second_lorenz84_hopf():
    """On a stable branch that is not connected to AUTO's: solved in mpmath."""
    case = reference.CASES["lorenz84"]

    def rates(u, forcing):
        names = case["parameters"] | dict(zip("XYZU", u)) | {"F": forcing}
        return [eval(text, names) for text in case["equations"].values()]

    def conditions(*x):
        values = mpmath.eig(mpmath.jacobian(lambda *u: rates(u, x[4]), x[:4]), right=False)
        return [*rates(x[:4], x[4]), max(value.real for value in values)]

    with mpmath.workdps(60):
        *state, forcing = map(
            float, mpmath.findroot(conditions, [0.99, 0, 0.25, 0.66, 2.96], tol=1e-24)
        )
    return {"kind": "hopf", "parameters": {"F": forcing}, "state": dict(zip("XYZU", state))}


@pytest.mark.parametrize(
    "name", ["ab", "hodgkin_huxley", "lorenz84", "lrz", "morris_lecar_homoclinic", "pp2"]
)
def test_reference_points(name):
    case = reference.CASES[name]
    found = equilibria_only(reference.model(name), **{case["vary"]: case["range"]})
    expected = reference.points(name, ("fold", "hopf", "branch_point"))
    reference.assert_same_points(
        found.points, expected + ([second_lorenz84_hopf()] if name == "lorenz84" else [])
    )


def test_close_pairs_wherever_the_steps_fall(monkeypatch):
    """A bubble of instability 0.1% wide, beneath a slow mode, and then as narrow a hysteresis."""
    growth = "k*((mu - c)**2 - 0.0005**2)*(1.5 + sin(5*mu))"
    bubble = Model.from_equations(
        {"x": f"-{growth}*x - y - x**3", "y": f"x - {growth}*y", "z": "0.01*(mu - z)"},
        {"mu": 0.0, "c": 0.5, "k": 1.0},
        initial=[0, 0, 0],
    )
    kink = Model.from_equations(
        {"x": "mu - c + e*x - k*x**3"}, {"mu": 0.0, "c": 0.5, "k": 1.0, "e": 1.0}, initial=[-0.5]
    )
    random = np.random.default_rng(0)
    for trial in range(60):
        if trial == 6:  # From here the steps must find them with no help from the check.
            monkeypatch.setattr(Probing, "run", lambda _: None)
        c, k, start = random.uniform(0.01, 0.99), 10 ** random.uniform(-1, 2), random.random()
        found = equilibria_only(bubble.with_params(c=c, k=k, mu=start), mu=(0, 1))
        assert_allclose(values(found, "hopf", "mu"), [c - 0.0005, c + 0.0005], rtol=1e-9)
        found = equilibria_only(
            kink.with_params(c=c, k=k, e=(27 * k * 0.0005**2 / 4) ** (1 / 3), mu=start), mu=(0, 1)
        )
        assert_allclose(
            [point["mu"] for point in found.points], [c - 0.0005, c + 0.0005], rtol=1e-9
        )


@pytest.mark.parametrize("bounded", [True, False])
def test_units_change_nothing(bounded):
    base = reference.model("pp2")

    def field(u, p):
        return p.units[:2] * base.with_params(p1=p.mu / p.units[2])(u / p.units[:2])

    for units in [
        (1e6, 1, 1),
        (1e-6, 1, 1),
        (1, 1e6, 1),
        (1, 1e-6, 1),
        (1, 1, 1e6),
        (1e6, 1e-6, 1e-6),
    ]:
        bounds = {"u1": (0, 2 * units[0]), "u2": (0, 5 * units[1])} if bounded else None
        model = Model(field, base.states, {"mu": 0.0, "units": units}, bounds, [0, 0])
        found = equilibria_only(model, mu=(0, units[2]))
        assert len(found.branches) == 3
        points = sorted(
            reference.points("pp2", ("fold", "hopf", "branch_point")),
            key=lambda p: p["parameters"]["p1"],
        )
        expected = [[*point["state"].values(), point["parameters"]["p1"]] for point in points]
        assert_allclose(
            np.array([[*p.state, p["mu"]] for p in found.points]) / units, expected, atol=1e-12
        )


def test_isola_and_disconnected_branch():
    model = Model.from_equations(
        {"x": "(x + 2)*(0.09 - x**2 - (mu - 1)**2) + e"}, {"mu": 0.0, "e": 0.0}, {"x": (-3, 3)}
    )
    found = equilibria_only(model, mu=(-1, 3))
    assert sorted(branch.ends for branch in found.branches) == [
        ("closed", "closed"),
        ("range", "range"),
    ]
    assert_allclose(values(found, "fold", "mu"), [0.7, 1.3])


def test_imperfect_crossing_is_not_jumped():
    model = Model.from_equations({"x": "mu*x - x**3 + e"}, {"mu": 0.0, "e": 1e-8}, {"x": (-2, 2)})
    found = equilibria_only(model, mu=(-1, 1))
    assert [point.kind for point in found.points] == ["fold"] and len(found.branches) == 2
    assert found.points[0]["mu"] == pytest.approx(3 * (1e-8 / 2) ** (2 / 3), rel=1e-9)
    (point,) = equilibria_only(model.with_params(e=0), mu=(-1, 1)).points
    assert point.case == "supercritical pitchfork"


def test_abnormal_end_warns():
    model = Model.from_equations({"x": "mu + where(mu > 0.5, 1, 0) - x"}, {"mu": 0.0}, initial=[0])
    with pytest.warns(UserWarning, match="mu = 0.(5|4999).*could not be continued"):
        assert equilibria_only(model, mu=(0, 1)).branches[0].ends == ("range", "stalled")


def test_brusselator_with_a_hundred_states():
    cells, a, spread = 50, 2.0, np.array([[0.008], [0.004]])

    def field(u, p):
        x, y = grid = u.reshape(2, cells)
        rim = jnp.array([[a], [p.b / a]])
        diffusion = spread * jnp.diff(jnp.hstack([rim, grid, rim]), 2) * (cells + 1) ** 2
        return (jnp.stack([a - (p.b + 1) * x + x**2 * y, p.b * x - x**2 * y]) + diffusion).ravel()

    model = Model(
        field, [f"u{k}" for k in range(2 * cells)], {"b": 4.0}, initial=np.full(2 * cells, 2.0)
    )
    (hopf,) = equilibria_only(model, b=(4, 5.3)).points
    slowest = (2 * (cells + 1) * np.sin(np.pi / (2 * cells + 2))) ** 2
    assert hopf["b"] == pytest.approx(1 + a**2 + spread.sum() * slowest, rel=1e-11)


def test_branches_in_a_batch():
    b = np.append(np.linspace(0.2, 0.7, 40), [0.8, np.nan])
    batch = jax.jit(jax.vmap(lambda b: dynax.continue_branch(RM.with_params(b=b), "a", (1, 6))))(b)
    assert batch.ok[:-1].all() and not batch.ok[-1] and batch.states.shape == (42, 400, 2)
    assert_allclose(
        batch.hopfs["a"][:, 0], np.where(b < 0.75, (1 + b) / (1 - b), np.nan), rtol=1e-11
    )
    assert_allclose(batch.branch_points["a"][:, 0], 1 + b, rtol=1e-11)
    assert not batch.folds.ok.any() and not batch.hopfs.ok[:, 1:].any()
    assert_allclose(batch["x"], b[:, None] / (batch["a"] - 1), rtol=1e-9)
    assert (np.isfinite(batch["a"]).sum(axis=1) == batch.count).all()
