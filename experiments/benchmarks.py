"""Inhibition and many types: real spikes, the taxi benchmark, and a large sparse network."""

from typing import Any

import numpy as np

import hawkax as hx
from experiments import datasets, links, timing


def spikes(*, seed: int, inhibition: Any = "auto") -> dict[str, float]:
    """The log-likelihood per event of the last 30% of four neurons' spikes."""
    events = hx.read_events(datasets.path_of("cockroach_spikes"), types="neuron")
    past = events.until(events.times[int(0.7 * len(events)) - 1])
    fit = hx.hawkes.fit(past, inhibition=inhibition, seed=seed)
    return {"per_event": fit.log_likelihood(events, start=past.end) / (len(events) - len(past))}


def taxi(*, seed: int) -> dict[str, float]:
    """The same on the test split, given each first event, from a fit to the train split."""
    path, columns = datasets.path_of("taxi", "benchmarks"), dict(sequence="sequence", types="type")  # noqa: C408
    train, test = (hx.read_events(path, where={"split": s}, **columns) for s in ("train", "test"))  # type: ignore[arg-type]
    parts = hx.hawkes.fit(train, seed=seed).log_likelihood(test, start=test.start, parts=True)
    count = len(test) - test.num_sequences
    return {"per_event": sum(parts) / count, "time": parts.time / count, "type": parts.type / count}


def network(*, types: int, events: int, method: str, seed: int) -> dict[str, Any]:
    """With 3% of links present and exponential lags, in a fresh process. tick is told the decay."""
    return timing.in_fresh_process(_network, types, events, method, seed)


def sparse_network(types: int, events: int, seed: int) -> tuple[hx.Events, np.ndarray]:
    """About so many events, and their branching matrix, in which 3% of links are present."""
    rng = np.random.default_rng([seed, types])
    matrix = rng.uniform(0.5, 1.5, (types, types)) * (rng.random((types, types)) < 0.03)
    matrix *= 0.6 / max(np.abs(np.linalg.eigvals(matrix)).max(), 2)
    end = events / (0.1 * np.linalg.inv(np.eye(types) - matrix).sum())
    return links.network(matrix, 1.0, 0.1, end, seed), matrix


def _network(types: int, events: int, method: str, seed: int) -> dict[str, Any]:
    (data, matrix), found = sparse_network(types, events, seed), {}

    def call() -> None:
        if method == "tick":
            from tick.hawkes import HawkesADM4

            model = HawkesADM4(decay=1.0)
            model.fit([data.times[data.types == k] for k in range(types)], end_times=data.end)
            found["matrix"] = model.adjacency
        else:
            found["matrix"] = hx.hawkes.fit(data).branching_ratio.mean

    seconds = timing.seconds(call)
    hits = (matrix > 0).ravel()[np.argsort(-found["matrix"].ravel(), kind="stable")]
    return {
        "relative_error": float(np.abs(found["matrix"] - matrix).sum() / matrix.sum()),
        "average_precision": float(np.mean((np.cumsum(hits) / np.arange(1, len(hits) + 1))[hits])),
        "seconds": seconds,
        "gigabytes": timing.peak_gigabytes(),
    }
