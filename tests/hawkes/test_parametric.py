import numpy as np
import pytest
from scipy import optimize

import hawkax as hx
from hawkax import hawkes
from tests import oracles


def quadratic_cost_loss(times, end, support=np.inf):
    lags = (times[:, None] - times)[np.tril_indices(len(times), -1)]
    child = np.tril_indices(len(times), -1)[0]

    def loss(p):
        background, weight, decay = p
        terms = weight * decay * np.exp(-decay * lags) * (lags <= support)
        logs = np.log(background + np.bincount(child, terms, len(times))).sum()
        seen = 1 - np.exp(-decay * np.minimum(end - times, support))
        return background * end + weight * seen.sum() - logs

    return loss


@pytest.mark.parametrize("support", [None, 0.4])
def test_exponential_estimates_and_errors_match_scipy_on_a_double_sum(support):
    events = hawkes.simulate(background=1, kernel=oracles.exp_kernel, end=200, seed=3)
    loss = quadratic_cost_loss(events.times, 200, support or np.inf)
    best = optimize.minimize(loss, [1, 0.5, 5], method="Nelder-Mead", tol=1e-9)
    hessian = [
        oracles.finite_difference(
            lambda p, k=k: oracles.finite_difference(loss, p, 1e-4)[k], best.x, 1e-4
        )
        for k in range(3)
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))

    fit = hawkes.fit(events, method="exponential", support=support)
    decay = fit.parameters["decay"]
    assert (fit.background.mean, decay.mean) == pytest.approx(best.x[::2], rel=1e-4)
    assert fit.kernel(0.0).mean == pytest.approx(best.x[1] * best.x[2], rel=1e-4)
    assert fit.log_likelihood(events) == pytest.approx(-best.fun, abs=1e-6)
    assert fit.diagnostics.trace[-1] == pytest.approx(-best.fun, abs=1e-6)
    assert (fit.background.std, decay.std) == pytest.approx(errors[::2], rel=0.1)
    assert fit.background.mode == fit.background.mean


def test_a_sum_of_exponentials_separates_two_time_scales():
    def kernel(lags):
        return 0.3 * 20 * np.exp(-20 * lags) + 0.3 * 0.5 * np.exp(-0.5 * lags)

    events = hawkes.simulate(background=1, kernel=kernel, support=40, end=3000)
    found = hawkes.fit(events, method="sum_exponential", components=2).parameters
    for name, truth in {"weight_1": 0.3, "decay_1": 0.5, "weight_2": 0.3, "decay_2": 20}.items():
        assert abs(found[name].mean - truth) < 3.5 * found[name].std < truth


def test_spare_components_do_not_blur_the_branching_ratio():
    events = hawkes.simulate(background=1, kernel=oracles.exp_kernel, end=900)
    one, three = (hawkes.fit(events, method=m) for m in ("exponential", "sum_exponential"))
    assert three.log_likelihood(events) >= one.log_likelihood(events) - 1e-6
    assert three.branching_ratio.std < 4 * one.branching_ratio.std


def test_fixed_decays_stay_fixed():
    events = hawkes.simulate(background=1, kernel=oracles.exp_kernel, end=900)
    found = hawkes.fit(events, method="sum_exponential", decays=[50, 5]).parameters
    assert found["decay_1"].interval() == pytest.approx((5, 5))
    assert found["weight_1"].mean == pytest.approx(0.5, abs=0.1)
    assert found["weight_2"].mean < 0.05


def test_power_law_recovers_omori_parameters():
    def omori(lags):
        return 0.3 * 0.6 / 0.02 * (1 + lags / 0.02) ** -1.3

    fit = hawkes.fit(hawkes.simulate(background=1, kernel=omori, end=3000), method="power_law")
    for name, truth in {"offset": 0.02, "exponent": 1.3}.items():
        assert abs(fit.parameters[name].mean - truth) < 3.5 * fit.parameters[name].std < truth
    offset, exponent = (estimate.mean for estimate in fit.parameters.values())
    lags = np.geomspace(1e-5, fit.support, 300)
    shape = fit.kernel(lags).mean / fit.kernel(0).mean
    np.testing.assert_allclose(shape, (1 + lags / offset) ** -exponent, rtol=0.015)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exponential", "decay": -1}, "decay must be finite and positive"),
        ({"method": "sum_exponential", "decays": [1, -2]}, "decay must be finite and positive"),
        ({"method": "sum_exponential", "decays": [1, 2], "components": 3}, "2 decays"),
    ],
)
def test_bad_decays(options, message):
    with pytest.raises(hx.InputError, match=message):
        hawkes.fit(hx.Events(np.random.default_rng(0).random(50)), **options)


def test_an_estimate_at_zero_has_a_short_interval_that_holds_it():
    regular = hx.Events(np.cumsum(np.random.default_rng(0).gamma(20, 1, 500)))
    ratio = hawkes.fit(regular, method="exponential", decay=1).branching_ratio
    assert ratio.mean < 1e-8
    assert ratio.quantile(0.05) == 0
    assert 0 < ratio.quantile(0.95) < 0.01


@pytest.mark.parametrize("support", [None, 3000])
def test_a_cascade_with_one_enormous_gap_does_not_underflow(support):
    # Each cascade is a root and one child, so the decay's estimate is one over the mean gap.
    gaps = np.append(np.random.default_rng(0).exponential(1, 1900), 2500)
    events = hx.Events([[0, gap] for gap in gaps], start=0, end=1e4)
    fit = hawkes.fit(events, method="exponential", background=False, support=support)
    decay = 1 / gaps.mean()
    assert decay * 2500 > 1000
    assert fit.parameters["decay"].mean == pytest.approx(decay, rel=1e-4)
    assert fit.parameters["decay"].std == pytest.approx(decay / np.sqrt(1901), rel=0.1)
    assert fit.log_likelihood(events) == pytest.approx(1901 * (np.log(decay / 2) - 2))
