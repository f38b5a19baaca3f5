"""The simulated cases: each feature of the model alone, and in pairs.

Each is fitted on the first four fifths of its window, with no options unless its name says so.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import hawkax as hx
from experiments import (
    backgrounds,
    counts,
    earthquakes,
    features,
    paper_tables,
    places,
    sequences,
    slow_triggering,
)
from experiments import links as networks
from experiments.scorecard.records import Case, Record, split_by_sequence, split_in_time
from experiments.synthetic import KERNELS, Truth, record, stream

_FITTED = 0.8
_END = 1200.0
_RATES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "steady": np.ones_like,
    "cycle": lambda t: 1 + 0.8 * np.sin(2 * np.pi * t / 24),
    "drift": lambda t: 0.4 + 1.4 * t / _END,
}
_LINKED = [[0.3, 0.0], [0.4, 0.0]]
_DIP_AND_BUMP = Truth(
    lambda t: 0.8 * (np.exp(-(((t - 0.6) / 0.2) ** 2)) - np.exp(-((t / 0.15) ** 2))), 1.5, 1.2
)


def _split(events: hx.Events, ratio: Any, **known: Any) -> Record:
    cut = events.start + _FITTED * (events.end - events.start)
    return split_in_time(events, cut, ratio=ratio, **known)


def _kernel(name: str, seed: int) -> Record:
    truth = KERNELS[name]
    return _split(record(name, 3750, seed), truth.branching_ratio, kernel=truth)


def _shaped(shapes: tuple[str, ...], ratio: float, events: int, seed: int) -> Record:
    """Backgrounds of each shape in turn. Every other round names the unit, for the calendar."""
    turn, shape = divmod(seed, len(shapes))
    times = backgrounds.record(shapes[shape], ratio, seed, events)
    unit = None if turn % 2 else "hour"
    return _split(hx.Events(times, start=0, end=backgrounds.END, unit=unit), ratio)


def _faint_cycle(seed: int) -> Record:
    """A cycle so weak that the evidence for it is slight."""
    rate = lambda t: 1 + 0.2 * np.sin(2 * np.pi * t / 24)  # noqa: E731
    return _split(features.cluster(0.3, 800, stream("faint", seed), background=rate), 0.3)


def _slow(name: str, seed: int) -> Record:
    case = slow_triggering.CASES[name]
    return _split(slow_triggering.record(*case, seed), case[0])


def _take_off(seed: int) -> Record:
    """The single sequences of Zhang, Walder and Rizoiu (2020), whose ratios are 1 or more."""
    truth = list(paper_tables.SINGLE_KERNELS.values())[seed % 3]
    fitted, other = (paper_tables.draw(truth, 1, stream("take-off", seed, k)) for k in (0, 1))
    return split_by_sequence(fitted, other, 1, ratio=truth.branching_ratio)


def _windows(seed: int) -> Record:
    events = slow_triggering.windows(seed)
    return split_by_sequence(events.select(slice(48)), events.select(slice(48, 60)), 1, ratio=0.6)


def _main_shocks(seed: int) -> Record:
    """Three events with no marks to tell them by, whose aftershocks make most of the record."""
    rng = np.random.default_rng(stream("main shocks", seed))
    steady, onsets = rng.uniform(0, 1000, 400), rng.uniform([0, 300, 820], [300, 700, 950])
    lags = 0.3 * rng.pareto(0.15, 1500)
    times = np.concatenate([steady, onsets, rng.choice(onsets, 1500, p=[0.5, 0.3, 0.2]) + lags])
    events = hx.Events(times[times < 1000], start=0, end=1000)
    return _split(events, 1 - np.sum(steady < 800) / len(events.until(800)))


def _sparse_links(seed: int) -> Record:
    """Six types and four links of 0.4, whose mean lags run from 0.03 to 3."""
    rng, (matrix, lags) = np.random.default_rng(stream("sparse", seed)), np.zeros((2, 6, 6))
    cells = np.unravel_index(rng.choice(36, 4, replace=False), (6, 6))
    matrix[cells], lags[cells] = 0.4, np.geomspace(0.03, 3, 4)
    return _split(networks.network(matrix, lags, 0.25, 2000, seed), matrix)


def _weak_links(seed: int) -> Record:
    """Four types, with two strong links and four faint ones of the same shape."""
    matrix = np.diag([0.4, 0.4, 0, 0]) + 0.06 * np.roll(np.eye(4), 1, axis=0)
    return _split(networks.network(matrix, 0.5, 0.3, 2000, stream("weak", seed)), matrix)


def _many_types(seed: int) -> Record:
    matrix = 0.4 * np.eye(20)[np.random.default_rng(stream("many", seed)).permutation(20)]
    return _split(networks.network(matrix, 0.5, 0.1, 3000, seed), matrix)


def _cluster(
    rate: str, matrix: Any, seed: int, *, counted: bool = False, end: float = _END, **columns: float
) -> Record:
    """Events with any of types, marks and places, or their counts in bins of width 1."""
    noise = stream(rate, matrix, counted, columns, seed)
    events = features.cluster(matrix, end, noise, background=_RATES[rate], **columns)
    if counted:  # most children come within a bin, which only the user can know
        return _split(_counted(events), matrix, options={"overdispersion": False})
    return _split(events, matrix)


def _reported(ratio: float, seed: int) -> Record:
    """Negative binomial counts whose mean follows those of the days before."""
    rng, found = np.random.default_rng(stream("reported", ratio, seed)), np.full(303, 40)
    for day in range(3, len(found)):
        mean = 40 * (1 - ratio) + ratio * found[day - 3 : day] @ [0.2, 0.3, 0.5]
        found[day] = counts.noisy(mean, 0.1, rng)
    return _split(counts.daily(found[3:]), ratio)


def _counted(events: hx.Events) -> hx.Events:
    edges = np.arange(events.end + 1)
    if events.types is None:
        return hx.Events(edges[:-1], counts=np.histogram(events.times, edges)[0], end=events.end)
    kinds = np.unique(events.types)
    each = [np.histogram(events.times[events.types == kind], edges)[0] for kind in kinds]
    types = np.repeat(kinds, len(edges) - 1)
    times = np.tile(edges[:-1], len(kinds))
    return hx.Events(times, counts=np.ravel(each), types=types, end=events.end)


def _inhibited(rate: str, types: int, seed: int) -> Record:
    """By thinning. Each type dips and then rises after its own events, on a base rate over 1."""
    rng, parts = np.random.default_rng(stream("inhibited", rate, types, seed)), []
    for _ in range(types):
        times: list[float] = []
        for now in np.sort(rng.uniform(0, _END, rng.poisson(8 * _END))):
            base = 1 + _RATES[rate](np.array(now)) / 2
            if 8 * rng.random() < base + _DIP_AND_BUMP(now - np.array(times[-20:])).sum():
                times.append(now)
        parts.append(times)
    labels = np.repeat(np.arange(types), list(map(len, parts))) if types > 1 else None
    events = hx.Events(np.concatenate(parts), types=labels, start=0, end=_END)
    kernel = _DIP_AND_BUMP if types == 1 else None
    return _split(events, _DIP_AND_BUMP.branching_ratio * np.eye(types), kernel=kernel)


def _etas(seed: int, *, end: float, placed: bool) -> Record:
    events = earthquakes.simulate(end, stream("etas", placed, seed))
    if not placed:
        events = hx.Events(events.times, marks=events.marks, start=0, end=end)
    return _split(events, earthquakes.RATIO)


def _unrecorded(seed: int) -> Record:
    """A catalogue that misses small events just after large ones (Helmstetter et al., 2006)."""
    whole = earthquakes.simulate(2000, stream("unrecorded", seed), strength=1.8)
    times, marks, least = whole.times, np.asarray(whole.marks), np.zeros(len(whole))
    for k in np.flatnonzero(marks > 1.5):
        floor = marks[k] - 3 - 0.75 * np.log10(times[k + 1 :] - times[k])
        least[k + 1 :] = np.maximum(least[k + 1 :], floor)
    seen = hx.Events(times[marks > least], marks=marks[marks > least], start=0, end=2000)
    return _split(seen, earthquakes.RATIO)


def _placed(shapes: tuple[str, ...], kernel: str, seed: int) -> Record:
    events = places.record(shapes[seed % len(shapes)], kernel, seed, 1200)
    return _split(events, places.RATIO * (kernel != "none"))


def _by_sequence(make: Callable[[int], hx.Events], seed: int) -> Record:
    events = make(seed)
    fitted = int(_FITTED * events.num_sequences)
    parts = events.select(slice(fitted)), events.select(slice(fitted, None))
    return split_by_sequence(*parts, 1, ratio=0.4)


def _mailed(seed: int) -> Record:
    events, given = sequences.mailed(("events", "signal")[seed % 2], 0.4, seed, 1200)
    return _split(events, 0.4, options={"inputs": {"mail": given}})


def _exponential(make: Callable[[int], Record], seed: int) -> Record:
    return replace(make(seed), options={"method": "exponential"})


_CYCLES = ("sine", "odd_period", "rush_hours", "closed_hours", "weekends")
_DRIFTS = ("rise", "fall", "jump", "wander")
_FINE, _SHIFTING = ("lines", "addresses", "spots"), ("crossing", "new_spot")
CASES = {
    **{f"kernel: {name}": Case(partial(_kernel, name), 8) for name in KERNELS},
    "cycles": Case(partial(_shaped, _CYCLES, 0.45, 3000), 10),
    "cycles, no triggering": Case(partial(_shaped, _CYCLES, 0.0, 3000), 10),
    "faint cycle": Case(_faint_cycle, 12),
    "drifts": Case(partial(_shaped, _DRIFTS, 0.45, 3000), 8),
    "drifts, no triggering": Case(partial(_shaped, _DRIFTS, 0.0, 3000), 8),
    "drifts, few events": Case(partial(_shaped, _DRIFTS, 0.0, 400), 12),
    "drifts, exponential method": Case(
        partial(_exponential, partial(_shaped, _DRIFTS, 0.0, 400)), 12
    ),
    "slow: under way": Case(partial(_slow, "steady, .8, 1/100"), 8),
    "slow: from empty": Case(partial(_slow, "empty, .8, 1/30"), 8),
    "slow: explosive": Case(partial(_slow, "empty, 1.2, 1/20"), 8),
    "slow: take-off": Case(_take_off, 15),
    "slow: take-off, exponential method": Case(partial(_exponential, _take_off), 6),
    "slow: windows": Case(_windows, 6),
    "main shocks": Case(_main_shocks, 6),
    "sequences: unequal": Case(partial(_by_sequence, partial(sequences.users, 40, 0.4, 10)), 3),
    "sequences: a response": Case(partial(_by_sequence, partial(sequences.responding, 0.4)), 2),
    "inputs": Case(_mailed, 2),
    "links: sparse": Case(_sparse_links, 4),
    "links: weak": Case(_weak_links, 6),
    "links: none": Case(partial(_cluster, "steady", np.zeros((4, 4)).tolist(), end=500), 6),
    "links: twenty types": Case(_many_types, 2),
    "inhibition": Case(partial(_inhibited, "steady", 1), 6),
    "counts": Case(partial(_cluster, "steady", 0.5, counted=True), 8),
    "marks": Case(partial(_etas, end=1000, placed=False), 6),
    "marks: unrecorded events": Case(_unrecorded, 3),
    "places: fine": Case(partial(_placed, _FINE, "short"), 3),
    "places: fine, no triggering": Case(partial(_placed, _FINE, "none"), 3),
    "places: kept to sites": Case(partial(_placed, ("sites", "streets"), "kept"), 4),
    "places: shifting, heavy tail": Case(partial(_placed, _SHIFTING, "heavy"), 4),
    "places: slow": Case(partial(_placed, ("even", "addresses"), "slow"), 2),
    "cycle + drift": Case(partial(_shaped, ("growing_cycle",), 0.45, 3000), 2),
    "cycle + links": Case(partial(_cluster, "cycle", _LINKED), 3),
    "cycle + inhibition": Case(partial(_inhibited, "cycle", 1), 3),
    "counts: noise": Case(partial(_reported, 0.0), 6),
    "counts: noise and triggering": Case(partial(_reported, 0.5), 6),
    "cycle + counts": Case(partial(_cluster, "cycle", 0.5, counted=True), 3),
    "cycle + marks": Case(partial(_cluster, "cycle", 0.5, strength=0.4), 3),
    "cycle + places": Case(partial(_cluster, "cycle", 0.5, end=600, spread=0.3), 2),
    "drift + links": Case(partial(_cluster, "drift", _LINKED), 3),
    "drift + inhibition": Case(partial(_inhibited, "drift", 1), 3),
    "drift + counts": Case(partial(_cluster, "drift", 0.5, counted=True), 3),
    "drift + marks": Case(partial(_cluster, "drift", 0.5, strength=0.4), 3),
    "drift + places": Case(partial(_cluster, "drift", 0.5, end=800, spread=0.3), 2),
    "links + inhibition": Case(partial(_inhibited, "steady", 2), 3),
    "links + counts": Case(partial(_cluster, "steady", _LINKED, counted=True), 3),
    "links + marks": Case(partial(_cluster, "steady", _LINKED, strength=0.4), 3),
    "links + places": Case(partial(_cluster, "steady", _LINKED, end=400, spread=0.3), 2),
    "marks + places": Case(partial(_etas, end=600, placed=True), 2),
}
