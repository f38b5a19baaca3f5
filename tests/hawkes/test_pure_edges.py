"""The pure Hawkes layer on awkward kernels, ties, coarse floats and the wrong kind of input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import stats

import hawkax as hx
from hawkax import hawkes
from hawkax.core import Gamma, Status, Whitened

TWO = hx.Events([1, 6], start=0, end=1000)
TIED = hx.Events([1, 1, 2], start=0, end=3)


@jax.jit
def with_peak(lag, width):
    return hawkes.log_likelihood(0.001, lambda s: norm.pdf(s, lag, width) / 2, hawkes.pairs(TWO))


@jax.jit
def with_box(start, width):
    def box(lags):
        return ((lags > start) & (lags < start + width)) / width / 2

    return hawkes.log_likelihood(0.001, box, hawkes.pairs(TWO))


def by_scipy(law):
    return np.log(0.001 * (0.001 + law.pdf(5) / 2)) - 1 - law.cdf([999, 994]).sum() / 2


@pytest.mark.parametrize("bits", [32, 64])
def test_a_delayed_peak_is_integrated(bits):
    with jax.enable_x64(bits == 64):
        assert with_peak(5.0, 0.1) == pytest.approx(-8.217, abs=1e-3)


@given(st.floats(-2, 3), st.floats(-3, -0.7))
def test_peaks_and_boxes_at_any_delay_are_integrated(decade, sharpness):
    lag, width = 10**decade, 10 ** (decade + sharpness)
    with jax.enable_x64(True):
        assert with_peak(lag, width) == pytest.approx(by_scipy(stats.norm(lag, width)), abs=1e-5)
        box = stats.uniform(lag, 5 * width)
        assert with_box(lag, 5 * width) == pytest.approx(by_scipy(box), abs=1e-3)


def test_a_spike_on_an_observed_lag_is_paid_for(x64):
    assert with_peak(5.0, 2e-5) == pytest.approx(by_scipy(stats.norm(5, 2e-5)), abs=1e-3)


def test_a_kernel_in_numpy_still_serves_and_a_divergent_one_is_warned_of(x64):
    law, data = stats.gamma(0.2, scale=3), hawkes.pairs(TWO)
    found = hawkes.log_likelihood(0.001, lambda lags: law.pdf(lags) / 2, data)
    assert found == pytest.approx(by_scipy(law), abs=1e-5)
    with pytest.warns(hx.HawkaxWarning, match="not integrable"):
        hawkes.log_likelihood(0.001, lambda lags: 1 / lags, data)


def test_a_bound_on_pairs_does_not_depend_on_a_longer_support(x64):
    process = hawkes.SparseProcess(hx.kernels.RBF(0.3, 0.6), np.linspace(0, 1, 3))
    prior = hawkes.Prior(process, hawkes.LagAxis(7.0), Gamma(1.0, 1.0))
    posterior = hawkes.MeanField(Whitened(np.ones(3), np.eye(3) / 5), Gamma(2.0, 0.001))
    tight, loose = (
        hawkes.telbo(posterior, prior, hawkes.pairs(TWO, s, size=16)) for s in (7, None)
    )
    assert loose == pytest.approx(float(tight), abs=1e-5)


@pytest.mark.parametrize("law", [stats.weibull_min(0.5), stats.lognorm(1)], ids=["root", "log"])
def test_tied_events_do_not_pair(law, x64):
    def kernel(weight, lags):
        if law.dist.name == "lognorm":
            return weight * norm.pdf(jnp.log(lags)) / lags
        return weight * jnp.exp(-jnp.sqrt(lags)) / (2 * jnp.sqrt(lags))

    def score(weight):
        return hawkes.log_likelihood(1.0, lambda s: kernel(weight, s), hawkes.pairs(TIED, size=16))

    value, slope = jax.jit(jax.value_and_grad(score))(0.5)
    children = law.cdf([2, 2, 1]).sum()
    assert value == pytest.approx(np.log(1 + law.pdf(1)) - 3 - children / 2, abs=1e-6)
    assert slope == pytest.approx(2 * law.pdf(1) / (1 + law.pdf(1)) - children, abs=1e-6)


@pytest.mark.parametrize("background", [True, False])
def test_every_design_keeps_tied_events_apart(background):
    nodes, padded = np.array([0, 2.0]), hawkes.PaddedEvents(TIED.times, 0.0, 3.0)
    designs = [hawkes.design(TIED, nodes, background=background)] + [
        hawkes.term_design([hawkes.Trigger(nodes)], events, background=background)
        for events in (TIED, padded)
    ]
    for data in designs:
        rows = np.asarray(data.rows)[np.asarray(data.mask)]
        np.testing.assert_allclose(rows, [[0, 0]] * 2 * background + [[1, 1]])
    assert hawkes.pairs(TIED, background=background).mask.tolist() == [background] * 2 + [True]


def test_times_too_large_for_float32_are_refused_or_reported():
    terms, times = [hawkes.Constant()], np.linspace(1, 199, 50)
    far = hawkes.PaddedEvents(1.7e9 + times, np.float64(1.7e9), np.float64(1.7e9 + 200))
    with pytest.raises(hx.InputError, match="float32"):
        hawkes.term_design(terms, far)
    traced = eqx.filter_jit(hawkes.term_design)(terms, far)
    assert hawkes.maximize_elbo(terms, traced).status == Status.NOT_FINITE
    assert hawkes.term_design(terms, hawkes.PaddedEvents(times, 0, 200)).exposure[0] == 200
    with jax.enable_x64(True):
        assert hawkes.term_design(terms, far).exposure[0] == 200


def test_float32_must_resolve_the_kernel_too():
    sparse = hawkes.PaddedEvents(1.7e9 + np.array([5, 9e5, 9e5 + 3]), 1.7e9, 1.7e9 + 1e6)
    with pytest.raises(hx.InputError, match="float32"):
        hawkes.term_design([hawkes.Trigger([0, 1, 10.0])], sparse)


@pytest.mark.parametrize(
    ("background", "kernel", "data", "message"),
    [
        (np.ones(3), jnp.zeros_like, hawkes.pairs(TIED), "one number"),
        (jnp.exp, jnp.zeros_like, hawkes.pairs(TIED), "one number"),
        (1.0, 0.5, hawkes.pairs(TIED), "function"),
        (-1.0, jnp.zeros_like, hawkes.pairs(TIED), "negative"),
        (1.0, lambda lags: lags**-0.5, hawkes.design(TIED, [0, 2]), "infinite at lag 0"),
        (1.0, jnp.zeros_like, hawkes.PaddedEvents(TIED.times, 0, 3), "PaddedEvents"),
        (1.0, jnp.zeros_like, TIED, "hawkes.pairs"),
    ],
)
def test_the_likelihood_names_what_it_cannot_take(background, kernel, data, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.log_likelihood(background, kernel, data)


def test_the_other_functions_name_the_data_that_they_read():
    data, terms = hawkes.pairs(TIED), [hawkes.Constant()]
    for call, message in [
        (lambda: hawkes.maximize_elbo(terms, data), "term_design"),
        (lambda: hawkes.maximize_celbo(None, hawkes.term_design(terms, TIED)), "hawkes.pairs"),
        (lambda: hawkes.parent_probabilities(None, None, hawkes.design(TIED, [0, 1])), "pairs"),
        (lambda: hawkes.pairs(hawkes.PaddedEvents(TIED.times, 0, 3)), "Events"),
        (lambda: hawkes.laplace_poisson(hawkes.CosineBasis(1.0), [0.5, 2]), "between 0"),
    ]:
        with pytest.raises(hx.InputError, match=message):
            call()


class Given(hawkes.Term):
    rate: callable
    total: callable

    def rows(self, at):
        return self.rate(at.times)[:, None]

    def integral(self, at):
        return self.total(at.times)[:, None]

    def factor(self):
        return np.ones((1, 1))


RECORD = hx.Events(np.random.default_rng(0).uniform(0, 200, 100), start=0, end=200)
WRONG = {
    "a factor": Given(lambda t: np.exp(-t / 15), lambda t: -np.exp(-t / 15)),
    "a sign": Given(lambda t: np.exp(-t / 15), lambda t: 15 * np.exp(-t / 15)),
    "a phase": Given(lambda t: 1 + np.sin(np.pi * t), lambda t: t + np.sin(np.pi * t) / np.pi),
}
RIGHT = {
    "many steps": Given(
        lambda t: 1.0 * (t % 0.1 < 0.03), lambda t: t // 0.1 * 0.03 + (t % 0.1).clip(0, 0.03)
    ),
    "a spike": Given(stats.norm(77.7, 1e-5).pdf, stats.norm(77.7, 1e-5).cdf),
    "infinite at the start": Given(lambda t: t**-0.7, lambda t: t**0.3 / 0.3),
}


@pytest.mark.parametrize("fault", WRONG)
def test_an_integral_that_is_not_the_rows_is_refused(fault):
    for call in (
        lambda terms: hawkes.fit(RECORD, terms=terms),
        lambda terms: hawkes.term_design(terms, RECORD),
        lambda terms: hawkes.term_design(terms, hawkes.PaddedEvents(RECORD.times, 0.0, 200.0)),
    ):
        with pytest.raises(hx.InputError, match="integral of Given is not"):
            call([WRONG[fault]])


@pytest.mark.parametrize("shape", RIGHT)
def test_a_rough_term_with_the_right_integral_is_taken(shape):
    term = RIGHT[shape]
    exposure = hawkes.term_design([term], RECORD).exposure
    np.testing.assert_allclose(exposure, np.diff(term.total(np.array([0, 200.0]))))
