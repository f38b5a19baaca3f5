"""Held-out log-likelihood on real records: fit the first 70% of events, and score the rest."""

import hawkax as hx
from experiments import datasets


def trial(*, data: str, method: str, seed: int) -> dict[str, float]:
    """The log-likelihood per held-out event, given all history."""
    events = datasets.load(data)
    cut = events.times[int(0.7 * len(events)) - 1]
    past = events.until(cut)
    fit = hx.hawkes.fit(past, method=method, seed=seed)
    return {"per_event": fit.log_likelihood(events, start=cut) / (len(events) - len(past))}
