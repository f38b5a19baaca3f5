"""`Fit.update`: the fit of a record that has grown, going on from the last where that is safe."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import silent
from hawkax.core.precision import one_blas_thread
from hawkax.core.team import SOLO
from hawkax.hawkes.inference.problem import Problem, Shape
from hawkax.hawkes.inference.resuming import Earlier, Resumed
from hawkax.hawkes.inference.variational import fit_variational
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.records.events import Events
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.selection.candidates import Candidate
from hawkax.hawkes.terms.fitted import FittedPosterior

_MOST_GROWTH = 1.1  # in events or in time, since the model was last chosen
_SURPRISE = 1e-3  # the p-value of the new events, below which it is chosen again


class Start(NamedTuple):
    """What an update goes on from.

    Attributes:
        chosen_at: the events and the duration from which the model was chosen.
        ends, digest: of the windows that were fitted, and of all that was in them.
    """

    earlier: Earlier
    shapes: list[Shape]
    links: Any
    max_steps: int
    chosen_at: tuple[int, float]
    ends: Float[np.ndarray, " sequences"]
    digest: bytes


def start_of(model: Candidate, found: FittedPosterior, events: Events) -> Start | None:
    """From the one model of a default fit; unless a term ends with the window, as drifts do."""
    problem, frame = model.fit.problem, found.centre.frame
    is_plain = not (found.centre.link or frame.plane or frame.ratio or problem.has_many_types)
    is_lasting = all(shape.family.kind == "periodic" for shape in model.shapes)
    is_alone = problem.team.mesh is None and events.counts is None and not model.setup.inputs
    if not (is_plain and is_lasting and is_alone):
        return None
    given = problem.shapes, problem.links, problem.max_steps, (len(events), events.duration)
    return Start(Earlier.of(model.fit.stage), *given, events.windows[:, 1], _digest(events))


def resumed(old: Fit, events: Events) -> Fit | None:
    """The same model with the new events too; or None if the model should be chosen again."""
    events, start, record = old._checked(events), old._start, old.record
    events = events._merged() if record.merged else events
    if start is None or not _has_grown_a_little(start, events, record.events):
        return None
    if old._residuals(events, start.ends, None).chance() < _SURPRISE:
        return None
    moved, (earlier, shapes, links, max_steps, *_), frame = (
        old._spread(events)[0],
        start,
        old._frame,
    )
    scores_first = not old._found.model.observation.first_is_given
    history = replace(History.of(moved, frame, scores_first, timed=True), is_rough=True)
    census, rng = Census.of(history.timeline), np.random.default_rng([record.seed, 1])
    terms = earlier.priors.backgrounds, earlier.priors.kernels, shapes
    problem = Problem(frame, history, census, *terms, max_steps, rng, silent, SOLO, links)
    refinement = Resumed(problem, {}, earlier=earlier, new=history.after(moved.until(start.ends)))
    with one_blas_thread():
        new = fit_variational(refinement)
    history.forget()
    last, window = old._found, np.append(census.extent, len(events))
    found = replace(
        new.shuffled(np.random.default_rng(len(events))),
        hyperparameters=last.hyperparameters | new.hyperparameters,
        unchecked=None if last.unchecked is None else window[:2],
        window=None if last.window is None else window,
        notes=last.notes,
        selection=last.selection,
    )
    span = " to ".join(map(events._clock.describe, (events.windows.min(), events.windows.max())))
    record = replace(record, events=len(events), duration=events.duration, span=span)
    start = start._replace(
        earlier=Earlier.of(refinement.stage), ends=events.windows[:, 1], digest=_digest(events)
    )
    return replace(old, record=record, _found=found, _start=start)


def _has_grown_a_little(start: Start, events: Events, fitted: int) -> bool:
    if events.num_sequences != len(start.ends) or (start.ends < events.windows[:, 0]).any():
        return False
    is_little = np.divide((len(events), events.duration), start.chosen_at).max() <= _MOST_GROWTH
    return is_little and len(events) > fitted and _digest(events.until(start.ends)) == start.digest


def _digest(events: Events) -> bytes:
    gaps = events.gaps[events.gaps[:, 0] < events.windows.max()]
    digest = hashlib.blake2b(repr((events.origin, events.type_labels)).encode())
    types = None if events.types is None else np.unique(events.types, return_inverse=True)[1]
    for part in (events.times, events.offsets, events.windows, gaps, types, events.marks):
        digest.update(b"" if part is None else np.ascontiguousarray(part).data)
    return digest.digest()
