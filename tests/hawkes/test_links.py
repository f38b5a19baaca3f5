"""Kernels that may be off, and kernels that are hard to give honest intervals."""

import jax
import numpy as np
import pytest
from scipy import special

import hawkax as hx
from experiments import links, odd_records, synthetic
from experiments.features import cluster
from hawkax import hawkes
from hawkax.hawkes.inference.edges import link_chances
from hawkax.hawkes.inference.search import Search


def idle(types):
    rng = np.random.default_rng(0)
    return hx.Events(rng.uniform(0, 600, 600), types=rng.integers(types, size=600))


def test_a_poisson_record_has_no_link_and_an_interval_that_holds_zero():
    fit = hawkes.fit(synthetic.record("none", 2000, 0))
    assert isinstance(fit.link_probability, float)
    assert fit.link_probability < 0.5
    assert fit.branching_ratio.interval()[0] == 0
    assert np.mean(fit.branching_ratio.draws > 0) == pytest.approx(fit.link_probability, abs=1e-3)


@pytest.mark.slow
def test_many_idle_types_trigger_nothing():
    fit = hawkes.fit(idle(12))
    assert fit.spectral_radius.interval()[1] < 0.08
    assert fit.link_probability.shape == (12, 12)
    assert fit.link_probability.max() < 0.5
    assert fit.background.mean.sum() == pytest.approx(1, rel=0.05)
    assert "0 of 144" in fit.summary()


def test_the_exponential_interval_for_idle_types_holds_its_estimate():
    found = hawkes.fit(idle(12), method="exponential").spectral_radius
    lower, upper = found.interval()
    assert lower < found.mean < upper


@pytest.mark.slow
def test_links_of_different_time_scales_are_told_from_absent_ones():
    found = links.sparse(seed=0)
    assert found["wrong"] <= 1
    assert found["absent_sum"] < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_the_search_does_not_settle_on_a_long_support(seed):
    found = links.three_types(seed=seed)
    assert found["worst_error"] < 0.12 or found["gain_over_short"] > 0


def test_the_chances_match_a_sum_over_every_set_of_links():
    odds = np.array([[2.0, -1.0], [0.3, -4.0]])
    sets = (np.arange(16)[:, None] >> np.arange(4)[None]) & 1
    weights = np.exp(sets @ odds.ravel()) * special.beta(1 + sets.sum(1), 5 - sets.sum(1))
    np.testing.assert_allclose(
        link_chances(odds).ravel(), weights @ sets / weights.sum(), atol=5e-3
    )


def test_an_absent_link_is_in_doubt_and_a_strong_one_is_not():
    fit = hawkes.fit(cluster([[0.4, 0.0], [0.3, 0.0]], 600, 0))
    assert fit.link_probability[:, 0].min() > 0.99
    assert 0 < fit.link_probability[:, 1].max() < 0.9
    assert fit.branching_ratio.interval()[0][:, 1].tolist() == [0, 0]


@pytest.mark.parametrize("support", [None, 10])
def test_a_sharp_delay_leaves_nothing_on_the_empty_lags(support):
    truth = synthetic.KERNELS["delay"]
    fit = hawkes.fit(synthetic.record("delay", 3000, 0), support=support)
    assert (
        abs(fit.branching_ratio.mean - truth.branching_ratio) < 3 * fit.branching_ratio.std < 0.07
    )
    assert fit.kernel([0.5, 1.5, 2.5]).interval()[1].max() == 0
    lags = np.linspace(2.9, 3.1, 21)
    np.testing.assert_allclose(fit.kernel(lags).mean, truth(lags), atol=0.45)


def test_links_can_be_ruled_out():
    events, mask = cluster([[0.4, 0.0], [0.3, 0.0]], 600, 0), [[False, True], [True, True]]
    fit = hawkes.fit(events, links=mask)
    assert fit.link_probability[0, 0] == fit.branching_ratio.interval()[1][0, 0] == 0
    with pytest.raises(hx.InputError, match="2 by 2 booleans"):
        hawkes.fit(events, links=[True])


@pytest.mark.slow
def test_many_types_keep_only_the_links_that_are_on(tmp_path):
    matrix = 0.4 * np.eye(20, k=-1) * (np.arange(20) % 2)[:, None]
    events = links.network(matrix, 0.5, 0.2, 2500, 0)
    hx.save(hawkes.fit(events), tmp_path / "fit.npz")
    fit = hx.load(tmp_path / "fit.npz")
    assert np.array_equal(fit.link_probability > 0.5, matrix > 0)
    np.testing.assert_allclose(fit.branching_ratio.mean, matrix, atol=0.12)
    assert fit._found.draws.rates.shape[-1] < 8 * 24
    assert len(fit.summary().splitlines()) < 60
    assert fit.kernel(0.25, source=0, target=1).mean == pytest.approx(0.8 / np.exp(0.5), abs=0.15)
    assert fit.forecast(events, horizon=20, draws=100).mean == pytest.approx(
        len(events) / 125, rel=0.1
    )
    assert fit.goodness_of_fit(events).p_value > 0.01
    assert fit.log_likelihood(events, parts=True).type / len(events) > -np.log(20)


def test_the_next_event_of_a_poisson_record_has_its_closed_form():
    fit, events = hawkes.fit(idle(3)), hx.Events([[1.0], []], types=[[0], []], start=0, end=900)
    found, rates = fit.next_event(events), fit.background.mean
    np.testing.assert_allclose(found.wait.mean, 1 / rates.sum(), rtol=2e-3)
    np.testing.assert_allclose(found.wait.quantile(0.9), np.log(10) / rates.sum(), rtol=5e-3)
    np.testing.assert_allclose(found.type_probability, [rates / rates.sum()] * 2, rtol=1e-6)


def test_the_parts_of_a_score_add_up():
    events = cluster([[0.4, 0.0], [0.3, 0.0]], 200, 0)
    fit = hawkes.fit(events, method="exponential")
    parts = fit.log_likelihood(events, parts=True)
    own = np.choose(events.types, [fit.intensity(events, events.times, target=k) for k in (0, 1)])
    assert parts.type == pytest.approx(np.log(own / fit.intensity(events, events.times)).sum())
    assert (sum(parts), parts.place) == (pytest.approx(fit.log_likelihood(events)), 0)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [None, jax.devices()], ids=["plain", "on devices"])
def test_many_links_too_weak_to_find_are_not_passed_over_in_silence(devices):
    events = links.network(np.full((30, 30), 0.02), 0.2, 0.1, 500, 0)
    with pytest.warns(hx.HawkaxWarning, match=r"a typical event has 0\.[56]\d* children"):
        assert "too weak" in hx.hawkes.fit(events, devices=devices).summary().replace("\n", " ")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
def test_links_that_stand_in_for_one_another_are_not_turned_on_and_off_for_ever(monkeypatch):
    weighed, relink = [], Search._relink

    def noted(search, best):
        weighed.append((search, search.on.tobytes()))
        return relink(search, best)

    monkeypatch.setattr(Search, "_relink", noted)
    hawkes.fit(odd_records.record("typed trains", 0), background="constant", inhibition=False)
    assert len(weighed) > 3
    assert len(set(weighed)) == len(weighed)
