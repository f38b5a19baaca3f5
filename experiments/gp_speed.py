"""Time and memory of Gaussian-process classification, ours and GPy's."""

from typing import Any

import numpy as np

import hawkax as hx
from experiments import datasets, timing


def trial(*, case: list[Any], method: str, seed: int, repeats: int = 5) -> dict[str, Any]:
    """`case` is a data set or a number of simulated rows, then "learn", "fixed" or "sparse"."""
    return timing.in_fresh_process(_measure, *case, method, seed, repeats)


def _measure(data: str | int, mode: str, method: str, seed: int, repeats: int) -> dict[str, Any]:
    if isinstance(data, str):
        x, y = datasets.classification(data)
        x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-12)
    else:
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(data, 5))
        y = 2 * np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + rng.normal(size=data) > 0
    options = {
        "learn": {},
        "fixed": {"kernel": hx.kernels.RBF(2.0, 4.0), "optimize": False, "standardize": False},
        "sparse": {"inducing": 200},
    }[mode]
    found = {}

    def call() -> None:
        if method == "gpy":
            found["log_evidence"] = _gpy(x, y, mode == "learn")
        else:
            fit = hx.gp.fit(x, y, method=method, **options)  # type: ignore[arg-type]
            found.update(log_evidence=fit.log_evidence, steps=fit.diagnostics.steps)

    times = timing.first_and_repeat(call, 1 if method == "gpy" or mode == "sparse" else repeats)
    return times | found | {"gigabytes": timing.peak_gigabytes()}


def _gpy(x: np.ndarray, y: np.ndarray, learn: bool) -> float:
    """Nested EP from the start that hawkax takes, or parallel EP at fixed values."""
    import GPy

    ep = GPy.inference.latent_function_inference.EP
    model = GPy.core.GP(
        x,
        y[:, None].astype(float),
        GPy.kern.RBF(x.shape[1], 4.0, np.sqrt(x.var(axis=0).sum()) if learn else 2.0),
        GPy.likelihoods.Bernoulli(),
        inference_method=ep(ep_mode="nested") if learn else ep(parallel_updates=True),
    )
    if learn:
        model.optimize()
    return float(model.log_likelihood())
