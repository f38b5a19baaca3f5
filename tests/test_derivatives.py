"""First and second derivatives of every pure function that solves something, against differences.

Each case maps two positive numbers to a mixture of the function's outputs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hawkax import core, embeddings, gp, hawkes, iv, robust
from hawkax.kernels import RBF, Matern

RNG = np.random.default_rng(0)
X, Z, NOISE = np.sort(RNG.uniform(0, 4, 12)), RNG.normal(size=12), RNG.normal(size=12)
Y, COUNTS = np.sin(2 * X) + NOISE / 3, RNG.poisson(2, 12)
EVENTS = hawkes.simulate(background=1, kernel=lambda lag: 2.5 * np.exp(-5 * lag), end=40, seed=2)
NODES = np.array([0, 0.3, 1.0])


def minimized(a, b):
    def objective(x, a):
        return jnp.sum(jnp.exp(x) - a * x) + b * (x[0] - 2 * x[1]) ** 2

    found = core.minimize(objective, jnp.zeros(2), a, tolerance=1e-11)
    return found.value + jnp.sin(found.params).sum()


def nested(a, b):
    def outer(y, a):
        inner = core.minimize(lambda x, y: jnp.exp(x) - y * x, 0.0, y, tolerance=1e-11)
        return (inner.params - a) ** 2 + b * (y + inner.value / 5) ** 2

    found = core.minimize(outer, core.positive(1.0), a, tolerance=1e-9)
    return found.value + found.params


def elbo(a, b):
    terms = [hawkes.Constant(a), hawkes.Trigger(NODES, RBF(b / 2, 0.5))]
    data = hawkes.term_design([hawkes.Constant(), hawkes.Trigger(NODES)], EVENTS, size=128)
    found = hawkes.maximize_elbo(terms, data, tolerance=1e-10)
    return found.value + hawkes.term_rates(found.params, terms)[1].mean[0]


def celbo(a, b):
    process = hawkes.SparseProcess(RBF(a / 2, b), np.linspace(0, 1, 3))
    prior = hawkes.Prior(process, hawkes.LagAxis(1.0), core.Gamma(1.0, 10.0))
    data = hawkes.design(EVENTS, NODES, size=128)
    found = hawkes.maximize_celbo(prior, data, tolerance=1e-10)
    return found.value + found.params.background.mean()


def poisson(a, b):
    found = hawkes.laplace_poisson(hawkes.CosineBasis(4.0, a / 10, b / 10, size=5), X)
    return found.log_evidence + found.intensity(X[:2]).mean.sum()


def likelihood(a, b):
    def kernel(lags):
        return jax.scipy.stats.norm.pdf(lags, a, b / 10) / 2

    return hawkes.log_likelihood(1.0, kernel, hawkes.pairs(EVENTS))


def propagated(make, y, a, b, **options):
    found = gp.propagate(RBF(a, 1.5), make(b), X, y, mean=b / 5, tolerance=1e-11, **options)
    return found.log_evidence + found.marginals.mean[3] + found.latent(X[:1] + 0.3).variance[0]


def projected(p, a, b):
    found = gp.project(gp.Logit(), 1.0, a - 1, 3 * b, p=p)
    return found.log_z + found.mean + found.variance


def solved(make, a, b, **options):
    found = robust.solve(Matern(a), make(b), X, Y * b**0.5, b / 4, **options)
    return found.objective + found(X[:2] + 0.2).sum()


def instrumented(a, b, **options):
    found = iv.posterior(RBF(a), RBF(b), X, Y, Z, 0.01, **options)
    error = iv.leave_out_error(RBF(a), RBF(b), X, Y, Z, 0.01 * b, **options)
    return found.mean(X[:1])[0] + found.covariance(X[:1])[0, 0] + error


def sandwich(a, b):
    return iv.sandwich_covariance(lambda w: Y - jnp.sin(w * X), a, Z, RBF(b))[0, 0]


def embedded(a, b):
    found = embeddings.embedding_posterior(a, X, X[:2], noise=b)
    score = embeddings.log_pseudolikelihood(a, X[3:], X[:3], noise=b)
    return found.mean[0] + found.variance[1] + score + embeddings.shrinkage_weights(RBF(a), X, b)[0]


def bayes(a, b, **options):
    penalties = {"epsilon": 0.01 * a, "delta": 0.01 * b}
    weights = embeddings.posterior_weights(RBF(a), RBF(b), X, Y, Z, Y[:1], **penalties, **options)
    return weights[0] @ X


def filtered(a, b):
    model = embeddings.FilterModel.create(RBF(a / 4), RBF(b / 4), X[:6, None], Y[:6, None], 0.01, 6)
    return model.step(model.init(), jnp.ones(1) / 2) @ X[:5]


P = functools.partial
QUICK = {
    "minimize": minimized,
    "laplace_poisson": poisson,
    "solve: Huber": P(solved, lambda b: robust.Huber(b / 4)),
}
SLOW = {
    "minimize, nested": nested,
    "maximize_elbo": elbo,
    "maximize_celbo": celbo,
    "log_likelihood": likelihood,
    "propagate: qp": P(propagated, lambda _: gp.Probit(), Y > 0),
    "propagate: ep, padded": P(
        propagated, gp.NegativeBinomial, COUNTS, method="ep", mask=np.arange(12) < 10
    ),
    "propagate: vb, sparse": P(
        propagated, lambda _: gp.PoissonExp(), COUNTS, method="vb", inducing=X[::3]
    ),
    "propagate: laplace": P(propagated, lambda b: gp.StudentT(b), Y, method="laplace"),
    "project: p = 2": P(projected, 2),
    "project: p = 3": P(projected, 3),
    "solve: L2": P(solved, lambda _: robust.L2()),
    "solve: L1": P(solved, lambda _: robust.L1()),
    "solve: Vapnik, landmarks": P(solved, lambda b: robust.Vapnik(b / 8), landmarks=X[::3]),
    "iv": instrumented,
    "iv, landmarks": P(instrumented, landmark_rows=np.arange(0, 12, 3)),
    "sandwich_covariance": sandwich,
    "embeddings": embedded,
    "posterior_weights": bayes,
    "posterior_weights, low rank": P(bayes, rank=4),
    "FilterModel": filtered,
}
# A difference errs by the solver's noise at a short step, and at a long one by a loss's kinks.
# Beside a pole of the IV leave-out error it needs a shorter step still.
STEPS, BESIDE_A_POLE = (1e-3, 1e-4), (1e-5,)


@functools.cache
def derivatives(name):
    """The value, the gradient in reverse, and that gradient's own change along a direction."""
    both = jax.value_and_grad(lambda point: (QUICK | SLOW)[name](*point))
    return jax.jit(lambda point, direction: jax.jvp(both, (point,), (direction,)))


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
@settings(max_examples=8)
@given(seed=st.sampled_from(range(8)))  # as integers would be drawn from the source's constants
def test_first_and_second_derivatives_match_differences(name, seed):
    rng = np.random.default_rng(seed)
    point, direction = rng.uniform(0.6, 1.4, 2), rng.uniform(-1, 1, 2)

    def differences(step):
        after, before = (derivatives(name)(point + h * direction, direction) for h in (step, -step))
        return np.subtract(np.hstack(after[0]), np.hstack(before[0])) / (2 * step)

    with jax.enable_x64(True):
        (_, gradient), forward = derivatives(name)(point, direction)
        found = np.hstack(forward)
        steps = STEPS + BESIDE_A_POLE * name.startswith("iv")
        expected = min(map(differences, steps), key=lambda each: np.abs(each - found).max())
    assert np.dot(gradient, direction) == pytest.approx(expected[0], rel=1e-3, abs=1e-4)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=2e-4)
    assert np.abs(expected[1:]).max() > 1e-3


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="a second derivative is 0.4% off")
def test_vapniks_loss_on_landmarks_at_a_point_where_the_differences_disagree():
    check = test_first_and_second_derivatives_match_differences.hypothesis.inner_test
    check("solve: Vapnik, landmarks", 20151)
