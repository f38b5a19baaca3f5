"""Instrumental variables away from the paper's designs: controls, and a curved first stage."""

import numpy as np

import hawkax as hx
from experiments.synthetic import stream


def controls(*, seed: int, rows: int = 1000, width: int = 5) -> dict[str, float]:
    """An effect of 1, where one control among idle ones moves both the instrument and y."""
    rng = np.random.default_rng(stream("controls", rows, seed))
    others, (a, v, e) = rng.normal(size=(rows, width)), rng.normal(size=(3, rows))
    z = (shared := np.sin(2 * others[:, 0])) + a
    fit = hx.iv.fit(z + v, z + v + 2 * shared + 0.7 * (v + e), z, controls=others, seed=seed)
    lower, upper = (effect := fit.effect([1.0], [-1.0])).interval(0.9)
    return {"effect": float(effect.mean[0] / 2), "covered": float(lower[0] < 2 < upper[0])}


def demand(*, seed: int, rows: int = 1000, confounding: float = 0.5) -> dict[str, float]:
    """The airline design of Hartford, Lewis, Leyton-Brown and Taddy (2017), with unit noise."""
    rng = np.random.default_rng(stream("demand", rows, seed))

    def season(t: np.ndarray) -> np.ndarray:
        return 2 * ((t - 5) ** 4 / 600 + np.exp(-4 * (t - 5) ** 2) + t / 10 - 2)

    count = rows + 2000
    time, kind = rng.uniform(0, 10, count), rng.integers(1, 8, count)
    z, v, e = rng.normal(size=(3, count))
    price = 25 + (z + 3) * season(time) + v
    truth = 100 + (10 + price) * kind * season(time) - 2 * price
    y, others = truth + confounding * v + (1 - confounding**2) ** 0.5 * e, np.c_[time, kind]
    fit = hx.iv.fit(price[:rows], y[:rows], z[:rows], controls=others[:rows], seed=seed)
    lower, upper = fit.interval(price[rows:], controls=others[rows:])
    return {
        "mse": float(np.mean((fit.predict(price[rows:], others[rows:]) - truth[rows:]) ** 2)),
        "covered": float(np.mean((lower < truth[rows:]) & (truth[rows:] < upper))),
    }


def curved(*, seed: int, rows: int = 1000) -> dict[str, float]:
    """f = sin x, where x = 2 sin z plus noise, beside a cubic with seven powers of z to test it.

    Errors are over the central 90% of x.
    """
    rng = np.random.default_rng(stream("curved", rows, seed))
    z, (v, e) = rng.uniform(-3, 3, rows), rng.normal(size=(2, rows))
    y = np.sin(x := 2 * np.sin(z) + v) + 0.7 * v + 0.71 * e
    fit, tests = hx.iv.fit(x, y, z, seed=seed), np.linalg.qr(np.vander(z, 8))[0].T
    cubic = np.linalg.lstsq(tests @ np.vander(x, 4), tests @ y)[0]
    lower, upper = fit.interval(at := np.quantile(x, np.linspace(0.05, 0.95, 91)))
    return {
        "mse": float(np.mean((fit.predict(at) - np.sin(at)) ** 2)),
        "sieve_mse": float(np.mean((np.polyval(cubic, at) - np.sin(at)) ** 2)),
        "rise": float(fit.effect([1.3], [-1.3]).mean[0]),
        "covered": float(np.mean((lower < np.sin(at)) & (np.sin(at) < upper))),
    }
