import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from hawkax.hawkes import simulate
from tests import oracles


def test_rescaled_gaps_are_unit_exponential():
    times = simulate(background=1, kernel=oracles.cos_kernel, support=1, end=1500).times
    lags = np.clip(times[:, None] - times, 0, 1)
    rescaled = times + np.sum(lags + np.sin(3 * np.pi * lags) / (3 * np.pi), axis=1) / 2
    assert stats.kstest(np.diff(rescaled), "expon").pvalue > 0.01


@pytest.mark.parametrize("ratio", [0.0, 0.5, 1.6])
def test_mean_count_matches_the_closed_form_even_when_explosive(ratio):
    events = simulate(
        background=3, kernel=lambda t: 2 * ratio * np.exp(-2 * t), start=5, end=7, sequences=4000
    )
    counts, growth = np.diff(events.offsets), 2 * (ratio - 1)
    expected = 3 / (1 - ratio) * (2 - ratio * np.expm1(2 * growth) / growth)
    assert abs(counts.mean() - expected) < 4 * stats.sem(counts)


def test_a_sharp_kernel_in_a_long_window_keeps_its_mass():
    events = simulate(
        background=0, kernel=lambda t: 500 * np.exp(-1e3 * t), end=1e6, sequences=9000
    )
    sizes = np.diff(events.offsets)
    assert abs(sizes.mean() - 2) < 4 * stats.sem(sizes)


@pytest.mark.parametrize(
    "kernel", [lambda t: 2.5 * jnp.exp(-5 * t), lambda t: 2.5 * math.exp(-5 * t) if t < 9 else 0]
)
def test_any_callable_gives_the_same_events(kernel):
    first, second = (
        simulate(background=1, kernel=k, support=1, end=50) for k in (kernel, oracles.exp_kernel)
    )
    np.testing.assert_allclose(first.times, second.times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": lambda t: 2.0, "end": 500}, "limit of 10,000,000 events.*explosive"),
        ({"kernel": lambda t: 1e300}, "limit of 10,000,000 events.*explosive"),
        ({"background": 1e9}, "the background alone"),
        ({"kernel": lambda t: 0.5 - t}, "must be finite and not negative"),
        ({"kernel": 3}, "must be a function"),
        ({"support": -1}, "support must be"),
        ({"background": -1}, "background must be"),
        ({"end": -1}, "must be finite and positive"),
    ],
)
def test_refusals_say_why(options, message):
    with pytest.raises(hx.InputError, match=message):
        simulate(
            **{"background": 1, "kernel": oracles.exp_kernel, "support": 1, "end": 9} | options
        )
