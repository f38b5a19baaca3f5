"""Forecasts: simulations that continue a record, each under its own draw of the parameters."""

from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from hawkax.core.errors import InputError, warn
from hawkax.core.precision import in_float64
from hawkax.hawkes.records.frame import Record
from hawkax.hawkes.results.drift_filter import Walk
from hawkax.hawkes.results.forecast import STEPS, Forecast, Futures, running_counts
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.results.overdispersion import find_shocks
from hawkax.hawkes.results.simulation import MAX_EVENTS, continued, over_limit
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import in_threads
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.products import Response, parts
from hawkax.hawkes.terms.run import Offspring, Run, tabulated

_GENERATIONS = 1e4


def forecast(
    found: FittedPosterior,
    history: History,
    horizon: float,
    draws: int,
    max_events: int,
    rng: np.random.Generator,
    record: Record,
    max_mark: float,
    date: Any,
) -> Forecast:
    """Continue the record `draws` times, up to `max_events` in each.

    Sequences that share their terms add up to one Hawkes process, so they are aligned at their
    ends and continued as one.
    """
    timeline, process, belief, unit = history.timeline, found.draws, None, record.unit
    ends = timeline.bases + timeline.lengths
    clocks = timeline.lengths if timeline.restarts else ends - timeline.shifts + history.offset
    times = timeline.times - np.repeat(ends, np.diff(timeline.offsets))
    walk, centre, effects = Walk.of(found), found.centre, found.centre.frame.effects
    if is_final := np.isinf(horizon):
        horizon = _lifetime(centre)
    beliefs = effects and effects.beliefs(history)
    if walk is not None:
        centre, belief = walk.follow(centre, history)
    # A baseline stands as it is defined, and a scrap of history says little of shocks.
    checked = (
        found.chances is not None
        and centre.link is None
        and 2 * len(times) >= record.events
        and history.weights is None
        and not (effects or is_final)
    )
    shocks = find_shocks(centre, history, horizon) if checked else None
    if belief is not None:  # it is about multiples of the mean background
        first, rates = len(process.levels), process.rates.copy()
        rates[..., :first] = found.centre.rates[:, :first]
        process = replace(process, rates=rates)
    _warn_if_series_ends(process, clocks.max() + horizon)
    past = Offspring(
        owners := np.repeat(np.arange(len(ends)), np.diff(timeline.offsets)),
        np.minimum(times, 0),
        history.types,
        history.marks,
        history.places,
        process.frame.plane and centre.kernels[0][0].surroundings(history),
        np.full(len(times), np.min(history.ends()[1].take(slice(-1, None)).shares)),
        owners,
    )
    marks = Marks.of(process, draws, rng, max_mark)
    recent = np.flatnonzero(-times < process.kernels[0][0]._reach)
    if history.weights is not None:  # whole events, which keep each slice's weight on average
        whole = np.floor(np.cumulative_sum(history.weights[recent], include_initial=True) + 0.5)
        recent = np.repeat(recent, np.diff(whole).astype(int))
    past = past.take(recent[np.argsort(-times[recent], kind="stable")])
    picks, generations = np.resize(rng.permutation(len(process.rates)), draws), []
    paths, stopped = np.zeros((draws, STEPS + 1), int), np.zeros(draws, bool)
    by_sequence, by_type = (np.zeros((draws, n), np.int32) for n in (len(ends), len(process.mix)))
    is_weighted, span = process.frame.marked or effects is not None, horizon
    size = int(np.clip(MAX_EVENTS // max(max_events, len(recent) * is_weighted), 1, 250))
    if effects is not None and effects.population.depletion:  # which keeps draws from the limit
        size = int(np.clip(MAX_EVENTS // max(len(recent), max_events // 5), 1, 500))
    size = min(size, 1 + 2 * 10**7 // (len(process.mix) ** 2 * process.kernels[0][0].size))
    batches = [slice(begin, begin + size) for begin in range(0, draws, size)]

    @in_float64
    def simulated(work: tuple[slice, np.random.Generator]) -> tuple[Offspring, np.ndarray]:
        batch, rng = work
        chosen = process.take(picks[batch]).tabulated(horizon - past.times.min(initial=0))
        run = Run(len(chosen.rates), horizon, max_events, rng, clocks, past)
        if effects is not None:
            sizes = np.diff(timeline.offsets)
            run.follow(effects.draw(beliefs, timeline.lengths, sizes, horizon, run.paths, rng))
        drift = walk and walk.paths(belief, clocks.mean(), horizon, run.paths, rng)
        shock = 1.0 if shocks is None else rng.choice(shocks[0], run.paths, p=shocks[1])
        return continued(chosen, run, marks and marks.take(batch), None, drift, shock), run.stopped

    work = list(zip(batches, rng.spawn(len(batches)), strict=True))
    pairs = (in_threads(simulated, work[k : k + 2]) for k in range(0, len(work), 2))
    for batch, (offspring, ended) in zip(batches, chain.from_iterable(pairs), strict=True):
        stopped[batch] = ended
        if 2 * stopped.sum() > min(batch.stop, draws) >= min(20, draws):
            raise over_limit("forecast", max_events, process.take(picks[batch]).spectral_radius())
        if is_final and not batch.start:  # the steps end where nearly every draw has
            span = min(2 * offspring.times.max(initial=process.nodes(horizon)[1]), horizon)
        paths[batch] = running_counts(offspring, len(picks[batch]), span)
        for table, column in ((by_sequence, offspring.sequences), (by_type, offspring.types)):
            table[batch] = tabulated(offspring.paths, column, table[batch].shape)
        if kept := paths[:, -1].sum() <= MAX_EVENTS:
            generations.append(offspring._replace(paths=offspring.paths + batch.start))
    if stopped.any():
        warn(
            f"{stopped.sum()} of {len(stopped)} draws were explosive and stopped at the limit of "
            f"{max_events:,} events, so the mean and the top quantiles are lower bounds"
        )
    paths = np.minimum(paths, max_events)
    paths[stopped, -1] = max_events
    futures = Futures(Offspring.join(generations), process.frame, marks, date) if kept else None
    times = np.linspace(0, span, STEPS + 1)
    return Forecast(times, paths, stopped, unit, futures, (by_sequence, by_type))


def _lifetime(process: FittedProcess) -> float:
    """A time by which every cascade that is going to end has done so."""
    if process.backgrounds:
        raise InputError(
            "with a background, events never cease, so there is no final size; give a finite "
            "horizon, or fit cascades with background=False"
        )
    if (effects := process.frame.effects) is not None and len(effects.ages):
        return float(effects.ages[-1])
    return _GENERATIONS * process.kernels[0][0]._reach


def _warn_if_series_ends(process: FittedProcess, end: float) -> None:
    for shape in (shape for term, _ in process.backgrounds for shape in parts(term)):
        if isinstance(shape, Response) and end > shape.times[-1] + 2 * np.diff(shape.times).max(
            initial=0
        ):
            warn(
                f"a series that the background follows ends at {shape.times[-1]:g}, so the "
                "forecast holds its last value; fit with one that runs through the horizon"
            )
