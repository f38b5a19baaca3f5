"""The synthetic tables of Zhang, Walder, Rizoiu and Xie (2019) and Zhang, Walder and Rizoiu (2020).

All have background 10 on the window [0, pi], and are scored over lags from 0 to pi.
"""

from typing import Any

import numpy as np

import hawkax as hx
from experiments import rivals
from experiments.synthetic import Function, Truth, stream

BACKGROUND = 10.0
GROUP_KERNELS = {
    "cos": Truth(lambda t: np.cos(3 * np.pi * t) + 1, 1, np.pi),
    "exp": Truth(lambda t: 5 * np.exp(-5 * t), np.pi, np.pi),
}
SINGLE_KERNELS = {
    "sin": Truth(lambda t: 0.9 * (np.sin(3 * t) + 1), np.pi / 2, np.pi),
    "cos": Truth(lambda t: np.cos(2 * t) + 1, np.pi / 2, np.pi),
    "exp": GROUP_KERNELS["exp"],
}
_RIVALS = {"wiener_hopf": rivals.tick_wiener_hopf, "ode": rivals.tick_ode}


def groups(
    *, kernel: str, method: str, seed: int, support: str = "chosen", options: Any = None
) -> dict[str, float]:
    """The 2019 table: relative L2 errors of one fit to ten sequences. `support` may be "pi"."""
    truth = GROUP_KERNELS[kernel]
    events = draw(truth, 10, stream("groups", kernel, seed))
    if method in _RIVALS:
        background, estimate = _RIVALS[method](events, np.pi / 2, 20)
        return _errors(truth, background, estimate)
    given = np.pi if support == "pi" else None
    fit = hx.hawkes.fit(events, method=method, support=given, seed=seed, **(options or {}))
    lags = truth.lags()[truth.lags() < 1]
    lower, upper = fit.kernel(lags).interval(0.9)
    return _errors(truth, fit.background.mean, lambda lags: fit.kernel(lags).mean) | {
        "kernel_covered": float(np.mean((lower <= truth(lags)) & (truth(lags) <= upper))),
        "converged": fit.diagnostics.converged,
    }


def singles(
    *, kernel: str, method: str, seed: int, splits: int = 2, sweeps: int = 1500, steady: bool = True
) -> dict[str, float]:
    """The 2020 table: absolute L2 errors of the modes on one sequence, and a thinned likelihood.

    That likelihood deals events at random into two halves, fits one and scores the other. A
    thinned Hawkes process is another process, so it is here only to match the paper.
    `steady` tells the fit that the background is constant, as the paper's model has it.
    """
    truth, rng = SINGLE_KERNELS[kernel], np.random.default_rng(seed)
    events = draw(truth, 1, stream("singles", kernel, seed))
    scores, found = [], {}
    if method in _RIVALS:
        background, estimate = _RIVALS[method](events, np.pi / 2, 10)
        values = estimate(truth.lags())
    else:
        bound = method in ("celbo", "telbo")
        options: dict[str, Any] = {"criterion": method} if bound else {"method": method}
        options |= {"sweeps": sweeps} if method == "gibbs" else {}
        options |= {"background": "constant"} if steady else {}
        fit = hx.hawkes.fit(events, seed=seed, **options)
        lower, upper = fit.branching_ratio.interval(0.9)
        found["ratio_covered"] = float(lower <= truth.branching_ratio <= upper)
        background, values = fit.background.mode, fit.kernel(truth.lags()).mode
        for _ in range(splits):
            half = rng.random(len(events)) < 0.5
            fitted, held = (hx.Events(events.times[k], start=0, end=np.pi) for k in (half, ~half))
            scores.append(
                hx.hawkes.fit(fitted, seed=seed, **options).log_likelihood(held) / len(held)
            )
    found |= {"held_out": float(np.mean(scores))} if scores else {}
    return found | {
        "kernel_l2": float(np.sqrt(np.pi * np.mean((values - truth(truth.lags())) ** 2))),
        "background_error": abs(background - BACKGROUND),
    }


def draw(truth: Truth, sequences: int, seed: int) -> hx.Events:
    """Sequences of the papers' process with this kernel."""
    return hx.hawkes.simulate(
        background=BACKGROUND,
        kernel=truth,
        support=truth.support,
        end=np.pi,
        sequences=sequences,
        seed=seed,
    )


def _errors(truth: Truth, background: float, estimate: Function) -> dict[str, float]:
    return {
        "kernel_error": truth.error(estimate),
        "background_error": abs(background / BACKGROUND - 1),
    }
