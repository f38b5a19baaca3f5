"""Simulation by generations: the events that the terms make, then their children, then theirs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.precision import in_float64
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.results import by_bin
from hawkax.hawkes.results.drift_filter import follows_level
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.results.thinning import thinned
from hawkax.hawkes.rows.hats import hat_values
from hawkax.hawkes.terms.base import Instants, Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.curves import evaluated
from hawkax.hawkes.terms.fitted import FittedProcess
from hawkax.hawkes.terms.run import DrawnGains, Offspring, Run

MAX_EVENTS = 10_000_000


@in_float64
def simulate(
    *,
    background: float,
    kernel: Callable[[Any], Any],
    end: float,
    support: float | None = None,
    start: float = 0.0,
    sequences: int = 1,
    seed: int = 0,
    max_events: int = MAX_EVENTS,
) -> Events:
    """Simulate a Hawkes process that is empty before `start`. It need not be stationary.

    Args:
        background: the rate of immigrants. At 0, each sequence is one cascade from `start`.
        kernel: the triggering kernel, as any NumPy, JAX or scalar function of the lag.
        support: the longest lag at which the kernel acts; by default the whole window.
        sequences: how many independent sequences to draw.
        max_events: an explosive process raises `InputError` on reaching this many events.
    """
    length = window_length(start, end)
    reach = length if support is None else min(validate.positive("support", support), length)
    # Even steps, and also geometric ones over twelve decades for sharp peaks.
    grid = np.union1d(np.linspace(0, reach, 8192), np.geomspace(reach * 1e-12, reach, 8192))
    middles, halves = (grid[1:] + grid[:-1]) / 2, np.diff(grid) / 2
    gauss = sum(evaluated(kernel, middles + side * halves / np.sqrt(3)) for side in (-1, 1))
    masses = np.cumulative_sum(gauss * halves, include_initial=True)
    background = validate.positive("background", background, or_zero=True)
    run = _new_run(background, start, end, sequences, seed, max_events)

    def children(parents: Offspring) -> Offspring:
        due = np.interp(length - parents.times, grid, masses)
        of = np.repeat(np.arange(len(due)), run.counts(due, parents.paths))
        lags = np.interp(due[of] * run.rng.random(len(of)), masses, grid)
        return Offspring(parents.paths[of], np.minimum(parents.times[of] + lags, length))

    first = Constant()._draw(np.full((run.paths, 1, 1), background), run)
    found = _descend(Offspring(*(first if background else _founders(run))[:2]), [children], run)
    if run.stopped.any():
        raise over_limit("simulation", run.limit, masses[-1])
    return as_events(found, Frame(), run.paths, start, end, None)


def simulate_process(
    process: FittedProcess, start: float, end: float, unit: str | None, *options: Any
) -> Events:
    """Sequences under one set of parameters. The options are the last three of `simulate`."""
    run = _new_run(process.mean_background().sum(), start, end, *options)
    process, first = process.tabulated(run.length), None
    if process.frame.restarts:
        run.clocks = np.zeros(1)
    effects, ratio = process.frame.effects, process.frame.ratio
    gains = effects and effects.draw(None, np.zeros(1), np.ones(1), run.length, run.paths, run.rng)
    path = ratio and (ratio, np.tile(ratio.logs, (run.paths, 1, 1)))
    if process.frame.reporting is not None:
        found = _by_bin(process, run, gains, path)
        return as_events(found, process.frame, run.paths, start, end, unit)
    if gains := with_moving_ratio(gains, path, run.clocks):
        run.follow(gains)
    if not process.backgrounds:
        types = run.rng.choice(len(process.mix), run.paths, p=process.mix)
        first = _founders(run)._replace(types=types)
        if (plane := process.frame.plane) is not None:
            places = plane.uniform(run.paths, run.rng)
            first = first._replace(places=places, surroundings=np.zeros((run.paths, 3)))
    found = continued(process, run, Marks.of(process, run.paths), first)
    if run.stopped.any():
        raise over_limit("simulation", run.limit, process.spectral_radius())
    return as_events(found, process.frame, run.paths, start, end, unit)


def with_moving_ratio(gains: DrawnGains | None, ratio: Any, clocks: np.ndarray) -> Any:
    """The sequences' gains, if any, times any draws of a ratio's one path."""
    if ratio is None:
        return gains
    path, logs = ratio
    factors = np.exp(logs[..., (now := path.periods(clocks.min())) :])
    ones = np.ones((len(logs), len(clocks), 1))
    background, triggering = (ones, ones) if gains is None else gains[:2]
    return DrawnGains(
        background, triggering * factors, path.edges[1:-1][now:], clocks, 1 + 0 * clocks, 0.0
    )


def _by_bin(process: FittedProcess, run: Run, gains: DrawnGains | None, ratio: Any) -> Offspring:
    """Overdispersed counts, with each bin's events spread evenly through it."""
    bins = by_bin.BinsToCome.of(process.frame.reporting.step, run.length, run.clocks)  # type: ignore[union-attr]
    at, lags = Instants(run.clocks + bins.middles), bins.edges[:-1]
    rows = [np.asarray(term.rows(at)) for term, _ in process.backgrounds]
    # With no background, the first bin has one event of a typical type.
    for share, (term, _) in zip(process.mix, process.kernels, strict=True):
        founders = share * (not process.backgrounds) * (lags < term.nodes[-1])
        rows.append(founders[:, None] * hat_values(lags, term.nodes))
    each = replace(process, rates=np.broadcast_to(process.rates, (run.paths, *process.rates.shape)))
    counts = by_bin.simulated(each, bins, rows, bins.gains(gains, None, ratio), run.limit, run.rng)
    if counts.sum() > run.limit:
        raise over_limit("simulation", run.limit, process.spectral_radius())
    return by_bin.spread(counts, bins.edges, run.rng)


def continued(
    process: FittedProcess,
    run: Run,
    marks: Marks | None,
    first: Offspring | None = None,
    levels: Any = None,
    shock: Any = 1.0,
    watched: Any = None,
) -> Offspring:
    """Every event of a run, under one set of tabulated parameters or one for each path.

    Through even steps of the run, `levels` multiplies the part of each path's background that may
    drift, and `watched` all of it. `shock` multiplies its whole first generation.
    """
    if process.link is not None:
        return thinned(process, run, marks)
    blocks = [(t, np.broadcast_to(r, (run.paths, *r.shape[-2:]))) for t, r in process.blocks]
    kernels = blocks[len(process.backgrounds) :]
    if first is None:
        count, shock = len(process.backgrounds), np.reshape(shock, (-1, 1, 1))
        generations = [
            _immigrants(
                term,
                shock * rates,
                run,
                joint_factor(watched, levels if follows_level(term) else None),
            )
            for term, rates in blocks[:count]
        ]
        generations += (
            [] if run.past is None else [t._draw(shock * rates, run) for t, rates in kernels]
        )
        first = Offspring.join(generations)
    breeders: list[Any] = [term._children(rates, run) for term, rates in kernels]
    return _descend(first, breeders, run, marks, process.frame.detection)


def as_events(
    offspring: Offspring, frame: Frame, paths: int, start: float, end: float, unit: str | None
) -> Events:
    """With a sequence for each path, and times moved on by `start`."""
    columns: dict[str, Any] = {"times": np.minimum(start + offspring.times, end)}
    if frame.labels:
        columns["types"] = np.array(frame.labels)[offspring.types]
    if frame.marked:
        columns["marks"] = offspring.marks
    if frame.plane is not None:
        columns["locations"] = frame.plane.restore(offspring.places)
    order = np.argsort(offspring.paths, kind="stable")
    cuts = np.cumsum(np.bincount(offspring.paths, minlength=paths))[:-1]
    columns = {name: np.split(values[order], cuts) for name, values in columns.items()}
    if len(columns) == 1:  # much quicker than the sort that keeps columns with their times
        columns["times"] = [np.sort(part) for part in columns["times"]]
    if frame.plane is not None:
        columns |= {"region": frame.plane.region, "geographic": frame.plane.geographic}
    return Events(**columns, start=start, end=end, type_labels=frame.labels or None, unit=unit)


def over_limit(what: str, limit: int, growth: Any) -> InputError:
    """The error for a process that outgrew its event limit."""
    ratio = np.median(growth)
    cause = "is explosive" if ratio >= 1 else "has too many events"
    return InputError(
        f"the {what} stopped at the limit of {limit:,} events: with {ratio:.3g} children to an "
        f"event the process {cause}; shorten the span or raise max_events"
    )


def _new_run(rate: float, start: float, end: float, sequences: int, seed: int, limit: int) -> Run:
    length, sequences = window_length(start, end), validate.integer("sequences", sequences)
    limit, rng = validate.integer("max_events", limit), np.random.default_rng(validate.seed(seed))
    if (expected := max(rate * length, 1) * sequences) > limit:
        raise InputError(
            f"the background alone gives about {expected:.3g} events or sequences, above the limit "
            f"of {limit:,}; shorten the window or raise max_events"
        )
    return Run(sequences, length, limit, rng, np.array([start], float), pooled=True)


def joint_factor(one: Any, other: Any) -> Any:
    """The product of two factors, either of which may be None."""
    return other if one is None else one if other is None else one * other


def _immigrants(term: Term, rates: np.ndarray, run: Run, levels: Any) -> Offspring:
    if levels is None:
        return term._draw(rates, run)
    peaks = levels.max(axis=1)
    offspring = term._draw(rates * peaks[:, None, None], run)
    step = np.minimum(offspring.times / run.length * levels.shape[1], levels.shape[1] - 1).astype(
        int
    )
    return offspring.take(
        run.rng.random(len(step)) * peaks[offspring.paths] < levels[offspring.paths, step]
    )


def _founders(run: Run) -> Offspring:
    """One event at time 0 in each path, to start a cascade."""
    return Offspring(np.arange(run.paths), np.zeros(run.paths), sequences=np.zeros(run.paths, int))


def _descend(
    offspring: Offspring,
    breeders: list[Callable[[Offspring], Offspring]],
    run: Run,
    marks: Marks | None = None,
    detection: Detection | None = None,
) -> Offspring:
    """These events and all their descendants, but for those that go unrecorded.

    An event is hidden by the past, and by large ones of its own generation or an earlier one.
    """
    generations, large = [], []
    while True:
        offspring = run.next_generation(offspring)
        if marks is not None:
            drawn, ranks = marks.draw(offspring.types, offspring.paths, run.rng)
            offspring = offspring._replace(marks=drawn)
        if detection is not None:
            large.append(offspring.take(offspring.marks >= detection.least))
            shares = _recorded(detection, Offspring.join(large), offspring, run.past)
            offspring = offspring._replace(shares=shares).take(ranks <= shares)
        generations.append(run.admit(offspring))
        if not len(offspring.paths):
            return Offspring.join(generations)
        if marks is not None:
            offspring = offspring._replace(marks=marks.effective(offspring.marks, offspring.types))
        offspring = Offspring.join([children(offspring) for children in breeders])


def _recorded(
    detection: Detection, large: Offspring, new: Offspring, past: Offspring | None
) -> np.ndarray:
    """The share that is recorded at each new event. What the past hides can only fade."""
    shares = detection.during(large.paths, large.times, large.marks, new.paths, new.times)
    if past is None or not len((past := past.take(past.marks >= detection.least)).times):
        return shares
    faded = detection.during(0 * past.paths, past.times, past.marks, 0 * new.paths, new.times)
    return np.minimum(shares, np.maximum(faded, past.shares.min()))


def window_length(start: float, end: float) -> float:
    """The length of a window to simulate, which must be positive."""
    return validate.positive(f"end - start (from {start} to {end})", np.subtract(end, start))
