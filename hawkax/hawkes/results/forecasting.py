"""Forecasts: simulations that continue a record, each under its own draw of the parameters."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64
from hawkax.core.threads import in_threads
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Record
from hawkax.hawkes.results import by_bin, ratio_filter
from hawkax.hawkes.results.drift_filter import Walk
from hawkax.hawkes.results.forecast import STEPS, Counts, Forecast, Futures, running_counts
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.results.overdispersion import find_shocks
from hawkax.hawkes.results.simulation import (
    MAX_EVENTS,
    continued,
    joint_factor,
    over_limit,
    with_moving_ratio,
)
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.products import Response, parts
from hawkax.hawkes.terms.run import DrawnGains, Offspring, Run, tabulated

_GENERATIONS = 1e4
_MOST_WORK, _FEWEST_DRAWS = 2e8, 20  # the first in events, over all the draws
_THINNING_COST = 50  # of an event that is simulated by thinning, in those that are not
_FARTHEST = 1e10  # events in a draw
_MAX_COUNTS, _FLOATS = 10**12, 4_000_000  # in a draw by bin; and in a batch of those


def forecast(
    found: FittedPosterior,
    history: History,
    horizon: float,
    draws: int,
    max_events: int | None,
    rng: np.random.Generator,
    record: Record,
    max_mark: float,
    events: Events,
    is_support_given: bool,
) -> Forecast:
    """Continue the record `draws` times, up to `max_events` in each.

    Sequences that share their terms add up to one Hawkes process, so they are aligned at their
    ends and continued as one. Unless their support was given, the kernels of cascades end only
    because the longest window did, so they are carried on beyond it.
    """
    timeline, process, belief, unit = history.timeline, found.draws, None, record.unit
    ends = timeline.bases + timeline.lengths
    clocks = timeline.lengths if timeline.restarts else ends - timeline.shifts + history.offset
    times = timeline.times - np.repeat(ends, np.diff(timeline.offsets))
    walk, centre, effects = Walk.of(found), found.centre, found.centre.frame.effects
    span, step = horizon, _step(events, centre)
    if is_final := np.isinf(horizon):
        horizon, span = _lifetime(centre), record.duration / record.sequences
    if span * record.events / record.duration > _FARTHEST and events.counts is None:
        raise InputError(
            f"a horizon of {span:g} holds over {_FARTHEST:g} events, too many to simulate"
        )
    if not (is_support_given or centre.backgrounds or centre.link or step):
        # Triggering falls as 1 / lag^2 in all. A gain that falls with age gives one of the powers.
        power = 1 if effects and len(effects.ages) else 2
        oldest = timeline.lengths.max()
        process = process.with_tails(oldest + horizon, power)
        if effects is not None:
            effects = replace(effects, reference=effects.reference.with_tails(oldest, power))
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
    picks = np.resize(rng.permutation(len(process.rates)), draws)

    def drawn(batch: slice, rng: np.random.Generator) -> _Draws:
        chosen, gains = process.take(picks[batch]), None
        count = len(chosen.rates)
        if effects is not None:
            sizes = np.diff(timeline.offsets)
            gains = effects.draw(beliefs, timeline.lengths, sizes, horizon, count, rng)
        drift = walk and walk.paths(belief, clocks.mean(), horizon, count, rng)
        silent = _silent_for(centre, history, clocks.max())
        watched = _resumed(silent / horizon, count, rng) if silent else None
        until = clocks.max() + horizon
        ratio = centre.frame.ratio and ratio_filter.drawn(chosen, history.followed, until, rng)
        return _Draws(chosen, gains, drift, ratio, watched)

    if step and (centre.frame.reporting or _has_few_bins(centre, step, horizon)):
        require_memory(
            8 * draws * horizon / step,
            f"a forecast of {horizon / step:.3g} bins",
            "shorten the horizon",
        )
        bins = by_bin.BinsToCome.of(step, horizon, clocks)
        return _of_counts(bins, history, drawn, draws, max_events or _MAX_COUNTS, rng, events)
    typical = span * record.events / record.duration * len(ends)
    work = typical * (1 if centre.link is None else _THINNING_COST)
    if draws > (most := max(int(_MOST_WORK / work), _FEWEST_DRAWS)):
        warn(
            f"the horizon holds about {typical:.2g} events, so the forecast has {most} draws and "
            f"not {draws:,}" + "; it is far longer than the record" * (span > 10 * record.duration)
        )
        draws, picks = most, picks[:most]
    if max_events is None:
        max_events = int(np.clip(10 * typical, 100_000, MAX_EVENTS))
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
    generations = []
    paths, stopped = np.zeros((draws, STEPS + 1), int), np.zeros(draws, bool)
    by_sequence, by_type = (np.zeros((draws, n), np.int32) for n in (len(ends), len(process.mix)))
    is_weighted, span = process.frame.marked or effects is not None, horizon
    size = int(np.clip(MAX_EVENTS // max(max_events, len(recent) * is_weighted), 1, 250))
    if effects is not None and effects.population.depletion:  # which keeps draws from the limit
        size = int(np.clip(MAX_EVENTS // max(len(recent), max_events // 5), 1, 500))
    if centre.link is not None:  # each step of thinning has a cost that its draws share
        size = min(3 * size, 250)
    size = min(size, 1 + 2 * 10**7 // (len(process.mix) ** 2 * process.kernels[0][0].size))
    batches = [slice(begin, begin + size) for begin in range(0, draws, size)]

    @in_float64
    def simulated(work: tuple[slice, np.random.Generator]) -> tuple[Offspring, np.ndarray]:
        batch, rng = work
        chosen, gains, drift, ratio, watched = drawn(batch, rng)
        chosen = chosen.tabulated(horizon - past.times.min(initial=0))
        run = Run(len(chosen.rates), horizon, max_events, rng, clocks, past)
        if gains := with_moving_ratio(gains, ratio, clocks):
            run.follow(gains)
        shock = 1.0 if shocks is None else rng.choice(shocks[0], run.paths, p=shocks[1])
        law = marks and marks.take(batch)
        return continued(chosen, run, law, None, drift, shock, watched), run.stopped

    jobs = list(zip(batches, rng.spawn(len(batches)), strict=True))
    pairs = (in_threads(simulated, jobs[k : k + 2]) for k in range(0, len(jobs), 2))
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
    _warn_if_stopped(stopped, max_events, centre.link is not None)
    paths = np.minimum(paths, max_events)
    paths[stopped, -1] = max_events
    date = events._last_date
    futures = Futures(Offspring.join(generations), process.frame, marks, date) if kept else None
    times = np.linspace(0, span, STEPS + 1)
    return Forecast(times, paths, stopped, unit, futures, (by_sequence, by_type), step)


class _Draws(NamedTuple):
    """Some draws of the parameters, and of anything that multiplies them in the horizon."""

    process: FittedProcess
    gains: DrawnGains | None
    drift: Any
    ratio: Any
    watched: Any


def _silent_for(process: FittedProcess, history: History, now: float) -> float:
    """How long an outage has lasted, if the history ends in one."""
    last = history.events().times.max(initial=-np.inf)
    ongoing = (
        now - start
        for start, end in process.frame.outages
        if last < end >= now - 1e-9 * (end - start)
    )
    return max(next(ongoing, 0.0), 0.0)


def _resumed(silent: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """The share of each of 16 steps of a horizon in which the recorder is on again.

    Now is equally likely to be anywhere in the outage (Gott, 1993), so it may end at once or never.
    """
    ends = silent * (1 / rng.uniform(size=(count, 1)) - 1)
    return np.clip(np.arange(1, 17) - 16 * ends, 1e-12, 1)


def _step(events: Events, process: FittedProcess) -> float | None:
    """The width of the bins to come, if the record is of counts."""
    if process.frame.reporting is not None:
        return process.frame.reporting.step
    if events.counts is None or not len(events):
        return None
    return float(np.quantile(events._ends - events.times, 0.5, method="lower"))


def _has_few_bins(process: FittedProcess, step: float, horizon: float) -> bool:
    """Whether Poisson counts are simulated more quickly by bin than by event."""
    if process.link is not None or not process.backgrounds:
        return False
    bins, lags = horizon / step, min(process.kernels[0][0]._reach, horizon) / step
    return bins * (lags + 20) < max(1e4, 50 * horizon * process.mean_background().sum())


def _of_counts(
    bins: by_bin.BinsToCome,
    history: History,
    drawn: Callable[[slice, np.random.Generator], _Draws],
    draws: int,
    limit: int,
    rng: np.random.Generator,
    events: Events,
) -> Forecast:
    process = drawn(slice(1), rng).process
    rows, types = bins.inherited(process, history), len(process.mix)
    cells, parts = len(bins.middles) * types * len(bins.clocks), []
    require_memory(2 * draws * cells, f"a forecast of {cells:,} counts", "ask for fewer draws")
    size = max(_FLOATS // (cells + (len(bins.middles) + process.kernels[0][0].size) * types**2), 1)
    for begin in range(0, draws, size):
        own = drawn(slice(begin, begin + size), rng)
        gains = bins.gains(own.gains, joint_factor(own.drift, own.watched), own.ratio)
        parts.append(by_bin.simulated(own.process, bins, rows, gains, limit, rng))
    counts = np.concatenate(parts)
    paths = np.cumulative_sum(counts.sum(axis=(2, 3)), axis=1, include_initial=True)
    if 2 * (stopped := paths[:, -1] > limit).sum() > draws:
        raise over_limit("forecast", limit, own.process.spectral_radius())
    _warn_if_stopped(stopped, limit)
    table = Counts(counts, process.frame.labels, events.sequence_labels, events._last_date)
    totals = counts.sum(axis=(1, 3)), counts.sum(axis=(1, 2))
    return Forecast(
        bins.edges, np.minimum(paths, limit), stopped, events.unit, None, totals, bins.step, table
    )


def _warn_if_stopped(stopped: np.ndarray, limit: int, is_thinned: bool = False) -> None:
    if stopped.any():
        ending = "so the mean and the top quantiles are lower bounds"
        if is_thinned:
            ending = "or ran away and count as that many, so the mean and top quantiles are rough"
        warn(
            f"{stopped.sum()} of {len(stopped)} draws were explosive and stopped at the limit of "
            f"{limit:,} events, {ending}"
        )


def _lifetime(process: FittedProcess) -> float:
    """A time by which every cascade that is going to end has done so."""
    if process.frame.reporting is not None:
        raise InputError("counts are forecast bin by bin; give a finite horizon")
    if process.backgrounds or process.is_renewal:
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
