import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import hawkax as hx
from experiments.kernel_tests import blob_samples
from hawkax import embeddings as e
from hawkax.embeddings import learning
from hawkax.embeddings.learning import _split

pytestmark = pytest.mark.usefixtures("x64")

X, Z = np.split(np.random.default_rng(0).normal(size=(11, 2)), [7])


def rbf(a, b, width):
    return np.exp(-cdist(a, b, "sqeuclidean") / (2 * width**2))


@pytest.mark.parametrize("reach", [None, 1.5])
def test_the_prior_covariance_is_the_kernel_convolved_with_itself(reach):
    def integrand(u):
        measure = 0 if reach is None else u**2 / (2 * reach**2)
        return np.exp(-((u - 0.3) ** 2 + (u - 1.4) ** 2) / (2 * 0.7**2) - measure)

    found = e.PriorCovariance(0.7, reach)([0.3], [1.4])[0, 0]
    assert found == pytest.approx(integrate.quad(integrand, -20, 20)[0])


def test_the_kronecker_form_is_the_dense_gaussian_and_the_jacobian_is_autodiffs():
    def jacobian_term(width):
        jacobians = jax.vmap(
            jax.jacfwd(lambda x: jnp.exp(-jnp.sum(((x[None] - Z) / width) ** 2, 1) / 2))
        )(X)
        return jnp.linalg.slogdet(jacobians.mT @ jacobians)[1] / 2

    def dense(width):
        prior = np.pi * width**2 * rbf(Z, Z, 2**0.5 * width)
        covariance = np.kron(np.ones((7, 7)), prior) + 0.3 * np.eye(28)
        normal = stats.multivariate_normal(cov=covariance).logpdf(rbf(X, Z, width).ravel())
        return normal + float(jacobian_term(width).sum())

    widths = np.array([[0.8, 1.7]])
    np.testing.assert_allclose(e.log_jacobian(widths[0], X, Z), jacobian_term(widths))
    value, slope = jax.jit(jax.value_and_grad(e.log_pseudolikelihood))(0.9, X, Z, noise=0.3)
    assert value == pytest.approx(dense(0.9), rel=1e-10)
    assert slope == pytest.approx((dense(0.90001) - dense(0.89999)) / 2e-5)


def test_the_jacobian_survives_where_its_determinant_underflows():
    with decimal.localcontext(prec=3000):
        width, number = decimal.Decimal("0.02"), np.vectorize(decimal.Decimal)
        offsets = number(X[:1] - Z)
        rows = offsets * np.exp(-np.sum(offsets**2, axis=1) / (2 * width**2))[:, None] / width**2
        (a, b), (_, d) = rows.T @ rows
        exact = float((a * d - b * b).ln() / 2)
    assert exact < -800
    assert jax.jit(e.log_jacobian)(0.02, X[:1], Z)[0] == pytest.approx(exact, rel=1e-10)


def test_the_posterior_and_the_shrinkage_estimator_by_dense_algebra():
    prior = [np.pi * 0.81 * rbf(a, X, 0.9 * 2**0.5) for a in (X, Z)]
    gain, gram = prior[1] @ np.linalg.inv(prior[0] + 0.5 / 7 * np.eye(7)), rbf(X, X, 0.9)
    expected = gain @ gram.mean(axis=1), np.pi * 0.81 - np.sum(gain * prior[1], axis=1)
    np.testing.assert_allclose(jax.jit(e.embedding_posterior)(0.9, X, Z, noise=0.5), expected)
    values, vectors = np.linalg.eigh(gram / 7)
    filtered = vectors * (values / (values + 0.1)) @ vectors.T @ np.full(7, 1 / 7)
    np.testing.assert_allclose(e.shrinkage_weights(hx.kernels.RBF(0.9), X, 0.1), filtered)


def test_learning_finds_the_blobs_own_scale_in_any_units_and_order():
    pooled = np.vstack(blob_samples(2, np.random.default_rng(0), each=50))
    learned = e.learn_kernel(pooled)
    assert 0.5 < learned.lengthscale < 1.5
    assert learned.modes[1] > 10
    assert e.learn_kernel(pooled[::-1]).lengthscale == learned.lengthscale
    moved = np.column_stack([1e3 * pooled + 5, np.ones(900)])
    assert e.learn_kernel(moved).lengthscale == pytest.approx(1e3 * learned.lengthscale)
    with pytest.warns(hx.HawkaxWarning, match="distinct rows"):
        assert e.learn_kernel(3.0 * (np.arange(100) < 5)).lengthscale == 3


def test_the_reported_objective_is_the_public_pseudolikelihood(monkeypatch):
    samples, prepare = [], learning._prepare
    monkeypatch.setattr(learning, "_prepare", lambda *own: samples.extend(own) or prepare(*own))
    learned = e.learn_kernel(x := np.random.default_rng(0).normal(size=(200, 2)))
    lengthscale = learned.lengthscale / np.sqrt(x.var(axis=0).sum())  # the sample has unit spread
    with jax.enable_x64():
        expected = float(e.log_pseudolikelihood(lengthscale, *samples))
    assert learned.diagnostics.trace[-1] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_nuts_agrees_with_a_grid_and_its_witness_finds_the_peak(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=300), rng.laplace(0, 0.5**0.5, 300)
    found = e.sample_kernel(np.append(x, y), landmarks=9, draws=300, chains=2)
    split, spread = _split(np.append(x, y)[:, None], 9, 0)
    logs = np.log(found.draws.reshape(-1, 2) / [spread, 1])
    grid = logs.mean(0) + logs.std(0) * np.mgrid[-5:5:21j, -5:5:21j].reshape(2, -1).T
    values = jax.jit(jax.vmap(split.objective))(grid[:, 0], np.exp(grid[:, 1]))
    weights = np.asarray(jax.nn.softmax(values + np.sum(grid - np.exp(grid), axis=1)))
    deviations = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert np.all(np.abs(logs.mean(0) - weights @ grid) < 0.3 * deviations)
    np.testing.assert_allclose(logs.std(0), deviations, rtol=0.2)

    for result in (found, e.witness(x, y, kernel=found)):
        hx.save(result, tmp_path / "fit")
        assert (loaded := hx.load(tmp_path / "fit")).summary() == result.summary()
    assert loaded([0.0]).interval()[1] < 0


def test_witness_bands_cover_the_true_difference():
    at, covered = np.linspace(-2, 2, 9), []
    truth = (
        np.sqrt(2 * np.pi)
        * 0.5
        * (stats.norm(0, 1.25**0.5).pdf(at) - stats.norm(0.5, 1.25**0.5).pdf(at))
    )
    for seed in range(25):
        x, y = np.random.default_rng(seed).normal(size=(2, 100))
        lower, upper = e.witness(x, y + 0.5, kernel=hx.kernels.RBF(0.5))(at).interval(0.9)
        covered.append((lower < truth) & (truth < upper))
    assert 0.8 < np.mean(covered) < 0.98
