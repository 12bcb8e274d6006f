"""Mirror images, multiple eigenvalues and angles."""

import pickle
import warnings
from itertools import product

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from round_trip import reloaded
from scipy.integrate import solve_ivp

import dynax
from dynax import Model

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
PENDULUM = {"a": "w", "w": "torque - sin(a) - 0.5*w"}

# The electronic oscillator of Freire and others (1993).
CIRCUIT = Model.from_equations(
    {
        "x": "(0.5*y - (0.5 + nu)*x - 0.328578*x**3 + 0.933578*(y - x)**3)/0.6",
        "y": "0.5*x + 0.1*y - z - 0.933578*(y - x)**3",
        "z": "y",
    },
    {"nu": -0.9},
    initial=[0, 0, 0],
)


def of_kind(items, kind):
    return [item for item in items if item.kind == kind]


def test_cycles_go_through_their_pitchforks():
    """The values are from AUTO-07p."""
    found = dynax.diagram(CIRCUIT, {"nu": (-0.616, -0.55)}, doublings=0)
    expected = [("period_doubling", -0.614955221138)] * 2 + [("torus", -0.5916501950321)] * 2
    expected += [("hopf", -0.589336477991794), ("cycle_branch_point", -0.5870289743627)]
    assert [point.kind for point in found.points] == [kind for kind, _ in expected] + ["cycle_fold"]
    assert_allclose([p["nu"] for p in found.points[:-1]], [value for _, value in expected], 1e-8)
    trunk, left, right = of_kind(found.branches, "cycle")[:3]
    assert_allclose(trunk.maximum, -trunk.minimum, atol=1e-5)
    assert_allclose(left.maximum[-1], -right.minimum[-1], atol=1e-6)


def test_mirror_images_that_meet_nothing_in_the_range():
    model = Model.from_equations({"x": "x*(x**2 - r)"}, {"r": 1.0}, initial=[1.0])
    branches = dynax.diagram(model, {"r": (1, 2)}).branches
    assert sorted(round(branch["x"][-1] ** 3) for branch in branches) == [-3, 0, 3]


def test_all_branches_from_a_double_zero_eigenvalue():
    equations = {
        f"x{i}": f"r*x{i} - x{i}^3 - 0.2*(x{(i + 1) % 3} + x{(i + 2) % 3})" for i in range(3)
    }
    model = Model.from_equations(equations, {"r": -1.0}, initial=[0, 0, 0])
    found = reloaded(dynax.diagram(model, {"r": (-1, 1)}))
    first = found.points[0]
    assert first.multiplicity == 2 and first["r"] == pytest.approx(-0.2, abs=1e-9)
    assert np.isnan(list(first.coefficients.values())).all() and "multiplicity" in str(first)
    assert {gap.kind for gap in found.gaps} == {"multiple"}
    ends = [b.states[k] for b, k in product(found.branches, (0, -1)) if b["r"][k] == 1]
    every = dynax.equilibria(
        model.with_params(r=1).with_bounds(**dict.fromkeys(equations, (-2, 2)))
    )
    assert len(ends) == len(every) == 27
    assert all(min(abs(point.state - end).max() for end in ends) < 1e-9 for point in every)


def test_a_double_pair_has_no_l1_and_its_waves_run_both_ways():
    equations = {f"x{i}": f"y{i}" for i in range(3)}
    for i in range(3):
        coupling = f"y{(i + 1) % 3} + y{(i + 2) % 3} - 2*y{i}"
        equations[f"y{i}"] = f"(m - x{i}^2)*y{i} - x{i} - 0.1*({coupling})"
    model = Model.from_equations(equations, {"m": -1.0}, initial=[0.1, 0, 0, 0, 0, 0])
    found = dynax.diagram(model, {"m": (-0.5, -0.1)})
    (point,) = found.points
    assert (point.kind, point.multiplicity) == ("hopf", 2) and np.isnan(point.l1)
    assert_allclose([point["m"], point.frequency], [-0.3, 1], rtol=1e-9)
    assert dynax.find_hopf(model, "m", point).status == "degenerate"
    waves = [branch for branch in of_kind(found.branches, "cycle") if branch.stable[-1]]
    # Each cell of a running wave is a van der Pol oscillator, of amplitude 2√(m + 0.3).
    assert_allclose([wave.maximum[-1, :3] for wave in waves], np.full((2, 3), 0.8**0.5), 1e-2)
    assert "multiple Hopf" in str([text.get_text() for text in found.plot().get_legend().texts])


def test_rotations_of_a_pendulum():
    model = Model.from_equations(PENDULUM, {"torque": 0.5}, initial=[0, 0], angles=("a",))
    found = dynax.diagram(model, {"torque": (-1.2, 1.2)})
    (rest,), rotations = (of_kind(found.branches, kind) for kind in ("equilibrium", "cycle"))
    assert rest.ends == ("closed", "closed") and len(rotations) == 2 and not found.gaps
    assert [point.kind for point in found.points] == ["fold", *["homoclinic"] * 2, "fold"]

    def turned(t, u):
        return np.sin(u[0] / 2)

    fast = model.with_params(torque=1.2)
    options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-11, "events": turned}
    period = np.diff(solve_ivp(lambda t, u: fast(u), (0, 60), [1, 2], **options).t_events[0])[-1]
    assert_allclose([branch.period.min() for branch in rotations], period, rtol=1e-7)
    cycle = dynax.find_cycle(fast)
    assert_allclose([cycle.period, cycle.multipliers[0]], [period, np.exp(-period / 2)], rtol=1e-7)
    assert cycle.states[-1, 0] - cycle.states[0, 0] == pytest.approx(2 * np.pi)
    assert_allclose([cycle.minimum[0], cycle.maximum[0]], [-np.pi, np.pi])
    assert len(dynax.equilibria(model.with_params(torque=0))) == 2
    assert pickle.loads(pickle.dumps(model)).angles == {"a": 2 * np.pi}


def test_a_single_angle_has_cycles_with_derivatives():
    model = Model.from_equations({"a": "w - sin(a)"}, {"w": 2.0}, initial=[0], angles="a")
    found = dynax.diagram(model, {"w": (0, 3)})
    (branch,), (end,) = of_kind(found.branches, "cycle"), of_kind(found.points, "homoclinic")
    assert_allclose(branch.period, 2 * np.pi / np.sqrt(branch["w"] ** 2 - 1), rtol=1e-5)
    assert (
        branch.stable.all()
        and end.meets == "saddle-node"
        and "none" in str(dynax.find_cycle(model))
    )
    slope = jax.grad(lambda w: dynax.find_cycle(model.with_params(w=w), intervals=40).period)(2.0)
    assert slope == pytest.approx(-4 * np.pi / 3**1.5, rel=1e-6)
    assert found.plot().get_ylabel() == "a"


def test_a_folded_state_in_a_file_is_an_angle(tmp_path):
    path = tmp_path / "phase.ode"
    path.write_text("X'=w-sin(2*pi*x)\npar w=2\n@ fold=x, tor_per=1\n")
    model = dynax.load(path)
    assert model.angles == {"X": 1} and dynax.find_cycle(model).period == pytest.approx(3**-0.5)
    assert_allclose(
        [e["X"] for e in dynax.equilibria(model.with_params(w=0))], [0, 0.5], atol=1e-12
    )


def test_bad_angles():
    with pytest.raises(ValueError, match="state"):
        Model.from_equations(PENDULUM, {"torque": 0}, angles=["theta"])
    model = Model.from_equations(PENDULUM, {"torque": 0}, initial=[0, 0], angles=["a", "w"])
    with pytest.raises(ValueError, match="'w' is given as an angle, but the rates do not repeat"):
        dynax.diagram(model, {"torque": (0, 1)})


def test_both_side_branches_leave_a_pitchfork_of_cycles_beside_a_fold():
    with warnings.catch_warnings(action="ignore"):  # of a gap beside a heteroclinic loop
        found = dynax.diagram(CIRCUIT, {"nu": (-0.84, -0.58)}, doublings=0)
    (pitchfork,) = (p for p in found.points if p.kind == "cycle_branch_point" and p["nu"] < -0.83)
    sides = [branch for branch in found.branches if next(iter(branch.points), 0) is pitchfork]
    offsets = sorted((b.minimum + b.maximum)[len(b) // 4, 0] for b in sides)
    assert len(offsets) == 2 and offsets[0] < -1e-3 and offsets[1] > 1e-3
