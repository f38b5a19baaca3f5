"""Forecasts: simulations that continue a record, each under its own draw of the parameters."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from hawkax.core.errors import warn
from hawkax.core.estimate import central, levels
from hawkax.hawkes import futures
from hawkax.hawkes.events import Events
from hawkax.hawkes.model import Model
from hawkax.hawkes.process import Process
from hawkax.hawkes.simulation import MAX_EVENTS, Generation, Table, over_limit, table_grid
from hawkax.hawkes.timeline import Timeline

_STEPS = 100


@dataclass(frozen=True, eq=False)
class Forecast:
    """Predictive draws of the events that follow a window's end.

    Attributes:
        times: even steps from 0 to the horizon, counted from the window's end.
        paths: for each draw, the number of new events by each of `times`, over all sequences.
        stopped: the draws that reached the event limit. Their counts are lower bounds.
        unit: the unit of `times`, if known.
        events: for a fit with types, marks, places or drift, the new events themselves: a
            sequence for each draw, timed from the window's end. None above ten million.
    """

    times: Float[np.ndarray, " steps"]
    paths: Int[np.ndarray, "draws steps"]
    stopped: Bool[np.ndarray, " draws"]
    unit: str | None
    events: Events | None = None

    @property
    def counts(self) -> Int[np.ndarray, " draws"]:
        """Draws of the number of events within the horizon."""
        return self.paths[:, -1]

    @property
    def mean(self) -> float:
        """The expected count."""
        return float(self.counts.mean())

    def quantile(self, q: float | list[float]) -> Int[np.ndarray, "..."]:
        """Quantiles of the count."""
        return np.quantile(self.counts, levels(q), method="inverted_cdf")

    def interval(self, level: float = 0.9) -> tuple[int, int]:
        """The central (lower, upper) interval that holds at least `level` of the draws."""
        lower, upper = self.quantile(list(central(level)))
        return int(lower), int(upper)

    def __repr__(self) -> str:
        lower, upper = self.interval()
        return (
            f"<Forecast: {self.mean:.4g} events within {self.times[-1]:g} "
            f"(90% interval {lower} to {upper})>"
        )


def forecast(
    model: Model,
    timeline: Timeline,
    horizon: float,
    draws: int,
    max_events: int,
    rng: np.random.Generator,
    unit: str | None,
) -> Forecast:
    """Continue the record `draws` times, up to `max_events` in each.

    Sequences that share a kernel add up to one Hawkes process, so they are aligned at their ends
    and continued as one.
    """
    ages = timeline.times - np.repeat(timeline.closes.times, np.diff(timeline.offsets))
    ages = np.minimum(ages, 0)
    merged = Timeline.of(Events(ages, start=ages.min(initial=0), end=0))
    kernels = model.kernel.tabulated(merged.longest + horizon)
    picks = np.resize(rng.permutation(len(model.background)), draws)
    grid = table_grid(horizon, 256)
    queries = merged.closes.take(np.zeros(len(grid), int))
    inherited = kernels.offspring(merged, queries._replace(times=queries.times + grid)).T
    arrivals = inherited + np.outer(model.background * len(timeline.shifts), grid)
    paths, stopped = np.zeros((draws, _STEPS + 1), int), np.zeros(draws, bool)
    size = int(np.clip(2 * MAX_EVENTS // max_events, 1, 250))
    for batch in (slice(begin, begin + size) for begin in range(0, draws, size)):
        kernel = Table.of(replace(kernels, values=kernels.values[picks[batch]]), horizon, 512)
        first = Table(grid, arrivals[picks[batch]])
        steps, stopped[batch] = _continue(first, kernel, horizon, max_events, rng)
        paths[batch, 1:] = np.cumsum(steps, axis=1)
        if 2 * stopped.sum() > min(batch.stop, draws) >= min(20, draws):
            raise over_limit("forecast", max_events, kernel)
    _warn_if_stopped(stopped, max_events)
    return Forecast(np.linspace(0, horizon, _STEPS + 1), paths, stopped, unit)


def forecast_process(
    model: Process,
    timeline: Timeline,
    horizon: float,
    draws: int,
    max_events: int,
    rng: np.random.Generator,
    unit: str | None,
) -> Forecast:
    """`forecast`, keeping each new event's type, mark and place."""
    assert timeline.columns is not None
    picks, broods = np.resize(rng.permutation(len(model.rates)), draws), []
    paths, stopped = np.zeros((draws, _STEPS + 1), int), np.zeros(draws, bool)
    size = int(np.clip(MAX_EVENTS // max(max_events, len(timeline.times)), 1, 100))
    for batch in (slice(begin, begin + size) for begin in range(0, draws, size)):
        chosen = replace(
            model, rates=model.rates[picks[batch]], strength=model.strength[picks[batch]]
        )
        simulator = futures.Simulator(chosen, horizon, max_events, rng)
        first = [
            simulator.immigrants(timeline.columns.clock(timeline.closes)),
            simulator.heirs(timeline),
        ]
        brood, stopped[batch] = simulator.run(futures.Brood.join(first)), simulator.stopped
        if 2 * stopped.sum() > min(batch.stop, draws) >= min(20, draws):
            raise futures.over_limit("forecast", max_events, chosen)
        step = np.minimum((brood.times * (_STEPS / horizon)).astype(int), _STEPS - 1)
        np.add.at(paths, (brood.paths + batch.start, step + 1), 1)
        if paths.sum() <= MAX_EVENTS:
            broods.append(brood._replace(paths=brood.paths + batch.start))
    kept = paths.sum() <= MAX_EVENTS
    events = (
        futures.Brood.join(broods).as_events(model.layout, draws, 0, horizon, unit)
        if kept
        else None
    )
    paths = np.cumsum(paths, axis=1)
    paths[stopped, -1] = max_events
    _warn_if_stopped(stopped, max_events)
    return Forecast(np.linspace(0, horizon, _STEPS + 1), paths, stopped, unit, events)


def _warn_if_stopped(stopped: Bool[np.ndarray, " draws"], max_events: int) -> None:
    if stopped.any():
        warn(
            f"{stopped.sum()} of {len(stopped)} draws were explosive and stopped at the limit of "
            f"{max_events:,} events, so the mean and the top quantiles are lower bounds"
        )


def _continue(
    arrivals: Table, kernel: Table, horizon: float, limit: int, rng: np.random.Generator
) -> tuple[Int[np.ndarray, "paths steps"], Bool[np.ndarray, " paths"]]:
    """Each path's count in each step, and whether the limit stopped it.

    `arrivals` is the intensity of immigrants and of the children of past events.
    """
    size = len(arrivals.totals)
    steps, stopped = np.zeros((size, _STEPS), int), np.zeros(size, bool)
    generation, source = Generation(np.arange(size), np.zeros(size)), arrivals

    def within_limit(counts: np.ndarray) -> np.ndarray:
        stopped[steps.sum(axis=1) + np.bincount(generation.paths, counts, size) > limit] = True
        return np.where(stopped[generation.paths], 0, counts)

    while len(generation.paths):
        generation, source = generation.children(source, horizon, rng, within_limit), kernel
        step = np.minimum((generation.times * (_STEPS / horizon)).astype(int), _STEPS - 1)
        np.add.at(steps, (generation.paths, step), 1)
    steps[stopped, -1] += limit - steps[stopped].sum(axis=1)
    return steps, stopped
