import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import hawkax as hx
from experiments import bayes_rule, filters
from hawkax import embeddings as e
from hawkax.kernels import RBF

X, NOISE, PRIOR = np.random.default_rng(0).normal(size=(3, 20, 2))
Y = X + NOISE


def rbf(a, b):
    return np.exp(-cdist(a, b, "sqeuclidean") / 2)


def papers_rule(weights, y, observed, delta):
    product = np.diag(weights) @ rbf(y, y)
    middle = np.linalg.inv(product @ product + delta * np.eye(len(y)))
    return (product @ middle @ np.diag(weights) @ rbf(y, observed)).T


@pytest.mark.parametrize("rank", [None, 20])
def test_the_weights_and_their_gradient_are_the_papers(rank, x64):
    def expected(delta):
        weights = np.linalg.solve(rbf(X, X) + 20 * 0.01 * np.eye(20), rbf(X, PRIOR).mean(axis=1))
        return papers_rule(weights, Y, NOISE[:3], delta)

    def found(delta):
        return e.posterior_weights(
            RBF(), RBF(), X, Y, PRIOR, NOISE[:3], epsilon=0.01, delta=delta, rank=rank
        )

    value, slope = jax.jit(lambda delta: jax.jvp(found, (delta,), (1.0,)))(1e-3)
    np.testing.assert_allclose(value, expected(1e-3), atol=1e-9)
    np.testing.assert_allclose(slope, (expected(1.001e-3) - expected(0.999e-3)) / 2e-6, atol=1e-3)


def test_a_filter_step_is_the_papers(x64):
    belief, ridge = (
        np.random.default_rng(1).dirichlet(np.ones(19)),
        rbf(X[:-1], X[:-1]) + 0.19 * np.eye(19),
    )
    moved = np.linalg.solve(ridge, rbf(X[:-1], X[:-1]) @ belief)
    prior = np.maximum(np.linalg.solve(ridge, rbf(X[:-1], X[1:]) @ moved), 0)
    expected = papers_rule(prior / prior.sum(), Y[:-1], NOISE[:1], 0.02)[0]
    model = e.FilterModel.create(RBF(), RBF(), X, Y, 0.01, 20)
    np.testing.assert_allclose(model.step(belief, NOISE[0]), expected / expected.sum(), atol=1e-9)


@pytest.mark.slow
def test_posterior_means_converge_and_beat_kde_weights():
    small, large = (
        [bayes_rule.against_kde(features=2, seed=seed, rows=rows) for seed in range(3)]
        for rows in (40, 400)
    )
    errors = [
        sum(run[name] for run in runs)
        for name, runs in [("prediction", small), ("prediction", large), ("kde", large)]
    ]
    assert errors[1] < min(errors[0], errors[2]) / 2


def test_likelihood_free_inference_recovers_a_conjugate_posterior(tmp_path):
    prior = np.random.default_rng(2).normal(100, 1, 1000)
    fit = e.likelihood_free(lambda theta, rng: theta + rng.normal(), prior, rank=64)
    observed, exact = np.array([99.0, 101.5]), np.array([99.5, 100.75])
    np.testing.assert_allclose(fit.mean(observed), exact, atol=0.12)
    np.testing.assert_allclose(fit.preimage(observed), exact, atol=0.15)
    np.testing.assert_allclose(fit.weights(observed) @ prior, fit.mean(observed))
    assert fit.expectation(lambda x: (x - 100) ** 2, [100.0])[0] == pytest.approx(0.5, abs=0.12)
    with pytest.warns(hx.HawkaxWarning, match="far from every y"):
        assert fit.mean([1e4])[0] == pytest.approx(prior.mean())
    hx.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(hx.load(tmp_path / "fit").mean(observed), fit.mean(observed))


def test_the_mean_and_the_rest_of_the_posterior_are_each_smoothed_as_suits_them(tmp_path):
    """The first column is seen through noise, and the second only through its square."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(800, 2))
    y = np.column_stack([x[:, 0], x[:, 1] ** 2]) + rng.normal(size=(800, 2)) * [0.5, 0.2]
    fit, observed = e.kernel_bayes(x, y, rank=128), np.array([[1.0, 1.0], [-0.5, 1.5]])
    weights = fit.weights(observed)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ x, fit.mean(observed), atol=1e-9)
    np.testing.assert_allclose(fit.mean(observed), observed * [0.8, 0], atol=0.15)
    between = np.abs(x[:, 1]) < 0.5  # .38 of the prior
    apart = y[y[:, 1] > 1]  # one observation's mass is noisy, as weights may be negative
    assert abs(np.mean(fit.weights(apart) @ between)) < 0.1
    assert fit._rest_kernel.lengthscale != fit.kernel_y.lengthscale
    hx.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(hx.load(tmp_path / "fit").weights(observed), weights)


@pytest.mark.slow
def test_telling_modes_apart_costs_the_mean_nothing():
    """One smoothing for both errs by .09 here, and one chosen for the mean alone by .03."""
    runs = [bayes_rule.against_abc(case=["kernel", 8000], seed=seed) for seed in range(5)]
    assert np.mean([run["mse"] for run in runs]) < 0.05


def test_the_filter_is_near_kalmans_on_a_linear_model(tmp_path):
    rng = np.random.default_rng(0)
    fit, (states, seen) = (
        e.kernel_filter(*filters.run("linear", 400, rng), rank=32),
        filters.run("linear", 200, rng),
    )
    found, best = fit.filter(seen), filters.kalman("linear", seen)
    assert np.mean((found - best) ** 2) < 0.5 * np.mean((best - states) ** 2)
    seen[5] = 1e6
    assert np.isfinite(fit.filter(seen)).all()
    hx.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(hx.load(tmp_path / "fit").filter(seen), fit.filter(seen))


def test_the_trace_kernel_gives_rotations():
    states = Rotation.from_rotvec(np.outer(0.3 * np.arange(80), [0, 0, 1])).as_matrix()
    seen = states[:, 0, :2] + np.random.default_rng(3).normal(0, 0.1, (80, 2))
    fit = e.kernel_filter(states[:60], seen[:60], kernel_x=hx.kernels.Trace(), rank=16)
    found = fit.filter(seen[60:], estimate="preimage")
    np.testing.assert_allclose(found @ found.mT, np.tile(np.eye(3), (20, 1, 1)), atol=1e-12)
    assert np.abs(found - states[60:]).mean() < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: e.kernel_bayes(X, Y[1:]), "20 rows but y has 19"),
        (lambda: e.kernel_bayes(X, Y, prior=PRIOR[:, 0]), "prior has 1 columns"),
        (lambda: e.kernel_bayes(X, Y, prior=PRIOR + 1e3), "far from every row"),
        (lambda: e.kernel_bayes(*np.zeros((2, 10**6)), rank=None), "lower rank"),
        (lambda: e.kernel_filter(X[:4], Y[:4]), "at least 10"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(hx.InputError, match=message):
        call()
