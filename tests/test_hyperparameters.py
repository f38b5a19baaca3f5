"""Hyperparameters that are traced, held or constrained, and points too large for float32."""

import jax
import jax.numpy as jnp
import numpy as np
import paramax
import pytest
from scipy import optimize, stats

import hawkax as hx
from hawkax.kernels import RBF

RNG = np.random.default_rng(0)
X = np.linspace(0, 200, 40)
Y = np.sin(X / 20) + RNG.normal(0, 0.1, 40)


def held(value):
    return paramax.non_trainable(np.array(value))


def test_a_list_may_hold_a_traced_number():
    slope = jax.grad(lambda a: RBF([a, 2.0])(np.zeros((1, 2)), np.ones((1, 2)))[0, 0])(1.5)
    assert slope == pytest.approx(np.exp(-(1 / 1.5**2 + 1 / 4) / 2) / 1.5**3, rel=1e-5)
    with pytest.raises(hx.InputError, match="whole array"):
        RBF([held(1.0), 2.0])


def fit_gp(kernel, likelihood="gaussian", **options):
    options |= {"method": "ep", "standardize": False, "mean": 0.0}
    return hx.gp.fit(X, Y, kernel=kernel, likelihood=likelihood, **options)


@pytest.mark.parametrize("ard", [False, True])
def test_a_gp_learns_around_what_is_held(ard):
    def loss(lengthscale):
        gram = 2.5 * np.exp(-(((X[:, None] - X) / lengthscale) ** 2) / 2) + 0.04 * np.eye(40)
        return -stats.multivariate_normal(cov=gram).logpdf(Y)

    fit = fit_gp(RBF(20.0, held(2.5)), hx.gp.Gaussian(held(0.2)), ard=ard)
    best = optimize.minimize_scalar(loss, bounds=(10, 100))
    assert (fit.kernel.variance, fit.likelihood.scale) == (2.5, 0.2)
    assert fit.kernel.lengthscale == pytest.approx(best.x, rel=1e-2)
    assert fit.log_evidence == pytest.approx(-best.fun, abs=1e-3)


def test_a_gp_keeps_a_bound_and_may_learn_nothing(tmp_path):
    with jax.enable_x64(True):
        fit = fit_gp(RBF(hx.core.bounded(10.0, 5, 15)))
    assert 14 < fit.kernel.lengthscale < 15
    hx.save(fit, tmp_path / "fit")
    np.testing.assert_allclose(hx.load(tmp_path / "fit").predict(X), fit.predict(X))
    still = fit_gp(paramax.NonTrainable(RBF(20.0, 2.5)), hx.gp.Gaussian(held(0.2)))
    assert (still.kernel.lengthscale, still.kernel.variance) == (20, 2.5)


def test_a_kernel_that_is_used_as_it_is_may_be_held():
    z, events = X + RNG.normal(0, 20, 40), hx.Events(RNG.uniform(0, 99, 99))
    for call in (
        lambda k: k(X[:3] / 50),
        lambda k: hx.iv.fit(X, Y, z, kernel=k, instrument_kernel=k).predict(X),
        lambda k: hx.robust.fit(X, Y, kernel=k, loss="l2").predict(X),
        lambda k: hx.embeddings.mmd_test(Y, -Y, kernel=k, permutations=9).statistic,
        lambda k: hx.hawkes.fit(events, covariance=k).background.mean,
    ):
        np.testing.assert_allclose(call(RBF(0.5, held(2.5))), call(RBF(0.5, 2.5)), rtol=1e-6)


def evidence(x):
    return hx.gp.propagate(RBF(30.0), hx.gp.Gaussian(0.1), x, Y)


def test_points_too_large_for_float32_are_refused():
    far, kernel = 1.7e9 + X, RBF(30.0) + RBF(300.0)
    for call in (
        lambda: evidence(far),
        lambda: kernel(np.float32(far)),
        lambda: hx.robust.solve(kernel, hx.robust.L2(), far, Y, 1.0),
        lambda: hx.iv.mmr_risk(Y, far, kernel),
        lambda: hx.iv.posterior(kernel, kernel, far, Y, X, 1.0),
        lambda: hx.embeddings.mmd(far, far + 9, kernel),
    ):
        with pytest.raises(hx.InputError, match="float32"):
            call()
    assert RBF(1e-9)(X)[0, 1] == 0  # points that are far apart need no precision
    with jax.enable_x64(True):
        assert evidence(far).log_evidence == pytest.approx(float(evidence(X).log_evidence))


def test_traced_points_too_large_for_float32_show_in_the_status():
    both = jnp.asarray([X, 1.7e9 + X])
    assert jax.lax.map(lambda x: evidence(x).converged, both).tolist() == [True, False]
    solve = lambda x: hx.robust.solve(RBF(30.0), hx.robust.L2(), x, Y, 1.0).converged  # noqa: E731
    assert jax.lax.map(solve, both).tolist() == [True, False]


def test_a_penalty_must_be_positive():
    with pytest.raises(hx.InputError, match="regularization"):
        hx.robust.solve(RBF(), hx.robust.L2(), X, Y, -1.0)
    with pytest.raises(hx.InputError, match="regularization"):
        hx.iv.posterior(RBF(), RBF(), X, Y, X, 0.0)
