"""What a fit keeps of its record, so as to read other records in the same way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.hawkes.records.detection import Detection
from hawkax.hawkes.records.events import COLUMNS, Events
from hawkax.hawkes.records.projection import Plane
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.records.reporting import Reporting


@dataclass(frozen=True)
class Record:
    """What was fitted. `resolution` is the width that times were spread within, or 0.

    Attributes:
        merged: whether tied events were made one.
        span: from when to when it was watched, in words.
        time_from: the columns of a file that gave the times.
    """

    events: int
    sequences: int
    duration: float
    unit: str | None
    has_background: bool
    resolution: float
    seed: int
    merged: bool = False
    span: str | None = None
    time_from: str | None = None


@dataclass(frozen=True, eq=False)
class Frame:
    """The types, whether there are marks, the plane, and the date or integer that is time 0.

    Attributes:
        detection: how large events hide small ones, if they do.
        unseen: each type's rate before a window and in its gaps, if the process went on there.
        effects: how the sequences differ, if they do.
        restarts: whether the background's clock counts from the start of each sequence.
        outages: the spans in which nothing was recorded.
        reporting: how counts are reported, if they are overdispersed.
        ratio: how the branching ratio moves through time, if it does.
    """

    labels: tuple[Any, ...] = ()
    marked: bool = False
    plane: Plane | None = None
    origin: np.datetime64 | int | None = None
    detection: Detection | None = None
    unseen: Float[np.ndarray, " types"] | None = None
    effects: Any = None
    restarts: bool = False
    reporting: Reporting | None = None
    ratio: RatioPath | None = None
    outages: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of(cls, events: Events) -> "Frame":
        """The frame of a record."""
        plane = None
        if events.locations is not None:
            if (count := events.locations.shape[1]) != 2:
                raise InputError(f"locations must have two coordinates, not {count}")
            assert events.region is not None
            if not np.all((plane := Plane(events.region, events.geographic)).sides > 0):
                raise InputError(
                    "the events' region has no area; give region=, or leave out locations"
                )
        labels = () if events.types is None else events.type_labels
        plain = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
        return cls(plain, events.marks is not None, plane, events.origin)

    def index(self, label: Any, name: str) -> int | None:
        """The position of a type, if one is given."""
        if label is None:
            return None
        if not self.labels:
            raise InputError(f"this fit has no event types; leave out {name}")
        if label not in self.labels:
            raise InputError(f"{name} is {label!r}, but the fit's types are {list(self.labels)}")
        return self.labels.index(label)

    def require_columns(self, events: Events) -> None:
        """Raise unless the events have types, marks and locations just where the fit did."""
        for name, wanted in zip(COLUMNS, (self.labels, self.marked, self.plane), strict=True):
            if (getattr(events, name) is not None) != bool(wanted):
                has, remedy = ("has", "give them") if wanted else ("has no", "leave them out")
                raise InputError(f"the fit {has} {name}, unlike these events; {remedy}")

    def positions(self, events: Events) -> Int[np.ndarray, " events"] | None:
        """Each event's type as a position, if there are several types."""
        if events.types is None:
            return None
        seen, codes = np.unique(events.types, return_inverse=True)
        positions = np.array([self.index(k, "an event's type") for k in seen.tolist()], int)
        return positions[codes] if len(self.labels) > 1 else None

    def offset(self, events: Events) -> float:
        """What to add to these events' times to put them on the fitted record's clock."""
        if self.origin is None or events.origin is None or self.restarts:
            return 0.0
        return -float(events._clock.read(self.origin, "the fit's origin"))
