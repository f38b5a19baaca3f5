import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import linalg

import hawkax as hx
from experiments.iv_designs import low_dimensional
from hawkax import iv
from hawkax.iv.first_stage import _horseshoe
from hawkax.iv.instruments import Basis
from hawkax.iv.mixture import Component, Mixture
from hawkax.kernels import RBF

X, Y, Z, TRUTH = low_dimensional("abs", 400, np.random.RandomState(0))
GRID = np.linspace(-2, 2, 9)


def error(fit):
    return np.mean((fit.predict(X) - TRUTH) ** 2) / Y.var()


@pytest.fixture(scope="module")
def default():
    return iv.fit(X, Y, Z)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "rkhs", "pool_first_stage": False},
        {"selection": "leave_out", "rank": 60},
        {"method": "neural", "patience": 300},
        {"method": "kernel_iv"},
    ],
    ids=str,
)
def test_each_method_removes_confounding_and_is_saved_whole(options, tmp_path):
    fit = iv.fit(X, Y, Z, **options)
    assert error(fit) < 0.8 * error(iv.fit(X, Y, Z, method="direct"))
    hx.save(fit, tmp_path / "fit")
    loaded = hx.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.predict(GRID), fit.predict(GRID))
    if fit.has_intervals:
        np.testing.assert_array_equal(loaded.interval(GRID), fit.interval(GRID))


def test_intervals_cover_and_errors_are_small():
    errors, covered = [], []
    for seed in range(8):
        x, y, z, truth = low_dimensional("sin", 1000, np.random.RandomState(seed))
        fit = iv.fit(x, y, z)
        lower, upper = fit.interval(GRID)
        errors.append(np.mean((fit.predict(x) - truth) ** 2) / y.var())
        covered.append((lower < np.sin(GRID)) & (np.sin(GRID) < upper) & (upper - lower < 0.6))
    assert np.mean(errors) < 0.02
    assert np.mean(covered) > 0.8


def test_units_frames_and_seeds_change_nothing(default):
    fit = iv.fit(pd.DataFrame({"dose": 50 * X + 1e4}), pl.Series(3 - 2 * Y), Z * [1, 1e3])
    np.testing.assert_allclose(
        fit.predict(50 * GRID + 1e4), 3 - 2 * default.predict(GRID), atol=1e-5
    )
    np.testing.assert_array_equal(iv.fit(X, Y, Z).interval(GRID), default.interval(GRID))


@pytest.mark.parametrize("options", [{}, {"regularization": 1e-4, "kernel": RBF(0.5)}], ids=str)
def test_exact_and_nystrom_fits_agree_at_full_rank(options):
    exact = iv.fit(X, Y, Z, method="rkhs", **options)
    full = iv.fit(X, Y, Z, method="nystrom", rank=1200, **options)
    np.testing.assert_allclose(full.interval(GRID), exact.interval(GRID), atol=2e-3)


def test_the_mixtures_moments_by_dense_algebra(x64):
    rng, points = np.random.default_rng(0), np.linspace(-2, 2, 6)[:, None]
    values, moments, new = rng.normal(size=(6, 4)), rng.normal(size=4), np.array([[0.3], [1.5]])
    everywhere = np.vstack([points, new])
    plain = 3 * np.hstack([everywhere, np.ones((8, 1))])
    smooth, means, seconds = np.exp(-((everywhere - everywhere.T) ** 2) / 2), [], []
    for variance in (0.5, 4.0):
        prior = plain @ plain.T + variance * smooth
        cross = prior[6:, :6] @ values
        gain = np.linalg.solve(values.T @ prior[:6, :6] @ values + np.eye(4), cross.T).T
        means.append(gain @ moments)
        seconds.append(prior[6:, 6:] - gain @ cross.T + np.outer(means[-1], means[-1]))
    mean = np.average(means, 0, [0.3, 0.7])
    covariance = np.average(seconds, 0, [0.3, 0.7]) - np.outer(mean, mean)

    loadings = values.T @ plain[:6]
    base = np.eye(4) + loadings @ loadings.T
    gains, axes = linalg.eigh(values.T @ smooth[:6, :6] @ values, base)
    chances, variances = np.array([0.3, 0.7]), np.array([0.5, 4.0])
    part = Component(RBF(), points, values, axes, variances, chances, gains, moments @ axes)
    mixture = Mixture(Basis(True, RBF(), points, np.zeros((0, 0))), 1, loadings, [part])
    np.testing.assert_allclose(mixture.mean(new), mean)
    np.testing.assert_allclose(mixture.variance(new, None), np.diag(covariance))
    np.testing.assert_allclose(mixture.variance(new[:1], new[1:]), [1, -1] @ covariance @ [1, -1])


def test_the_horseshoe_shrinks_noise_and_spares_signal():
    mean, covariance, all_zero = _horseshoe(np.array([40.0, 0.5, -1, 0.3, 1.2, -0.4]), np.ones(6))
    assert all_zero < 1e-9
    assert mean[0] == pytest.approx(40, abs=0.1)
    assert covariance[0, 0] == pytest.approx(1, abs=0.01)
    assert np.all(np.abs(mean[1:] / [0.5, -1, 0.3, 1.2, -0.4]) < 0.8)


def test_a_control_that_confounds_in_any_shape_is_taken_out():
    rng = np.random.default_rng(1)
    age, hidden, noise = rng.normal(size=(3, 3000))
    z = rng.random(3000) < 1 / (1 + np.exp(-2 * np.cos(2 * age)))
    x = 2 * z + np.cos(2 * age) + hidden
    fit = iv.fit(x, 0.5 * x + 3 * np.cos(2 * age) + hidden + 0.3 * noise, z, controls=age)
    effect = fit.effect([2.0], [0.0])
    assert abs(effect.mean[0] - 1) < min(0.25, 2.5 * effect.std[0])
    np.testing.assert_allclose(fit.predict([1, 1], [0, 1.5]), 0.5 + 3 * np.cos([0, 3]), atol=0.3)


def test_two_treatments_and_a_constant_column():
    rng = np.random.default_rng(2)
    z, hidden = rng.normal(size=(1000, 3)) * [2, 2, 0], rng.normal(size=1000)
    x = z[:, :2] + hidden[:, None] + rng.normal(size=(1000, 2)) / 2
    fit = iv.fit(x, x @ [1, -2] + 2 * hidden, z)
    np.testing.assert_allclose(fit.effect(np.eye(2), [[0, 0]]).mean, [1, -2], atol=0.12)


def test_2sls_on_cards_data(data_folder):
    card = pl.read_csv(data_folder / "tables" / "card.csv", infer_schema_length=None)
    data = card[["educ"]], card["lwage"], card["nearc4"]
    controls = card[["exper", "expersq", "black", "smsa", "south"]]
    fit = iv.fit(*data, controls=controls, method="2sls", covariance="unadjusted")
    slope, step = fit.coefficients["educ"], fit.effect([13], [12])
    expected = [0.132289, 0.049176]  # linearmodels 7.1
    np.testing.assert_allclose([slope.mean, slope.std], expected, atol=1e-6)
    np.testing.assert_allclose([step.mean[0], step.std[0]], expected, atol=1e-6)


def test_polynomial_2sls_is_exact_for_a_noiseless_cubic():
    fit = iv.fit(X, X**3 - X, Z, method="polynomial")
    np.testing.assert_allclose(fit.predict(GRID), GRID**3 - GRID, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "2sls"])
def test_a_useless_instrument_warns(method):
    with pytest.warns(hx.HawkaxWarning, match="weak or unrelated"):
        lower, upper = iv.fit(X, Y, Z[:, 1], method=method).effect([1], [0]).interval()
    assert upper - lower > 0.5
    with pytest.warns(hx.HawkaxWarning, match="equals"):
        assert np.isfinite(iv.fit(X, Y, X, method=method).interval(GRID)).all()


def test_an_instrument_with_no_linear_effect_is_not_weak():
    assert iv.fit(X - Z[:, 0] + Z[:, 0] ** 2, Y, Z).first_stage_f > 100


@pytest.mark.slow
def test_a_network_on_images_is_not_confounded():
    rng = np.random.default_rng(0)
    z, hidden = rng.uniform(-3, 3, 4000), rng.normal(size=4000)
    level = np.rint(np.clip(z + hidden, -3, 3))
    images = rng.normal(size=(7, 8, 8))[level.astype(int)] + rng.normal(0, 0.3, (4000, 8, 8))
    fit = iv.fit(images, np.abs(level) + 2 * hidden, z, patience=25)
    direct = np.array([2 * hidden[level == k].mean() for k in range(-3, 4)])[level.astype(int) + 3]
    assert np.mean((fit.predict(images) - np.abs(level)) ** 2) < np.mean(direct**2) / 4


@pytest.mark.slow
def test_images_get_a_cnn_and_any_equinox_model_trains():
    images = np.multiply.outer(X, np.eye(6))
    with pytest.warns(hx.ConvergenceWarning):
        fit = iv.fit(images, Y, Z, max_steps=20, batch_size=64)
    assert fit.hyperparameters["model"] == "CNN"
    assert fit.predict(images[:3]).shape == (3,)
    line = eqx.nn.Linear(1, "scalar", key=jax.random.key(0))
    fit = iv.fit(X, Y - TRUTH + X, Z, model=line, learning_rate=0.02, patience=60)
    assert np.diff(fit.predict([0, 1]))[0] == pytest.approx(1, abs=0.15)
    with pytest.raises(hx.InputError, match="no intervals"):
        fit.interval([0])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y[:-1], Z), {}, "x has 400 rows but y has 399"),
        ((X, Y, np.where(Z > 2.9, np.nan, Z)), {}, "z has nan in row"),
        ((0 * X, Y, Z), {}, "x is constant"),
        ((X[:3], Y[:3], Z[:3]), {}, "at least 10"),
        ((X, Y, Z), {"method": "2sls", "rank": 3}, "an option of method '2sls'"),
        ((X, Y, Z), {"regularization": -1}, "positive"),
        ((np.arange(10**6),) * 3, {"method": "rkhs"}, "method='nystrom'"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(hx.InputError, match=message):
        iv.fit(*data, **options)


def test_bad_rows_at_prediction_are_named(default):
    with pytest.raises(hx.InputError, match="2 columns but the fit has 1"):
        default.predict(Z)
    with pytest.raises(hx.InputError, match="the fit had none"):
        default.predict(X, X)


def test_more_columns_than_moments_do_not_make_a_wild_fit():
    rng = np.random.default_rng(0)
    z, hidden = rng.uniform(-3, 3, 600), rng.normal(size=600)
    x = np.outer(z + hidden, rng.normal(size=100)) + 3 * rng.normal(size=(600, 100))
    truth = z + hidden
    fit = hx.iv.fit(x[:300], (truth + hidden)[:300], z[:300])
    assert np.mean((fit.predict(x[300:]) - truth[300:]) ** 2) < 0.1 * truth.var()
