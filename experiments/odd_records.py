"""The time that a default fit and a forecast take on small records that fit no textbook."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import hawkax as hx
from experiments import synthetic, timing

Rng = np.random.Generator
_MOST = 4999  # events


def _renewal(waits: np.ndarray) -> hx.Events:
    return hx.Events(np.cumsum(waits))


def _regular(rng: Rng, count: int) -> hx.Events:
    return _renewal(rng.gamma(10 ** rng.uniform(0.3, 3), size=count))


def _jittered(rng: Rng, count: int) -> hx.Events:
    return hx.Events(np.sort(np.arange(count) + rng.normal(0, 10 ** rng.uniform(-3, 0), count)))


def _heavy_waits(rng: Rng, count: int) -> hx.Events:
    return _renewal(rng.pareto(rng.uniform(0.7, 2), count))


def _dead_time(rng: Rng, count: int) -> hx.Events:
    return _renewal(rng.uniform(0.05, 1) + rng.exponential(size=count))


def _bursts(rng: Rng, count: int) -> hx.Events:
    sizes = 1 + rng.poisson(rng.uniform(1, 8), count)
    opens = np.isin(np.arange(count), np.cumsum(sizes))
    return _renewal(rng.gamma(8, 1 / 8, count) + opens * rng.exponential(100, count))


def _rounded(rng: Rng, count: int) -> hx.Events:
    return hx.Events(np.floor(_echoes(rng, count).times * 10 ** rng.uniform(-0.5, 1)))


def _echoes(rng: Rng, count: int) -> hx.Events:
    first = rng.uniform(0, count, count // 2)
    later = first + rng.uniform(0.1, 5) + rng.normal(0, 0.02, len(first))
    return hx.Events(np.sort(np.append(first, later[rng.random(len(first)) < 0.8])))


def _growing(rng: Rng, count: int) -> hx.Events:
    return hx.Events(np.sort(np.log1p(rng.random(count) * 10 ** rng.uniform(1, 4))))


def _dying(rng: Rng, count: int) -> hx.Events:
    return hx.Events(np.sort(rng.lognormal(0, rng.uniform(0.5, 3), count)))


def _switching(rng: Rng, count: int) -> hx.Events:
    is_busy = np.cumsum(rng.random(count) < 10 ** rng.uniform(-2.5, -1)) % 2
    return _renewal(rng.exponential(size=count) / 10 ** (is_busy * rng.uniform(0.5, 2)))


def _office_hours(rng: Rng, count: int) -> hx.Events:
    days = rng.choice(np.flatnonzero(np.arange(rng.integers(10, 200)) % 7 < 5), count)
    return hx.Events(np.sort(24 * days + rng.uniform(9, 17, count)), unit="hour")


def _pooled_trains(rng: Rng, count: int, typed: bool = False) -> hx.Events:
    kinds = rng.integers(2, 9)
    times = np.cumsum(rng.gamma(rng.uniform(1, 10), size=(kinds, count // kinds)), axis=1)
    order = np.argsort(times, axis=None)
    return hx.Events(times.ravel()[order], types=order // times.shape[1] if typed else None)


def _typed_trains(rng: Rng, count: int) -> hx.Events:
    return _pooled_trains(rng, count, typed=True)


def _rare_types(rng: Rng, count: int) -> hx.Events:
    times = _echoes(rng, count).times
    return hx.Events(times, types=np.minimum(rng.zipf(1.7, len(times)), rng.integers(3, 30)))


def _turns(rng: Rng, count: int) -> hx.Events:
    times = np.cumsum(rng.lognormal(0, 1, count))
    return hx.Events(times, types=np.arange(count) % rng.integers(2, 6))


def _wild_marks(rng: Rng, count: int) -> hx.Events:
    times = _switching(rng, count).times
    return hx.Events(times, marks=rng.pareto(1.0, count))


def _short_sequences(rng: Rng, count: int) -> hx.Events:
    sizes = 1 + rng.geometric(1 / rng.uniform(2, 30), count)
    sizes = sizes[: max(np.searchsorted(np.cumsum(sizes), count), 2)]
    return hx.Events([np.sort(rng.beta(1, 2, size)) for size in sizes], end=1.0)


def _near_critical(rng: Rng, count: int) -> hx.Events:
    ratio = rng.uniform(0.9, 1.05)
    events = hx.hawkes.simulate(
        background=1.0,
        kernel=lambda lags: 5 * ratio * np.exp(-5 * lags),
        support=3.0,
        end=min(count / 10, 20 if ratio > 1 else np.inf) + 5,
        seed=int(rng.integers(2**31)),
    )
    return hx.Events(events.times[:count])


def _main_shock(rng: Rng, count: int) -> hx.Events:
    after = rng.uniform(10, 90) + 1e-3 * rng.pareto(0.2, count // 2)
    return hx.Events(np.sort(np.append(rng.uniform(0, 100, count // 2), after[after < 100])))


def _on_a_line(rng: Rng, count: int) -> hx.Events:
    times = _echoes(rng, count // 2 + 20).times
    along = rng.random(len(times))
    across = along + rng.normal(0, 10 ** rng.uniform(-3, -1), len(times))
    return hx.Events(times, locations=np.column_stack([along, across]))


KINDS: dict[str, Callable[[Rng, int], hx.Events]] = {
    make.__name__.strip("_").replace("_", " "): make
    for make in (
        *(_regular, _jittered, _heavy_waits, _dead_time, _bursts, _rounded, _echoes, _growing),
        *(_dying, _switching, _office_hours, _pooled_trains, _typed_trains, _rare_types, _turns),
        *(_wild_marks, _short_sequences, _near_critical, _main_shock, _on_a_line),
    )
}


def record(kind: str, seed: int) -> hx.Events:
    """A record of one kind, of 30 to 4,999 events or so, with its settings drawn at random."""
    if kind == "plain":
        return synthetic.record("exp", 3000, seed)
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    return KINDS[kind](rng, int(30 * (_MOST / 30) ** rng.random() ** 0.5))


def trial(*, kind: str, seed: int, fresh: bool = False) -> dict[str, Any]:
    """Seconds for a fit, and for a forecast over a tenth of the record's length.

    If `fresh`, in a process that has compiled nothing. A forecast that is refused has no median.
    """
    return timing.in_fresh_process(_measure, kind, seed) if fresh else _measure(kind, seed)


def _measure(kind: str, seed: int) -> dict[str, Any]:
    events, found = record(kind, seed), dict[str, Any]()

    def forecast() -> None:
        horizon = float(np.ptp(events.windows, axis=1).max()) / 10
        try:
            found["median"] = float(found["fit"].forecast(events, horizon=horizon).quantile(0.5))
        except hx.InputError:
            found["median"] = None

    with warnings.catch_warnings(record=True, action="always", category=hx.HawkaxWarning) as said:
        fitting = timing.seconds(lambda: found.update(fit=hx.hawkes.fit(events)))
        forecasting = timing.seconds(forecast)
    fit = found["fit"]
    return {
        "events": len(events),
        "fit": fitting,
        "forecast": forecasting,
        "seconds": fitting + forecasting,
        "chosen": next(trial.model for trial in fit.selection if trial.outcome == "chosen"),
        "ratio": float(fit.spectral_radius.mean),
        "median": found["median"],
        "warnings": len(said),
    }
