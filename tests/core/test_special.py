import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from hawkax.core import Gamma, Whitened, expected_log_square
from hawkax.core.linalg import stable_cholesky
from tests import oracles

# By quadrature at 30 digits.
REFERENCE = [
    (0, 1, -1.2703628454614782),
    (0.01, 1, -1.2702628471281225),
    (0.7, 0.3, -1.2035611242557915),
    (-2, 1, 1.0407037221477766),
    (3, 0.2, 2.174199034914374),
    (9, 1, 4.381864772437836),
    (30, 0.5, 6.801838743945943),
    (1, 1e-08, -1.0000000150000004e-08),
]


@pytest.mark.parametrize(("mean", "variance", "value"), REFERENCE)
def test_expected_log_square_matches_reference_values(x64, mean, variance, value):
    assert expected_log_square(mean, variance) == pytest.approx(value, rel=1e-12, abs=0)


@given(st.floats(-15, 15), st.floats(-2, 2))
def test_expected_log_square_matches_the_poisson_mixture(mean, log_variance):
    with jax.enable_x64(True):
        value = float(expected_log_square(mean, 10**log_variance))
    assert value == pytest.approx(oracles.expected_log_square(mean, 10**log_variance), abs=1e-10)


@pytest.mark.parametrize("mean", [0.0, 0.3, -4.0, 8.485, 8.486, 1e4])
def test_gradient_is_dawsons_function_on_both_sides_of_the_switch(x64, mean):
    by_mean, by_variance = jax.grad(expected_log_square, (0, 1))(mean, 1.0)
    slope = 2 * np.sqrt(2) * special.dawsn(mean / np.sqrt(2))
    assert by_mean == pytest.approx(slope, rel=1e-10)
    assert by_variance == pytest.approx(1 - mean * slope / 2, abs=1e-10)


def test_zero_variance_has_a_finite_value_and_gradient(x64):
    value, gradient = jax.value_and_grad(expected_log_square, (0, 1))(2.0, 0.0)
    assert (value, *gradient) == pytest.approx((np.log(4), 1, -1 / 4))


def test_float32_stays_float32_even_with_the_flag_on(x64):
    mean, variance, value = np.array(REFERENCE, np.float32).T
    found = jax.jit(jax.vmap(expected_log_square))(mean, variance)
    assert found.dtype == jnp.float32
    np.testing.assert_allclose(found, value, atol=2e-6)


def test_gamma_divergence_matches_quadrature(x64):
    q, p = stats.gamma(3.5, scale=0.4), stats.gamma(0.5, scale=6)
    expected = integrate.quad(lambda x: q.pdf(x) * (q.logpdf(x) - p.logpdf(x)), 0, 40)[0]
    assert Gamma(3.5, 0.4).kl_divergence(Gamma(0.5, 6.0)) == pytest.approx(expected, rel=1e-8)
    assert Gamma(3.5, 0.4).expected_log() == pytest.approx(q.expect(np.log), rel=1e-7)


def test_gaussian_divergence_matches_cross_entropy_less_entropy(x64):
    rng = np.random.default_rng(0)
    mean, factor = rng.normal(size=4), np.tril(rng.normal(size=(4, 4)))
    covariance = factor @ factor.T
    cross = -stats.multivariate_normal(np.zeros(4)).logpdf(mean) + np.trace(covariance) / 2
    expected = cross - stats.multivariate_normal(mean, covariance).entropy()
    assert Whitened(mean, factor).kl_divergence() == pytest.approx(expected)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-7)])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_cholesky_of_a_singular_matrix_at_any_scale(x64, dtype, tolerance, scale):
    factor = np.asarray(stable_cholesky(jnp.full((100, 100), scale, dtype)))
    np.testing.assert_allclose(factor @ factor.T, scale, rtol=tolerance)
