import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

from hawkax import robust
from hawkax.kernels import RBF, CubicSpline

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
X = np.append(RNG.uniform(0, 1, 11), 0.5).round(2)
Y = np.sin(6 * X) + 0.2 * RNG.standard_t(2, 12)
LOSSES = [robust.L2(), robust.L1(), robust.Huber(0.2), robust.Vapnik(0.1)]


def rbf(a, b):
    return np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * 0.2**2))


def by_slsqp(loss, root, y, penalty):
    """The primal as a quadratic programme: residual = quadratic part + tube + paid-for excess."""
    (n, r), name = root.shape, type(loss).__name__
    price = 0.4 if name == "Huber" else 1
    inner = {"L1": (0, 0), "Vapnik": (-0.1, 0.1)}.get(name, (None, None))
    curvature = np.concatenate(
        [np.full(r, penalty), np.full(n, name in ("L2", "Huber")), np.zeros(2 * n)]
    )
    cost, rows = (
        price * (np.arange(r + 3 * n) >= r + n),
        np.hstack([root, np.eye(n), np.eye(n), -np.eye(n)]),
    )
    return optimize.minimize(
        lambda v: (curvature @ v**2 + cost @ v, 2 * curvature * v + cost),
        np.zeros(r + 3 * n),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * r + [inner] * n + [(0, 0 if name == "L2" else None)] * (2 * n),
        constraints={"type": "eq", "fun": lambda v: rows @ v - y, "jac": lambda _: rows},
        options={"ftol": 1e-13, "maxiter": 2000},
    )


def root_of(gram):
    values, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(values.clip(0))


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)
def test_the_estimate_is_the_posterior_mode_at_any_points(loss):
    """Proposition 5: points without data join the problem, and take the estimate's values."""
    x = np.append(X[:-1], X[0])  # a tie
    everywhere = np.append(x, [0.33, 1.2])
    root = root_of(rbf(everywhere, everywhere))
    oracle, found = by_slsqp(loss, root[:12], Y, 0.05), robust.solve(RBF(0.2), loss, x, Y, 0.05)
    assert found.converged
    assert found.gap < 1e-8
    assert found.objective == pytest.approx(oracle.fun, abs=1e-8)
    np.testing.assert_allclose(found(everywhere), root @ oracle.x[:14], atol=1e-4)


@given(
    seed=st.integers(0, 999),
    kind=st.integers(0, 3),
    logs=st.tuples(st.floats(-5, 2), st.floats(-2, 4)),
)
def test_the_gap_closes_at_any_penalty_and_in_any_units(seed, kind, logs):
    rng, unit = np.random.default_rng(seed), 10 ** logs[1]
    loss, penalty = (
        jax.tree.map(lambda a: np.asarray(a * unit), LOSSES[kind]),
        10 ** logs[0] / (unit if kind % 2 else 1),
    )
    assert robust.solve(
        RBF(0.2), loss, rng.integers(0, 9, 12) / 8, unit * rng.standard_t(2, 12), penalty
    ).converged


def test_landmarks_at_every_row_give_the_exact_estimate():
    exact, spanned = (
        robust.solve(RBF(0.2), robust.L1(), X, Y, 0.05, landmarks=at) for at in (None, X)
    )
    assert spanned.converged
    np.testing.assert_allclose(spanned(X), exact(X), atol=1e-5)
    np.testing.assert_array_equal(exact.interpolated, np.abs(exact(X) - Y) < 1e-7)


def test_with_squared_loss_the_estimate_is_the_posterior_mean():
    """Proposition 4, at scale 2 and noise variance 0.1."""
    mean = 2 * rbf(X + 0.1, X) @ np.linalg.solve(2 * rbf(X, X) + 0.1 * np.eye(12), Y)
    np.testing.assert_allclose(robust.solve(RBF(0.2), robust.L2(), X, Y, 0.1 / 2)(X + 0.1), mean)


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)
def test_gradients_agree_with_finite_differences(loss):
    @jax.jit
    @jax.value_and_grad
    def total(p):
        found = robust.solve(
            RBF(0.2 * p[0]), jax.tree.map(lambda a: a * p[1], loss), X, Y * p[2], 0.3 * p[3]
        )
        return found.objective + jnp.sum(found(X + 0.03) ** 2)

    numeric = [(total(1 + h)[0] - total(1 - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(total(np.ones(4))[1], numeric, rtol=1e-4, atol=1e-5)


def test_with_one_point_the_mode_and_the_mean_differ():
    """Example 6: the density exp(-f^2 - |1 - f|), whose mean is from quadrature."""
    assert robust.solve(RBF(), robust.L1(), [0.0], [1.0], 1.0)([0.0])[0] == pytest.approx(0.5)
    chain = robust.sample(
        np.ones((1, 1)), np.ones(1), jax.random.key(0), sweeps=40_000, scale=0.5, noise=2**0.5
    )
    assert chain.weights.mean() == pytest.approx(0.358578246889189, abs=0.012)


def test_the_sampled_scale_and_noise_agree_with_quadrature():
    y = np.array([1.2, 0.4, 2.5, 1.0, 1.6, 0.9])
    grids = np.linspace(-4, 6, 201), np.linspace(-9, 17, 105), np.linspace(-3, 3, 61)
    w, log_scale, log_noise = np.meshgrid(*grids, indexing="ij")
    logs = sum(stats.laplace.logpdf(value, w, np.exp(log_noise) / 2**0.5) for value in y)
    logs += stats.norm.logpdf(w, 0, np.exp(log_scale / 2)) + log_scale / 2
    logs += stats.halfcauchy.logpdf(np.exp(log_scale / 2), scale=100 * np.mean(y**2) ** 0.5)
    exact = [np.average(part, weights=np.exp(logs)) for part in (w, log_scale, log_noise)]
    chain = robust.sample(np.ones((6, 1)), y, jax.random.key(1), sweeps=40_000)
    found = [chain.weights.mean(), np.log(chain.scale).mean(), np.log(chain.noise).mean()]
    assert np.all(np.abs(np.subtract(found, exact)) < [0.015, 0.3, 0.015])


def test_the_cubic_spline_kernel_is_integrated_brownian_motion():
    exact = integrate.quad(lambda u: (0.3 - u) * (0.8 - u), -1, 0.3)[0]
    assert CubicSpline(2.0, origin=-1)([0.3], [0.8])[0, 0] == pytest.approx(2 * exact)
    assert np.linalg.eigvalsh(CubicSpline()(np.linspace(-2, 2, 9))).min() > -1e-12
