"""The marginal ELBO's approximations, against sampling from the exact model."""

import numpy as np
import pytest
from scipy import linalg, special

import hawkax as hx
from hawkax.hawkes import Constant, Trigger
from hawkax.hawkes.inference.natural_gradient import Variances
from hawkax.hawkes.inference.solve import Guess, solve
from hawkax.hawkes.likelihood.links import IDENTITY, Moments
from hawkax.hawkes.model.elbo import LatentPrior, Objective
from hawkax.hawkes.records.timeline import Timeline
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import BlockedDesign
from hawkax.hawkes.rows.term_design import rows_at
from tests import oracles

pytestmark = pytest.mark.usefixtures("x64")

NODES = np.linspace(0, 1, 8)
TERMS = [Constant(2.0), Trigger(NODES, hx.kernels.Matern(0.8))]


@pytest.fixture(scope="module")
def events():
    return hx.hawkes.simulate(background=1, kernel=lambda t: 0.8 - 0.6 * t, support=1, end=200)


@pytest.fixture(scope="module")
def exact(events):
    """The log-likelihood of rows of rates, from a design built by a double loop."""
    hats = [lambda s, v=v: np.interp(s, NODES, v, right=0) for v in np.eye(len(NODES))]
    times = events.times
    rows = np.array([[1, *(oracles.intensity(t, times, 0, h) for h in hats)] for t in times])
    exposure = [200, *(oracles.compensator(0, 200, times, 0, h, NODES) for h in hats)]
    return lambda rates: np.log(rates @ rows.T).sum(axis=-1) - rates @ exposure


def test_the_expansion_has_the_exact_value_slope_and_curvature(events, exact):
    design, centre = (
        BlockedDesign.each(TERMS, History(Timeline.of(events)))[0],
        np.linspace(1, 0.3, 9),
    )
    none, direction = np.zeros((9, 9)), np.cos(np.arange(9))
    model = design.expand(centre, none)
    errors = [
        abs(model.expected(IDENTITY, Moments(rates, none)) - exact(rates))
        for rates in (centre, centre + 0.02 * direction, centre + 0.01 * direction)
    ]
    assert errors[0] < 1e-7
    assert errors[1] / errors[2] == pytest.approx(8, rel=0.05)


def test_a_long_design_in_single_precision_has_the_exact_value():
    end, rates = 20_000, np.linspace(1, 0.3, 9)
    times = np.sort(np.random.default_rng(0).uniform(0, end, 40_000))
    history = History(Timeline.of(hx.Events(times, start=0, end=end)))
    design = BlockedDesign(TERMS, history.scored(), np.zeros(9), compact=True)
    lags = (times - np.append(np.full(k, -np.inf), times[:-k]) for k in range(1, 30))
    intensity = rates[0] + sum(np.interp(lag, NODES, rates[1:], right=0) for lag in lags)
    assert design._batches[0][0].values.dtype == np.float32
    assert design.expand(rates).value == pytest.approx(np.log(intensity).sum(), abs=1e-4)


@pytest.mark.parametrize("kind", [hx.hawkes.Drift, hx.hawkes.Cycle])
def test_a_design_has_the_rows_of_a_shape_or_of_its_subclass(events, kind):
    class Doubled(kind):
        def rows(self, at):
            return 2 * super().rows(at)

    at, nodes = History(Timeline.of(events)).scored(), np.array([20.0, 25, 70, 90])
    np.testing.assert_allclose(rows_at([kind(nodes)], at), kind(nodes).rows(at), atol=1e-12)
    np.testing.assert_allclose(rows_at([Doubled(nodes)], at).sum(axis=1), 2)


def test_the_posterior_and_evidence_match_importance_sampling(events, exact):
    design = BlockedDesign.each(TERMS, History(Timeline.of(events)))[0]
    factor = linalg.block_diag(*(term.factor() for term in TERMS))
    roots = Moments(np.full(9, 0.7), np.zeros((9, 9)))
    for _ in range(6):
        objective = Objective(LatentPrior(factor), IDENTITY, design.expand(*roots.squared()))
        found = solve(objective, Variances(factor[:0], False), Guess(roots, np.ones(0)), 1e-3)
        roots = found.latent

    noise = np.random.default_rng(0).normal(size=(40_000, 9))
    root = 1.2 * np.linalg.cholesky(roots.covariance)
    draws = roots.mean + noise @ root.T
    white = np.linalg.solve(factor, draws.T).T
    logs = exact(draws**2) + np.sum(noise**2 - white**2, axis=1) / 2
    logs += np.log(np.diag(root) / np.diag(factor)).sum()
    weights = special.softmax(logs)
    mean = weights @ draws**2
    deviation = np.sqrt(weights @ (draws**2 - mean) ** 2)

    ours, covariance = roots.squared()
    assert 1 / np.sum(weights**2) > 5000
    assert np.all(np.abs(ours - mean) < 0.1 * deviation)
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), deviation, rtol=0.1)
    assert found.objective == pytest.approx(special.logsumexp(logs) - np.log(len(logs)), abs=0.15)
