"""A padded batch read on the host, by the same code as a fit's record."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.bins import sliced
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.rows.history import Bins, History, Points
from hawkax.hawkes.rows.passes import exposure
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
    if is_signed := isinstance(model.link, Softplus):
        stretches = 1 + (0 if batch.gaps is None else np.shape(batch.gaps)[1])
        height += (size + stretches) * model.link.points  # type: ignore[union-attr]
    each, types = (count, height), (model.types,) * differs_by_type(model)
    rows, watched = (count, *types, height, width), (count, *types, width)
    return [rows, each, each, each if is_signed else None, watched, (count,)]


def differs_by_type(model: Model) -> bool:
    """Whether each type has gains of its own, and so rows and an exposure of its own."""
    return (effects := model.observation.effects) is not None and effects.size > 2


def design(is_scored: bool, model: Model, batch: PaddedEvents) -> list[Any]:
    """The arrays of a `Design`. Unless it `is_scored`, the first sequence has all the exposure."""
    history = replace(_history(model, batch), is_rough=not is_scored)
    found: list[Any] = [shape and np.zeros(shape) for shape in shapes(model, batch)]
    if not differs_by_type(model):
        _fill(found, model, history)
    for k in range(model.types * differs_by_type(model)):
        own = [found[0][:, k], *found[1:4], found[4][:, k], found[5]]
        _fill(own, model, history.of_type(k))
    history.forget()
    return found


def _fill(arrays: list[Any], model: Model, history: History) -> None:
    (rows, counts, types, weights, watched, constant), terms = arrays, model.terms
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
    logs = (
        is_scored * at.constants if isinstance(at, Bins) else np.log(at.shares) * np.ones(len(at))
    )
    constant[:] = np.bincount(where[0], logs, len(rows))
    if isinstance(model.link, Softplus):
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
    kinds = range(model.types if differs_by_type(model) else 1)
    for sequence, own in enumerate(times):
        queries = history.timeline.at(own, sequence)
        for at in (Points(history.of_type(k), queries) for k in kinds):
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
    return history.over(
        history.timeline.after(earlier if events.counts is None else sliced(earlier)[0])
    )
