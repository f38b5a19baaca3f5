"""How often 90% intervals cover the truth."""

from typing import Any

import numpy as np

import hawkax as hx
from experiments.synthetic import KERNELS, record


def trial(
    *,
    kernel: str,
    events: int,
    seed: int,
    support: str = "given",
    options: dict[str, Any] | None = None,
    horizon: float = 50.0,
) -> dict[str, Any]:
    """Fit one record with `options`, forecast its continuation, and compare with the truth."""
    truth, whole = KERNELS[kernel], record(kernel, events, seed, extra=horizon)
    past = whole.until(events / 2)
    given = truth.window if support == "given" else None
    fit = hx.hawkes.fit(past, support=given, seed=seed, **(options or {}))
    forecast = fit.forecast(past, horizon=horizon, seed=seed)

    def covers(estimate: Any, value: Any) -> float:
        lower, upper = estimate.interval(0.9)
        return float(np.mean((lower <= value) & (value <= upper)))

    fine = truth.lags(100_000)
    high = fine[truth(fine) >= truth(fine).max() / 20]
    high = np.quantile(high, (np.arange(100) + 0.5) / 100, method="nearest")
    return {
        "kernel_covered": covers(fit.kernel(truth.lags(100)), truth(truth.lags(100))),
        # Where the truth is above a twentieth of its peak, and so could matter.
        "high_covered": covers(fit.kernel(high), truth(high)),
        "background_covered": covers(fit.background, 1.0),
        "ratio_covered": covers(fit.branching_ratio, truth.branching_ratio),
        "forecast_covered": covers(forecast, len(whole) - len(past)),
        "kernel_error": truth.error(lambda lags: fit.kernel(lags).mean),
        "converged": fit.diagnostics.converged,
    }
