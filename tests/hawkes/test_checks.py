"""One verdict on a fit."""

import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from experiments import causes, sequences
from experiments.features import cluster
from hawkax import hawkes
from hawkax.kernels import RBF
from hawkax.kernels.moments import moment_test

PLAIN = cluster(0.4, 500, 0)


@pytest.fixture(scope="module")
def fit():
    return hawkes.fit(PLAIN)


def test_the_moment_test_has_its_level_and_sees_a_bump():
    rng, landmarks, found = np.random.default_rng(0), np.linspace(0, 1, 12)[:, None], []
    for _ in range(200):
        z = rng.random((300, 1))
        found.append(moment_test(rng.normal(0, 0.2 + z), z, RBF(0.2), landmarks, rng))
    assert stats.kstest(found, "uniform").pvalue > 0.01
    bump = rng.normal(0.8 * (np.abs(z - 0.5) < 0.15), 1)
    assert moment_test(bump, z, RBF(0.2), landmarks, rng) < 0.01


def test_records_of_the_fit_itself_seldom_fail(fit):
    failed = [not fit.checks(fit.simulate(end=300, seed=k)).passed for k in range(60)]
    assert stats.binomtest(sum(failed), 60, 0.05, alternative="greater").pvalue > 0.01
    assert "A check failed" not in fit.summary()


def test_short_sequences_of_the_fit_itself_seldom_fail(fit):
    records = (fit.simulate(end=15, sequences=30, seed=k) for k in range(60))
    failed = sum(not fit.checks(events).passed for events in records)
    assert stats.binomtest(failed, 60, 0.05, alternative="greater").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the kernel is cut short")
@pytest.mark.parametrize("withheld", ["cycle", "effects"])
def test_a_cause_that_a_long_kernel_mimics_is_caught(withheld):
    assert sum(causes.checked(withheld=withheld, seed=k)["failed"] for k in range(5)) >= 4


def test_the_quick_p_value_is_near_the_exact_one(fit):
    residuals = fit._residuals(PLAIN, 300, None)
    exact = stats.kstest(residuals.values, "expon").pvalue
    assert residuals.chance() == pytest.approx(exact, abs=0.02)


def test_each_departure_is_named(fit):
    def failed(events):
        return {check.name: check.reason for check in fit.checks(events).failed}

    cyclic = cluster(0.4, 1000, 1, background=lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 10))
    assert float(failed(cyclic)["cycle"].split("period=")[1][:-1]) == pytest.approx(10, rel=0.01)
    assert "clock" in failed(cluster(0.4, 1000, 1, background=lambda t: 0.4 + 1.2 * t / 1000))
    assert "waits" in failed(causes.renewal(4, 0))
    assert "sequence" in failed(sequences.users(30, 0.4, 10, 0, 2000))
    assert "past" in failed(cluster(0.8, 500, 1))


def test_types_that_take_turns_fail_a_fit_that_cannot_say_so():
    times = np.cumsum(np.random.default_rng(0).exponential(size=600))
    events = hx.Events(times, types=np.arange(600) // 3 % 2)
    assert "type" in [
        check.name
        for check in hawkes.fit(events, method="exponential", inhibition=False)
        .checks(events)
        .failed
    ]


def test_the_summary_leads_with_a_failed_check_and_keeps_it_when_saved(tmp_path):
    found = hawkes.fit(events := causes.renewal(4, 0, 300), inhibition=False)
    assert found.summary().splitlines()[2].startswith("A check failed.")
    assert found.checks(events).summary().startswith("Checks at level 0.05: failed on waits")
    hx.save(found, tmp_path / "fit.npz")
    assert hx.load(tmp_path / "fit.npz").summary() == found.summary()
    with pytest.raises(hx.InputError, match="level must be"):
        found.checks(events, level=5)
