import numpy as np
import pytest
from scipy import signal

from hawkax.core.mcmc import mixing

NOISE = np.random.default_rng(0).normal(size=(8000, 4, 1))


def test_effective_size_of_an_autoregression_matches_theory():
    r_hat, size = mixing(np.exp(signal.lfilter([1], [1, -0.8], NOISE, axis=0)))
    assert r_hat[0] < 1.01
    assert size[0] == pytest.approx(NOISE.size * 0.2 / 1.8, rel=0.15)


def test_r_hat_sees_a_shifted_chain_a_drift_and_a_stuck_quantity():
    shifted = NOISE + np.array([0, 0, 0, 1.0])[None, :, None]
    drifting = NOISE + np.linspace(0, 2, 8000)[:, None, None]
    r_hat, _ = mixing(np.dstack([shifted, drifting, 0 * NOISE]))
    assert r_hat[0] == pytest.approx(np.sqrt(1 + 3 / 14), abs=0.01)
    assert r_hat[1] > 1.1
    assert r_hat[2] == np.inf


def test_r_hat_sees_a_chain_that_is_too_narrow():
    r_hat, _ = mixing(NOISE * np.array([1, 1, 1, 0.05])[None, :, None])
    assert r_hat[0] == pytest.approx(1.41, abs=0.02)
