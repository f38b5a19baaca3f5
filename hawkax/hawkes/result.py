"""The result of a Hawkes fit, whatever the method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.estimate import Estimate
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64
from hawkax.core.tabular import as_matrix
from hawkax.hawkes import checks, forecasting, futures, simulation, summary
from hawkax.hawkes.clock import Clock
from hawkax.hawkes.events import Events, require_events
from hawkax.hawkes.model import Inference, Model, Record
from hawkax.hawkes.parents import Parents
from hawkax.hawkes.process import Process
from hawkax.hawkes.ties import Spread, spread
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
    def types(self) -> list[Any]:
        """The event types, in the order of every axis that has them; none for a fit without."""
        centre = self._inference.centre
        return list(centre.layout.labels) if isinstance(centre, Process) else []

    @property
    def background(self) -> Estimate:
        """The rate of events that nothing triggered, by [target]; its mean, if it drifts."""
        if self.types:
            return self._estimate(lambda model: model.backgrounds @ model.watched)
        return self._estimate(lambda model: model.background)

    @property
    def branching_ratio(self) -> Estimate:
        """The expected number of direct children of an event, by [target, source]."""
        return self._estimate(
            lambda model: (model.kernels if self.types else model.kernel).branching_ratio()
        )

    @property
    def spectral_radius(self) -> Estimate:
        """Of the branching matrix. Below 1, every cascade ends."""
        return self._estimate(Process.spectral_radius) if self.types else self.branching_ratio

    def background_at(self, times: Any, *, target: Any = None) -> Estimate:
        """The background at each time on the fitted record's clock, of one type or of all."""
        centre, array = self._inference.centre, self._clock.read(times, "times")
        chosen = slice(None) if target is None else [self._index(target, "target")]
        if not isinstance(centre, Process):
            return self._estimate(
                lambda model: np.multiply.outer(model.background, np.ones_like(array))
            )
        hats = centre.layout.drift(array.ravel()).T.reshape(-1, *array.shape)
        return self._estimate(
            lambda model: np.tensordot(model.backgrounds[..., chosen, :].sum(axis=-2), hats, 1)
        )

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Other parameters by name, such as "decay" or "mark_strength"."""
        found = self._inference.parameters
        return {name: self._scalar(values[0], values[1:]) for name, values in found.items()}

    def kernel(
        self, lags: Any, *, source: Any = None, target: Any = None, distance: Any = None
    ) -> Estimate:
        """The extra rate of events at each lag after an event; zero outside the support.

        With types, a `source` or `target` that is left out becomes an axis, in the order [target,
        source, lag]. With marks, it is for an average one. With places, it is the total over all
        displacements, or else the rate per unit of area at one `distance`.
        """
        index = tuple(
            slice(None) if label is None else self._index(label, name)
            for label, name in ((target, "target"), (source, "source"))
        )
        array, found = self._clock.read(lags, "lags"), self._inference
        centre, draws = (
            self._kernels(model, index, distance) for model in (found.centre, found.draws)
        )
        flat, mean = array.ravel(), centre(array.ravel())
        if mean.ndim > 1:
            values = draws(flat).reshape(len(draws.values), -1)
            return Estimate(
                mean.reshape(mean.shape[:-1] + array.shape),
                lambda part: values[:, part],
                is_mode=found.is_mode,
            )
        return Estimate(
            mean.reshape(array.shape), lambda part: draws(flat[part]), is_mode=found.is_mode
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
        self,
        events: Events,
        times: Any,
        *,
        sequence: int | None = None,
        target: Any = None,
        locations: Any = None,
    ) -> Float[np.ndarray, "..."]:
        """The posterior mean rate at each time, given the events strictly before it.

        With several sequences, `sequence` is the position of the one to use. It is the total over
        the types unless `target` names one, and over the region unless `locations` gives a row for
        each time, or many rows for one time.
        """
        events = self._checked(events)
        if sequence is None and events.num_sequences > 1:
            raise InputError(f"the events have {events.num_sequences} sequences; give sequence=")
        events = events.select(sequence or 0)
        array, model = events._clock.read(times, "times"), self._only(target)
        timeline = model.timeline(events)
        if locations is None:
            return model.intensity(timeline, timeline.at(array.ravel(), 0)).reshape(array.shape)[()]
        if not isinstance(model, Process) or model.layout.plane is None:
            raise InputError("this fit has no locations; leave them out")
        given = as_matrix("locations", np.atleast_2d(locations))
        if given.shape[1] != 2 or array.size not in (1, len(given)):
            raise InputError(
                f"{array.size} times need two coordinates each, not shape {given.shape}"
            )
        queries = timeline.at(np.broadcast_to(array.ravel(), len(given)), 0)
        return model.intensity(timeline, queries, model.layout.plane.project(given))

    @in_float64
    def log_likelihood(self, events: Events, *, start: Any = None) -> float:
        """The total over (start, end], given all earlier events, at the posterior mean.

        By default it covers each whole window. `start` is one time or one per sequence. With no
        background, each sequence's first event is given, not scored.
        """
        timeline, model = self._timeline(events, start), self._inference.centre
        logs = model.log_intensity(timeline)
        if (impossible := np.count_nonzero(np.isinf(logs))) > 0:
            warn(
                f"{impossible} events have no earlier event within the support and there is no "
                "background, so the log-likelihood is -inf; refit with a longer support"
            )
            return -np.inf
        late, early = (
            model.compensator(timeline, ends) for ends in (timeline.closes, timeline.opens)
        )
        return float(logs.sum() - np.sum(late - early))

    @in_float64
    def goodness_of_fit(
        self, events: Events, *, start: Any = None, target: Any = None
    ) -> checks.GoodnessOfFit:
        """The time-rescaling test of the events after `start`: all of them, or one type's."""
        timeline, model = self._timeline(events, start), self._only(target)
        if target is not None and isinstance(model, Process):
            timeline = replace(
                timeline, scored=model.rows(timeline).of_type(self._index(target, "target"))
            )
        return checks.goodness_of_fit(model, timeline)

    @in_float64
    def parents(self, events: Events) -> Parents:
        """The probability of each cause of each event, at the posterior mean."""
        moved, model = self._spread(events), self._inference.centre
        return Parents(
            model, model.timeline(moved.events, background=self.record.has_background), moved.order
        )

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
        draws = validate.integer("draws", draws)
        require_memory(400 * draws, f"a forecast of {draws:,} draws", "ask for fewer")
        model: Any = self._inference.draws
        run = forecasting.forecast_process if isinstance(model, Process) else forecasting.forecast
        return run(
            model,
            self._timeline(events),
            length,
            draws,
            validate.integer("max_events", max_events),
            np.random.default_rng(validate.seed(seed)),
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
        if isinstance(model, Process):
            sizes = (
                validate.integer("sequences", sequences),
                validate.integer("max_events", max_events),
            )
            rng = np.random.default_rng(validate.seed(seed))
            found = futures.simulate(model, self.record.has_background, start, end, *sizes, rng)
            return found.as_events(model.layout, sequences, start, end, self.record.unit)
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
            f"{'spectral radius' if self.types else 'branching ratio'} {self.spectral_radius!r}>"
        )

    @property
    def _clock(self) -> Clock:
        centre = self._inference.centre
        origin: Any = centre.layout.origin if isinstance(centre, Process) else None
        if origin is not None:
            origin = int(origin) if origin.lstrip("-").isdigit() else np.datetime64(origin)
        return Clock(self.record.unit, origin)

    def _estimate(self, quantity: Callable[[Any], Any]) -> Estimate:
        found = self._inference
        draws = np.asarray(quantity(found.draws), float)
        flat = draws.reshape(len(draws), -1)
        return Estimate(quantity(found.centre), lambda part: flat[:, part], is_mode=found.is_mode)

    def _index(self, label: Any, name: str) -> int:
        if not isinstance(centre := self._inference.centre, Process):
            raise InputError(f"this fit has no event types; leave out {name}")
        return centre.layout.index(label, name)

    def _only(self, target: Any) -> Model | Process:
        centre: Any = self._inference.centre
        index = None if target is None else self._index(target, "target")
        return centre if index is None else centre.only(index)

    def _kernels(self, model: Model | Process, index: tuple[Any, ...], distance: Any) -> Any:
        if isinstance(model, Process) and (distance is None or model.layout.areas is not None):
            area = (
                None
                if distance is None
                else np.pi * validate.positive("distance", distance, or_zero=True) ** 2
            )
            target, source = index if self.types else (0, 0)
            return model.between(target, source, area)
        if distance is not None:
            raise InputError("this fit has no locations; leave out distance")
        return model.kernel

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

    def _spread(self, events: Events) -> Spread:
        events, record = self._checked(events), self.record
        moved = spread(
            events, record.seed, only_if_tied=not record.resolution, fallback=record.resolution
        )
        if moved.resolution and not record.resolution:
            warn(moved.note)
        return moved

    def _timeline(self, events: Events, start: Any = None) -> Timeline:
        moved = self._spread(events).events
        timeline = self._inference.centre.timeline(moved, background=self.record.has_background)
        if start is None:
            return timeline
        starts = events._per_sequence(start, "start")
        if (starts > events.windows[:, 1]).all():
            raise InputError(f"start {start} is after the window's end, {events.end}")
        if (starts < events.windows[:, 0]).all():
            return timeline
        return timeline.after(events.until(starts))
