"""The rival libraries' estimators. They come with the "experiments" extra."""

import importlib
from typing import Any

import numpy as np

import hawkax as hx
from experiments.synthetic import Function


def tick_em(events: hx.Events, support: float, bins: int) -> Function:
    """The histogram kernel of tick's HawkesEM (Lewis and Mohler, 2011)."""
    from tick.hawkes import HawkesEM

    model = HawkesEM(kernel_support=support, kernel_size=bins)
    model.fit([np.array(events.times)], end_times=events.end)
    return lambda lags: model.get_kernel_values(0, 0, lags)


def tick_wiener_hopf(events: hx.Events, support: float, bins: int) -> tuple[float, Function]:
    """The background and kernel of tick's HawkesConditionalLaw (Bacry and Muzy, 2016)."""
    from tick.hawkes import HawkesConditionalLaw

    model = HawkesConditionalLaw(
        delta_lag=support / bins, max_lag=2 * support, max_support=support, n_quad=50
    )
    for sequence in range(events.num_sequences):
        part = events.select(sequence)
        model.incremental_fit([np.array(part.times)], T=part.end, compute=False)
    model.compute()
    grid, values = model.kernels[0][0]
    return float(model.baseline[0]), lambda lags: np.interp(lags, grid, values) * (lags <= support)


def tick_simulate(kernel: Function, support: float, end: float, seed: int) -> np.ndarray:
    """Event times from tick's thinning simulator, at background 1."""
    from tick.hawkes import HawkesKernelTimeFunc, SimuHawkes

    lags = np.linspace(0, support, 201)
    table = HawkesKernelTimeFunc(t_values=lags, y_values=kernel(lags))
    process = SimuHawkes(kernels=[[table]], baseline=[1.0], end_time=end, seed=seed, verbose=False)
    process.simulate()
    return process.timestamps[0]


def intensify_exponential(events: hx.Events) -> Any:
    """intensify's exponential maximum-likelihood fit, with the decay learned."""
    intensify: Any = importlib.import_module("intensify")
    model = intensify.Hawkes(mu=0.5, kernel=intensify.ExponentialKernel(alpha=0.3, beta=1.0))
    return model.fit(np.array(events.times), T=events.end)


def tick_ode(events: hx.Events, support: float, bins: int) -> tuple[float, Function]:
    """The background and kernel of tick's HawkesBasisKernels (Zhou, Zha and Song, 2013)."""
    from tick.hawkes import HawkesBasisKernels

    parts = [events.select(sequence) for sequence in range(events.num_sequences)]
    model = HawkesBasisKernels(support, n_basis=1, kernel_size=bins, max_iter=200, verbose=False)
    model.fit([[np.array(part.times)] for part in parts], np.array([part.end for part in parts]))
    return float(model.baseline[0]), lambda lags: model.get_kernel_values(0, 0, lags)
