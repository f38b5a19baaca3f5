"""Slow, plain versions of the formulas. Nothing here calls hawkax."""

import itertools

import numpy as np
from scipy import integrate, stats


def cos_kernel(lags):
    return 0.5 * (np.cos(3 * np.pi * lags) + 1) * (lags <= 1)


def exp_kernel(lags):
    return 2.5 * np.exp(-5 * lags)


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def integral(function, lower, upper, breaks=()):
    """Gauss-Legendre quadrature between break points."""
    if upper <= lower:
        return 0.0
    edges = np.unique(np.clip([lower, upper, *breaks], lower, upper))
    return sum(integrate.fixed_quad(function, a, b, n=30)[0] for a, b in itertools.pairwise(edges))


def intensity(at, times, background, kernel):
    return background + np.sum(kernel(at - times[times < at]))


def compensator(start, end, times, background, kernel, breaks=()):
    triggered = (integral(kernel, max(start - t, 0), end - t, breaks) for t in times)
    return background * (end - start) + sum(triggered)


def log_likelihood(times, start, end, background, kernel, breaks=(), scored=None):
    scored = times[times >= start] if scored is None else scored
    logs = sum(np.log(intensity(t, times, background, kernel)) for t in scored)
    return logs - compensator(start, end, times, background, kernel, breaks)


def expected_log_square(mean, variance):
    """A non-central chi-square is a Poisson mixture of central ones."""
    from scipy.special import digamma

    rate = mean**2 / (2 * variance)
    spread = 12 * np.sqrt(rate) + 30
    k = np.arange(int(max(rate - spread, 0)), int(rate + spread))
    weights = stats.poisson.pmf(k, rate)
    return np.log(2 * variance) + weights @ digamma(k + 0.5) / weights.sum()


def finite_difference(function, point, step=1e-5):
    point = np.asarray(point, float)
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, point.shape)
