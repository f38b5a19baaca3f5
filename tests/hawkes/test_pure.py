import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import hawkax as hx
from hawkax import hawkes
from hawkax.core import Gamma, Whitened
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 8, 25))
EVENTS = hx.Events(TIMES, start=0, end=8)
INDUCING = np.linspace(0, 1, 5)
WEIGHTS = Whitened(RNG.normal(size=5), np.tril(0.2 * RNG.normal(size=(5, 5))) + 0.3 * np.eye(5))
POSTERIOR = hawkes.MeanField(WEIGHTS, Gamma(12.0, 0.2))


def make_prior(lengthscale=0.3, variance=0.6, offset=np.inf, inducing=INDUCING):
    process = hawkes.SparseProcess(hx.kernels.RBF(lengthscale, variance), inducing)
    return hawkes.Prior(process, hawkes.LagAxis(1.5, offset), Gamma(1.0, 10.0))


def dense_marginals(u, inducing=INDUCING[:, None], lengthscale=0.3):
    """The mean and variance of f, from the unwhitened q(u) by dense algebra."""

    def gram(a, b):
        return 0.6 * np.exp(-np.sum(((a[:, None] - b) / lengthscale) ** 2, axis=-1) / 2)

    kzz = gram(inducing, inducing)
    root = np.linalg.cholesky(kzz)
    m, s = root @ WEIGHTS.mean, root @ WEIGHTS.factor @ WEIGHTS.factor.T @ root.T
    a = np.linalg.solve(kzz, gram(inducing, np.reshape(u, (-1, inducing.shape[1])))).T
    return a @ m, 0.6 + np.einsum("ij,jk,ik->i", a, s - kzz, a)


def test_three_events_with_no_triggering_score_exactly_minus_five():
    data = hawkes.pairs(hx.Events([1, 2, 3], start=0, end=5))
    assert hawkes.log_likelihood(1.0, jnp.zeros_like, data) == -5


def test_log_likelihood_and_its_gradient_match_a_double_loop():
    def loop(p):
        def kernel(lags):
            return p[1] * (lags <= 3) / (p[2] + lags) ** 1.5

        return oracles.log_likelihood(TIMES, 0, 8, p[0], kernel, [0.03, 0.3, 3])

    def pure(p):
        return hawkes.log_likelihood(p[0], lambda lags: p[1] / (p[2] + lags) ** 1.5, data)

    data, point = hawkes.pairs(EVENTS, 3.0, size=1024), np.array([1.3, 0.05, 0.02])
    value, gradient = jax.jit(jax.value_and_grad(pure))(point)
    assert value == pytest.approx(loop(point), abs=1e-8)
    np.testing.assert_allclose(gradient, oracles.finite_difference(loop, point, 1e-7), rtol=1e-5)


@pytest.mark.parametrize(
    "prepare",
    [
        lambda events: hawkes.pairs(events, 2.0, background=False, size=1024),
        lambda events: hawkes.design(events, [0, 2.0], background=False, size=32),
    ],
)
def test_vmap_over_padded_cascades_of_different_lengths(prepare):
    records = [TIMES[:size] for size in (6, 25)]
    stacked = jax.tree.map(lambda *x: np.stack(x), *(prepare(hx.Events(t)) for t in records))

    def score(height, data):
        return hawkes.log_likelihood(0.0, lambda lags: height * (1 - lags / 2), data)

    def triangle(lags):
        return 0.7 * np.maximum(1 - lags / 2, 0)

    values, slopes = jax.vmap(jax.value_and_grad(score), (None, 0))(0.7, stacked)
    expected = [oracles.log_likelihood(t, t[0], t[-1], 0, triangle, [2], t[1:]) for t in records]
    np.testing.assert_allclose(values, expected, atol=1e-7)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("offset", [np.inf, 0.1])
def test_bounds_and_parent_update_match_the_form_with_explicit_parents(offset):
    def axis(lags):
        if np.isinf(offset):
            return lags / 1.5, 1 / 1.5
        span = np.log1p(1.5 / offset)
        return np.log1p(lags / offset) / span, 1 / (span * (offset + lags))

    def mean_kernel(lags):
        mean, variance = dense_marginals(axis(lags)[0])
        return (mean**2 + variance) * axis(lags)[1] * (lags <= 1.5)

    expected = -oracles.compensator(0, 8, TIMES, 12 * 0.2, mean_kernel, [0.3, 1.5])
    immigrant, triggered = [], []
    for t in TIMES:
        logs = [special.digamma(12) + np.log(0.2)]
        for lag in t - TIMES[(t > TIMES) & (t - 1.5 <= TIMES)]:
            (mean,), (variance,) = dense_marginals(axis(lag)[0])
            logs.append(oracles.expected_log_square(mean, variance) + np.log(axis(lag)[1]))
        q = special.softmax(logs)
        expected += q @ logs + stats.entropy(q)
        immigrant.append(q[0])
        triggered.extend(q[1:])

    prior, data = make_prior(offset=offset), hawkes.pairs(EVENTS, 1.5, size=1024)
    divergence = WEIGHTS.kl_divergence() + POSTERIOR.background.kl_divergence(prior.background)
    assert hawkes.telbo(POSTERIOR, prior, data) == pytest.approx(expected, abs=1e-5)
    assert hawkes.celbo(POSTERIOR, prior, data) == pytest.approx(
        expected - float(divergence), abs=1e-5
    )
    found = jax.jit(hawkes.parent_probabilities)(POSTERIOR, prior, data)
    for ours, theirs in zip(found, (immigrant, triggered), strict=True):
        np.testing.assert_allclose(ours, np.pad(theirs, (0, 1024 - len(theirs))), atol=1e-6)


def test_with_no_triggering_the_celbo_is_the_evidence_and_the_telbo_exceeds_it():
    data = hawkes.pairs(hx.Events(np.linspace(0.05, 3, 30), start=0, end=np.pi), 1.5)
    exact = hawkes.MeanField(Whitened(np.zeros(5), np.eye(5)), Gamma(31.0, 1 / (np.pi + 0.1)))
    prior = make_prior(variance=1e-30)
    assert hawkes.celbo(exact, prior, data) == pytest.approx(35.89764342371013, abs=1e-10)
    assert hawkes.telbo(exact, prior, data) == pytest.approx(37.20752095223753, abs=1e-10)
    assert hawkes.maximize_celbo(prior, data).value == pytest.approx(35.89764342371013, abs=1e-8)


@pytest.mark.parametrize(
    ("kernel", "offset"), [(oracles.cos_kernel, np.inf), (oracles.exp_kernel, 0.2)]
)
@pytest.mark.slow
def test_the_fast_bound_is_close_to_the_pairwise_one(kernel, offset):
    events = hawkes.simulate(background=1, kernel=kernel, support=1.5, end=1000, seed=1)
    prior = make_prior(0.2, offset=offset, inducing=np.linspace(0, 1, 10))
    coarse, fine = (hawkes.design(events, prior.axis.nodes(n), size=4096) for n in (48, 192))
    posterior = hawkes.maximize_celbo(prior, coarse).params
    exact = hawkes.celbo(posterior, prior, hawkes.pairs(events, 1.5))
    assert abs(hawkes.celbo(posterior, prior, coarse) - exact) < 5e-4 * len(events)
    assert abs(hawkes.celbo(posterior, prior, fine) - exact) < 5e-5 * len(events)


def test_celbo_gradient_in_hyperparameters_and_posterior():
    data = hawkes.design(EVENTS, hawkes.LagAxis(1.5).nodes(12), size=32)

    @jax.jit
    def bound(p):
        weights = Whitened(p[3] * WEIGHTS.mean, p[4] * WEIGHTS.factor)
        return hawkes.celbo(hawkes.MeanField(weights, Gamma(*p[5:])), make_prior(*p[:3]), data)

    point = np.array([0.3, 0.6, 0.4, 1, 1, 12, 0.2])
    expected = oracles.finite_difference(bound, point, 1e-6)
    np.testing.assert_allclose(jax.grad(bound)(point), expected, rtol=1e-5)


@pytest.mark.slow
def test_gradients_through_the_celbos_optimum():
    events = hawkes.simulate(background=1, kernel=oracles.exp_kernel, end=60, seed=2)
    data = hawkes.design(events, hawkes.LagAxis(1.5).nodes(12), size=256)

    @jax.jit
    def bounds(p):
        found = hawkes.maximize_celbo(prior := make_prior(*p), data, tolerance=1e-9)
        return jnp.stack([found.value, hawkes.telbo(found.params, prior, data)])

    point = np.array([0.5, 0.6])
    expected = [oracles.finite_difference(lambda p, k=k: bounds(p)[k], point, 1e-3) for k in (0, 1)]
    np.testing.assert_allclose(jax.jacrev(bounds)(point), expected, rtol=1e-3)


def test_the_bound_runs_in_float32_with_the_flag_off():
    data, prior = hawkes.design(EVENTS, np.linspace(0, 1.5, 12), size=32), make_prior()
    expected = float(hawkes.celbo(POSTERIOR, prior, data))
    with jax.enable_x64(False):
        value = jax.jit(hawkes.celbo)(POSTERIOR, prior, data)
        found = hawkes.maximize_celbo(prior, data)
        assert value.dtype == found.value.dtype == jnp.float32
        assert found.converged
    assert float(value) == pytest.approx(expected, rel=1e-3)


def test_poisson_bound_in_two_dimensions_matches_quadrature():
    rng, scales = np.random.default_rng(1), np.array([0.5, 0.9])
    inducing, points = rng.random((5, 2)) * [1, 2], rng.random((7, 2))
    process = hawkes.SparseProcess(hx.kernels.RBF(scales, 0.6), inducing)

    def mean_rate(x):
        mean, variance = dense_marginals(x, inducing, scales)
        return mean**2 + variance

    total = integrate.cubature(mean_rate, [0, 0], [1, 2], rtol=1e-10).estimate
    logs = sum(map(oracles.expected_log_square, *dense_marginals(points, inducing, scales)))
    bound = jax.jit(hawkes.poisson_elbo)(WEIGHTS, process, points, np.zeros(2), np.array([1.0, 2]))
    assert bound == pytest.approx(logs - total - float(WEIGHTS.kl_divergence()), abs=1e-4)


def test_preparing_refuses_what_it_cannot_hold():
    with pytest.raises(hx.InputError, match="pairs of events is above the limit"):
        hawkes.pairs(hx.Events(np.arange(20_000)))
    with pytest.raises(hx.InputError, match="size is 8"):
        hawkes.design(EVENTS, [0, 1], size=8)
    with pytest.raises(hx.InputError, match="increase from 0"):
        hawkes.design(EVENTS, [0.5, 1])
