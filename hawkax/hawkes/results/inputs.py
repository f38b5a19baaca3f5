"""The inputs of a fit, as they stand for another record or for the time to come."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.errors import InputError, warn
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.inputs import Series, checked_inputs, labels_of
from hawkax.hawkes.terms.curves import PiecewiseLinear
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.products import parts


def inputs_of(process: FittedProcess) -> dict[str, Input]:
    """A process's inputs, by name."""
    return {term.name: term for term in process.in_time if isinstance(term, Input)}


def response(process: FittedProcess, name: str, lags: Float[np.ndarray, " n"]) -> np.ndarray:
    """By [..., type, lag], the change in rate that one event or one unit of signal makes."""
    found: Any = 0.0
    for term, rates in process.backgrounds:  # each model in an average has the term
        if isinstance(own := parts(term)[0], Input) and own.name == name:
            rates = rates.reshape(*rates.shape[:-1], -1, own.size).sum(axis=-2)
            found, is_signal = found + PiecewiseLinear(own.nodes, rates)(lags), own.series.values
    if (link := process.link) is None:
        return found
    if is_signal is not None:
        return found * link.slope[:, None]
    return (link(link.drive + found.mT) - link(link.drive)).mT


def for_record(found: FittedPosterior, events: Events, inputs: Any) -> FittedPosterior:
    """The posterior with these events' inputs: those given, and otherwise the fit's own."""
    fitted, offset = inputs_of(found.centre), found.centre.frame.offset(events)
    given = {} if inputs is None else checked_inputs(events, inputs, offset)
    if strange := [name for name in given if name not in fitted]:
        raise InputError(f"the fit has no input {strange[0]!r}; its inputs are {list(fitted)}")
    if not fitted:
        return found
    series = {
        name: _replaced(name, term.series, given.get(name), events, offset)
        for name, term in fitted.items()
    }

    def changed(part: Any) -> Any:
        if not isinstance(part, Input):
            return part
        kept = {name: getattr(part.series, name) for name in ("baseline", "is_clipped")}
        return replace(part, series=replace(series[part.name], **kept))

    def rebuilt(process: FittedProcess) -> FittedProcess:
        layout = jax.tree.map(changed, process.layout, is_leaf=lambda x: isinstance(x, Input))
        frame = process.frame
        if (effects := frame.effects) is not None:
            frame = replace(frame, effects=replace(effects, reference=rebuilt(effects.reference)))
        return replace(process, layout=layout, frame=frame)

    return replace(found, centre=rebuilt(found.centre), draws=rebuilt(found.draws))


def for_simulation(
    found: FittedPosterior, start: float, end: float, sequences: int, inputs: Any
) -> FittedProcess:
    """The estimate, with the inputs of so many new sequences."""
    terms = inputs_of(found.centre).values()
    if not terms and inputs is None:
        return found.centre
    fitted = next((term.series.labels for term in terms if term.series.labels), ("",))
    labels = [fitted[k % len(fitted)] for k in range(sequences)]
    empty = Events([[]] * sequences, start=start, end=end, sequence_labels=labels)
    return for_record(found, empty, inputs).centre


def warn_if_inputs_end(process: FittedProcess, now: float, end: float, given: Any) -> None:
    """Say so if a forecast runs on beyond an input that was not given for it."""
    for name, term in inputs_of(process).items():
        times, is_signal = term.series.times, term.series.values is not None
        if (
            name not in (given or {})
            and times.max(initial=-np.inf) < now + (end - now) / 10 * is_signal
        ):
            taken = "holds its last value" if is_signal else "has no more events"
            warn(f"input {name!r} {taken} in this forecast; give inputs= for the time to come")


def _replaced(name: str, old: Series, new: Series | None, events: Events, offset: float) -> Series:
    """An input that lies after the windows continues the fit's own. Any other replaces it."""
    if new is not None and (old.values is None) != (new.values is None):
        kind = "the times of events" if old.values is None else "a Signal"
        raise InputError(f"input {name!r} was fitted as {kind}; give the same kind")
    ends = events.windows[:, 1] + offset
    if new is not None and any(
        new.part(k)[0].min(initial=np.inf) < end for k, end in enumerate(ends)
    ):
        return new
    if old.labels is not None:
        positions = {label: k for k, label in enumerate(old.labels)}
        if missing := [label for label in labels_of(events) if label not in positions]:
            if new is not None:
                return new
            raise InputError(
                f"input {name!r} was given by sequence, and not for sequence {missing[0]!r}; "
                "give inputs= for these events"
            )
        old = old.take([positions[label] for label in labels_of(events)])
    return old if new is None else _continued(old, new, ends, labels_of(events))


def _continued(old: Series, new: Series, ends: np.ndarray, labels: tuple[Any, ...]) -> Series:
    is_shared, pieces = old.labels is None and new.labels is None, []
    raw = replace(old, baseline=0.0, is_clipped=False)
    for k, end in enumerate([ends.max()] if is_shared else ends):
        (times, values), (later, more) = raw.part(k), new.part(k)
        kept = times <= end if values is None else times < later[0]
        kept &= ~np.isin(times, later)
        values = None if values is None else np.append(values[kept], more)  # type: ignore[arg-type]
        pieces.append((np.append(times[kept], later), values))
    times, values = zip(*pieces, strict=True)
    return Series(
        np.concatenate(times),
        None if old.values is None else np.concatenate(values),
        np.cumsum([0, *map(len, times)]),
        np.resize(old.before, len(times)),
        None if is_shared else labels,
    )
