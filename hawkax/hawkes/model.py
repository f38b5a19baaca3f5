"""What every fitting method hands back, and what it is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics, Progress
from hawkax.core.team import SOLO, Team
from hawkax.hawkes.events import Events
from hawkax.hawkes.layout import require_columns
from hawkax.hawkes.process import Process
from hawkax.hawkes.timeline import Queries, Timeline
from hawkax.hawkes.triggering import Triggering

DRAWS = 2000


@dataclass(frozen=True)
class Record:
    """What was fitted. `resolution` is the width that times were spread within, or 0."""

    events: int
    sequences: int
    duration: float
    unit: str | None
    has_background: bool
    resolution: float
    seed: int


@dataclass(frozen=True, eq=False)
class Problem:
    """Checked input to a fitting method. The events have no ties."""

    timeline: Timeline
    support: float | None
    background: bool
    max_steps: int
    rng: np.random.Generator
    progress: Progress
    team: Team = SOLO

    @property
    def rate(self) -> float:
        """Events per unit of time."""
        return self.timeline.size / self.timeline.duration

    @property
    def steady_lag(self) -> float:
        """A tenth of the time watched. At longer lags, triggering is hard to tell from drift."""
        return min(self.timeline.duration / 10, self.timeline.longest)


@dataclass(frozen=True, eq=False)
class Model:
    """A background rate and a kernel: one of each, or one per draw along the first axis."""

    background: Float[np.ndarray, "*draws"]
    kernel: Triggering

    def timeline(self, events: Events, *, background: bool = True) -> Timeline:
        """The whole of every window."""
        require_columns(events, False, False, False)
        return Timeline.of(events, background=background)

    def intensity(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """The rate at each query."""
        return self.background + self.kernel.excitation(timeline, queries)

    def causes(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """The background, and the whole intensity, at each scored event."""
        return self.background, self.intensity(timeline, timeline.scored)

    def log_intensity(self, timeline: Timeline) -> Float[np.ndarray, " scored"]:
        """At each scored event; -inf where it has no possible cause."""
        logs = self.kernel.log_excitation(timeline, timeline.scored)
        return np.logaddexp(np.log(self.background), logs) if self.background > 0 else logs

    def compensator(self, timeline: Timeline, queries: Queries) -> Float[np.ndarray, " q"]:
        """The intensity's integral up to each query, plus a constant for each sequence."""
        return self.background * queries.times + self.kernel.offspring(timeline, queries)

    def pair_rates(self, timeline: Timeline, children: Any, parents: Any, lags: Any) -> np.ndarray:
        """What each parent adds to the intensity at its child."""
        return self.kernel(lags)


@dataclass(frozen=True, eq=False)
class Inference:
    """A method's findings.

    Attributes:
        centre: the posterior mean, or the maximum-likelihood estimate if `is_mode`.
        hyperparameters: the settings chosen, as plain JSON values.
        parameters: each named parameter's estimate, followed by its draws.
    """

    centre: Model | Process
    draws: Model | Process
    is_mode: bool
    diagnostics: Diagnostics
    hyperparameters: dict[str, Any]
    parameters: dict[str, Float[np.ndarray, " 1+draws"]]


def normal_draws(rng: np.random.Generator, size: int) -> Float[np.ndarray, "draws size"]:
    """Standard normal rows in opposite pairs, which halves the noise in central intervals."""
    half = rng.standard_normal((DRAWS // 2, size))
    return np.stack([half, -half], axis=1).reshape(DRAWS, size)
