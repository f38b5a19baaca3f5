import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import hawkax as hx
from hawkax import gp
from hawkax.kernels import RBF

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(-3, 3, 24))
LABELS = np.sign(np.sin(X) + 0.5 * RNG.normal(size=24))
REAL = np.sin(X) + 0.2 * RNG.normal(size=24) + 1.2 * (np.arange(24) == 9)
KERNEL = RBF(1.2, 6.0)


def covariance(a=X, b=X):
    return 6 * np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * 1.2**2))


def textbook_posterior(prior, sites):
    posterior = np.linalg.solve(np.eye(len(prior)) + prior * sites[None, :, 0], prior)
    return posterior @ sites[:, 1], np.diag(posterior)


@pytest.mark.parametrize("method", ["qp", "vb", "laplace"])
def test_gaussian_noise_gives_the_exact_posterior(method):
    found = gp.propagate(KERNEL, gp.Gaussian(0.3), X, REAL, method=method, mean=0.5)
    total, cross = covariance() + 0.09 * np.eye(24), covariance(X, X[:5] + 0.1)
    exact = stats.multivariate_normal(np.full(24, 0.5), total).logpdf(REAL)
    solved = np.linalg.solve(total, cross)
    assert found.log_evidence == pytest.approx(exact, abs=1e-8)
    np.testing.assert_allclose(
        found.latent(X[:5] + 0.1), [0.5 + (REAL - 0.5) @ solved, 6 - (cross * solved).sum(axis=0)]
    )


@pytest.mark.parametrize(
    ("likelihood", "y", "inducing"),
    [(gp.Probit(), LABELS, None), (gp.StudentT(0.2), REAL, None), (gp.Probit(), LABELS, X[::6])],
)
def test_the_fixed_point_and_evidence_by_dense_algebra(likelihood, y, inducing):
    found, prior = gp.propagate(KERNEL, likelihood, X, y, inducing=inducing), covariance()
    if inducing is not None:
        cross = covariance(inducing, X)
        prior = cross.T @ np.linalg.solve(covariance(inducing, inducing), cross)
        np.fill_diagonal(prior, 6)
    sites = np.asarray(found.sites)
    mean, variance = textbook_posterior(prior, sites)
    spread = 1 / (1 / variance - sites[:, 0])
    centre = spread * (mean / variance - sites[:, 1])
    projected = gp.project(likelihood, y, centre, spread)
    assert found.converged
    assert (sites[:, 0].min() < 0) == (y is REAL)
    np.testing.assert_allclose([projected.mean, projected.variance], [mean, variance], atol=1e-5)
    np.testing.assert_allclose(found.marginals, [mean, variance], atol=1e-5)
    whole = sites[:, 1] @ mean - np.linalg.slogdet(np.eye(24) + prior * sites[None, :, 0])[1]
    each = np.log(variance / spread) + mean**2 / variance - centre**2 / spread
    assert found.log_evidence == pytest.approx(
        (whole - each.sum()) / 2 + float(projected.log_z.sum()), abs=1e-4
    )
    if inducing is None:
        np.testing.assert_allclose(found.latent(X), [mean, variance], atol=1e-5)


def test_qps_fixed_point_is_narrower_than_eps():
    ep, qp = (gp.propagate(KERNEL, gp.Probit(), X, LABELS, method=m) for m in ("ep", "qp"))
    assert np.all(qp.marginals.variance < ep.marginals.variance)


def test_schedules_and_full_inducing_points_share_one_fixed_point():
    parallel = gp.propagate(KERNEL, gp.Probit(), X, LABELS)
    for options in ({"schedule": "sequential", "damping": 1}, {"inducing": X}):
        other = gp.propagate(KERNEL, gp.Probit(), X, LABELS, **options)
        assert other.converged
        np.testing.assert_allclose(other.latent(X + 0.1), parallel.latent(X + 0.1), atol=1e-5)


def test_the_baselines_reach_the_optima_that_define_them():
    x, y = X[::6], LABELS[::6]
    root, (nodes, weights) = np.linalg.cholesky(covariance(x, x)), special.roots_hermitenorm(120)

    def negative_elbo(theta):
        mean, factor = theta[:4], np.tril(theta[4:].reshape(4, 4))
        f = (root @ mean)[:, None] + np.outer(np.linalg.norm(root @ factor, axis=1), nodes)
        fit = special.log_expit(y[:, None] * f) @ weights / weights.sum()
        return (mean @ mean + np.sum(factor**2) - 4) / 2 - np.linalg.slogdet(factor)[1] - fit.sum()

    best = optimize.minimize(negative_elbo, np.append(np.zeros(4), np.eye(4)))
    assert gp.propagate(KERNEL, gp.Logit(), x, y, method="vb").log_evidence == pytest.approx(
        -best.fun
    )
    mode = optimize.minimize(lambda w: w @ w / 2 - special.log_expit(y * (root @ w)).sum(), 0 * y)
    bend = special.expit(root @ mode.x) * special.expit(-root @ mode.x)
    exact = -mode.fun - np.linalg.slogdet(np.eye(4) + root.T @ np.diag(bend) @ root)[1] / 2
    found = gp.propagate(KERNEL, gp.Logit(), x, y, method="laplace")
    assert found.log_evidence == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("likelihood", "y", "options"),
    [
        (gp.Probit(), LABELS, {}),
        (gp.Probit(), LABELS, {"method": "laplace", "inducing": X[::4]}),
        (gp.StudentT(0.2), REAL, {}),
    ],
)
def test_gradients_pass_through_the_fixed_point(likelihood, y, options):
    @jax.jit
    @jax.value_and_grad
    def objective(logs):
        noise = jax.tree.map(lambda scale: scale * jnp.exp(logs[2]), likelihood)
        kernel = RBF(jnp.exp(logs[0]), jnp.exp(logs[1]))
        found = gp.propagate(kernel, noise, X, y, mean=logs[3], tolerance=1e-9, **options)
        return found.log_evidence + found.latent(X[:2] + 0.3).variance.sum()

    at = np.array([0.3, 3.0, 0.1, 0.2])
    numeric = [(objective(at + h)[0] - objective(at - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(objective(at)[1], numeric, rtol=1e-5, atol=1e-6)


def test_a_projection_of_ones_own_under_vmap_in_float32():
    def run(kernel, x, method):
        return gp.propagate(kernel, gp.Probit(), x, LABELS, method=method)

    matching = functools.partial(gp.project, method="ep")
    found = jax.vmap(lambda v: run(RBF(1.2, v), np.float32(X), matching))(np.float32([1, 6]))
    assert found.converged.all()
    assert found.log_evidence.dtype == jnp.float32
    assert found.log_evidence[1] == pytest.approx(
        float(run(KERNEL, X, "ep").log_evidence), abs=1e-3
    )


def test_a_large_dense_problem_agrees_with_dense_algebra():
    x = np.random.default_rng(1).uniform(-30, 30, 800)
    found = gp.propagate(KERNEL, gp.Gaussian(0.5), x, np.sin(x), method="laplace")
    exact = textbook_posterior(covariance(x, x), np.column_stack([0 * x + 4, 4 * np.sin(x)]))
    np.testing.assert_allclose(found.marginals, exact, atol=1e-9)


def test_laplaces_method_refuses_the_laplace_likelihood():
    with pytest.raises(hx.InputError, match="no curvature"):
        gp.propagate(KERNEL, gp.Laplace(), X, REAL, method="laplace")
