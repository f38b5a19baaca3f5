import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

import hawkax as hx
from experiments.iv_designs import low_dimensional
from hawkax import iv
from hawkax.kernels import RBF

pytestmark = pytest.mark.usefixtures("x64")

X, Y, Z, _ = low_dimensional("sin", 30, np.random.RandomState(0))
KZ, KX = np.exp(-cdist(Z, Z, "sqeuclidean") / 8), np.exp(-(np.subtract.outer(X, X) ** 2) / 2)
MODEL = (RBF(1.0), RBF(2.0), X, Y, Z)


@given(st.integers(0, 10**6), st.sampled_from([(30,), (30, 2)]))
def test_risks_are_means_over_pairs(seed, shape):
    r = np.random.default_rng(seed).normal(size=shape)
    terms = {(i, j): np.sum(r[i] * r[j]) * KZ[i, j] for i, j in np.ndindex(30, 30)}
    apart = [terms[pair] for pair in itertools.permutations(range(30), 2)]
    for landmarks in (None, Z):
        v, u = (iv.mmr_risk(r, Z, RBF(2.0), statistic=s, landmarks=landmarks) for s in "vu")
        np.testing.assert_allclose([v, u], [np.mean([*terms.values()]), np.mean(apart)], atol=1e-8)


def test_a_blocked_risk_and_its_gradients():
    _, r, z, _ = low_dimensional("sin", 1500, np.random.RandomState(1))
    squares = cdist(z, z, "sqeuclidean")
    gram = np.exp(-squares / 8) / 1500**2
    risk = jax.jit(jax.value_and_grad(lambda r, width: iv.mmr_risk(r, z, RBF(width)), (0, 1)))
    value, (by_residual, by_width) = risk(r, 2.0)
    np.testing.assert_allclose([value, by_width], [r @ gram @ r, r @ (gram * squares) @ r / 8])
    np.testing.assert_allclose(by_residual, 2 * gram @ r)


def test_the_default_instrument_kernel_has_three_bandwidths():
    squares, width = cdist(Z, Z, "sqeuclidean"), np.median(pdist(Z))
    parts = [np.exp(-squares / (2 * (scale * width) ** 2)) for scale in (0.1, 1, 10)]
    np.testing.assert_allclose(iv.instrument_kernel(Z)(Z), np.mean(parts, axis=0))


def test_the_gaussian_process_mean_is_the_penalised_minimiser():
    """Theorem 7 of Zhang's thesis, at the data and at new points."""
    values, vectors = np.linalg.eigh(KX)
    root = vectors * np.sqrt(values.clip(0))
    design = np.vstack([np.linalg.cholesky(KZ).T @ root / 30, np.eye(30) * 1e-3**0.5])
    target = np.append(np.linalg.cholesky(KZ).T @ Y / 30, np.zeros(30))
    found, prior = iv.posterior(*MODEL, 1e-3), KX / (1e-3 * 30**2)
    np.testing.assert_allclose(found.mean(X), root @ np.linalg.lstsq(design, target)[0], atol=1e-8)
    gain, new = np.linalg.inv(prior + np.linalg.inv(KZ)), np.array([-1.0, 0.3])
    cross = np.exp(-(np.subtract.outer(new, X) ** 2) / 2) / (1e-3 * 30**2)
    np.testing.assert_allclose(found.mean(new), cross @ gain @ Y)
    np.testing.assert_allclose(found.covariance(X), prior - prior @ gain @ prior, atol=1e-9)


def test_full_rank_nystrom_is_the_exact_solve():
    exact, full = (iv.posterior(*MODEL, 1e-3, landmark_rows=rows) for rows in (None, np.arange(30)))
    np.testing.assert_allclose(full.mean(X + 0.1), exact.mean(X + 0.1), atol=1e-5)
    np.testing.assert_allclose(full.covariance(X), exact.covariance(X), atol=1e-6)


def test_the_leave_out_error_divides_out_each_groups_likelihood():
    def by_hand(width, penalty):
        prior = KX ** (1 / width**2) / (penalty * 30**2)
        covariance, total = np.linalg.solve(np.eye(30) + prior @ KZ, prior), 0
        mean = covariance @ KZ @ Y
        for rows in np.arange(30).reshape(10, 3):
            precision, weighting = np.linalg.inv(covariance[rows][:, rows]), KZ[rows][:, rows]
            shift = precision @ mean[rows] - weighting @ Y[rows]
            residual = np.linalg.solve(precision - weighting, shift) - Y[rows]
            total += residual @ weighting @ residual / 10
        return total

    value, slope = jax.jit(
        jax.value_and_grad(lambda p: iv.leave_out_error(RBF(p[0]), *MODEL[1:], p[1], size=3))
    )(jnp.array([0.5, 0.01]))
    assert value == pytest.approx(by_hand(0.5, 0.01))
    numeric = optimize.approx_fprime([0.5, 0.01], lambda p: by_hand(*p), 1e-7)
    np.testing.assert_allclose(slope, numeric, rtol=2e-3)


def test_the_sandwich_of_a_linear_model_is_its_robust_covariance():
    design = np.column_stack([np.ones(30), X])
    influence = np.linalg.solve(design.T @ KZ @ design, design.T @ KZ)
    best = influence @ Y
    found = iv.sandwich_covariance(lambda p: Y - p[0] - p[1] * X, tuple(best), Z, RBF(2.0))
    np.testing.assert_allclose(found, influence * (Y - design @ best) ** 2 @ influence.T)


def test_mistakes_are_named():
    with pytest.raises(hx.InputError, match="z has 30 rows"):
        iv.mmr_risk(Y[:5], Z, RBF())
    with pytest.raises(hx.InputError, match="statistic must be"):
        iv.mmr_risk(Y, Z, RBF(), statistic="w")
