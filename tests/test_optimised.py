"""The other tests compile without optimisation. This one compiles as users do."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
import hawkax as hx

z, hidden, noise = np.random.default_rng(0).normal(size=(3, 200))
events = hx.hawkes.simulate(background=1, kernel=lambda lag: 2.5 * np.exp(-5 * lag), end=900)
np.testing.assert_allclose(hx.hawkes.fit(events).branching_ratio.mean, 0.5, atol=0.1)
low, high = hx.gp.fit(z[:60], z[:60] + noise[:60] / 3 > 0).probability([-1.5, 1.5])
assert low < 0.1 and high > 0.9
effect = np.diff(hx.iv.fit(z + hidden, z + 2 * hidden + noise / 10, z).predict([-1, 1]))
np.testing.assert_allclose(effect, 2, atol=0.4)
assert hx.embeddings.mmd_test(z, 2 + hidden).p_value < 0.01
curve = hx.robust.fit(z, np.sin(z) + noise / 10 + 9 * (hidden > 1.6), loss="huber").predict([-1, 1])
np.testing.assert_allclose(curve, np.sin([-1, 1]), atol=0.15)
"""


def test_a_fit_of_each_family_at_the_default_optimisation_level():
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=settings, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.fixture(scope="module")
def compilations():
    """Of a first small Hawkes fit, of a second, and of an IV fit."""
    script = """
import jax, numpy as np, hawkax as hx
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
for end in (250, 900):
    events = hx.hawkes.simulate(background=1, kernel=lambda lag: 2.5 * np.exp(-5 * lag), end=end)
    fit = hx.hawkes.fit(events)
    fit.summary(), fit.forecast(events, horizon=5)
    print("then", flush=True)
z, hidden = np.random.default_rng(0).normal(size=(2, 500))
hx.iv.fit(z + hidden, z + 2 * hidden, z).summary()
"""
    parts = subprocess.check_output([sys.executable, "-c", script]).split(b"then")
    return [part.count(b"backend_compile") for part in parts]


def test_small_hawkes_fits_share_their_programs_and_an_iv_fit_has_one(compilations):
    # One pass over the rows and one solver; and then the IV fit's evidence.
    assert compilations == [2, 0, 1]


@pytest.mark.xfail(strict=True, reason="the IV fit's objective is a JAX function, so is compiled")
def test_an_iv_fit_compiles_nothing(compilations):
    assert compilations == [2, 0, 0]
