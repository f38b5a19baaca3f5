"""Retweet cascades with no background, held out whole."""

import numpy as np

import hawkax as hx
from experiments import datasets


def trial(*, method: str, seed: int, cascades: int = 50, sweeps: int = 400) -> dict[str, float]:
    """Fit a random half of the cascades, and give the other half's log-likelihood per retweet."""
    events = datasets.load("seismic_cascades")
    order = np.random.default_rng(seed).permutation(events.num_sequences)[:cascades]
    fitted, held = events.select(order[::2]), events.select(order[1::2])
    options: dict = {"sweeps": sweeps} if method == "gibbs" else {}
    fit = hx.hawkes.fit(fitted, method=method, background=False, seed=seed, **options)
    per_event = fit.log_likelihood(held) / (len(held) - held.num_sequences)
    return {"per_event": per_event, "converged": fit.diagnostics.converged}
