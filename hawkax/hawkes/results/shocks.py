"""How much more a record varies than its model says, so that forecasts can allow for it.

Events that are alike to the model may differ in how many they trigger, and a background has shocks
of its own. Both show as counts that stray too far from the compensator.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.rows.history import History, Points
from hawkax.hawkes.terms.process import Process

_FEWEST, _MOST, _POINTS = 12, 128, 20_000
_FACTORS = 2 ** np.append(np.arange(-16, 0) / 8, np.arange(17) / 4)
_MEMORIES = (3, 6, 12)  # periods
_EVIDENT, _EM_STEPS = 3.0, 50  # nats


class Shocks(NamedTuple):
    """The probability of each factor on the first generation of events in a period.

    If the lulls `are_deep`, a factor below 1 damps the later generations too, as when a cascade's
    events grow less catching with its age. A surge never does, so cannot explode.
    """

    chances: Float[np.ndarray, " factors"]
    are_deep: bool

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Factors on the first generation, and any on the others."""
        first = rng.choice(_FACTORS, count, p=self.chances)
        return first, np.minimum(first, 1) if self.are_deep else None


def find_shocks(process: Process, history: History, horizon: float) -> Shocks | None:
    """For a period like the one to forecast, from past ones. None if a factor of 1 does as well."""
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
    counts, best, least = np.diff(stops).sum(axis=0)[due > 0, None], None, -np.inf
    for are_deep in (False, True):
        moved = np.where(are_deep & (_FACTORS < 1), due[:, None], foreseen[:, None])
        means = np.maximum(due[:, None] + moved * (_FACTORS - 1), 0)[due > 0]
        tops = (logs := xlogy(counts, means) - means).max(axis=1, keepdims=True)
        likelihoods, plain = np.exp(logs - tops), _FACTORS == 1
        chances = (plain + 1 / len(plain)) / 2
        for _ in range(_EM_STEPS):
            chances *= (1 / (likelihoods @ chances)) @ likelihoods / len(counts)
        chances, score = _lately(likelihoods, chances / chances.sum())
        if (score := score + tops.sum()) > max(least, logs[:, plain].sum()) + _EVIDENT:
            best, least = Shocks(chances, are_deep), score
    return best


def _lately(
    likelihoods: Float[np.ndarray, "periods factors"], chances: Float[np.ndarray, " factors"]
) -> tuple[Float[np.ndarray, " factors"], float]:
    """The chances, as the latest periods have them if those were clearly the better guide; and
    the log-likelihood.
    """
    posteriors = likelihoods * chances / (likelihoods @ chances)[:, None]
    ages = np.subtract.outer(np.arange(len(posteriors) + 1), np.arange(len(posteriors)))
    best, least = chances, np.log(likelihoods @ chances).sum()
    for memory in _MEMORIES:
        guesses = ((ages > 0) * np.exp(-np.abs(ages) / memory)) @ posteriors + chances
        guesses /= guesses.sum(axis=1, keepdims=True)
        if (score := np.log(np.vecdot(likelihoods, guesses[:-1])).sum() - _EVIDENT) > least:
            best, least = guesses[-1], score
    return best, least
