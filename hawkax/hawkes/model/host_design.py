"""A padded batch read on the host, by the same code as a fit's record."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import is_known
from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.passes import exposure
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.rows.term_design import rows_at
from hawkax.hawkes.terms.link import between_events
from hawkax.hawkes.terms.trigger import Trigger


def plane_of(model: Model) -> Plane | None:
    """The region of a model in space."""
    return next((term.plane for term in model.terms if hasattr(term, "plane")), None)


def finest_lag(model: Model) -> Any:
    """The shortest lag that the first kernel resolves, which a quadrature must too."""
    return next((term.nodes[1] for term in model.terms if isinstance(term, Trigger)), 1e30)


def shapes(model: Model, batch: PaddedEvents) -> list[tuple[int, ...] | None]:
    """Of the arrays that `design` returns. A bin has two rows."""
    (count, size), width = np.shape(batch.times), sum(model._sizes)
    height = size * (1 + (batch.counts is not None))
    if is_reported := model.observation.reporting is not None:
        height = model.types * _most_bins(batch)
    if is_signed := isinstance(model.link, Softplus):
        stretches = 1 + (0 if batch.gaps is None else np.shape(batch.gaps)[1])
        height += (size + stretches) * model.link.points  # type: ignore[union-attr]
    each, types = (count, height), (model.types,) * differs_by_type(model)
    rows, watched = (count, *types, height, width), (count, *types, width)
    weights, dispersion = (each if has else None for has in (is_signed or is_reported, is_reported))
    return [rows, each, each, weights, watched, (count,), dispersion]


def _most_bins(batch: Any) -> int:
    """In any sequence; or a bound on that, if the times are traced."""
    if not is_known(batch.times):
        return np.shape(batch.times)[1]
    return 1 + int(np.count_nonzero(np.diff(np.sort(batch.times)), axis=1).max())


def differs_by_type(model: Model) -> bool:
    """Whether each type has gains of its own, and so rows and an exposure of its own."""
    return (effects := model.observation.effects) is not None and effects.size > 2


def rates_differ_by_type(model: Model) -> bool:
    """Whether each type has gains or a moving ratio of its own, and so its own rows at a time."""
    ratio = model.observation.ratio
    return differs_by_type(model) or (ratio is not None and len(ratio.logs) > 1)


def design(is_scored: bool, shapes: list[Any], model: Model, batch: PaddedEvents) -> list[Any]:
    """The arrays of a `Design`. Unless it `is_scored`, the first sequence has all the exposure."""
    history = replace(_history(model, batch), is_rough=not is_scored)
    found: list[Any] = [shape and np.zeros(shape) for shape in shapes]
    if not differs_by_type(model):
        _fill(found, model, history)
    for k in range(model.types * differs_by_type(model)):
        own = [found[0][:, k], *found[1:4], found[4][:, k], *found[5:]]
        _fill(own, model, history.of_type(k))
    history.forget()
    return found


def _fill(arrays: list[Any], model: Model, history: History) -> None:
    (rows, counts, types, weights, watched, constant, dispersion), terms = arrays, model.terms
    is_scored = not history.is_rough
    at, timeline, filled = (
        replace(history.scored(), history=history),
        history.timeline,
        np.zeros(len(rows), int),
    )

    def place(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Write the points' rows after those that each sequence has, and return where."""
        order = np.argsort(owners := timeline.sequence(points.queries), kind="stable")
        ranks = np.argsort(order) - np.searchsorted(owners[order], owners)
        where = owners, filled[owners] + ranks
        rows[where] = np.vstack([rows_at(terms, part) for part in points.chunks()])
        filled[:] += np.bincount(owners, minlength=len(rows))
        return where

    where = place(at)
    counts[where], types[where] = (
        at.weights,
        0 if history.types is None else history.types[at.queries.stop],
    )
    constant[:] = np.bincount(where[0], at.constants * np.ones(len(at)), len(rows))
    if dispersion is not None:
        weights[where], dispersion[where] = at.quadrature, at.dispersion
    elif isinstance(model.link, Softplus):
        points = between_events(history, model.link.points, finest_lag(model))
        weights[place(points)] = points.quadrature * points.shares  # type: ignore[operator]
    elif is_scored:
        integrals = (
            history.gained(t.integral, list(history.ends()), history.gain_of(t)) for t in terms
        )
        parts = np.hstack([late - early for early, late in integrals])
        np.add.at(watched, timeline.sequence(timeline.opens), parts)
    else:
        watched[0] = exposure(terms, history)


def rows(model: Model, batch: PaddedEvents, times: Float[np.ndarray, "sequences m"]) -> np.ndarray:
    """Each column at some times, by [sequence, time, type, column]; with one type if all are alike.

    It is over any region, and times the share that is recorded.
    """
    history, found = _history(model, batch), []
    kinds = range(model.types if rates_differ_by_type(model) else 1)
    for sequence, own in enumerate(times):
        for at in (replace(history, target=k).at(own, sequence) for k in kinds):
            values = np.vstack([rows_at(model.terms, part) for part in at.chunks()])
            found.append(values * np.reshape(at.shares, (-1, 1)))
    history.forget()
    return np.reshape(found, (len(times), len(kinds), times.shape[1], -1)).swapaxes(1, 2)


def _history(model: Model, batch: Any) -> History:
    kept, plane, seen = (
        batch.mask & (batch.times <= batch.end[:, None]),
        plane_of(model),
        model.observation,
    )
    labels = tuple(range(max(model.types, 2))) if model._reads_types else ()
    names = ["times", "marks", "counts", "locations"] + ["types"] * bool(labels)
    columns: dict[str, Any] = {
        name: [own[mask] for own, mask in zip(column, kept, strict=True)]
        for name in names
        if (column := getattr(batch, name)) is not None
    }
    if plane is not None:  # rounding may have moved a place on the region's edge outside it
        columns["locations"] = [own.clip(*plane.bounds.T) for own in columns["locations"]]
        columns |= {"region": plane.bounds, "geographic": plane.geographic}
    start = np.minimum(batch.start, np.min(batch.times, axis=1, where=kept, initial=np.inf))
    gaps = None if batch.gaps is None else batch.gaps[0]
    events = Events(**columns, start=start, end=batch.end, gaps=gaps, type_labels=labels or None)
    frame = seen._on(Frame(labels, batch.marks is not None, plane))
    history = History.of(events, frame, model._has_background and not seen.first_is_given)
    if np.all(start == batch.start):
        return history
    earlier = events.until(np.nextafter(batch.start, -np.inf if events.counts is None else np.inf))
    return history.after(earlier)
