"""How long an input acts, from the correlation of the events with it over a ladder of lags."""

from dataclasses import replace

import numpy as np

from hawkax.core.processes import Processes
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.inputs import Series
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.inputs import Input, Inputs

_NODES, _EVENTS, _POINTS, _BLOCKS = 24, 8192, 16384, 64
_RATIO, _CELL_COST = 1.5, 2.0  # between lags of the ladder; and nats for each


def filter_priors(
    name: str, series: Series, history: History, census: Census, holders: Processes
) -> Inputs:
    """Nodes that reach somewhat beyond the last lag at which the input seems to matter.

    The prior mean of what the input adds is the record's own rate, times the variance.
    """
    if series.values is not None:
        lowest = min(series.values.min(), series.before.min())
        series = replace(series, baseline=float(lowest), is_clipped=True)
    early, late = (series.running(at.times, at.sequences, 1) for at in history.ends())
    level = max(holders.sum(np.sum(late - early)) / census.duration, 1e-300)
    reach = _reach(series, history, census, holders)
    nodes = LagAxis(reach, reach / 4).nodes(_NODES)
    term = Input(name, series, nodes, np.full(_NODES, (census.rate / level / reach) ** 0.5))
    return Inputs(term, 0.0 if series.values is None else series.baseline + level)


def _reach(series: Series, history: History, census: Census, holders: Processes) -> float:
    """Each lag is tested given the shorter ones, so a signal's own correlation does not count."""
    longest = min(census.longest / 2, census.duration / 20)
    shortest = min(0.02 / census.rate, longest / 1000)
    if series.values is not None and len(steps := np.diff(series.times)[np.diff(series.times) > 0]):
        shortest = max(shortest, min(np.median(steps), 0.25 / census.rate))
    lags = np.append(
        0, np.exp(np.arange(np.log(min(shortest, longest / 8)), np.log(longest), np.log(_RATIO)))
    )
    sample = history.over(history.timeline.thinned(_EVENTS, census.span))
    events, points = sample.scored(), sample.evenly(_POINTS)

    def cells(at: Points) -> np.ndarray:
        running = series.running(at.times - lags[:, None], at.sequences, 1)
        return np.column_stack([np.ones(len(at)), -np.diff(running, axis=0).T])

    at_events, anywhere = cells(events), cells(points)
    products = holders.sum(anywhere.T @ anywhere + at_events.T @ at_events)
    units = np.sqrt(products.diagonal()) + 1e-300
    root = np.linalg.cholesky(products / np.outer(units, units) + 1e-6 * np.eye(len(units)))
    # Triggering makes counts noisier than Poisson, so the noise is taken from blocks of time.
    edges, sums = (
        points.elapsed[:: max(len(points) // _BLOCKS, 1)],
        np.zeros((_BLOCKS + 2, len(lags))),
    )
    weights = events.weights, np.full(len(points), -np.sum(events.weights) / max(len(points), 1))
    for at, values, own in zip((events, points), (at_events, anywhere), weights, strict=True):
        scores = np.linalg.solve(root, (values / units).T).T * own[:, None]
        np.add.at(sums, np.minimum(np.searchsorted(edges, at.elapsed), _BLOCKS + 1), scores)
    total, squares = holders.sum(
        (sums.sum(axis=0), np.sum((sums - sums.mean(axis=0)) ** 2, axis=0))
    )
    scores = total[1:] ** 2 / (squares[1:] + 1e-300) / 2
    # The best run of lags, which may come after a delay.
    gains = np.cumulative_sum(scores - _CELL_COST, include_initial=True)
    gains = (gains - np.minimum.accumulate(gains))[1:]
    if gains.max() < _CELL_COST:
        return float(min(10 / census.rate, longest))
    return float(min(_RATIO * lags[1 + np.argmax(gains)], census.longest))
