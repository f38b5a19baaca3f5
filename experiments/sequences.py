"""Records of many sequences: users of unequal rate, trials, cascades, and inputs from outside.

Simulated records come from a simulator apart from the library's.
"""

import time
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import hawkax as hx
from experiments import datasets, timing
from experiments.synthetic import stream, with_descendants

LAG = 0.2
VALVES = {"citronellal": 5.99, "terpineol": 6.03}
_HOUR, _WEEK = 3600.0, 7 * 86_400.0


def users(count: int, ratio: Any, spread: float, seed: int, events: float = 4000) -> hx.Events:
    """Sequences whose backgrounds span a factor of `spread`, about a mean of 1.

    `ratio` is one for all, or one for each.
    """
    rng = np.random.default_rng(stream("users", count, ratio, spread, seed))
    rates, end = spread ** rng.random(count), events * (1 - np.mean(ratio)) / count
    rates /= (spread - 1) / np.log(spread) if spread > 1 else 1
    immigrants = (rng.uniform(0, end, rng.poisson(rate * end)) for rate in rates)
    pairs = zip(immigrants, np.broadcast_to(ratio, count), strict=True)
    return hx.Events([with_descendants(*own, LAG, end, rng) for own in pairs], start=0, end=end)


def neurons(trials: int, shared: float, own: float, seed: int, spikes: float = 40) -> hx.Events:
    """Three independent neurons, whose log gains have these standard deviations over trials."""
    rng = np.random.default_rng(stream("neurons", trials, shared, own, seed))
    logs = rng.normal(0, shared, (trials, 1)) + rng.normal(0, own, (trials, 3))
    types = [np.repeat(np.arange(3), rng.poisson(spikes * np.exp(row))) for row in logs]
    return hx.Events([rng.uniform(0, 2, len(row)) for row in types], types=types, start=0, end=2)


def response(times: np.ndarray) -> np.ndarray:
    """A rate of 10 that is 80 for 40 ms."""
    return 10 + 70 * ((times >= 0.8) & (times < 0.84))


def responding(ratio: float, seed: int, trials: int = 50) -> hx.Events:
    """Trials of 2 s whose background is `response`."""
    rng, found = np.random.default_rng(stream("responding", ratio, seed)), []
    for _ in range(trials):
        times = rng.uniform(0, 2, rng.poisson(160))
        times = times[80 * rng.random(len(times)) < response(times)]
        found.append(with_descendants(times, ratio, 0.05, 2, rng))
    return hx.Events(found, start=0, end=2)


def mail_filter(lags: np.ndarray) -> np.ndarray:
    """A Gamma density of mean 1.5, times 2."""
    return 2 * 4 * lags**2 * np.exp(-2 * lags)


def mailed(kind: str, ratio: float, seed: int, end: float = 2000) -> tuple[hx.Events, Any]:
    """Events that follow an input through `mail_filter`; and that input, "events" or a "signal"."""
    rng = np.random.default_rng(stream("mailed", kind, ratio, seed))
    given: Any = np.sort(rng.uniform(0, end, rng.poisson(end / 5)))
    causes = np.repeat(given, rng.poisson(2, len(given)))
    if kind == "signal":
        given = hx.Signal(np.arange(0, end, 0.25), rng.gamma(0.1, 2, int(4 * end)))
        causes = np.repeat(given.times, rng.poisson(2 * 0.25 * given.values))
        causes = causes + rng.uniform(0, 0.25, len(causes))
    times = np.append(causes + rng.gamma(3, 0.5, len(causes)), rng.uniform(0, end, int(end / 2)))
    times = with_descendants(times[times < end], ratio, LAG, end, rng)
    return hx.Events(times, start=0, end=end), given


def odour(name: str) -> hx.Events:
    """The trials of one odour."""
    columns: dict[str, Any] = {"sequence": "trial", "types": "neuron", "start": 0, "end": 15}
    return hx.read_events(datasets.path_of("odour_trials"), where={"odour": name}, **columns)


def shuffled(events: hx.Events, seed: int) -> hx.Events:
    """Trials in which each type's events come from a different one."""
    order, owners = np.random.default_rng(seed).permutation(events.num_sequences), events.sequence
    kinds = _kinds(events)
    rows = [(order[owners] + kinds) % len(order) == k for k in range(len(order))]
    columns: dict[str, Any] = {
        name: [getattr(events, name)[own] for own in rows] for name in ("times", "types")
    }
    return hx.Events(**columns, start=events.start, end=events.end)


def unequal(*, sequences: int, ratio: float, spread: float, seed: int) -> dict[str, Any]:
    """The default fit's ratio, and whether its 90% interval covers."""
    fit = hx.hawkes.fit(users(sequences, ratio, spread, seed))
    chosen = next(trial.model for trial in fit.selection if trial.outcome == "chosen")
    return _judged(fit.branching_ratio, ratio) | {"has_effects": "sequence effects" in chosen}


def compared(*, ratio: float, seed: int) -> dict[str, Any]:
    """Whether the 90% interval on two like records' difference leaves out 0; and its z-score."""
    fits = (hx.hawkes.fit(users(1, ratio, 1, 2 * seed + k, 1000)) for k in (0, 1))
    lower, upper = (found := hx.hawkes.compare(*fits).branching_ratio).interval()
    return {"differs": bool(lower > 0 or upper < 0), "distance": abs(found.mean) / found.std}


def cost(*, spread: float, events: int, seed: int) -> dict[str, float]:
    """Seconds for so many events in 10 sequences, and in sequences of five; and the ratios."""
    found: dict[str, float] = {}
    for name, count in (("long", 10), ("short", events // 5)):
        call = partial(hx.hawkes.fit, users(count, 0.4, spread, seed, events))
        found |= {f"{kind}_{name}": own for kind, own in timing.first_and_repeat(call, 1).items()}
        found[f"ratio_{name}"] = float(call().branching_ratio.mean)
    return found


def simulated(*, record: str, seed: int) -> dict[str, Any]:
    """The ratio, truly 0.4, beside a "response" in trials or an input; and that one's error."""
    if record == "response":
        fit, times = hx.hawkes.fit(responding(0.4, seed)), np.linspace(0, 2, 2000)
        found, truth = fit.background_at(times).mean, response(times)
    else:
        events, given = mailed(record, 0.4, seed)
        fit, times = hx.hawkes.fit(events, inputs={"mail": given}), np.linspace(0, 8, 200)
        found, truth = fit.response("mail", times).mean, mail_filter(times)
    error = float(np.linalg.norm(found - truth) / np.linalg.norm(truth))
    return _judged(fit.branching_ratio, 0.4) | {"relative_error": error}


def odours(*, name: str, trials: int, seed: int, end: float = 15) -> dict[str, float]:
    """The likeliest cross-link when trials are shuffled; and otherwise, the trial average.

    That is judged in bins of 0.1 s. The misfit is the mean square of the simulated average's
    distance from the observed one, in the latter's standard errors. The rise is how far any
    neuron's simulated average, in the half second before the valve opens, is above its mean.
    """
    events, edges = odour(name).select(slice(trials)).until(end), np.arange(10 * end + 1) / 10
    chances = hx.hawkes.fit(shuffled(events, seed)).link_probability
    made = (fit := hx.hawkes.fit(events)).simulate(end=end, sequences=400, seed=seed)
    seen, drawn = (_by_trial(own, edges) for own in (events, made))
    errors = np.maximum(seen.var(axis=0, ddof=1), drawn.var(axis=0)) / len(seen)
    before = drawn[..., (edges[:-1] >= 1) & (edges[1:] < VALVES[name])].mean(axis=0)
    return {
        "cross_link": float(np.max(chances * (1 - np.eye(3)))),
        "radius": float(fit.spectral_radius.mean),
        "misfit": float(np.mean((seen.mean(axis=0) - drawn.mean(axis=0)) ** 2 / errors)),
        "rise": float(np.max(before[:, -5:].mean(axis=1) / before.mean(axis=1)) - 1),
    }


def real(*, record: str, seed: int) -> dict[str, float]:
    """The "grasshopper" with its sound, or two "sessions" of trades."""
    return {"grasshopper": grasshopper, "sessions": sessions}[record](seed=seed)


def grasshopper(*, seed: int) -> dict[str, float]:
    """The gain over a Poisson process, in nats a spike, on the last 3 s of 10."""
    events = hx.read_events(datasets.path_of("grasshopper_spikes"), start=0, end=10)
    sound = hx.Signal(*pl.read_csv(datasets.path_of("grasshopper_stimulus")).to_numpy().T)
    past, found = events.until(7), {}
    count, rate = len(events) - len(past), len(past) / 7
    for name, inputs in (("without", None), ("with_sound", {"sound": sound})):
        score = hx.hawkes.fit(past, inputs=inputs, seed=seed).log_likelihood(events, start=7)
        found[name] = (score - count * np.log(rate) + 3 * rate) / count
    return found


def sessions(*, seed: int) -> dict[str, float]:
    """The branching ratio of two days of trades, with no option and with the day as a period."""
    events = hx.read_events(
        datasets.path_of("nyse_trades"), time="time", sequence="day", unit="second"
    )
    ways: dict[str, Any] = {"default": None, "daily": 86_400}
    fits = {name: hx.hawkes.fit(events, period=own, seed=seed) for name, own in ways.items()}
    return {name: float(fit.spectral_radius.mean) for name, fit in fits.items()}


def retweets(*, seed: int, fitted: int = 30, scored: int = 20) -> dict[str, float]:
    """Each of 20 cascades' final size from its first hour, by a fit to the other 30.

    The rival multiplies the first hour's count by one factor, which it learns from the 30.
    """
    path = datasets.path_of("seismic_cascades")
    events = hx.read_events(path, sequence="cascade", marks="followers", start=0, end=_WEEK)
    known, new, _ = np.split(np.random.default_rng(seed).permutation(50), [fitted, fitted + scored])
    early, final = (np.diff(own.offsets) for own in (events.until(_HOUR), events))
    began = time.perf_counter()
    fit, middle = hx.hawkes.fit(events.select(known), background=False), time.perf_counter()
    pasts = (events.select(k).until(_HOUR) for k in new)
    sizes = [len(past) + fit.forecast(past, horizon=np.inf).counts for past in pasts]
    lower, median, upper = np.quantile(sizes, [0.05, 0.5, 0.95], axis=1)
    # The factor whose median error among the fitted cascades is least.
    factors = (final / early)[known]
    factor = factors[np.argmin(np.median(np.abs(factors[:, None] / factors - 1), axis=1))]
    return {
        "median_error": float(np.median(np.abs(median / final[new] - 1))),
        "single_factor": float(np.median(np.abs(early[new] * factor / final[new] - 1))),
        "covered": float(np.mean((lower <= final[new]) & (final[new] <= upper))),
        "fit_seconds": middle - began,
        "forecast_seconds": time.perf_counter() - middle,
    }


def _judged(estimate: Any, truth: float) -> dict[str, Any]:
    lower, upper = estimate.interval()
    return {"found": float(estimate.mean), "covered": bool(lower <= truth <= upper)}


def _kinds(events: hx.Events) -> np.ndarray:
    return np.searchsorted(events.type_labels, np.asarray(events.types))


def _by_trial(events: hx.Events, edges: np.ndarray) -> np.ndarray:
    """Counts by [trial, type, bin]."""
    points = events.sequence, _kinds(events), events.times
    sizes = events.num_sequences, len(events.type_labels)
    return np.histogramdd(points, [*(np.arange(size + 1) for size in sizes), edges])[0]
