import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hawkax as hx
from hawkax import gp

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 2))
POSITIVE = X[:, 0] + 0.7 * RNG.normal(size=60) > 0
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.fixture(scope="module")
def classifier():
    return gp.fit(FRAME, POSITIVE)


@pytest.mark.parametrize("classes", [(0, 1), (-1, 1), ("no", "yes"), (2.5, 7.0)])
def test_labels_of_any_kind_give_one_fit(classifier, classes):
    labels = pd.Series(np.where(POSITIVE, classes[1], classes[0]))
    fit = gp.fit(pl.DataFrame({"a": X[:, 0], "b": X[:, 1]}), labels)
    assert fit.log_evidence == pytest.approx(classifier.log_evidence, abs=1e-9)
    assert list(fit.predict(X)) == [classes[int(k)] for k in classifier.predict(X)]
    np.testing.assert_allclose(
        fit.log_predictive(X, labels), classifier.log_predictive(X, POSITIVE)
    )


def test_predictions_integrate_the_latent_function(classifier):
    mean, variance = classifier.latent(FRAME[["b", "a"]])
    chance = stats.norm.cdf(mean / np.sqrt(1 + variance))
    np.testing.assert_allclose(classifier.probability(X), chance)
    np.testing.assert_allclose(
        np.exp(classifier.log_predictive(X, POSITIVE)), np.where(POSITIVE, chance, 1 - chance)
    )
    ends = stats.norm.cdf(stats.norm(mean, variance**0.5).interval(0.8))
    np.testing.assert_allclose(classifier.interval(X, level=0.8), ends)
    np.testing.assert_allclose(classifier.predict(np.tile(X, (20, 1)))[-60:], chance > 0.5)


def test_learning_ends_at_a_maximum_of_qps_own_evidence(classifier):
    for change in np.exp(0.05 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])):
        values = change * [classifier.kernel.lengthscale, classifier.kernel.variance]
        nearby = gp.fit(X, POSITIVE, kernel=hx.kernels.RBF(*values), optimize=False)
        assert nearby.log_evidence < classifier.log_evidence


@pytest.mark.parametrize("method", ["qp", "ep"])
def test_the_reported_objective_is_that_of_propagate(method, x64):
    fit = gp.fit(X, POSITIVE, method=method, standardize=False)
    labels = np.where(POSITIVE, 1.0, -1.0)
    pure = gp.propagate(fit.kernel, fit.likelihood, X, labels, method=method, mean=fit.mean)
    assert fit.diagnostics.trace[-1] == pytest.approx(float(pure.log_evidence), abs=1e-4)


def test_ard_finds_the_idle_feature():
    lengthscale = gp.fit(X, POSITIVE, method="ep", ard=True).kernel.lengthscale
    assert lengthscale[1] > 3 * lengthscale[0]


def test_one_training_point_has_evidence_one_half():
    assert gp.fit([0.3], [1]).log_evidence == pytest.approx(np.log(0.5))
    assert gp.fit([0.3], ["cat"]).predict([0.3])[0] == "cat"


@pytest.mark.parametrize(
    "x",
    [X, np.repeat(X[:6], 10, axis=0), X * [1, 0] + 0.1, 0 * X],
    ids=["apart", "twins", "flat", "zero"],
)
def test_separable_duplicated_or_constant_data_converge(x):
    fit = gp.fit(x, x[:, 0] > np.median(x[:, 0]) if x.any() else POSITIVE)
    assert fit.diagnostics.converged
    assert np.isfinite(fit.latent(X)).all()


@pytest.mark.parametrize("likelihood", ["poisson_square", "poisson_exp"])
@pytest.mark.parametrize("level", [0.5, 30, 500])
@pytest.mark.slow
def test_counts_are_predicted_at_their_level(likelihood, level):
    rate = level * (1 + 0.2 * np.sin(X[:, 0]))
    fit = gp.fit(X[:, 0], np.random.default_rng(1).poisson(rate), likelihood=likelihood)
    predicted, counts = fit.predict(X[:, 0]), fit.count_distribution(X[:, 0])
    assert np.mean(np.abs(predicted - rate)) < 0.4 * level**0.5
    np.testing.assert_allclose(counts.mean(), predicted, rtol=1e-6)
    typical = np.round(predicted)
    np.testing.assert_allclose(
        counts.logpmf(typical), fit.log_predictive(X[:, 0], typical), atol=0.02
    )
    lower, upper = fit.interval(X[:, 0])
    assert np.all((lower < predicted) & (predicted < upper))


@pytest.mark.parametrize("likelihood", ["student_t", "laplace"])
@pytest.mark.slow
def test_heavy_tails_ignore_outliers_in_any_units(likelihood):
    truth = 1e4 + 100 * np.sin(2 * X[:, 0])
    y = truth + np.random.default_rng(2).normal(0, 10, 60) + 600 * (np.arange(60) % 15 == 3)
    fit = gp.fit(X[:, 0], y, likelihood=likelihood)
    assert np.median(np.abs(fit.predict(X[:, 0]) - truth)) < 8


def test_a_users_log_density_fits_but_is_not_saved(tmp_path):
    own = gp.fit(X, POSITIVE, likelihood=lambda y, f: y * f - jnp.logaddexp(0, f), optimize=False)
    known = gp.fit(X, POSITIVE, likelihood="logit", optimize=False)
    np.testing.assert_allclose(own.latent(X), known.latent(X), atol=1e-5)
    with pytest.raises(hx.InputError, match="your own code"):
        hx.save(own, tmp_path / "fit")


def test_inducing_points_follow_the_seed_and_approach_the_dense_fit(classifier):
    fits = [gp.fit(X, POSITIVE, inducing=15, seed=3) for _ in range(2)]
    assert fits[0].log_evidence == fits[1].log_evidence
    np.testing.assert_allclose(fits[0].probability(X), classifier.probability(X), atol=0.02)


def test_running_out_of_steps_warns():
    with pytest.warns(hx.ConvergenceWarning, match="max_steps"):
        assert not gp.fit(X, POSITIVE, max_steps=1).diagnostics.converged
    with pytest.warns(hx.ConvergenceWarning, match="max_sweeps"):
        gp.fit(X, POSITIVE, max_sweeps=2, optimize=False)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X, np.ones(60), {}, "one class"),
        (X, np.arange(60) % 3 / 2, {}, "fractional or too many"),
        (X[:3], ["a", None, "b"], {}, "row 1, which is missing"),
        (X[:2], [3, -1], {"likelihood": "poisson_square"}, "row 1, which is negative"),
        (X[:2], [0.5, 1], {"likelihood": "poisson_exp"}, "fractional"),
        ([[1, 2], [3, np.nan]], [0, 1], {}, "x has nan in row 1, column 1"),
        (X[:2], [1, np.nan], {}, "y has nan in row 1"),
        (FRAME.assign(c=["text", *range(59)]), POSITIVE, {}, "column 'c' of x has text"),
        (X, POSITIVE[:50], {}, "60 rows but y has 50"),
        (X, POSITIVE, {"likelihood": "probbit"}, "did you mean 'probit'"),
        (X, POSITIVE, {"method": "eq"}, "method must be"),
        (X, POSITIVE, {"kernel": 3}, "kernel must be"),
        (np.zeros(10**6), np.arange(10**6) % 2, {}, "inducing=200"),
    ],
)
def test_bad_input_is_named(x, y, options, message):
    with pytest.raises(hx.InputError, match=message):
        gp.fit(x, y, **options)


def test_bad_rows_at_prediction_are_named(classifier):
    with pytest.raises(hx.InputError, match="'b' is missing, 'c' is new"):
        classifier.predict(FRAME.rename(columns={"b": "c"}))
    with pytest.raises(hx.InputError, match="3 columns but the fit has 2"):
        classifier.predict(np.zeros((4, 3)))
    with pytest.raises(hx.InputError, match="neither of the classes"):
        classifier.log_predictive(X[:1], ["maybe"])


def test_saving_keeps_everything(tmp_path):
    kernel = hx.kernels.Matern([1.0, 2.0], nu=1.5) + hx.kernels.RBF()
    fit = gp.fit(FRAME, np.where(POSITIVE, "up", "down"), kernel=kernel, optimize=False)
    hx.save(fit, tmp_path / "fit")
    loaded = hx.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert list(loaded.predict(FRAME)) == list(fit.predict(FRAME))
    np.testing.assert_array_equal(loaded.latent(FRAME), fit.latent(FRAME))


def test_the_curve_follows_the_feature_that_matters(classifier):
    ax = hx.plot.curve(classifier, FRAME, POSITIVE)
    across, up = ax.lines[-1].get_data()
    rows = np.column_stack([across, 0 * across + np.median(X[:, 1])])
    assert ax.get_xlabel() == "a"
    np.testing.assert_allclose(up, classifier.probability(rows))
    plt.close("all")
