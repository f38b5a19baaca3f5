"""A known kernel, and a branching ratio that moves through time."""

import numpy as np
import pytest
from scipy import optimize, stats

import hawkax as hx
from experiments import counts
from experiments.counts import COVID, FLU, daily
from experiments.features import cluster
from hawkax import hawkes

OUTBREAK = counts.outbreak("step", 0)


@pytest.fixture(scope="module")
def fit():
    return hawkes.fit(OUTBREAK, kernel=COVID)


def test_a_constant_ratio_with_no_imports_is_coris():
    values = counts.infections(np.full(40, 1.1), FLU, 300, np.random.default_rng(0))
    values = np.append(np.zeros(3), values)
    found = hawkes.fit(daily(values), kernel=FLU, ratio="constant", background=False)
    pressure = np.convolve(values, FLU / FLU.sum())[4 : len(values)]
    size = 1 / found.hyperparameters["dispersion"]

    def loss(ratio):
        return -stats.nbinom.logpmf(values[4:], size, size / (size + ratio * pressure)).sum()

    best = optimize.minimize_scalar(loss, (1, 1.5)).x
    assert found.branching_ratio.mean == pytest.approx(best, abs=0.1 * found.branching_ratio.std)
    np.testing.assert_allclose(found.branching_ratio_at([3, 9]).mean, found.branching_ratio.mean)


def test_the_reproduction_number_follows_a_step(fit):
    days = np.r_[14:42, 55:118]
    found, truth = fit.branching_ratio_at(days), counts.reproduction("step", 120)[days]
    lower, upper = found.interval()
    assert np.all(np.abs(found.mean - truth) < 3.5 * found.std)
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85
    np.testing.assert_allclose(
        fit.kernel(np.arange(len(COVID))).mean,
        fit.branching_ratio.mean * COVID / COVID.sum(),
        atol=1e-9,
    )
    assert "goes on as a random walk" in " ".join(fit.summary().split())


def test_its_band_widens_past_the_end(fit):
    assert np.all(np.diff(fit.branching_ratio_at([100, 119, 130, 200]).std) > 0)


@pytest.mark.slow
def test_over_many_epidemics_it_errs_less_than_coris_estimator_and_its_bands_cover():
    shapes = "step", "wave", "decline"
    found = [counts.epidemic(shape=shape, seed=seed) for shape in shapes for seed in range(6)]
    mean = {name: np.mean([own[name] for own in found]) for name in found[0]}
    assert mean["covered"] > 0.85
    assert mean["mean_error"] < 0.75 * mean["cori_mean_error"]


def test_later_counts_move_the_ratio_of_an_earlier_fit():
    early = hawkes.fit(OUTBREAK.until(40), kernel=COVID, ratio="smooth")
    assert early.branching_ratio_at(39).interval()[0] > 1.1
    # A bin's score reads nothing after it.
    parts = [early.log_likelihood(OUTBREAK.until(end), start=end - 10) for end in (50, 60)]
    assert early.log_likelihood(OUTBREAK.until(60), start=40) == pytest.approx(sum(parts))
    lower, upper = early.forecast(OUTBREAK.until(100), horizon=7).interval(0.98)
    assert lower < OUTBREAK.counts[100:107].sum() < upper


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    hx.save(fit, tmp_path / "fit.npz")
    again = hx.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(*(own.branching_ratio_at([5, 130]).draws for own in (fit, again)))
    np.testing.assert_array_equal(
        *(own.forecast(OUTBREAK, horizon=7).by_bin for own in (fit, again))
    )


def test_a_known_function_gives_the_ratio_of_event_times():
    events = hawkes.simulate(background=1, kernel=lambda t: 2.5 * np.exp(-5 * t), end=500)
    found = hawkes.fit(events, kernel=lambda t: 7 * np.exp(-5 * t))
    exact = hawkes.fit(events, method="exponential", decay=5.0).branching_ratio
    assert found.branching_ratio.mean == pytest.approx(exact.mean, abs=0.2 * exact.std)
    assert found.branching_ratio.std == pytest.approx(exact.std, rel=0.15)
    lags = np.array([0.01, 0.2, 0.8])
    np.testing.assert_allclose(
        found.kernel(lags).mean, found.branching_ratio.mean * 5 * np.exp(-5 * lags), rtol=0.01
    )


def test_a_known_kernel_says_that_events_trigger_within_a_bin():
    times = hawkes.simulate(background=1, kernel=lambda t: 2.5 * np.exp(-5 * t), end=1000).times
    found = hawkes.fit(
        daily(np.histogram(times, np.arange(1001))[0]), kernel=lambda t: np.exp(-5 * t)
    )
    assert abs(found.branching_ratio.mean - 0.5) < 3 * found.branching_ratio.std < 0.15


@pytest.mark.slow
def test_the_ratio_of_event_times_is_found_to_move_and_is_forecast_from_its_end():
    found = hawkes.fit(events := counts.switching(0))
    ratios = found.branching_ratio_at([500, 1500])
    assert np.all(np.abs(ratios.mean - [0.15, 0.75]) < 3 * ratios.std)
    assert ratios.std.max() < 0.1
    assert found.forecast(events, horizon=30).quantile(0.5) == pytest.approx(30 / 0.25, rel=0.3)
    made = found.simulate(end=2000)
    assert np.mean(made.times > 1000) == pytest.approx(np.mean(events.times > 1000), abs=0.05)


def test_a_steady_ratio_is_left_constant():
    assert "ratio" not in hawkes.fit(cluster(0.5, 1000, 0)).hyperparameters


@pytest.mark.slow
def test_the_flu_of_1918_follows_epiestim(data_folder):
    found = hawkes.fit(counts.real("flu"), kernel=FLU)
    weeks = np.arange(21, 71, 7)[:, None] - np.arange(7)
    lower, upper = np.quantile(
        found.branching_ratio_at(weeks).draws.mean(axis=2), [0.025, 0.975], axis=0
    )
    theirs = [1.30, 1.36, 1.51, 0.98, 0.84, 0.80, 0.79, 0.55]  # EpiEstim 2.2-4
    errors = 1.96 * np.array(theirs) / np.sqrt(counts.real("flu").counts[weeks - 1].sum(axis=1))
    assert np.all((lower < theirs + errors) & (theirs - errors < upper))
