"""Every method and criterion, on every list of terms."""

import numpy as np
import pytest

import hawkax as hx
from experiments.features import cluster
from hawkax import hawkes
from hawkax.hawkes.methods import METHODS

MATRIX = np.array([[0.3, 0.0], [0.5, 0.2]])
WAYS = [{"method": m} for m in METHODS] + [{"criterion": c} for c in ("celbo", "telbo")]


def every_way(quick=()):
    marks = [() if set(way.values()) & set(quick) else pytest.mark.slow for way in WAYS]
    cases = [
        pytest.param(w, id=next(iter(w.values())), marks=m)
        for w, m in zip(WAYS, marks, strict=True)
    ]
    return pytest.mark.parametrize("way", cases)


@every_way(quick=["variational", "exponential", "power_law"])
def test_a_record_with_one_type_is_the_plain_record(way, short_chains):
    plain, lags = cluster(0.5, 400, 0), np.linspace(0, 2, 30)
    typed = hx.Events(plain.times, start=0, end=400, types=["a"] * len(plain))
    expected, found = (hawkes.fit(events, **way).kernel(lags) for events in (plain, typed))
    np.testing.assert_allclose(found.mean[0, 0], expected.mean, rtol=1e-6)
    np.testing.assert_allclose(found.std[0, 0], expected.std, rtol=1e-6)


@every_way(quick=["exponential"])
def test_the_branching_matrix_of_marked_events(way):
    longer = {"sweeps": 4000} if way.get("method") == "gibbs" else {}  # 1,500 leave R-hat at 1.08
    fit = hawkes.fit(cluster(MATRIX, 720, 0, strength=0.4), **way, **longer)
    np.testing.assert_allclose(fit.branching_ratio.mean, MATRIX, atol=0.12)
    strength = fit.parameters["mark_strength"]
    assert abs(strength.mean - 0.4) < 3 * strength.std < 0.15


@every_way(quick=["exponential"])
@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_background_that_varies(way, short_chains):
    events = cluster(0.4, 1200, 0, background=lambda t: 1 + 0.9 * np.sin(2 * np.pi * t / 24))
    fit = hawkes.fit(events, period=24, support=4, **way)
    assert fit.branching_ratio.mean == pytest.approx(0.4, abs=0.12)
    np.testing.assert_allclose(fit.background_at([6, 18]).mean, [1.9, 0.1], atol=0.45)


@pytest.mark.slow
def test_em_takes_locations():
    fit = hawkes.fit(cluster(0.5, 400, 0, spread=0.4), method="em", support=3, radius=2)
    assert fit.branching_ratio.mean == pytest.approx(0.5, abs=0.1)
    assert fit.kernel(0.4, distance=0.1).mean > 20 * fit.kernel(0.4, distance=1.5).mean
