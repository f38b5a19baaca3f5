"""How much more a record varies than its model says, so that forecasts can allow for it.

Events that are alike to the model may differ in how many they trigger, and a background has shocks
of its own. Both show as counts that stray too far from the compensator.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.fitted import FittedProcess

_FEWEST, _MOST, _POINTS = 12, 128, 20_000
_FACTORS = 2 ** (np.arange(-8, 17) / 4)
_EVIDENT, _EM_STEPS = 3.0, 50  # nats

Shocks = tuple[Float[np.ndarray, " factors"], Float[np.ndarray, " factors"]]


def find_shocks(process: FittedProcess, history: History, horizon: float) -> Shocks | None:
    """Factors on the first generation of events in a period like the one to forecast, and their
    probabilities, by maximum likelihood over past periods. None if a factor of 1 does as well.
    """
    timeline = history.timeline
    length = min(horizon, timeline.lengths.max() / _FEWEST)
    count = int(min(timeline.lengths.max() / length, _MOST, _POINTS / len(timeline.opens.times)))
    if count < _FEWEST:
        return None
    # Periods count back from each sequence's end, as a forecast aligns them there.
    opens, closes = timeline.opens, timeline.closes
    ends = (timeline.bases + timeline.lengths)[
        np.searchsorted(timeline.bases[1:], opens.times, "right")
    ]
    edges = (ends[:, None] - length * np.arange(count, -1, -1)).clip(
        opens.times[:, None], closes.times[:, None]
    )
    stops = np.searchsorted(timeline.times, edges, "right").clip(
        opens.stop[:, None], closes.stop[:, None]
    )
    first = np.repeat(opens.first, count)

    def compensator(times: np.ndarray, known: np.ndarray) -> np.ndarray:
        at = Points(history, Queries(times.ravel(), first, known.ravel()))
        return process.compensator(at).reshape(times.shape)

    before = compensator(edges[:, :-1], stops[:, :-1])
    due, foreseen = (
        (compensator(edges[:, 1:], known) - before).sum(axis=0)
        for known in (stops[:, 1:], stops[:, :-1])
    )
    means = np.maximum(due[:, None] + np.outer(foreseen, _FACTORS - 1), 0)
    counts = np.diff(stops).sum(axis=0)[due > 0, None]
    logs = xlogy(counts, means[due > 0]) - means[due > 0]
    likelihoods, plain = np.exp(logs - logs.max(axis=1, keepdims=True)), _FACTORS == 1
    chances = (plain + 1 / len(plain)) / 2
    for _ in range(_EM_STEPS):
        chances *= (1 / (likelihoods @ chances)) @ likelihoods / len(counts)
    gain = np.sum(np.log(likelihoods @ chances) - np.log(likelihoods @ plain + 1e-300))
    return (_FACTORS, chances / chances.sum()) if gain > _EVIDENT else None
