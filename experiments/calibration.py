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

    def covers(estimate: Any, value: Any, slack: float = 0.0) -> float:
        lower, upper = estimate.interval(0.9)
        return float(np.mean((lower - slack <= value) & (value <= upper + slack)))

    return {
        "kernel_covered": covers(
            band := fit.kernel(truth.lags(100)), values := truth(truth.lags(100))
        ),
        # A band of zeros misses a normal curve's far tail, by less than could ever matter.
        "kernel_nearly": covers(band, values, 1e-6 * truth(truth.lags(10_000)).max()),
        "background_covered": covers(fit.background, 1.0),
        "ratio_covered": covers(fit.branching_ratio, truth.branching_ratio),
        "forecast_covered": covers(forecast, len(whole) - len(past)),
        "kernel_error": truth.error(lambda lags: fit.kernel(lags).mean),
        "converged": fit.diagnostics.converged,
    }
