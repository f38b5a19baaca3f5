import jax
import numpy as np
import pytest
from scipy import optimize, special

import hawkax as hx
from experiments import sampler_check
from hawkax import hawkes
from hawkax.hawkes.inference import em, sweeps
from hawkax.hawkes.inference.branching import Branching
from tests.oracles import cos_kernel, relative_error

LAGS = np.linspace(0, 1, 101)
EVENTS = hawkes.simulate(background=1, kernel=cos_kernel, end=900)

# A model small enough to integrate on a grid: a background, and two nodes for the kernel.
COLUMNS = np.vstack([np.ones(12), np.random.default_rng(0).gamma(0.5, 2, (2, 12))])
EXPOSURE, FACTOR = np.array([6.0, 7, 9]), np.array([[1.2, 0, 0], [0, 0.8, 0], [0, 0.7, 0.3]])
PADDED = np.pad(COLUMNS, ((0, 0), (0, 4)))
TINY = Branching(PADDED, PADDED[0] > 0, EXPOSURE, FACTOR, ((1, 1, 1), (1, 2, 2)))


def log_posterior(z):
    rates = (z @ FACTOR.T) ** 2
    return np.log(rates @ COLUMNS).sum(-1) - rates @ EXPOSURE - np.sum(z**2, axis=-1) / 2


def test_sampled_parents_average_to_the_exact_e_step(x64):
    z, model = np.array([0.8, 0.7, -0.4]), jax.device_put(TINY)
    shares = ((FACTOR @ z) ** 2)[:, None] * COLUMNS
    expected = (shares / shares.sum(axis=0)).sum(axis=1)
    keys = jax.random.split(jax.random.key(0), 4000)
    counts = np.asarray(jax.vmap(model.sampled_counts, (0, None))(keys, z))
    assert (counts.sum(axis=1) == 12).all()
    assert np.all(np.abs(counts.mean(axis=0) - expected) < 4 * counts.std(axis=0) / np.sqrt(4000))
    np.testing.assert_allclose(model.expected_counts(z), expected)


@pytest.mark.parametrize("collapsed_moves", [0, 4])
def test_sweeps_leave_the_exact_posterior_unchanged(x64, monkeypatch, collapsed_moves):
    # Chains start from the posterior itself, so this tests each move and not the mixing.
    monkeypatch.setattr(sweeps, "_COLLAPSED_MOVES", collapsed_moves)
    rng = np.random.default_rng(0)
    prior = rng.normal(size=(600_000, 3))
    prior[:, 0] = np.abs(prior[:, 0])
    weights = special.softmax(log_posterior(prior) + np.sum(prior**2, axis=1) / 2)
    start = prior[rng.choice(len(prior), 6000, p=weights)]
    sampler = sweeps.Sampler(TINY, np.array([0.8, 0.5, 0]), np.diag([0.3, 0.5, 1]), False)
    keys = jax.random.split(jax.random.key(0), (12, len(start)))
    end = np.asarray(
        jax.jit(lambda *a: sweeps.run_sweeps.__wrapped__(*a))(sampler, start, keys)[0]
    )[-1]
    before, after = (prior @ FACTOR.T) ** 2, (end @ FACTOR.T) ** 2
    assert np.mean(np.all(end != start, axis=1)) > 0.9
    for power in (1, 2):
        error = np.abs((after**power).mean(axis=0) - weights @ before**power)
        assert np.all(error < 4 * (after**power).std(axis=0) / np.sqrt(len(after)))


def test_em_climbs_to_the_mode_that_scipy_finds(x64):
    z, model, values = np.array([1.0, 1, 0.5]), jax.device_put(TINY), []
    best = optimize.minimize(lambda z: -log_posterior(z), z, tol=1e-12)
    for _ in range(25):
        z, value = em._accelerated_step(model, z)
        values.append(float(value))
    assert np.all(np.diff(values) > -1e-9)
    np.testing.assert_allclose(z, best.x, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the kernel is cut short")
@pytest.mark.slow
def test_gibbs_agrees_with_nuts_on_the_pairwise_likelihood(x64):
    gaps = sampler_check.trial(events=600, draws=1500, seed=0)
    assert gaps["nuts_r_hat"] < 1.02
    assert gaps["mean_gap"] < 0.15  # four standard errors of 1,500 effective draws on each side
    assert gaps["spread_gap"] < 0.12


@pytest.fixture(scope="module")
def gibbs():
    return hawkes.fit(EVENTS, method="gibbs", support=1, sweeps=500)


def test_gibbs_reports_mixing_and_draws_by_chain(gibbs):
    assert relative_error(gibbs.kernel(LAGS).mean, cos_kernel(LAGS)) < 0.25
    assert gibbs.diagnostics.r_hat < 1.05
    assert 100 < gibbs.diagnostics.effective_size < 3200
    assert "R-hat" in gibbs.summary()
    shapes = {name: draws.shape for name, draws in gibbs.draws(LAGS).items()}
    assert shapes == {"background": (4, 400), "branching_ratio": (4, 400), "kernel": (4, 400, 101)}


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
@pytest.mark.slow
def test_the_papers_background_posterior_is_narrower_and_its_draws_are_in_order(gibbs):
    paper = hawkes.fit(EVENTS, method="gibbs", support=1, sweeps=500, background_prior="paper")
    assert paper.background.std < 0.95 * gibbs.background.std
    chain = paper.draws()["background"][0]
    assert np.corrcoef(chain[1:], chain[:-1])[0, 1] > 0.3


def test_chains_that_have_not_mixed_warn():
    with pytest.warns(hx.ConvergenceWarning, match="R-hat.*raise sweeps"):
        fit = hawkes.fit(EVENTS, method="gibbs", support=1, sweeps=10, warmup=0)
    assert not fit.diagnostics.converged


@pytest.mark.slow
def test_sampled_and_exact_em_agree_with_each_other_and_with_gibbs(gibbs):
    exact, sampled = (hawkes.fit(EVENTS, method="em", support=1, samples=s) for s in (None, 10))
    assert relative_error(sampled.kernel(LAGS).mean, exact.kernel(LAGS).mean) < 0.02
    assert relative_error(exact.kernel(LAGS).mean, gibbs.kernel(LAGS).mean) < 0.05
    assert exact.branching_ratio.std == pytest.approx(gibbs.branching_ratio.std, rel=0.2)
    assert exact.hyperparameters["lengthscale"] == gibbs.hyperparameters["lengthscale"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs", "sweeps": 100, "warmup": 100}, "includes warmup"),
        ({"method": "gibbs", "chains": 0}, "chains must be at least 1"),
        ({"method": "gibbs", "sweps": 9}, "did you mean 'sweeps'"),
        ({"method": "em", "samples": 0.5}, "whole number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(EVENTS, **options)
