"""The default's evidence, noise and first stage, each against its definition."""

import numpy as np
import pytest
from scipy import special, stats

from hawkax.core.diagnostics import silent
from hawkax.iv import averaging, first_stage
from hawkax.iv.instruments import Instruments
from hawkax.iv.mixture import Component, Mixture
from hawkax.iv.problem import Problem


def problem(x):
    return Problem(x[:, None], x, x[:, None], np.zeros((len(x), 0)), (1,), 0, silent)


def test_priors_are_weighed_by_the_normal_density_of_the_moments():
    rng = np.random.default_rng(0)
    noise, *covariances = (a @ a.T for a in rng.normal(size=(3, 5, 7)))
    loadings, moments, odds = rng.normal(size=(5, 2)), 9 * rng.normal(size=5), np.log([0.25, 0.75])
    variances, base = np.geomspace(1e-3, 30, len(averaging._PRIOR)), noise + loadings @ loadings.T
    blank = Component(None, None, None, None, variances, None, None, None)
    candidates = [
        averaging._Candidate(blank, *pair) for pair in zip(covariances, odds, strict=True)
    ]
    mixture, evidence = averaging._average(
        Mixture(None, 1, loadings, []), candidates, moments, noise
    )

    densities = [
        [stats.multivariate_normal.logpdf(moments, cov=base + v * each) for v in variances]
        for each in covariances
    ]
    logs = densities + odds[:, None] + averaging._PRIOR
    assert evidence == pytest.approx(special.logsumexp(logs), abs=1e-9)
    np.testing.assert_allclose([c.chances for c in mixture.components], special.softmax(logs))


def test_the_moments_noise_is_their_covariance_when_variances_differ():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, 200_000)
    values, deviations = np.linalg.qr(np.vander(z, 3))[0], 1.2 + z
    found = averaging._robust_covariance(problem(z), values, rng.normal(0, deviations))
    wanted = values.T @ (deviations[:, None] ** 2 * values)
    np.testing.assert_allclose(found, wanted, atol=0.03 * wanted.max())


def test_a_first_stage_in_doubt_has_the_moments_of_its_two_accounts():
    rng = np.random.default_rng(0)
    values = np.linalg.qr(rng.normal(size=(400, 5)))[0]
    scores, spectrum, rest = np.array([2.6, -1, 0.5]), np.array([1, 0.3, 0.1]), rng.normal(size=400)
    rest -= values @ (rest @ values)
    x = values @ [1, 30, *scores] + rest * np.sqrt(395 / (rest @ rest))
    found = first_stage.shrink(problem(x), Instruments(values, 1, 1, spectrum, None, None))

    shrunk, spread, straight = first_stage._horseshoe(scores, spectrum)
    accounts = [(straight, shrunk, spread), (1 - straight, scores, np.eye(3))]
    mean = sum(chance * centre for chance, centre, _ in accounts)
    second = sum(chance * (own + np.outer(centre, centre)) for chance, centre, own in accounts)
    assert 0.2 < straight < 0.8
    np.testing.assert_allclose(scores - found.noise[2:, 0], mean)
    np.testing.assert_allclose(found.covariance[0, 2:, 2:], second - np.outer(mean, mean))
