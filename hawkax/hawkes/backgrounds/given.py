"""What a user may say of the background: series that it follows, its rate, or more terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.hawkes.backgrounds.shapes import CandidateShape
from hawkax.hawkes.backgrounds.tally import Tally
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.rows.antiderivatives import require_antiderivative
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.terms.base import Family, Term
from hawkax.hawkes.terms.constant import KnownConstant
from hawkax.hawkes.terms.drift import Drift, Drifts
from hawkax.hawkes.terms.products import Fixed, Response, product

Series = tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]
_LEVELS, _TABLE = 10, 2**16


def checked_covariates(events: Events, covariates: Any) -> dict[str, Series]:
    """Each series on the record's clock."""
    if not isinstance(covariates, Mapping):
        raise InputError('covariates must be like {"volume": (times, values)}')
    found = {str(k): _series(events, pair, f"covariate {k!r}") for k, pair in covariates.items()}
    for name, series in found.items():
        if not np.ptp(_in_use(series, events.windows.min(), events.windows.max())):
            raise InputError(f"covariate {name!r} never changes in the record; leave it out")
    return found


def response(name: str, series: Series, tally: Tally, rate: float) -> CandidateShape:
    """A smooth function of a series, with nodes where its values lie."""
    values, shares = _in_use(series, tally.edges[0], tally.edges[-1]), np.linspace(0, 1, _LEVELS)
    even, crowded = values.min() + shares * np.ptp(values), np.quantile(values, shares)
    nodes = distinct if len(distinct := np.unique(values)) <= _LEVELS else (even + 3 * crowded) / 4
    term = Response(nodes, rate, times=series[0], values=series[1])
    return CandidateShape(
        f"a response to {name}", Drifts(term, kind="response"), tally.rough(term), -np.inf
    )


def checked_rate(events: Events, rate: Any) -> Fixed:
    """A known background: a number, a function of time, or a series."""
    if events.types is not None or events.locations is not None:
        raise InputError(
            "a known background is one rate, so cannot be split among types or places; "
            "give it in covariates=, and each will learn its own multiple"
        )
    start, end = events.windows.min(), events.windows.max()
    if callable(rate):  # it is tabulated for as long again, to serve forecasts
        times = np.linspace(start, 2 * end - start, 2 * _TABLE + 1)
        times, values = _series(events, (times, _evaluate(rate, times)), "background")
        found: Fixed = Drift(times), values
    elif isinstance(rate, tuple | list):
        times, values = _series(events, rate, "background")
        found = Response.series(times, np.maximum(values, 0))
    else:
        values = np.full(2, validate.positive("background", rate))
        found = Drift(np.array([start, start + 1])), values
    if values.min() < 0:
        raise InputError(f"background falls to {values.min():g}; a rate cannot be negative")
    firsts = events.times[events.offsets[:-1][np.diff(events.offsets) > 0]]
    if len(causeless := firsts[product([found], firsts) <= 0]):
        when = events._clock.describe(causeless[0])
        raise InputError(f"background is 0 at {when}, where an event has nothing else to cause it")
    return found


def known(rate: Fixed) -> tuple[Family, list[Fixed]]:
    """The family of a known background, and the shape that it multiplies."""
    return Family(KnownConstant()), [(rate[0], np.maximum(rate[1], 1e-12 * rate[1].max()))]


def check_term(term: Term, history: History, extent: tuple[float, float]) -> None:
    """Raise unless a user's term keeps to what `Term` asks, between the record's two ends."""
    at, name = next(history.scored().chunks()), type(term).__name__
    rows, integral = np.asarray(term.rows(at)), np.asarray(term.integral(at))
    if np.ndim(term.factor()) != 2 or not rows.shape == integral.shape == (len(at), term.size):
        raise InputError(
            f"{name} must give rows and an integral of shape (times, k) and a factor of shape "
            f"(k, q), not {rows.shape}, {integral.shape} and {np.shape(term.factor())}"
        )
    if not (np.isfinite(rows + integral).all() and np.all(rows >= 0)):
        raise InputError(
            f"{name} must give finite rows that are not negative, and a finite integral"
        )
    require_antiderivative(term, *extent)


def _series(events: Events, pair: Any, name: str) -> Series:
    try:
        stamps, values = pair
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair of arrays: times, and a number for each") from None
    times = events._clock.read(stamps, f"the times of {name}")
    if times.ndim != 1 or times.shape != values.shape or not len(times):
        raise InputError(f"{name} has {times.size} times and {values.size} values; give one each")
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(f"{name} is {values[bad[0]]} at position {bad[0]}; remove or correct it")
    order, show = np.argsort(times, kind="stable"), events._clock.describe
    times, values = times[order], values[order]
    slack, start, end = (
        2 * np.diff(times).max(initial=0),
        events.windows.min(),
        events.windows.max(),
    )
    if times[0] > start + slack / 2 or times[-1] < end - max(slack, (end - start) / 2):
        raise InputError(
            f"{name} runs from {show(times[0])} to {show(times[-1])}, but the events were watched "
            f"from {show(start)} to {show(end)}; extend it, or narrow the window"
        )
    return times, values


def _in_use(series: Series, start: float, end: float) -> Float[np.ndarray, " m"]:
    first, last = np.searchsorted(series[0][1:], [start, end], side="right")
    return series[1][first : last + 1]


def _evaluate(rate: Any, times: np.ndarray) -> Any:
    try:
        return np.broadcast_to(np.asarray(rate(times), float), times.shape)
    except (TypeError, ValueError):  # written for scalars, with `math` or `if`
        return [rate(time) for time in times.tolist()]
