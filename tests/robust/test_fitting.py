import numpy as np
import pandas as pd
import polars as pl
import pytest

import hawkax as hx
from experiments import dependent_rows
from experiments.outliers import TRUTH, X, trial
from hawkax import robust

WILD = np.arange(64) % 10 == 4
Y = TRUTH + np.random.default_rng(0).normal(0, 0.3, 64) + 30 * WILD


def error(curve):
    return np.linalg.norm(curve - TRUTH) / np.linalg.norm(TRUTH)


@pytest.mark.parametrize("loss", ["l1", "huber", "vapnik"])
def test_outliers_are_ignored_and_found_and_the_fit_is_saved_whole(loss, tmp_path):
    fit = robust.fit(X, Y, loss=loss)
    lower, upper = fit.interval(X)
    assert max(error(fit.predict(X)), error(fit.mode(X))) < 0.15
    np.testing.assert_array_equal(fit.outlier_scores > 5, WILD)
    hx.save(fit, tmp_path / "fit")
    loaded = hx.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    np.testing.assert_array_equal(loaded.interval(X), (lower, upper))
    moved = robust.fit(pd.DataFrame({"t": 1e3 * X - 7}), 1e4 * Y + 1e6, loss=loss)
    np.testing.assert_allclose((moved.predict(1e3 * X - 7) - 1e6) / 1e4, fit.predict(X), atol=0.03)


@pytest.mark.parametrize("method", ["default l1", "default huber"])
@pytest.mark.slow
def test_bands_cover_the_truth(method):
    assert trial(setting="outliers", method=method, seed=0, runs=5)["covered"] > 0.75


def test_squared_loss_takes_the_scale_of_greatest_evidence():
    y, gram = Y - 30 * WILD, np.exp(-(np.subtract.outer(X, X) ** 2) / 0.08)
    fit = robust.fit(X, y, loss="l2", kernel=hx.kernels.RBF(0.2), noise=0.3, standardize=False)
    scale = fit.scale.mean
    totals = [scale * factor * gram + 0.09 * np.eye(64) for factor in (1, 0.85, 1.15)]
    assert np.argmin([y @ np.linalg.solve(t, y) + np.linalg.slogdet(t)[1] for t in totals]) == 0
    gain = scale * np.linalg.solve(totals[0], gram)
    half = 1.644854 * np.sqrt(scale * np.diag(gram - gram @ gain))
    np.testing.assert_allclose(fit.interval(X), [y @ gain - half, y @ gain + half], atol=1e-4)


def test_the_same_seed_repeats_and_short_chains_warn():
    np.testing.assert_array_equal(*(robust.fit(X, Y, seed=3).predict(X) for _ in range(2)))
    with pytest.warns(hx.ConvergenceWarning, match="not mixed"):
        robust.fit(X, Y, sweeps=10)


def test_many_rows_with_a_constant_column_are_fitted_on_landmarks():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(1500, 3)) * [1, 1, 0]
    truth = np.sin(x[:, 0]) + x[:, 1]
    fit = robust.fit(x, truth + 0.2 * rng.standard_cauchy(1500), loss="vapnik", rank=30)
    assert np.mean(np.abs(fit.predict(x) - truth)) < 0.08


@pytest.mark.parametrize("loss", ["l1", "huber", "l2"])
def test_exact_data_give_finite_fits(loss):
    for y in (np.full(64, 3.0), 2 * X):
        np.testing.assert_allclose(robust.fit(X, y, loss=loss).interval(X), [y, y], atol=0.02)


@pytest.mark.slow
def test_the_motorcycle_curve_withstands_a_tenth_of_bad_rows(data_folder):
    x, y = pl.read_csv(data_folder / "tables" / "mcycle.csv").to_numpy().T
    bad = y + 1000 * (np.arange(133) % 10 == 5)
    before, after = (robust.fit(x, values).predict(x) for values in (y, bad))
    assert before.min() < -100
    assert np.std(after - before) < 0.15 * before.std()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, Y[1:]), {}, "64 rows but y has 63"),
        ((X, np.where(WILD, np.nan, Y)), {}, "nan in row 4"),
        ((X[:2], Y[:2]), {}, "at least 3"),
        ((X, Y), {"loss": "hubber"}, "did you mean 'huber'"),
        ((X, Y), {"noise": 0}, "positive"),
        ((X, Y), {"loss": "l2", "selection": "cp"}, "needs loss"),
        (np.zeros((2, 10**6)), {"rank": None}, "lower rank"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(hx.InputError, match=message):
        robust.fit(*data, **options)


@pytest.mark.parametrize("loss", ["l1", "huber"])
def test_a_mistyped_x_is_pointed_out_and_moves_nothing(loss):
    rng = np.random.default_rng(0)
    y = np.sin(2 * np.pi * (x := rng.random(133))) + 2 * x + 0.3 * rng.normal(size=133)
    x[7] = 1000
    with pytest.warns(hx.HawkaxWarning, match="first in row 7"):
        fit = hx.robust.fit(x, y, loss=loss)
    lower, upper = fit.interval([0.25, 0.75], 0.99)
    assert fit.far_rows.tolist() == [7]
    assert np.all((lower < [1.5, 0.5]) & (upper > [1.5, 0.5]) & (upper - lower < 0.6))


@pytest.mark.slow
def test_outliers_are_found_beside_a_fast_cycle_that_wanders():
    found = dependent_rows.outliers(wanders=True, seed=0, rows=2400)
    assert found["found"] >= 0.95
    assert found["false"] < 0.02


def test_the_reported_objective_is_that_of_solve(x64):
    x = np.linspace(-1, 1, 40)
    y = np.sin(3 * x) + np.random.default_rng(0).normal(0, 0.1, 40)
    fit = hx.robust.fit(x, y, loss="huber", standardize=False)
    pure = hx.robust.solve(fit.kernel, fit.loss, x, y, fit.regularization)
    assert fit.diagnostics.trace[-1] == pytest.approx(pure.objective)
