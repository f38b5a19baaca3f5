"""The result of a Hawkes fit, whatever the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.estimate import Estimate
from hawkax.core.precision import in_float64
from hawkax.hawkes import checks, forecasting, simulation, summary
from hawkax.hawkes.clock import Clock
from hawkax.hawkes.events import Events, require_events
from hawkax.hawkes.model import Inference, Record
from hawkax.hawkes.parents import Parents
from hawkax.hawkes.ties import spread
from hawkax.hawkes.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted Hawkes process. Times, rates and kernels are in the units of the events.

    Attributes:
        method: the method that made it.
        record: the size and unit of the events that were fitted, and how ties were treated.
    """

    method: str
    record: Record
    _inference: Inference

    @property
    def diagnostics(self) -> Diagnostics:
        """Convergence, the step count and the objective's trace."""
        return self._inference.diagnostics

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The settings that the method chose. Where it averaged, these are the most probable."""
        return dict(self._inference.hyperparameters)

    @property
    def support(self) -> float:
        """The lag beyond which the kernel is zero; infinite for an exponential by default."""
        return float(self._inference.centre.kernel.knots[-1])

    @property
    def background(self) -> Estimate:
        """The rate of events that nothing triggered."""
        return self._scalar(self._inference.centre.background, self._inference.draws.background)

    @property
    def branching_ratio(self) -> Estimate:
        """The expected number of direct children of an event: the kernel's integral."""
        centre, draws = self._inference.centre.kernel, self._inference.draws.kernel
        return self._scalar(centre.branching_ratio(), draws.branching_ratio())

    @property
    def parameters(self) -> dict[str, Estimate]:
        """A parametric kernel's shape parameters by name, such as "decay"."""
        found = self._inference.parameters
        return {name: self._scalar(values[0], values[1:]) for name, values in found.items()}

    def kernel(self, lags: Any, *, source: Any = None, target: Any = None) -> Estimate:
        """The extra rate of events at each lag after an event; zero outside the support.

        `source` and `target` name event types, in a fit that has them.
        """
        if source is not None or target is not None:
            raise InputError("this fit has no event types; leave out source and target")
        array = self._clock.read(lags, "lags")
        flat, found = array.ravel(), self._inference
        return Estimate(
            found.centre.kernel(flat).reshape(array.shape),
            lambda part: found.draws.kernel(flat[part]),
            is_mode=found.is_mode,
        )

    def draws(self, lags: Any = None) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Joint draws by name, shaped (chain, draw, ...) as ArviZ reads them.

        "kernel" is among them if `lags` is given. Only a sampler has more than one chain.
        """
        named = {"background": self.background, "branching_ratio": self.branching_ratio}
        named |= self.parameters | ({} if lags is None else {"kernel": self.kernel(lags)})
        chains = self._inference.hyperparameters.get("chains", 1)
        return {name: e.draws.reshape(chains, -1, *e.mean.shape) for name, e in named.items()}

    @in_float64
    def intensity(
        self, events: Events, times: Any, *, sequence: int | None = None
    ) -> Float[np.ndarray, "..."]:
        """The posterior mean rate at each time, given the events strictly before it.

        With several sequences, `sequence` is the position of the one to use.
        """
        events = self._checked(events)
        if sequence is None and events.num_sequences > 1:
            raise InputError(f"the events have {events.num_sequences} sequences; give sequence=")
        events = events.select(sequence or 0)
        array, timeline = events._clock.read(times, "times"), Timeline.of(events)
        model = self._inference.centre
        excitation = model.kernel.excitation(timeline, timeline.at(array.ravel(), 0))
        return (model.background + excitation).reshape(array.shape)[()]

    @in_float64
    def log_likelihood(self, events: Events, *, start: Any = None) -> float:
        """The total over (start, end], given all earlier events, at the posterior mean.

        By default it covers each whole window. `start` is one time or one per sequence. With no
        background, each sequence's first event is given, not scored.
        """
        timeline, model = self._timeline(events, start), self._inference.centre
        logs = model.kernel.log_excitation(timeline, timeline.scored)
        if model.background > 0:
            logs = np.logaddexp(np.log(model.background), logs)
        if (impossible := np.count_nonzero(np.isinf(logs))) > 0:
            warn(
                f"{impossible} events have no earlier event within the support and there is no "
                "background, so the log-likelihood is -inf; refit with a longer support"
            )
            return -np.inf
        late, early = (
            model.kernel.offspring(timeline, ends) for ends in (timeline.closes, timeline.opens)
        )
        compensator = model.background * timeline.duration + np.sum(late - early)
        return float(logs.sum() - compensator)

    @in_float64
    def goodness_of_fit(self, events: Events, *, start: Any = None) -> checks.GoodnessOfFit:
        """The time-rescaling test of the events after `start`, at the posterior mean."""
        return checks.goodness_of_fit(self._inference.centre, self._timeline(events, start))

    @in_float64
    def parents(self, events: Events) -> Parents:
        """The probability of each cause of each event, at the posterior mean."""
        return Parents(self._inference.centre, self._timeline(events))

    def forecast(
        self,
        events: Events,
        *,
        horizon: Any,
        draws: int = 1000,
        seed: int = 0,
        max_events: int | None = None,
    ) -> forecasting.Forecast:
        """Simulate what follows the window's end, given the events, each time from a new draw.

        Counts are totals over the sequences; `events.select` gives one to forecast alone.

        Args:
            horizon: how far ahead to look, in the events' unit or as a duration.
            max_events: where an explosive draw stops. By default 100,000 events, or ten times
                the fitted record's rate over the horizon if that is more.
        """
        length = validate.positive("horizon", self._clock.read(horizon, "horizon"))
        if max_events is None:
            rate = self.record.events / self.record.duration
            typical = length * rate * require_events(events).num_sequences
            max_events = int(np.clip(10 * typical, 100_000, simulation.MAX_EVENTS))
        return forecasting.forecast(
            self._inference.draws,
            self._timeline(events),
            length,
            validate.integer("draws", draws),
            validate.integer("max_events", max_events),
            np.random.default_rng(validate.integer("seed", seed, least=0)),
            self.record.unit,
        )

    def simulate(
        self,
        *,
        end: float,
        start: float = 0.0,
        sequences: int = 1,
        seed: int = 0,
        max_events: int = simulation.MAX_EVENTS,
    ) -> Events:
        """New events from the posterior mean. The arguments are those of `hawkes.simulate`."""
        length, model = simulation.window_length(start, end), self._inference.centre
        table = simulation.Table.of(model.kernel.tabulated(length), length, 8192)
        return simulation.simulate_table(
            float(model.background),
            table,
            start,
            end,
            sequences,
            seed,
            max_events,
            self.record.unit,
        )

    def summary(self) -> str:
        """The estimates with their 90% intervals, and what was chosen, as a small table."""
        return summary.describe(self)

    def __repr__(self) -> str:
        return (
            f"<Hawkes fit ({self.method}) of {self.record.events:,} events: "
            f"branching ratio {self.branching_ratio!r}>"
        )

    @property
    def _clock(self) -> Clock:
        return Clock(self.record.unit)

    def _scalar(self, centre: Any, draws: np.ndarray) -> Estimate:
        return Estimate.scalar(centre, draws, is_mode=self._inference.is_mode)

    def _checked(self, events: Events) -> Events:
        events = require_events(events)
        if len({events.unit, self.record.unit} - {None}) > 1:
            raise InputError(
                f"the events are in {events.unit}s but the fit is in {self.record.unit}s; "
                f'read them with unit="{self.record.unit}"'
            )
        return events

    def _timeline(self, events: Events, start: Any = None) -> Timeline:
        events, record = self._checked(events), self.record
        moved = spread(
            events, record.seed, only_if_tied=not record.resolution, fallback=record.resolution
        )
        if moved.resolution and not record.resolution:
            warn(moved.note)
        timeline = Timeline.of(moved.events, background=record.has_background)
        if start is None:
            return timeline
        starts = events._per_sequence(start, "start")
        if (starts > events.windows[:, 1]).all():
            raise InputError(f"start {start} is after the window's end, {events.end}")
        if (starts < events.windows[:, 0]).all():
            return timeline
        return timeline.after(events.until(starts))
