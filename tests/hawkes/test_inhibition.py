"""Kernels that may be negative, against a simulator and a likelihood apart from the library's."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import hawkax as hx
from experiments import benchmarks, odd_records, sequences, synthetic
from hawkax import hawkes
from hawkax.hawkes.inference import signed
from hawkax.hawkes.terms.run import Run


def truth(lags):
    return -0.8 * np.exp(-((lags / 0.15) ** 2)) + 0.8 * np.exp(-(((lags - 0.6) / 0.2) ** 2))


@pytest.fixture(scope="module")
def spikes():
    rng, times, now = np.random.default_rng(0), [], 0.0
    while (now := now + rng.exponential(1 / 8)) < 4000:
        if rng.random() * 8 < 1 + truth(now - np.array(times[-20:])).sum():
            times.append(now)
    return hx.Events(times, start=0, end=4000)


@pytest.fixture(scope="module")
def fit(spikes):
    return hawkes.fit(spikes)


def test_a_dip_and_a_bump_are_recovered(spikes, fit):
    lags = np.linspace(0.02, 1.2, 60)
    found = fit.kernel(lags)
    lower, upper = found.interval()
    np.testing.assert_allclose(found.mean, truth(lags), atol=0.17)
    assert np.mean((lower <= truth(lags)) & (truth(lags) <= upper)) > 0.75
    assert upper[0] < -0.5 < 0.5 < lower[29]
    assert "inhibit" in fit.summary()
    assert fit.goodness_of_fit(spikes).p_value > 0.01
    assert (
        hawkes.fit(spikes, inhibition=False).log_likelihood(spikes)
        < fit.log_likelihood(spikes) - 50
    )


def test_an_exciting_record_keeps_its_answer():
    events = synthetic.record("exp", 2000, 0)
    assert hawkes.fit(events).summary() == hawkes.fit(events, inhibition=False).summary()
    assert hawkes.fit(events, inhibition=True).branching_ratio.mean == pytest.approx(0.5, abs=0.08)


def test_the_likelihood_integrates_the_intensity(spikes, fit):
    part, grid = spikes.until(40), np.linspace(10, 40, 300_001)
    expected = np.log(fit.intensity(part, part.times[part.times > 10])).sum()
    expected -= integrate.trapezoid(fit.intensity(part, grid), grid)
    assert fit.log_likelihood(part, start=10) == pytest.approx(expected, abs=0.02)


def test_simulations_pass_the_fits_own_check(spikes, fit):
    made = fit.simulate(end=200, sequences=20)
    assert fit.goodness_of_fit(made).p_value > 0.01
    assert stats.ks_2samp(np.diff(made.select(0).times), np.diff(spikes.times)).pvalue > 0.001
    assert fit.forecast(spikes, horizon=30).mean == pytest.approx(30 * len(spikes) / 4000, rel=0.06)


def test_the_rest_of_a_result_works(spikes, fit, tmp_path):
    hx.save(fit, tmp_path / "fit.npz")
    assert hx.load(tmp_path / "fit.npz").log_likelihood(spikes) == fit.log_likelihood(spikes)
    parents = fit.parents(spikes)
    np.testing.assert_allclose(parents.matrix().sum(axis=1) + parents.background, 1)
    assert hx.plot.kernel(fit).get_ylim()[0] < -0.7
    assert hx.plot.overview(fit, spikes).axes


def test_the_next_event_agrees_with_forecasts(spikes, fit):
    history = spikes.until(spikes.times[99])
    futures = fit.forecast(history, horizon=12, draws=2000).events
    firsts = futures.times[futures.offsets[:-1][np.diff(futures.offsets) > 0]]
    assert stats.ks_2samp(firsts, fit.next_event(history).wait.draws[:, 0]).pvalue > 0.001


@pytest.mark.slow
def test_real_spikes_inhibit(data_folder):
    assert benchmarks.spikes(seed=0)["per_event"] > 2.33


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inhibition": "yes"}, "True, False or"),
        ({"inhibition": True, "method": "em"}, "default method"),
        ({"inhibition": True, "background": False}, "needs a background"),
    ],
)
def test_bad_options_are_named(spikes, options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(spikes, **options)


@pytest.mark.slow
def test_types_that_take_turns():
    times = np.cumsum(np.random.default_rng(0).gamma(3, 1 / 3, 1500))
    events = hx.Events(times, types=np.arange(1500) % 2)
    fit = hawkes.fit(events)
    assert fit.next_event(events).type_probability[0, 0] > 0.97
    assert np.mean(np.diff(fit.simulate(end=300).types) != 0) > 0.97
    assert fit.goodness_of_fit(fit.simulate(end=100, sequences=10), target=0).p_value > 0.01


@pytest.mark.slow
def test_a_fit_that_is_resumed_after_a_losing_step_converges(monkeypatch):
    # At this many points, one type's sharp link is still climbing when it must meet its rival.
    monkeypatch.setattr(signed.Signed, "_order", 16)
    fit = hawkes.fit(odd_records.record("turns", 2), background="constant", inhibition=True)
    assert fit.diagnostics.converged


@pytest.mark.slow
def test_a_long_record_gains_nothing_from_its_quadrature():
    events = sequences.users(2000, 0.4, 1, 0, 45_000)
    fit = hawkes.fit(events, background="constant", inhibition=True)
    assert fit.kernel(0.0).mean == pytest.approx(2, rel=0.3)
    assert fit.log_likelihood(events) > fit.diagnostics.trace[-1] - 50


@pytest.mark.slow
def test_among_many_types_only_notable_links_are_fitted():
    rng = np.random.default_rng(0)
    trains = np.cumsum(0.4 + rng.exponential(0.6, (18, 400)), axis=1)
    trains[1] = trains[0] + rng.uniform(0.05, 0.15, 400)
    times, types = trains[kept := trains < 200], np.nonzero(kept)[0]
    fit = hx.hawkes.fit(hx.Events(times, types=types, start=0, end=200), inhibition=True)
    assert fit.link_probability[1, 0] > 0.99
    assert np.all(fit.kernel(0.2).mean.diagonal() < -0.3)
    assert np.mean(fit.branching_ratio.mean == 0) > 0.8


@pytest.mark.slow
def test_a_ratio_above_one_is_not_called_an_explosion_where_a_dead_time_bounds_the_rate():
    rng, times, drive = np.random.default_rng(0), [0.0], 0.0
    while len(times) < 1500:  # by thinning, with 4 ms dead after each spike
        now, most = times[-1] + 0.004, 20 + drive * np.exp(-0.4)
        while True:
            now += rng.exponential(1 / most)
            if rng.random() * most < 20 + (left := drive * np.exp(-100 * (now - times[-1]))):
                break
        times.append(now)
        drive = left + 400
    fit = hawkes.fit(hx.Events(times), inhibition=True)
    assert fit.branching_ratio.mean > 1
    assert "does not mean an explosion" in " ".join(fit.summary().split())
    assert len(fit.simulate(end=5 * times[-1])) == pytest.approx(5 * 1500, rel=0.25)


def test_draws_that_run_away_are_stopped_long_before_the_event_limit(spikes, fit, monkeypatch):
    draws, admitted = fit._found.draws, []
    rates = draws.rates.copy()
    rates[::10, :, len(draws.levels) :] = 5 / draws.support
    explosive = replace(fit, _found=replace(fit._found, draws=replace(draws, rates=rates)))
    admit = Run.admit
    monkeypatch.setattr(Run, "admit", lambda *own: admitted.append(1) or admit(*own))
    with pytest.warns(hx.HawkaxWarning, match="were explosive and stopped"):
        forecast = explosive.forecast(spikes, horizon=20 * draws.support, draws=40)
    assert 0 < forecast.stopped.mean() < 0.3
    assert len(admitted) < 10_000


def test_idle_signed_links_are_off_so_their_noise_is_no_triggering():
    """The greatest of many noisy self-links would pass for a spectral radius of .2."""
    rng = np.random.default_rng(0)
    events = hx.Events(np.sort(rng.uniform(0, 100, 3600)), types=rng.integers(24, size=3600))
    fit = hawkes.fit(events, inhibition=True)
    assert fit.spectral_radius.mean < 0.05
    assert fit.spectral_radius.interval(0.9)[0] <= 0
    is_poisson = ~fit.branching_ratio.draws.any(axis=-1)  # by draw and type
    for kind, count in enumerate(np.bincount(events.types)):
        counts = 100 * fit.background.draws[is_poisson[:, kind], kind]
        assert counts.mean() == pytest.approx(count, abs=np.sqrt(count) / 2)
        assert counts.std() == pytest.approx(np.sqrt(count), rel=0.25)
