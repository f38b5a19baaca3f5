"""A fit that follows its own record past the fitted window, where that has changed."""

import numpy as np
import pytest

import hawkax as hx
from experiments.features import cluster
from experiments.synthetic import with_descendants
from hawkax import hawkes

WHOLE = cluster(0.5, 1000, 2)
FITTED = WHOLE.until(500)


@pytest.fixture(scope="module")
def fit():
    found = hawkes.fit(FITTED)
    assert [trial.model for trial in found.selection] == ["constant"]  # any drift is followed
    return found


def held(fit, events):
    """The score after the window under the fitted process, which follows nothing."""
    process = fit.process()
    return float(
        (process.log_likelihood(events.padded()) - process.log_likelihood(FITTED.padded()))[0]
    )


def test_a_steady_record_is_scored_as_it_was_fitted(fit, x64):
    assert fit.log_likelihood(WHOLE, start=500) == pytest.approx(held(fit, WHOLE), abs=1e-6)


def test_a_level_that_falls_is_followed_in_scores_and_forecasts(fit, x64, tmp_path):
    later = 500 + cluster(0.5, 500, 1, background=lambda t: 0.25 + 0 * t).times
    events = hx.Events(np.append(FITTED.times, later), start=0, end=1000)
    assert fit.log_likelihood(events, start=500) > held(fit, events) + 100
    lower, upper = fit.forecast(events, horizon=100).interval()
    assert lower < 50 < upper < 150
    hx.save(fit, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").log_likelihood(events) == fit.log_likelihood(events)


def test_swarms_are_followed_by_an_intensity_that_looks_only_back(fit, x64):
    rng, starts = np.random.default_rng(0), np.arange(500, 1000, 25)
    swarms = [
        with_descendants(rng.uniform(start, start + 25, 25), 0.9 * (k % 2), 0.2, 1000, rng)
        for k, start in enumerate(starts)
    ]
    events = hx.Events(np.concatenate([FITTED.times, *swarms]), start=0, end=1000)
    assert fit.log_likelihood(events, start=500) > held(fit, events) + 50
    edges = np.union1d(np.linspace(900, 1000, 40_001), times := events.times[events.times > 900])
    integral = fit.intensity(events, (edges[1:] + edges[:-1]) / 2) @ np.diff(edges)
    expected = np.log(fit.intensity(events, times - 1e-9)).sum() - integral
    assert fit.log_likelihood(events, start=900) == pytest.approx(expected, abs=0.1)
    assert fit.intensity(events.until(950), 949.0) == pytest.approx(fit.intensity(events, 949.0))
