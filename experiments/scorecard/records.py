"""A record split into a part to fit and a part to score, with whatever is known of its truth."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import hawkax as hx
from experiments.synthetic import Truth


class HeldOut(NamedTuple):
    """The `size` events after `start`, which are scored given those before it."""

    events: hx.Events
    start: Any
    size: float


@dataclass(frozen=True)
class Record:
    """Events to fit, and blocks of other events to score.

    Attributes:
        ratio: the true branching ratio or matrix, if the record is simulated.
        kernel: the true kernel, where its shape is to be judged.
        options: for `fit`.
    """

    fitted: hx.Events
    blocks: list[HeldOut]
    ratio: Any = None
    kernel: Truth | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Case(NamedTuple):
    """A kind of record: how to make one from a seed, and how many the scorecard fits."""

    make: Callable[..., Record]
    records: int = 1


def split_in_time(events: hx.Events, cut: Any, blocks: int = 1, **known: Any) -> Record:
    """Fit the events up to `cut`, and score the rest in blocks of about equal numbers of rows."""
    fitted = events.until(cut)
    later = np.sort(events.times[events.times > np.max(fitted.end)])
    inner = later[len(later) * np.arange(1, blocks) // blocks]
    parts = [fitted, *(events.until(edge) for edge in np.unique(inner)), events]
    held = [
        HeldOut(after, before.end, _total(after) - _total(before))
        for before, after in itertools.pairwise(parts)
    ]
    return Record(fitted, held, **known)


def split_by_sequence(fitted: hx.Events, others: hx.Events, blocks: int, **known: Any) -> Record:
    """Fit some sequences, and score others in blocks, each given any event that opens it."""
    held = []
    for block in np.array_split(np.arange(others.num_sequences), blocks):
        part = others.select(block)
        held.append(HeldOut(part, part.start, len(part) - len(part.until(part.start))))
    return Record(fitted, held, **known)


def _total(events: hx.Events) -> float:
    return float(len(events) if events.counts is None else events.counts.sum())
