"""Refitting and forecasting through a record, to see how forecasts would have done."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core import validate
from hawkax.core.diagnostics import Progress, silent
from hawkax.core.errors import InputError, warn
from hawkax.core.estimate import central
from hawkax.core.summary import columns
from hawkax.hawkes.fitting import fit
from hawkax.hawkes.records.clock import Clock
from hawkax.hawkes.records.events import Events, require_events
from hawkax.hawkes.results.forecast import HUB_LEVELS


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts of the count in each of some periods, from fits to what came before each.

    The models are "hawkes", as asked for; "exponential", with a constant background; and "poisson".
    For counts, "last" stands in for the second: the count of the period before, carried forward
    with the changes between earlier periods in either direction, as forecast hubs' baseline is.

    Attributes:
        origins: where each period begins, on the record's clock.
        observed: the events in each.
        draws: of each count, by model. They are infinite where a baseline's forecast exploded.
    """

    horizon: float
    origins: Float[np.ndarray, " periods"]
    observed: Int[np.ndarray, " periods"]
    draws: dict[str, Float[np.ndarray, "periods draws"]]
    _clock: Clock

    def interval(self, level: float = 0.9, model: str = "hawkes") -> tuple[np.ndarray, np.ndarray]:
        """The central (lower, upper) interval of each forecast."""
        lower, upper = np.quantile(self._of(model), central(level), axis=1, method="inverted_cdf")
        return lower, upper

    def coverage(self, level: float = 0.9, model: str = "hawkes") -> float:
        """The share of counts within that interval.

        A count at an interval's end is shared between inside and outside (Czado, Gneiting and Held,
        2009). Otherwise small counts would be covered too often.
        """
        draws, ends = self._of(model), np.array(central(level))
        below, up_to = (
            test(draws, self.observed[:, None]).mean(axis=1) for test in (np.less, np.less_equal)
        )
        passed = np.clip((ends[:, None] - below) / (up_to - below + 1e-12), 0, 1)
        return float(np.mean(passed[1] - passed[0]))

    def crps(self, model: str = "hawkes") -> float:
        """The mean continuous ranked probability score, in events. It is proper; less is better."""
        if not np.isfinite(draws := np.sort(self._of(model), axis=1)).all():
            return np.inf
        errors, levels = (
            draws - self.observed[:, None],
            (np.arange(draws.shape[1]) + 0.5) / draws.shape[1],
        )
        return float(2 * np.mean(errors * ((errors > 0) - levels)))

    def interval_score(self, level: float = 0.9, model: str = "hawkes") -> float:
        """The mean width, plus a price for misses (Gneiting and Raftery, 2007). Less is better."""
        if not np.isfinite(self._of(model)).all():
            return np.inf
        lower, upper = self.interval(level, model)
        misses = np.abs(self.observed - np.clip(self.observed, lower, upper))
        return float(np.mean(upper - lower + 2 / (1 - level) * misses))

    def weighted_interval_score(self, model: str = "hawkes") -> float:
        """Over the 23 quantiles that forecast hubs take (Bracher et al., 2021). Less is better."""
        if not np.isfinite(draws := self._of(model)).all():
            return np.inf
        errors = np.quantile(draws, HUB_LEVELS, axis=1, method="inverted_cdf") - self.observed
        return float(2 * np.mean(errors * ((errors > 0) - HUB_LEVELS[:, None])))

    def summary(self) -> str:
        """Each model's coverage and scores, as a small table."""
        rows = [["model", "50% cover", "90% cover", "CRPS", "90% interval score", "WIS"]]
        for name in self.draws:
            covers = (f"{self.coverage(level, name):.0%}" for level in (0.5, 0.9))
            scores = (
                self.crps(name),
                self.interval_score(0.9, name),
                self.weighted_interval_score(name),
            )
            rows.append([name, *covers, *(f"{score:.4g}" for score in scores)])
        unit = f" {self._clock.unit}s" if self._clock.unit else ""
        title = f"Backtest: {len(self.origins)} forecasts of {self.horizon:g}{unit}"
        title += f", from {self._clock.describe(self.origins[0])} on"
        return "\n".join([title, "", *("   ".join(row).rstrip() for row in columns(rows))])

    def __repr__(self) -> str:
        return f"<Backtest of {len(self.origins)} forecasts: 90% cover {self.coverage():.0%}>"

    def _of(self, model: str) -> np.ndarray:
        return self.draws[validate.choice("model", model, self.draws)]


def backtest(
    events: Events,
    *,
    horizon: Any,
    start: Any = None,
    periods: int = 20,
    draws: int = 1000,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Update a fit at a series of times, forecast the count after each, and score the forecasts.

    Args:
        horizon: the length of each period, in the events' unit or as a duration.
        start: the earliest time to forecast from; by default the middle of the record.
        periods: the most to forecast. They do not overlap, and those that meet a gap are skipped.
            Each counts the sequences that were watched throughout it.
        options: for `fit`.
    """
    events, periods = require_events(events), validate.integer("periods", periods)
    length = validate.positive("horizon", events._clock.read(horizon, "horizon"))
    draws, rng = validate.integer("draws", draws), np.random.default_rng(validate.seed(seed))
    origins = _origins(events, length, start, periods)
    rival = "exponential" if events.counts is None else "last"
    observed, found = [], dict[str, list]({"hawkes": [], rival: [], "poisson": []})
    latest, again = None, {name: options[name] for name in options.keys() & {"devices"}}
    for k, origin in enumerate(origins):
        (progress or silent)(f"forecast {k + 1} of {len(origins)}")
        past, watched = events.until(origin), _watched(events, origin, length)
        history = past.select(watched)
        observed.append(events.select(watched).until(origin + length)._total - history._total)
        ahead: dict[str, Any] = {
            "horizon": length,
            "draws": draws,
            "seed": int(rng.integers(2**31)),
        }
        latest = fit(past, seed=seed, **options) if latest is None else latest.update(past, **again)
        found["hawkes"].append(latest.forecast(history, **ahead).counts)
        if events.counts is None:
            found[rival].append(_exponential(past, history, options, seed, ahead))
        else:
            found[rival].append(_carried_forward(history, origin, length, draws, rng))
        rates = rng.gamma(past._total + 0.5, 1 / past.duration, draws)
        found["poisson"].append(rng.poisson(rates * length * watched.sum()))
    counts = {name: np.array(values, float) for name, values in found.items()}
    return Backtest(length, origins, np.array(observed), counts, events._clock)


def _exponential(
    past: Events, history: Events, options: dict[str, Any], seed: int, ahead: dict[str, Any]
) -> np.ndarray:
    background = options.get("background") is not False and "constant"
    baseline = fit(
        _in_time(past), method="exponential", background=background, inhibition=False, seed=seed
    )
    try:
        return baseline.forecast(_in_time(history), **ahead).counts
    except InputError:
        warn("the exponential baseline is explosive in some periods, so its scores are infinite")
        return np.full(ahead["draws"], np.inf)


def _carried_forward(
    history: Events, origin: float, length: float, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """From the mean rate in each earlier period, over the part of it that has counts."""
    rows = ~np.isnan(history.counts)  # type: ignore[arg-type]
    starts, ends = history.times[rows], history._ends[rows]
    ago = ((origin - (starts + ends) / 2) // length).astype(int)
    totals = np.bincount(ago, history.counts[rows])  # type: ignore[index]
    _, bins = np.unique(starts, return_index=True)
    watched = np.bincount(ago[bins], (ends - starts)[bins], len(totals))
    totals = totals[watched > 0] * length / watched[watched > 0]
    changes = np.diff(totals) if len(totals) > 1 else np.zeros(1)
    return np.maximum(np.rint(totals[0] + rng.choice(np.append(changes, -changes), draws)), 0)


def _origins(events: Events, length: float, start: Any, most: int) -> Float[np.ndarray, " periods"]:
    first, last = events.windows.min(), events.windows.max()
    start = (
        (first + last) / 2
        if start is None
        else validate.finite("start", events._clock.read(start, "start"))
    )
    if not first < start <= last - length:
        show = events._clock.describe
        raise InputError(
            f"a forecast of {length:g} from {show(start)} is not within the record, which runs "
            f"from {show(first)} to {show(last)}; shorten the horizon, or move start"
        )
    room = int((last - start) / length + 1e-9)
    origins = start + length * np.unique(np.linspace(0, room - 1, min(room, 50 * most)).round())
    if events.counts is not None:
        origins = _on_edges(events, origins, length)
    origins = origins[[_watched(events, origin, length).any() for origin in origins]]
    if not len(origins):
        raise InputError(
            f"no sequence was watched for {length:g} without a gap; shorten the horizon"
        )
    return origins[np.unique(np.linspace(0, len(origins) - 1, most).round().astype(int))]


def _on_edges(events: Events, origins: np.ndarray, length: float) -> np.ndarray:
    """The origins moved back to where a bin begins, if their periods are whole bins, all known."""
    edges, slack = np.union1d(events.times, events._ends), 1e-6 * length
    origins = np.unique(edges[np.searchsorted(edges, origins + slack, "right") - 1])
    ends = edges[np.searchsorted(edges, origins + length + slack, "right") - 1]
    if not (is_whole := (ends > origins + length - slack) & (origins > edges[0])).any():
        raise InputError(f"horizon {length:g} is not a whole number of the record's bins")
    unknown = np.sort(events.times[np.isnan(events.counts)])  # type: ignore[arg-type]
    return origins[is_whole & np.equal(*np.searchsorted(unknown, [origins, ends]))]


def _watched(events: Events, origin: float, length: float) -> np.ndarray:
    """The sequences that were watched throughout a period."""
    end, (starts, ends) = origin + length * (1 - 1e-9), events.windows.T
    broken = np.any((events.gaps[:, 0] < end) & (events.gaps[:, 1] > origin))
    return (starts <= origin) & (ends >= end) & ~broken


def _in_time(events: Events) -> Events:
    """Without locations, which the baselines cannot use."""
    part = copy.copy(events)
    part.locations = part.region = None
    return part
