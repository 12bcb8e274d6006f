import jax
import numpy as np
import pytest
from disguise import disguised, rotating
from numpy.testing import assert_allclose

import dynax
from dynax import Memory, Model, catalog

ALLEE = catalog.allee_memory()
RM = catalog.rosenzweig_macarthur()


def test_textbook_centre_manifold():
    """y = x² + (-2c - 2)·x⁴ + ... solves y' = -y + x² along x' = xy + c·x³."""
    model = Model.from_equations({"x": "x*y + c*x**3", "y": "-y + x**2"}, {"c": -2.0})
    reduced = dynax.centre_manifold(model, [0, 0], 5)
    assert str(reduced.graph) == "x = x\ny = x^2 + 2*x^4" and reduced.stability == "stable"
    assert str(reduced.field) == "x' = -x^3 + 2*x^5"
    assert dynax.centre_manifold(model.with_params(c=0), [0, 0], 5).stability == "unstable"
    assert dynax.centre_manifold(model.with_params(c=-1), [0, 0], 5).stability == "undecided"
    ts = [0, 30]
    whole = dynax.simulate(model, reduced.graph(0.05), ts).state
    assert_allclose(
        whole, reduced.graph(dynax.simulate(reduced.model, [0.05], ts).state), rtol=2e-4
    )


def test_graph_is_invariant_over_a_jordan_block():
    model, state, _ = disguised(lambda w, p: [w[1], w[0] ** 2 - w[0] * w[1]], 2, 1, {})
    reduced = dynax.centre_manifold(model, state, 3)

    def defect(size):
        w = size * np.array([0.6, -0.8])
        point, slope = jax.jvp(reduced.graph, (w,), (reduced.field(w),))
        return abs(slope - model(point)).max()

    assert np.log2(defect(2e-3) / defect(1e-3)) == pytest.approx(4, abs=0.2)
    assert reduced.stability == "unstable"


def test_planar_coefficients_in_any_basis():
    def normal_form(w, p):
        return rotating(*w, p.a * (w @ w) + 0.3 * (w @ w) ** 2, 1.7)

    model, state, rotation = disguised(normal_form, 2, 1, {"a": -0.4})
    reduced = dynax.centre_manifold(model, state)
    assert reduced.stability == "stable"
    assert_allclose([reduced.cubic_coefficient, reduced.G4, reduced.l1], [-0.4, -0.8, -0.8 / 1.7])
    skewed = dynax.centre_manifold(model, state, basis=[[2, 0], [1, -3]] @ rotation[:, :2].T)
    assert_allclose([skewed.cubic_coefficient, skewed.l1], [-1.6, reduced.l1])
    assert dynax.centre_manifold(model.with_params(a=0), state, 5).verdict == "l2 is positive"
    with pytest.raises(ValueError, match="do not lie"):
        dynax.centre_manifold(model, state, basis=np.eye(3)[:2])


def test_hyperbolic_point_is_refused():
    with pytest.raises(ValueError, match="hyperbolic"):
        dynax.centre_manifold(RM, [1 / 3, 5 / 9])
    with pytest.raises(ValueError, match="no equilibrium"):
        dynax.centre_manifold(RM, [0.3, 0.5])


def test_memory_in_text_equals_the_three_state_model():
    equations = {
        "n": "4*n**2*(1 - n) - alpha*K/eps*n*p",
        "p": "(beta*K*memory(n, a/eps) - gamma)*p/eps",
    }
    model = Model.from_equations(equations, ALLEE.params, {"n": (0, 2)}, [0.6, 0.27])
    assert_allclose(model.initial, ALLEE.initial)
    assert model.bounds["memory1"] == (0, 2)
    for state in np.random.default_rng(0).random((5, 3)):
        assert_allclose(model(state), ALLEE(state), rtol=1e-13)


@pytest.mark.parametrize("order", [1, 4])
def test_erlang_kernel_gives_its_characteristic_equation(order):
    past = Memory(lambda u, p: 2 * u[0], rate="a", order=order)
    model = Model(lambda u, p: -p.past, ["x"], {"a": 1.5}, memories={"past": past})
    roots = np.linalg.eigvals(model.jacobian(np.zeros(order + 1)))
    assert_allclose(roots + 2 * (1.5 / (1.5 + roots)) ** order, 0, atol=1e-12)


def test_bad_memories():
    for text, message in [
        ("memory(x)", "Write memory"),
        ("memory(x, b)", "Unknown name 'b'"),
        ("memory(x, a, 0)", "order"),
    ]:
        with pytest.raises(ValueError, match=message):
            Model.from_equations({"x": text}, {"a": 1.0})


@pytest.mark.parametrize("size", [1, 3, 9])
def test_hurwitz_determinants_decide_stability(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(60, size, size)) - size**0.5 * np.eye(size)
    values = np.linalg.eigvals(matrices)
    determinants = np.asarray(jax.vmap(dynax.hurwitz_determinants)(matrices))
    assert list((determinants > 0).all(axis=1)) == list((values.real < 0).all(axis=1))
    # Orlando's formula
    first, second = np.triu_indices(size, 1)
    sums = (-values[:, first] - values[:, second]).prod(axis=1) * (-values).prod(axis=1)
    assert_allclose(determinants[:, -1], sums.real, rtol=1e-7)


def test_derivatives_at_a_singular_point():
    matrix = np.array([[2.0, 1, 0], [0, 2, 0], [0, 0, 2]])
    slopes = jax.jacrev(dynax.characteristic_polynomial)(matrix)
    assert_allclose(slopes[-1], -8 * np.linalg.inv(matrix).T, atol=1e-13)

    def hurwitz(a):
        return dynax.hurwitz_determinants(ALLEE.with_params(a=a), [0.625, 15 / 56, 0.625])

    value, slope = jax.jvp(hurwitz, (0.925,), (1.0,))
    assert_allclose(value[1:], 0, atol=1e-11)
    assert_allclose(slope, (hurwitz(0.925 + 1e-6) - hurwitz(0.925 - 1e-6)) / 2e-6, rtol=1e-7)


def test_index():
    square = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    assert dynax.poincare_index(RM, [1 / 3, 5 / 9] + 0.1 * square) == 1
    assert dynax.poincare_index(RM, [1, 0] + 0.1 * square[::-1]) == -1
    assert dynax.poincare_index(RM, [0.7, 0.4] + 0.5 * square) == 0
    assert dynax.poincare_index(RM, [1.1 + 1e-9, 0.03] + 0.1 * square) == 0
    cube = Model.from_equations({"x": "x**3 - 3*x*y**2", "y": "y**3 - 3*x**2*y"})
    assert dynax.poincare_index(cube, square) == -3
    with pytest.raises(ValueError, match="through an equilibrium .* x = 1,"):
        dynax.poincare_index(RM, [1.1, 0.03] + 0.1 * square)
