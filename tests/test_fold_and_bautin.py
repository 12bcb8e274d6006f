import jax
import numpy as np
import pytest
from disguise import disguised
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import dynax
from dynax import Model, catalog

# model, free parameter, rough state, rho, that parameter, transversality, l2, regularity
PUBLISHED = [
    (catalog.food_chain_linear_family, "c2", [1.4, 0.8, 0.08],
     0.5772188565267303, 0.721660053188892, -0.0794307037, 0.10432381552, -0.04116417799),
    (catalog.food_chain_two_equilibria, "d2", [1.5, 1, 2e-5],
     9.769076323869809, 429.709179692878, 6.4340074e-6, 11.1125873485, -8.575930252e-6),
    (catalog.food_chain_three_equilibria, "d2", [1, 1, 9e-4],
     3.7199951517643, 33.9273559530523, 1.0379109e-4, 5.5428830519, -3.610801727e-5),
    (catalog.food_chain_three_equilibria, "d2", [2, 1, 2e-4],
     4.367571253137516, 36.8726251509417, 8.6064526e-5, 2.120984989115, -3.13879917e-5),
]  # fmt: skip


@pytest.mark.parametrize("case", PUBLISHED)
def test_published_bautin_points_from_one_per_cent_off(case):
    entry, name, rough, rho, value, *coefficients = case
    exact = dynax.find_bautin(entry(rho=rho, **{name: value}), (name, "rho"), rough)
    for signs in np.ndindex(*[2] * 5):
        off = 0.99 + 0.02 * np.array(signs)
        model = entry(rho=rho * off[0], **{name: value * off[1]})
        point = dynax.find_bautin(model, (name, "rho"), exact.state * off[2:])
        assert_allclose([point["rho"], point[name]], [rho, value], rtol=1e-9)
        assert_allclose([point.transversality, point.l2, point.regularity], coefficients, rtol=1e-7)
    assert "the inner stable" in str(point)


def test_l2_predicts_real_cycles():
    """For a cycle of radius r beside the Bautin point, -Re λ / (ω r⁴) tends to l2."""
    entry, name, rough, rho, value = PUBLISHED[0][:5]
    point = dynax.find_bautin(entry(rho=rho, c2=value), (name, "rho"), rough)

    phases = 2 * np.pi * np.arange(21) / 21
    rates = jax.jit(jax.vmap(lambda c2, u: entry(rho=rho).with_params(c2=c2)(u), (None, 0)))

    def linearised(c2):
        model = entry(rho=rho, c2=c2)
        centre = np.array([2**0.5, 3 * rho, 1.5 * rho**3 * 5 / 8])
        centre[1:] /= (3 * c2 + 1.5 * rho) / 2**0.5
        values, vectors = np.linalg.eig(model.jacobian(centre))
        k = np.argmax(values.imag)
        return centre, values[k], vectors[:, k], np.linalg.inv(vectors)[k]

    centre, _, right, left = linearised(value)

    def estimate(radius):
        """By Fourier collocation, with the first harmonic fixed and c2 left free."""

        def defect(x):
            orbit, omega, c2 = x[:-2].reshape(-1, 3), *x[-2:]
            harmonics = np.fft.rfft(orbit, axis=0)
            slopes = np.fft.irfft(1j * np.arange(11)[:, None] * harmonics, 21, axis=0)
            miss = left @ harmonics[1] / 21 - radius
            return [*(omega * slopes - rates(c2, orbit)).ravel(), miss.real, miss.imag]

        circle = centre + 2 * radius * (np.exp(1j * phases)[:, None] * right).real
        cycle = fsolve(defect, [*circle.ravel(), 0.5, value], xtol=1e-14, full_output=True)[0]
        assert abs(np.array(defect(cycle))).max() < 1e-13
        eigenvalue = linearised(cycle[-1])[1]
        return -eigenvalue.real / (eigenvalue.imag * radius**4)

    assert (4 * estimate(0.01) - estimate(0.02)) / 3 == pytest.approx(float(point.l2), rel=1e-3)


def test_no_bautin_point_where_l1_keeps_its_sign():
    point = dynax.find_bautin(catalog.rosenzweig_macarthur(), ("a", "b"))
    assert not point.ok and np.isnan([point.l2, point["a"], point["b"]]).all()


def test_disguised_fold():
    model, state, rotation = disguised(
        lambda w, p: [0.4 * p.mu - 0.7 * w[0] ** 2], 1, 2, {"mu": 0.05}
    )
    fold = dynax.find_fold(model, "mu", state + 0.05)
    sign = np.sign(max(rotation[:, 0], key=abs))
    assert_allclose([fold["mu"], *fold.state], [0, *state], atol=1e-13)
    assert_allclose([fold.quadratic, fold.transversality], [-0.7 * sign, 0.4 * sign], rtol=1e-12)
    assert "two for mu >" in str(fold)


def test_branch_points_and_cusps_are_no_folds():
    model = Model.from_equations(
        {"x": "a + b*(x - 1) + c*(x - 1)**2 - (x - 1)**3"}, dict.fromkeys("abc", 0.0)
    )
    assert not dynax.find_fold(model.with_params(a=0.1), "a", [1.2]).ok
    assert not dynax.find_fold(model.with_params(b=0.1), "b", [1.2]).ok
    assert not dynax.find_fold(model.with_params(b=0.1), "b", [1.0]).ok
    assert dynax.find_fold(model.with_params(b=3), "a", [1.9])["a"] == pytest.approx(-2, rel=1e-13)
    assert not dynax.find_fold(catalog.rosenzweig_macarthur(a=1.6), "a", [0.9, 0.1]).ok
