"""The gap between the CELBO on the fast design and on the exact list of pairs."""

import numpy as np

import hawkax as hx
from experiments.synthetic import KERNELS, record


def trial(*, kernel: str, nodes: int, events: int, seed: int) -> dict[str, float]:
    """The gap per event, at the design's own optimum."""
    data, axis = record(kernel, events, seed), hx.hawkes.LagAxis(KERNELS[kernel].window)
    process = hx.hawkes.SparseProcess(hx.kernels.RBF(0.2, 0.5), np.linspace(0, 1, 12))
    prior = hx.hawkes.Prior(process, axis, hx.core.Gamma(1.0, 10.0))
    found = hx.hawkes.maximize_celbo(prior, hx.hawkes.design(data, axis.nodes(nodes)))
    exact = hx.hawkes.celbo(found.params, prior, hx.hawkes.pairs(data, float(axis.support)))
    return {"gap_per_event": abs(float(found.value - exact)) / len(data)}
