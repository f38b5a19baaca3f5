"""Exposures, trials, uneven noise, and a season beside a trend."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import hawkax as hx
from experiments import dependent_rows
from hawkax import gp
from hawkax.cli import main
from hawkax.core.linalg import normal_log_density

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 6, 120))
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("one", "y", "density"),
    [
        (gp.PoissonExp(), (7, 20.0), lambda f: stats.poisson(20 * np.exp(f)).pmf(7)),
        (gp.PoissonSquare(), (7, 20.0), lambda f: stats.poisson(20 * f**2).pmf(7)),
        (gp.Logit(), (7, 20.0), lambda f: stats.binom(20, expit(f)).pmf(7)),
        (gp.Probit(), (0, 20.0), lambda f: stats.binom(20, stats.norm.cdf(f)).pmf(0)),
        (gp.Gaussian(0.5), (1, 3.0), lambda f: stats.norm(f, 1.5).pdf(1)),
    ],
)
def test_a_sized_row_has_the_tilted_moments_of_its_law(one, y, density, x64):
    f = np.linspace(-9, 9, 20_000)
    weights = density(f) * stats.norm(0.2, 0.9).pdf(f) * (f[1] - f[0])
    mean = weights @ f / weights.sum()
    expected = np.log(weights.sum()), mean, weights @ (f - mean) ** 2 / weights.sum()
    found = gp.project(gp.Sized(one), np.array(y), 0.2, 0.81, method="ep")
    np.testing.assert_allclose([found.log_z, found.mean, found.variance], expected, rtol=1e-5)


@slow
@pytest.mark.parametrize("method", ["qp", "ep", "vb", "laplace"])
def test_an_exposure_gives_a_rate_for_each_person(method, x64):
    people, rate = RNG.integers(50, 5000, 120), 0.01 * np.exp(np.sin(X))
    cases = RNG.poisson(people * rate)
    fit = gp.fit(X, cases, exposure=people, method=method)
    np.testing.assert_allclose(fit.predict(X), rate, rtol=0.25)
    np.testing.assert_allclose(
        fit.count_distribution(X, exposure=people).mean(), people * fit.predict(X)
    )
    with pytest.raises(hx.InputError, match="give exposure="):
        fit.log_predictive(X, cases)
    pairs, points = np.column_stack([cases, people]), (X - X.mean()) / X.std()
    pure = gp.propagate(
        fit.kernel, gp.Sized(fit.likelihood), points, pairs, mean=fit.mean, method=method
    )
    assert fit.log_evidence == fit.diagnostics.trace[-1] == pytest.approx(pure.log_evidence)


@slow
def test_trials_give_a_chance(tmp_path, monkeypatch, capsys):
    trials, chance = RNG.integers(5, 100, 120), expit(2 * np.sin(X))
    hits = RNG.binomial(trials, chance)
    fit = gp.fit(X, hits, trials=trials)
    np.testing.assert_allclose(fit.probability(X), chance, atol=0.08)
    assert fit.log_predictive(X, hits, trials=trials).mean() == pytest.approx(
        stats.binom(trials, chance).logpmf(hits).mean(), abs=0.1
    )
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X, "hits": hits, "n": trials}).to_csv("a.csv", index=False)
    assert main(["gp", "a.csv", "--trials", "n", "--save", "fit", "--plot", "a.png"]) == 0
    np.testing.assert_allclose(hx.load("fit").predict(X), fit.predict(X), atol=1e-4)
    assert "trials" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": 2}, "y has 3.0 in row 3, which is not a count of successes"),
        ({"trials": 4.5}, "not a whole number"),
        ({"exposure": [1, 0, 1, 1]}, "exposure has 0 in row 1"),
        ({"exposure": 1, "likelihood": "gaussian"}, "one for counts"),
        ({"exposure": 1, "trials": 3}, "not both"),
        ({"noise": "varying"}, "real values"),
    ],
)
def test_bad_sizes_are_named(options, words):
    with pytest.raises(hx.InputError, match=words):
        gp.fit(range(4), range(4), **options)


@slow
def test_noise_that_varies_is_followed_and_even_noise_is_left():
    x, errors = np.linspace(0, 6, 300), RNG.normal(size=300)
    fit = gp.fit(x, np.sin(x) + (0.05 + 0.15 * x) * errors, likelihood="gaussian")
    np.testing.assert_allclose(fit.noise_scale([1, 3, 5]), [0.2, 0.5, 0.8], rtol=0.3)
    even = gp.fit(x, np.sin(x) + 0.3 * errors, likelihood="gaussian")
    assert np.ptp(even.noise_scale(x)) == 0
    assert isinstance(even.kernel, hx.kernels.RBF)


@slow
def test_a_season_is_found_beside_a_trend():
    assert np.mean([dependent_rows.season(seed=seed)["covered"] for seed in range(6)]) > 0.75


def test_a_periodic_kernel_repeats(x64):
    gram = hx.kernels.Periodic(2.0, 0.5, 3.0)(np.array([0.0]), np.array([4.0, 0.5]))
    np.testing.assert_allclose(gram, [[3, 3 * np.exp(-4)]])


def test_the_normal_densitys_derivatives_are_autodiffs(x64):
    def both(density, root):
        return density(root[0], root @ root.T + jnp.eye(4))

    def plain(value, covariance):
        return jax.scipy.stats.multivariate_normal.logpdf(value, 0 * value, covariance)

    root = RNG.normal(size=(4, 4))
    with jax.numpy_rank_promotion("allow"):
        found = [jax.hessian(both, 1)(own, root) for own in (normal_log_density, plain)]
    np.testing.assert_allclose(*found, atol=1e-9)
