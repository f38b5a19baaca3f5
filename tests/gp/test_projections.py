import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import hawkax as hx
from hawkax import gp

pytestmark = pytest.mark.usefixtures("x64")

PROBIT, SQUARE = gp.Probit(), gp.PoissonSquare()
# Simpson's rule on 2,000,001 points: y, the cavity, log Z, the mean, and EP's and QP's variances.
TILTED = [
    (PROBIT, 1, 0, 1, -0.693147181, 0.564189584, 0.681690114, 0.680980675),
    (PROBIT, 1, 1, 4, -0.39654564, 1.96000433, 2.31038823, 2.28528347),
    (PROBIT, -1, 2, 0.25, -3.30173759, 1.5108407, 0.206386899, 0.206386123),
    (PROBIT, 1, -9, 0.25, -35.419469, -7.17302002, 0.200708108, 0.200708106),
    (PROBIT, 1, 0, 10000.0, -0.693147181, 79.784467, 3634.43883, 3369.585),
    (PROBIT, 1, -40, 100, -10.2764058, 1.85808968, 5.64645447, 5.19560954),
    (PROBIT, -1, -12, 1, 0.0, -12.0, 1.0, 1.0),
    (SQUARE, 0, 1, 1, -0.882639478, 0.333333333, 0.333333333, 0.333333333),
    (SQUARE, 3, 1.5, 0.3, -1.96493936, 1.65371223, 0.128091068, 0.127924233),
    (SQUARE, 2, 0, 1, -2.34106561, 0.0, 1.66666667, 1.47702608),
    (SQUARE, 5, 0.3, 4, -3.08712708, 0.363642857, 4.76877419, 3.86944082),
    (SQUARE, 500, 20, 2, -6.36928887, 22.1042322, 0.219847309, 0.219842845),
]
# Each likelihood with an observation and SciPy's version of its log density.
CASES = {
    "probit": (PROBIT, -1, lambda f: special.log_ndtr(-f)),
    "logit": (gp.Logit(), 1, special.log_expit),
    "square": (SQUARE, 4, lambda f: stats.poisson.logpmf(4, f**2)),
    "exp": (gp.PoissonExp(), 7, lambda f: 7 * f - np.exp(np.minimum(f, 600)) - np.log(5040)),
    "gaussian": (gp.Gaussian(0.3), 2, stats.norm(2, 0.3).logpdf),
    "laplace": (gp.Laplace(0.3), 2, lambda f: -np.abs(f - 2) / 0.3 - np.log(0.6)),
    "student": (gp.StudentT(0.2, degrees=3), 2, stats.t(3, 2, 0.2).logpdf),
    "own": (gp.LogDensity(lambda y, f: -jnp.abs(f - 3 * y)), 1, lambda f: -np.abs(f - 3)),
}
MEANS = np.array([0, 1.0, -3, 8, -50, 50, 0.5, -50, 50, 2, -7, 20])
VARIANCES = np.array([1, 0.1, 4, 2, 1e4, 1e4, 1e-4, 1e-4, 1, 300, 30, 0.5])


def on_a_grid(log_density, mean, variance, points=400_000):
    """The tilted distribution on a grid that closes in on its mass."""
    lower, upper = min(mean - 12 * variance**0.5, -60), max(mean + 12 * variance**0.5, 60)
    for _ in range(2):
        f, step = np.linspace(lower, upper, points, retstep=True)
        logs = log_density(f) + stats.norm.logpdf(f, mean, variance**0.5)
        lower, upper = f[logs > logs.max() - 40][[0, -1]] + [-step, step]
    weights = special.softmax(logs)
    scores = special.ndtri(
        np.clip(integrate.cumulative_simpson(weights, initial=0), 1e-15, 1 - 1e-15)
    )
    return special.logsumexp(logs) + np.log(step), f, weights, scores


@pytest.mark.parametrize("case", TILTED)
def test_reference_values(case):
    likelihood, y, mean, variance, log_z, moved, matched, transported = case
    for method, narrowed in (("ep", matched), ("qp", transported)):
        found = gp.project(likelihood, y, float(mean), float(variance), method=method)
        values = [found.log_z, found.mean, found.variance]
        np.testing.assert_allclose(values, [log_z, moved, narrowed], rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_every_likelihood_agrees_with_a_fine_grid(name):
    likelihood, y, log_density = CASES[name]
    ep, qp = (gp.project(likelihood, y, MEANS, VARIANCES, method=m) for m in ("ep", "qp"))
    for k, cavity in enumerate(zip(MEANS, VARIANCES, strict=True)):
        log_z, f, weights, scores = on_a_grid(log_density, *cavity)
        mean = weights @ f
        variances = weights @ (f - mean) ** 2, (weights @ ((f - mean) * scores)) ** 2
        assert ep.log_z[k] == pytest.approx(log_z, abs=1e-6)
        assert qp.mean[k] == pytest.approx(mean, abs=1e-6 * variances[0] ** 0.5)
        np.testing.assert_allclose([ep.variance[k], qp.variance[k]], variances, rtol=2e-6)


@pytest.mark.parametrize("name", CASES)
@given(
    means=st.lists(st.floats(-50, 50), min_size=12, max_size=12),
    logs=st.lists(st.floats(-4, 4), min_size=12, max_size=12),
)
def test_qp_keeps_the_mean_and_never_exceeds_the_variance_of_ep(name, means, logs):
    cavity = np.array(means), 10 ** np.array(logs)
    ep, qp = (gp.project(*CASES[name][:2], *cavity, method=m) for m in ("ep", "qp"))
    assert np.all((qp.variance > 0) & (qp.variance <= ep.variance * (1 + 1e-13)))
    np.testing.assert_allclose(qp.mean, ep.mean, rtol=1e-12, atol=1e-12)


def test_the_probit_series_agrees_with_quadrature_everywhere():
    rng = np.random.default_rng(0)
    variance = 10 ** rng.uniform(-4, 7, 3000)
    mean = np.sinh(rng.uniform(-5, 3, 3000)) * np.sqrt(1 + variance)
    fast, slow = (
        gp.project(likelihood, 1, mean, variance)
        for likelihood in (PROBIT, gp.LogDensity(PROBIT.log_density))
    )
    np.testing.assert_allclose(fast.variance, slow.variance, rtol=3e-7)
    for cavity in [(1600.0, 1e6), (60.0, 6e6), (-9000.0, 1e7)]:
        _, f, weights, scores = on_a_grid(special.log_ndtr, *cavity)
        exact = (weights @ ((f - weights @ f) * scores)) ** 2
        assert gp.project(PROBIT, 1, *cavity).variance == pytest.approx(exact, rel=3e-7)


@pytest.mark.parametrize("p", [1, 3.5])
def test_general_orders_minimise_their_distance(p):
    _, f, weights, scores = on_a_grid(special.log_ndtr, -2.0, 25.0, points=20_000)
    best = optimize.minimize(
        lambda line: weights @ np.abs(f - line[0] - line[1] * scores) ** p,
        [3, 2],
        method="Nelder-Mead",
    ).x
    found, plain = (gp.project(PROBIT, 1, -2.0, 25.0, p=order) for order in (p, 2))
    np.testing.assert_allclose(
        [found.mean, found.variance**0.5], best, rtol=1e-2 if p == 1 else 5e-4
    )
    assert abs(plain.mean / best[0] - 1) > 0.03


@pytest.mark.parametrize(("name", "p"), [("probit", 2), ("exp", 2), ("student", 2), ("logit", 3)])
def test_gradients_agree_with_finite_differences(name, p):
    likelihood, y, _ = CASES[name]

    @jax.jit
    def total(change):
        scaled = jax.tree.map(lambda scale: scale * jnp.exp(change[2]), likelihood)
        found = gp.project(scaled, y, MEANS + change[0], VARIANCES * jnp.exp(change[1]), p=p)
        return jnp.sum(jnp.arcsinh(found.log_z) + found.mean + jnp.log(found.variance))

    numeric = [(total(step) - total(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(np.zeros(3)), numeric, rtol=1e-4)


@pytest.mark.parametrize("likelihood", [PROBIT, SQUARE])
def test_float32_stays_float32_under_vmap(likelihood):
    cavity = jnp.float32([0.3, -9, 20]), jnp.float32([4, 0.25, 2])
    found = jax.vmap(lambda m, v: gp.project(likelihood, 1, m, v))(*cavity)
    exact = gp.project(likelihood, 1, *(np.float64(part) for part in cavity))
    assert found.variance.dtype == jnp.float32
    np.testing.assert_allclose(found.variance, exact.variance, rtol=1e-3)


def test_wasserstein_distance():
    rng = np.random.default_rng(0)
    a, b, normal = rng.normal(size=7), rng.exponential(size=11), jax.scipy.special.ndtri
    distance = gp.wasserstein_distance
    assert distance(a, b, p=1) == pytest.approx(stats.wasserstein_distance(a, b))
    assert distance(normal, lambda u: 3 + 5 * normal(u)) == pytest.approx(5, rel=1e-9)
    assert distance([2.0], normal) == pytest.approx(5**0.5, rel=1e-9)
    assert not jax.grad(distance)(a, a).any()


def test_mistakes_are_named():
    with pytest.raises(hx.InputError, match="method must be"):
        gp.project(PROBIT, 1, 0.0, 1.0, method="vb")
    with pytest.raises(hx.InputError, match="at least 1"):
        gp.project(PROBIT, 1, 0.0, 1.0, p=0.5)
    with pytest.raises(hx.InputError, match="scale must be"):
        gp.Gaussian(-1.0)
