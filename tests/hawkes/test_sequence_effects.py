"""Sequences that differ: users, trials with a gain, and cascades."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import hawkax as hx
from experiments import sequences
from hawkax import hawkes
from hawkax.hawkes.terms.population import Population, Steps, filtered

_filtered = jax.jit(filtered)


def chosen(fit):
    return next(trial.model for trial in fit.selection if trial.outcome == "chosen")


@pytest.fixture(scope="module")
def users():
    events = sequences.users(12, 0.4, 10, 0, 2500)
    return events, hawkes.fit(events)


@pytest.mark.usefixtures("x64")
@given(st.floats(0.01, 3), st.integers(0, 2**16))
def test_the_filter_of_one_gain_is_the_gamma_poisson_law(variance, seed):
    rng = np.random.default_rng(seed)
    waits, counts = rng.exponential(size=16), rng.integers(0, 2, 16).astype(float)
    rates, index = np.tile([1.0, 0.0], (16, 1)), np.arange(16)
    steps = Steps(index == 0, waits[:, None] * rates, counts, rates, 0 * index, 1.0 + index)
    values, means, spreads = _filtered(
        Population(variance, 0.0, 0.0, 0.0, 1.0, 0.0, np.zeros(1)), steps
    )
    shape, total, time = 1 / variance, counts.sum(), waits.sum()
    # The times' density is that of their count, times that of so many even times in order.
    exact = stats.nbinom.logpmf(total, shape, shape / (shape + time))
    exact += np.log(np.arange(1, total + 1) / time).sum()
    assert values.sum() == pytest.approx(exact, abs=1e-6)
    assert means[-1, 0] == pytest.approx((shape + total) / (shape + time))
    assert spreads[-1, 0, 0] == pytest.approx(1 / (shape + total))


@pytest.mark.usefixtures("x64")
@given(st.floats(0.01, 2), st.floats(0.01, 3), st.integers(0, 2**16))
def test_a_gain_that_wanders_has_the_moments_of_an_autoregression(variance, forgetting, seed):
    waits, index = np.random.default_rng(seed).exponential(size=16), np.arange(16)
    rates, kept = np.tile([1.0, 0.0], (16, 1)), np.exp(-forgetting)
    steps = Steps(index == 0, waits[:, None] * rates, np.ones(16), rates, 0 * index, 1.0 + index)
    population = Population(variance, 0.0, 0.0, 0.0, 1.0, 0.0, np.zeros(1), forgetting)
    values, means, _ = _filtered(population, steps)
    mean, spread = 1.0, variance
    for wait, value, found in zip(waits, values, means[:, 0], strict=True):
        shape, rate = mean**2 / spread, mean / spread
        assert value == pytest.approx(stats.lomax.logpdf(wait, shape, scale=rate), abs=1e-6)
        mean, spread = stats.gamma.stats(shape + 1, scale=1 / (rate + wait))
        mean, spread = 1 + kept * (mean - 1), kept**2 * spread + (1 - kept**2) * variance
        assert found == pytest.approx(mean)


@pytest.mark.usefixtures("x64")
def test_the_filter_calls_no_device_from_within_a_compiled_program(users, monkeypatch):
    events, fit = users
    expected = fit.log_likelihood(events)
    monkeypatch.setattr("hawkax.hawkes.terms.sequence_effects.quick_array_jit", None)
    scores = eqx.filter_jit(hawkes.Process.log_likelihood)(fit.process(), events.padded())
    assert scores.sum() == pytest.approx(expected, abs=1e-3)


def test_drawn_gains_return_to_their_prior():
    population, rng = (
        Population(0.2, 0.1, 0.0, 0.0, 1.0, 0.0, np.zeros(1), 0.2),
        np.random.default_rng(0),
    )
    gains = np.full((40_000, 2), 5.0)
    for _ in range(40):
        gains = population.after_event(gains, rng)
    np.testing.assert_allclose(gains.mean(axis=0), 1, atol=0.01)
    np.testing.assert_allclose(np.cov(gains.T), [[0.3, 0.2], [0.2, 0.3]], atol=0.015)


def test_unequal_users_keep_their_ratio(users):
    _, fit = users
    assert "sequence effects" in chosen(fit)
    assert "Sequences differ in their background" in fit.summary()
    assert fit.branching_ratio.mean == pytest.approx(0.4, abs=0.08)
    # Twelve rates say little of their population's mean, however long each was watched.
    assert fit.background.std > 0.1 * fit.background.mean


def test_a_new_sequence_is_scored_and_forecast_from_its_own_past(users):
    _, fit = users
    kernel = lambda lags: 2 * np.exp(-5 * lags)  # noqa: E731
    both = [hawkes.simulate(background=rate, kernel=kernel, end=300).times for rate in (0.3, 2.5)]
    events = hx.Events(both, start=0, end=300)
    forecast = fit.forecast(events, horizon=100.0)
    np.testing.assert_allclose(forecast.by_sequence.mean(axis=0), [50, 417], rtol=0.25)
    np.testing.assert_array_equal(forecast.by_sequence.sum(axis=1), forecast.counts)
    np.testing.assert_array_equal(forecast.by_type[:, 0], forecast.counts)
    residuals = fit.goodness_of_fit(sequences.users(200, 0.4, 10, 1, 40_000)).residuals
    assert residuals.mean() == pytest.approx(1, abs=0.03)
    assert residuals.std() == pytest.approx(1, abs=0.05)
    apart = sum(fit.log_likelihood(events.select(k)) for k in range(2))
    assert fit.log_likelihood(events) == pytest.approx(apart)


def test_a_score_is_that_of_the_intensity(users):
    events, fit = users
    one = events.select(1).until(6.0)
    cuts = np.concatenate([[0], one.times, [6]])
    grid = np.linspace(cuts[:-1] + 1e-9, cuts[1:], 401).T
    due = integrate.simpson(fit.intensity(one, grid), x=grid).sum()
    expected = np.log(fit.intensity(one, one.times)).sum() - due
    assert fit.log_likelihood(one) == pytest.approx(expected, abs=2e-3)
    later = fit.log_likelihood(one, start=2.0)
    assert later + fit.log_likelihood(one.until(2.0)) == pytest.approx(fit.log_likelihood(one))


def test_simulated_sequences_differ_as_the_fitted_ones_do(users):
    events, fit = users
    made = fit.simulate(end=events.end[0], sequences=400)
    seen, drawn = (np.diff(own.offsets) for own in (events, made))
    assert drawn.mean() == pytest.approx(seen.mean(), rel=0.15)
    assert drawn.std() == pytest.approx(seen.std(), rel=0.35)


def test_effects_are_saved(users, tmp_path):
    events, fit = users
    hx.save(fit, tmp_path / "fit.npz")
    loaded = hx.load(tmp_path / "fit.npz")
    assert loaded.log_likelihood(events) == fit.log_likelihood(events)
    assert loaded.summary() == fit.summary()


def test_a_forecast_has_parts_without_effects():
    times = np.random.default_rng(0).uniform(0, 100, (2, 300))
    types = np.tile(np.arange(300) % 3 == 0, (2, 1)).astype(int)
    fit = hawkes.fit(events := hx.Events(list(times), types=list(types), start=0, end=100))
    assert "effects" not in chosen(fit)
    forecast = fit.forecast(events, horizon=10.0)
    np.testing.assert_allclose(forecast.by_type.mean(axis=0), [40, 20], rtol=0.1)
    np.testing.assert_allclose(forecast.by_sequence.mean(axis=0), 30, rtol=0.1)
    with pytest.raises(hx.InputError, match="events never cease"):
        fit.forecast(events, horizon=np.inf)
    with pytest.raises(hx.InputError, match="only its totals"):
        _ = replace(forecast, _parts=None).by_type


def test_a_final_size_is_that_of_a_branching_process():
    events = hawkes.simulate(background=0, kernel=lambda t: 0.6 * np.exp(-t), end=40, sequences=600)
    fit = hawkes.fit(events, background=False, method="exponential")
    forecast = fit.forecast(hx.Events([0.0], start=0, end=1e-6), horizon=np.inf, draws=8000)
    ratio = fit.branching_ratio.mean
    assert forecast.mean == pytest.approx(ratio / (1 - ratio), rel=0.12)
    assert forecast.probability == pytest.approx(1 - np.exp(-ratio), abs=0.03)
    assert np.isfinite(forecast.times).all()


@pytest.mark.filterwarnings("ignore:.*above zero")
@pytest.mark.parametrize("method", ["variational", "power_law"])
def test_cascades_go_on_beyond_the_age_at_which_they_were_last_watched(method):
    whole = hawkes.simulate(
        background=0, kernel=lambda t: 0.3 / (1 + t) ** 2, end=6, sequences=10_000
    )
    past = whole.until(3)
    came = len(whole) - len(past)
    free, cut = (
        hawkes.fit(past, background=False, method=method, **options).forecast(
            past, horizon=3.0, draws=100
        )
        for options in ({}, {"support": 3.0})
    )
    assert free.mean == pytest.approx(came, rel=0.2)
    assert cut.mean < came / 2  # a support that is given is kept to


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:times are rounded")
def test_retweets_do_not_fall_away_where_the_record_ends(data_folder):
    path = data_folder / "events" / "seismic_cascades.csv"
    whole = hx.read_events(path, sequence="cascade", start=0, end=604_800).select(slice(15))
    past = whole.until(4 * 86_400)
    forecast = hawkes.fit(past, background=False).forecast(past, horizon=86_400.0, draws=200)
    lower, upper = forecast.interval()
    assert lower < len(whole.until(5 * 86_400)) - len(past) < upper


@pytest.mark.slow
@pytest.mark.parametrize(("count", "ratio"), [(10, 0.0), (100, 0.0), (100, 0.4)])
def test_rates_that_differ_tenfold_are_not_triggering(count, ratio):
    found = hawkes.fit(sequences.users(count, ratio, 10, 1)).branching_ratio
    assert found.mean == pytest.approx(ratio, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "own", "words"), [(0.5, 0, "their"), (0, 0.5, "each type's")])
def test_a_gain_by_trial_links_no_neurons(shared, own, words):
    fit = hawkes.fit(sequences.neurons(40, shared, own, 0))
    assert fit.link_probability.max() < 0.5
    assert f"differ in {words} background" in fit.summary()


@pytest.mark.slow
def test_sequences_may_differ_in_their_triggering():
    events = sequences.users(20, np.linspace(0.1, 0.7, 20), 1, 0)
    fit = hawkes.fit(events)
    assert "differ in the strength of their triggering" in fit.summary()
    lower, upper = fit.branching_ratio.interval()
    assert lower < 0.4 < upper
    coming = fit.forecast(events, horizon=100.0).by_sequence.mean(axis=0)
    assert coming[-4:].mean() > 1.8 * coming[:4].mean()


@pytest.mark.slow
@pytest.mark.parametrize("is_noisy", [False, True])
def test_counts_of_unequal_sequences_are_not_triggering(is_noisy):
    rng = np.random.default_rng(0)
    noise = rng.gamma(4, 2.5, (20, 60)) if is_noisy else 1
    counts = rng.poisson(np.geomspace(1, 10, 20)[:, None] * noise, (20, 60))
    fit = hawkes.fit(hx.Events([np.arange(60.0)] * 20, counts=list(counts), end=60))
    assert "sequence effects" in chosen(fit)
    assert fit.branching_ratio.mean < 0.08


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:times are rounded")
def test_retweets_are_forecast_better_than_by_one_factor(data_folder):
    path = data_folder / "events" / "seismic_cascades.csv"
    events = hx.read_events(path, sequence="cascade", marks="followers", start=0, end=604_800)
    fit = hawkes.fit(events.select(slice(15)), background=False)
    assert "their effect is a power" in " ".join(fit.summary().split())
    early, final = (np.diff(own.offsets) for own in (events.until(3600), events))
    # Between the 5% and 95% quantiles of 50 draws lies only 86% of the distribution; of 400, 89.6%.
    forecast = fit.forecast(
        events.select(slice(30, 50)).until(3600), horizon=np.inf, draws=400, max_events=10**6
    )
    sizes, rival = early[30:] + forecast.by_sequence, early[30:] * np.median((final / early)[:15])
    ours, theirs = (np.abs(own / final[30:] - 1) for own in (np.median(sizes, axis=0), rival))
    assert np.median(ours) < np.median(theirs)
    lower, upper = np.quantile(sizes, [0.05, 0.95], axis=0)
    assert np.mean((lower <= final[30:]) & (final[30:] <= upper)) >= 0.8
