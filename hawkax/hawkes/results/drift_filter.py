"""A drifting background beyond the fitted window.

Its level goes on as a random walk in the logarithm, with steps as large as the fitted drift took,
and is pulled back to the record's mean as quickly as that drift returned to it.
Where no drift was fitted, the level may yet leap, or begin to walk at one of a few paces.
A filter on a grid follows that level through whatever history is given, using only the past.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from hawkax.hawkes.rows.hats import locate
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.base import Instants
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.drift import Drift
from hawkax.hawkes.terms.early_drift import is_on_log_time
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.maps import Map
from hawkax.hawkes.terms.products import Response, parts, product, scaled

_LOGS = np.linspace(-4, 4, 321)
_BLOCKS, _MOST_BLOCKS = 64, 1024  # in the length of the fitted window; and in all
_LASTING = 1e9  # a timescale, for leaps that nothing pulls back
_LEAPS, _LEAP = 0.5, 0.7  # in that length, and their spread: a level may jump as well
_PACES, _CHANCES = np.array([0, 0.3, 3.0]), np.array([0.6, 0.25, 0.15])  # of a level yet to move
# Nats by which a filter must have predicted better, before what was steady is given up. The first
# bounds the chance of that in a steady record, by Ville's inequality. The second is for each fitted
# length since, as a filter also gains by making up for the fit's own error.
_DECISIVE, _FITS_ERROR = 5.0, 4.0


class Walk(NamedTuple):
    """The fit's end and length, and the variance of the log level: at that end, and per length.

    Attributes:
        home: the log of the record's mean level over its last.
        timescale: of the return to that, in lengths.
        steady: the fitted window, if its events showed the level to be steady. That is then held,
            until the same record goes on to show that it has moved.
    """

    end: float
    length: float
    doubt: float
    paces: Float[np.ndarray, " paces"]
    home: float = 0.0
    timescale: float = 1.0
    steady: Float[np.ndarray, " 3"] | None = None

    @classmethod
    def of(cls, found: FittedPosterior) -> "Walk | None":
        """None unless the background may drift, and adds to the rate."""
        if found.centre.link is not None:
            return None
        for (term, _), (_, draws) in zip(
            found.centre.backgrounds, found.draws.backgrounds, strict=True
        ):
            for place, shape in enumerate(parts(term)):
                if type(shape) is not Drift or found.hyperparameters.get("background") == "known":
                    continue
                times = np.linspace(shape.nodes[0], shape.nodes[-1], 33)
                if place:
                    inner: Any = term.term if isinstance(term, Map) else term
                    levels = product([inner.by[place - 1]], times)[None]
                else:
                    rates = draws.reshape(len(draws), -1, shape.size).sum(axis=1)
                    levels = rates @ np.asarray(shape.rows(Instants(times))).T
                # In a draw where the drift is off, the level is steady.
                logs = np.log(levels + 0.05 * levels.mean(axis=1, keepdims=True) + 1e-300)
                pace = 8 * np.mean((logs[:, 4:] - logs[:, :-4]) ** 2)
                doubt = np.var(logs[:, -1] - logs.mean(axis=1)) if len(logs) > 1 else pace / 32
                home = np.clip(np.log(levels.mean() / (levels[:, -1].mean() + 1e-300)), -3, 3)
                home *= not is_on_log_time(shape)  # a peak at the start does not come back
                mean = inner.by[place - 1] if place else (shape, rates.mean(axis=0))
                timescale = _timescale(product([mean], np.linspace(times[0], times[-1], 257)))
                length, paces = times[-1] - times[0], np.array([pace])
                return cls(times[-1], length, float(doubt), paces, float(home), timescale)
        if (span := found.window if found.unchecked is None else found.unchecked) is None:
            return None
        levels = found.draws.mean_background().sum(axis=1)
        steady = found.window if found.unchecked is None else None
        doubt = float(np.var(levels / levels.mean()))
        return cls(span[1], span[1] - span[0], doubt, _PACES, 0.0, _LASTING, steady)

    def follow(self, process: FittedProcess, history: History) -> tuple[FittedProcess, Any]:
        """The process with its level filtered; and the last belief by [pace, log], if any."""
        last = float(history.ends()[1].times.max())
        if last <= self.end + 1e-9 * self.length or process.frame.effects:  # which follow it
            return process, None
        if self.steady is not None and not continues(self.steady, history):
            return process, None
        step = max(self.length / _BLOCKS, (last - self.end) / _MOST_BLOCKS)
        edges = np.append(np.arange(self.end, last - 1e-9 * step, step), last)
        scored = (scored := history.scored(fading=process.fading)).take(scored.times > self.end)
        moving = np.array([follows_level(term) for term, _ in process.backgrounds], bool)
        background, whole, _ = process.causes(history, scored, moving)
        times = scored.times
        order = np.argsort(times, kind="stable")
        cuts = np.searchsorted(times[order], edges, side="right")
        due = sum(
            np.diff(term.integral(Instants(edges)), axis=0) @ rates.sum(axis=0)
            for term, rates in process.backgrounds
            if follows_level(term)
        )
        due = due * np.diff(history.timeline.watched(edges - history.offset)) / np.diff(edges)
        if history.blind is not None and len(history.timeline.lengths) == 1:
            inside = np.linspace(edges[:-1], edges[1:], 32).T - history.offset
            shares = Points(history, history.timeline.at(inside.ravel(), 0)).shares
            due *= shares.reshape(inside.shape).mean(axis=1)
        belief = np.outer(_CHANCES if len(self.paces) > 1 else 1, _normal(self.doubt))
        levels, means = np.exp(_LOGS), [1.0]
        lead, is_followed = 0.0, self.steady is None  # the lead is over a level of 1
        for k in range(len(due)):  # the last is spread in full, however early the history ends
            belief = self._spread(belief, step / self.length)
            means.append(belief.sum(axis=0) @ levels if is_followed else 1.0)
            logs = -due[k] * levels * (history.reports is None)
            for rows in np.array_split(own := order[cuts[k] : cuts[k + 1]], 1 + len(own) // 4096):
                rates = whole[rows] + np.outer(levels - 1, background[rows]) + 1e-300
                logs += scored.take(rows).log_probabilities(rates).sum(axis=1)
            joint = np.log(belief + 1e-300) + logs[None]
            belief = softmax(joint)
            lead += logsumexp(joint) - logs[len(logs) // 2]
            is_followed = is_followed or lead > decisive(self.steady, edges[k + 1])
        if not is_followed:
            return process, None
        means.append(belief.sum(axis=0) @ levels)
        path = Response.series(np.append(self.end - step, edges), np.array(means))
        count = len(process.backgrounds)
        layout = [
            scaled(t, [path], self.end) if follows_level(t) else t for t in process.layout[:count]
        ]
        return replace(process, layout=layout + process.layout[count:]), belief

    def paths(
        self, belief: Any, start: float, horizon: float, count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count steps"] | None:
        """Draws of the level through even steps of a horizon, from a belief or else from 1."""
        if belief is None and self.steady is not None:
            return None
        paces, last = np.full(count, self.paces[0]), np.zeros(count)
        if belief is not None:
            rows, cells = np.divmod(rng.choice(belief.size, count, p=belief.ravel()), len(_LOGS))
            paces, last = self.paces[rows], _LOGS[cells]
        ahead = np.maximum(start + np.linspace(0, horizon, 17)[1:] - horizon / 32 - self.end, 0)
        widths = np.diff(ahead, prepend=max(start - self.end, 0)) / self.length
        kept, settled = self._kept(widths)
        variances = paces[:, None] * settled[None] + _LEAP**2 * rng.poisson(
            _LEAPS * settled, (count, 16)
        )
        logs = rng.normal(-variances / 2 / (1 + kept), np.sqrt(variances))
        for k, share in enumerate(kept):
            logs[:, k] = last = logs[:, k] + self.home + share * (last - self.home)
        return np.exp(np.minimum(logs, _LOGS[-1]))

    def _kept(self, widths: Any) -> tuple[Any, Any]:
        """The share of the distance from home that outlasts a time, and the time whose steps do."""
        kept = np.exp(-widths / self.timescale)
        return kept, self.timescale * (1 - kept**2) / 2

    def _spread(self, belief: Float[np.ndarray, "paces logs"], width: float) -> np.ndarray:
        kept, width = self._kept(width)
        cell, x = locate(self.home + kept * (_LOGS - self.home), _LOGS)
        leap, found = -np.expm1(-_LEAPS * width), []
        for own, variance in zip(belief, self.paces * width, strict=True):
            shares = np.append(1 - x, x) * np.tile(own, 2)
            step = (1 - leap) * _normal(variance) + leap * _normal(variance + _LEAP**2)
            pulled = np.bincount(np.append(cell, cell + 1), shares, len(_LOGS))
            found.append(np.convolve(pulled, step, "same"))
        return np.array(found) / np.sum(found)


def decisive(window: Any, times: Any) -> Any:
    """The lead, in nats, that a filter needs by each time beyond a fitted window."""
    return _DECISIVE + _FITS_ERROR * (times - window[1]) / (window[1] - window[0])


def continues(window: Float[np.ndarray, " 3"] | None, history: History) -> bool:
    """Whether a history is the fitted record grown longer, by its events up to the window's end.

    Tied times that were spread may have crossed that.
    """
    if window is None or len(history.timeline.lengths) > 1 or history.weights is not None:
        return False
    if history.ends()[1].times.max(initial=-np.inf) <= window[1]:
        return False
    earlier = np.count_nonzero(history.events().times <= window[1])
    return bool(abs(earlier - window[2]) <= 1 + window[2] / 1000)


def _timescale(levels: Float[np.ndarray, " 257"]) -> float:
    """In lengths, how soon a walk that is pulled back would forget, were its steps like these."""
    logs = np.log(levels + 0.05 * levels.mean() + 1e-300)
    pace = max(256 / lag * np.mean((logs[lag:] - logs[:-lag]) ** 2) for lag in (4, 32))
    return float(np.clip(2 * logs.var() / (pace + 1e-12), 1 / 64, 2))


def _normal(variance: float) -> Float[np.ndarray, " logs"]:
    """The probabilities of `_LOGS` for a log-normal level of mean 1."""
    density = np.exp(-((_LOGS + variance / 2) ** 2) / (2 * variance + 1e-5))
    return density / density.sum()


def follows_level(term: Any) -> bool:
    """Whether the level multiplies a term. Inputs and a user's own term are left as they are."""
    return isinstance(parts(term)[0], Constant | Drift)
