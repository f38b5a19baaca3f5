"""Kernel Bayes' rule on Gaussians, whose posterior is known (Fukumizu, Song and Gretton, 2011)."""

import time
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import hawkax as hx
from experiments.synthetic import stream


class Gaussians(NamedTuple):
    """x ~ N(0, spread) in the pairs, and half as wide in the prior; y = 1 + slope x + noise."""

    spread: np.ndarray
    slope: np.ndarray
    noise: np.ndarray

    @classmethod
    def random(cls, features: int, rng: np.random.Generator) -> "Gaussians":
        """From a joint covariance A^T A + 2 I."""
        root, d = rng.normal(size=(2 * features,) * 2), features
        joint = root.T @ root + 2 * np.eye(2 * d)
        slope = np.linalg.solve(joint[:d, :d], joint[:d, d:]).T
        return cls(joint[:d, :d], slope, joint[d:, d:] - slope @ joint[:d, d:])

    def draw(self, rows: int, rng: np.random.Generator, share: float = 1) -> tuple[np.ndarray, ...]:
        """Pairs, with x at this share of its variance."""
        zero = np.zeros(len(self.spread))
        x = rng.multivariate_normal(zero, share * self.spread, rows)
        return x, 1 + x @ self.slope.T + rng.multivariate_normal(zero, self.noise, rows)

    def error(self, estimate: np.ndarray, observed: np.ndarray) -> float:
        """The mean squared distance from the exact posterior means."""
        cross = self.slope @ self.spread / 2
        exact = (observed - 1) @ np.linalg.solve(cross @ self.slope.T + self.noise, cross)
        return float(np.sum((estimate - exact) ** 2, axis=1).mean())


def against_kde(*, features: int, seed: int, rows: int = 200) -> dict[str, float]:
    """Errors of both selections, and of KDE weights at their best bandwidth given the truth."""
    rng = np.random.default_rng(stream("gaussians", features, seed))
    model = Gaussians.random(features, rng)
    observed = model.draw(500, rng)[1] - 1
    (x, y), prior = model.draw(rows, rng), model.draw(rows, rng, 0.5)[0]
    to_prior, to_pairs = (cdist(a, b, "sqeuclidean") for a, b in ((x, prior), (observed, y)))

    def weighted(width: float) -> np.ndarray:
        near = -to_pairs / (2 * width**2)
        near = np.exp(near - logsumexp(near, axis=1, keepdims=True))
        weights = near @ softmax(-to_prior / (2 * width**2), axis=0) + 1e-300
        return weights / weights.sum(axis=1, keepdims=True) @ prior

    return {"kde": min(model.error(weighted(w), observed) for w in (0.5, 1, *range(2, 21, 2)))} | {
        how: model.error(
            hx.embeddings.kernel_bayes(x, y, prior=prior, selection=how).mean(observed), observed
        )
        for how in ("prediction", "marginal")
    }


def against_abc(*, case: list, seed: int, features: int = 6) -> dict[str, float]:
    """`case` is "kernel" or "abc", and the number of simulations. ABC keeps its best share."""
    rng = np.random.default_rng(stream("abc", seed))
    model = Gaussians.random(features, rng)
    observed, began = model.draw(10, rng, 0.5)[1], time.perf_counter()
    x, y = model.draw(case[1], rng, 0.5)
    if case[0] == "kernel":
        estimates = [hx.embeddings.kernel_bayes(x, y, rank=128).mean(observed)]
    else:
        order = np.argsort(cdist(observed, y), axis=1)
        estimates = [x[order[:, :kept]].mean(axis=1) for kept in (10, 30, 100, 300, 1000)]
    seconds = time.perf_counter() - began
    return {"mse": min(model.error(e, observed) for e in estimates), "time": seconds}
