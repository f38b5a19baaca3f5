import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

import hawkax as hx
from hawkax.hawkes import CosineBasis, NystromBasis, laplace_poisson
from hawkax.hawkes.poisson.laplace import HalfSquare
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")

POINTS = np.pi * np.random.default_rng(0).beta(2, 3, 60)


def cosines(x, size):
    """The orthonormal basis on [0, pi]."""
    return np.sqrt(np.where(np.arange(size), 2, 1) / np.pi) * np.cos(np.outer(x, np.arange(size)))


def outer_integral(features, upper):
    return integrate.quad_vec(lambda x: np.outer(*[features(np.array([x]))] * 2), 0, upper)[0]


@given(st.floats(0, 1), st.floats(0.1, 50))
def test_cosine_integral_matches_quadrature(share, length):
    def features(x):
        return cosines(x * np.pi / length, 6) / np.sqrt(0.1 * np.arange(6) ** 4 + 0.5)

    with jax.enable_x64(True):
        found = np.asarray(CosineBasis(length, 0.1, 0.5, size=6).integral(share * length))
    np.testing.assert_allclose(found, outer_integral(features, share * length), atol=1e-9)


def test_mode_covariance_and_evidence_match_scipy():
    limits, spectrum = np.array([np.pi, 2.9]), 1 / (0.05 * np.arange(4) ** 4 + 0.02)
    watched = sum(outer_integral(lambda x: cosines(x, 4), limit) for limit in limits)

    def loss(w):  # in the paper's unwhitened weights
        prior = np.sum(w**2 / spectrum + np.log(2 * np.pi * spectrum)) / 2
        return w @ watched @ w / 2 + prior - np.log((cosines(POINTS, 4) @ w) ** 2 / 2).sum()

    best = optimize.minimize(loss, [8, 0, 0, 0], tol=1e-10)
    hessian = [
        oracles.finite_difference(
            lambda w, k=k: oracles.finite_difference(loss, w, 1e-3)[k], best.x, 1e-3
        )
        for k in range(4)
    ]
    found = jax.jit(laplace_poisson)(CosineBasis(np.pi, 0.05, 0.02, size=4), POINTS, limits=limits)
    at = np.array([0.3, 1.0, 2.5])
    intensity, e = found.intensity(at), cosines(at, 4)
    assert found.weights.converged
    np.testing.assert_allclose(intensity.latent_mean, e @ best.x, rtol=1e-5)
    variance = np.diag(e @ np.linalg.solve(hessian, e.T))
    np.testing.assert_allclose(intensity.latent_variance, variance, rtol=1e-4)
    evidence = -best.fun - np.linalg.slogdet(np.array(hessian) / (2 * np.pi))[1] / 2
    assert float(found.log_evidence) == pytest.approx(evidence, abs=1e-4)


@pytest.mark.parametrize(
    "basis",
    [
        lambda p: CosineBasis(np.pi, p[0], p[1], size=8),
        lambda p: NystromBasis(np.pi, hx.kernels.Matern(10 * p[0], 100 * p[1]), size=8),
    ],
)
def test_evidence_gradient_with_padding(basis):
    padded, counts = np.pad(POINTS, (0, 4)), np.pad(np.ones(60), (0, 4))
    plain = jax.jit(lambda p: laplace_poisson(basis(p), POINTS).log_evidence)
    slope = jax.jit(
        jax.grad(lambda p: laplace_poisson(basis(p), padded, counts=counts).log_evidence)
    )
    point = np.array([0.1, 0.2])
    np.testing.assert_allclose(slope(point), oracles.finite_difference(plain, point), rtol=1e-5)


def test_nystrom_basis_recovers_a_surface():
    rng = np.random.default_rng(0)
    points = np.column_stack([2 * np.sqrt(rng.random(1500)), rng.random(1500)])  # 750 x
    basis = NystromBasis(np.array([2.0, 1.0]), hx.kernels.RBF(1.5, 1500.0), size=4)
    at = np.array([[0.6, 0.3], [1.5, 0.7]])
    mean = jax.jit(lambda: laplace_poisson(basis, points).intensity(at).mean)()
    np.testing.assert_allclose(mean, 750 * at[:, 0], rtol=0.12)


def test_exact_quantiles_and_the_matched_gamma():
    marginal = HalfSquare(np.array([0.2, 3.0]), np.array([1.0, 0.5]))
    draws = np.random.default_rng(0).normal([0.2, 3], np.sqrt([1, 0.5]), (400_000, 2)) ** 2 / 2
    np.testing.assert_allclose(marginal.quantile(0.9), np.quantile(draws, 0.9, axis=0), rtol=0.01)
    gamma = marginal.gamma()
    np.testing.assert_allclose(gamma.mean(), draws.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(gamma.mean() * gamma.scale, draws.var(axis=0), rtol=0.02)
    assert gamma.mode()[0] == 0 < gamma.mode()[1]
