"""The result of a Hawkes fit, whatever the method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.estimate import Estimate, central
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64
from hawkax.core.tabular import as_matrix
from hawkax.hawkes.model.design import with_shapes_held
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.model.process import Process
from hawkax.hawkes.records.census import find_rounding
from hawkax.hawkes.records.clock import Clock
from hawkax.hawkes.records.events import Events, require_events
from hawkax.hawkes.records.frame import Frame, Record
from hawkax.hawkes.records.ties import spread
from hawkax.hawkes.results import checks, forecasting, ratio_filter, simulation
from hawkax.hawkes.results import inputs as given
from hawkax.hawkes.results.as_process import as_process
from hawkax.hawkes.results.checks import Parts, Residuals, split
from hawkax.hawkes.results.drift_filter import Walk
from hawkax.hawkes.results.forecast import Forecast
from hawkax.hawkes.results.next_event import NextEvent, next_event
from hawkax.hawkes.results.parents import Parents
from hawkax.hawkes.results.ratio_filter import history_of
from hawkax.hawkes.results.summary import Report, describe, link_chances
from hawkax.hawkes.results.verdict import Checks, residual_checks
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points, Reports
from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess, Trial

_RUN = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted Hawkes process. Times, rates and kernels are in the units of the events.

    Attributes:
        method: the method that made it.
        record: the size and unit of the events that were fitted, and how ties were treated.
    """

    method: str
    record: Record
    _found: FittedPosterior
    _options: dict[str, Any] | None = None  # of `fit`, where known; `...` for one that was not kept
    _start: Any = None  # what an update may go on from
    _update: ClassVar[Callable[["Fit", Events, dict[str, Any]], "Fit"]]

    @property
    def diagnostics(self) -> Diagnostics:
        """Convergence, the step count and the objective's trace."""
        return self._found.diagnostics

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The settings that the method chose. Where it averaged, these are the most probable."""
        return dict(self._found.hyperparameters)

    @property
    def support(self) -> float:
        """The lag beyond which the kernel is zero; infinite for an exponential by default."""
        return self._found.centre.support

    @property
    def types(self) -> list[Any]:
        """The event types, in the order of every axis that has them; none for a fit without."""
        return list(self._frame.labels)

    @property
    def background(self) -> Estimate:
        """The rate of events that nothing triggered, by [target]; its mean, if it drifts."""
        cell = ... if self.types else (..., 0)
        return self._estimate(lambda process: process.mean_background()[cell])

    @property
    def branching_ratio(self) -> Estimate:
        """The expected number of direct children of an event, by [target, source].

        If it moves through time, it is that of a typical event.
        """
        cell = ... if self.types else (..., 0, 0)
        return self._estimate(lambda process: process.links()[cell])

    def branching_ratio_at(self, times: Any) -> Estimate:
        """The branching ratio at each time on the fitted record's clock, by [target, source, time].

        It is the children that an event would have, were things to stay as they are then: the
        instantaneous reproduction number of Cori et al. (2013). A bin's is at its own time, where
        it begins. Past the record's end, the draws go on as they do in a forecast.
        """
        array = self._clock.read(times, "times")
        links = [process.links() for process in self._both]
        found = ratio_filter.through_time(links, self._both[1], array.ravel(), self.record.seed)
        shape = (*found.mean.shape[: 2 * bool(self.types)], *array.shape)
        return Estimate(found.mean.reshape(shape), found._draw, is_mode=self._found.is_mode)

    def branching_ratio_within(self, lags: Any) -> Estimate:
        """The direct children that an event has within each lag, by [target, source, lag].

        A hidden rate that changes slowly can pass for a long tail of triggering, but not for this
        at lags far shorter than its own.
        """
        array = self._clock.read(lags, "lags")
        cell = ... if self.types else (..., 0, 0, slice(None))

        def values(process: FittedProcess) -> np.ndarray:
            found = process.links(lambda curve: curve.integral(array.ravel()))[cell]
            return found.reshape(found.shape[:-1] + array.shape)

        return self._estimate(values)

    @property
    def spectral_radius(self) -> Estimate:
        """Of the branching matrix. Below 1, every cascade ends.

        With inhibition it is the greatest real part of an eigenvalue, since only that marks growth.
        """
        if not self.types:
            return self.branching_ratio
        centre, draws = (np.asarray(process.spectral_radius(), float) for process in self._both)
        if self._found.is_mode and centre < np.quantile(draws, 0.25):
            # Noise in many small links raises the radius of the draws over the estimate's, and the
            # estimate's over the truth by about as much. Half the draws are corrected for each.
            steps = 1 + np.arange(len(draws)) // 2 % 2
            draws = np.maximum(draws - steps * (draws.mean() - centre), 0)
        return self._scalar(centre, draws)

    @property
    def link_probability(self) -> Any:
        """The chance that there is any triggering; with types, of each link by [target, source]."""
        return link_chances(self._found)[... if self.types else (0, 0)]

    @property
    def model(self) -> Model:
        """The likeliest model, with its chosen hyperparameters. `fit` and `infer` take it."""
        if self._found.model is None:
            raise InputError(
                "this fit holds no model, as a parametric baseline has no prior and a saved fit "
                "keeps only its draws; process() serves for both"
            )
        return with_shapes_held(self._found.model)

    @property
    def posterior(self) -> Any:
        """The Gaussian posterior of `model`'s weights: a `Whitened`, or with types one for each.

        The fit's own estimates also average over nearby priors, and over links that may be off.
        """
        if self.model and self._found.posterior is None:
            raise InputError(
                "only the default method, with corrected=True, has a Gaussian posterior of the "
                "weights; use draws(), or infer(fit.model, events.padded())"
            )
        return self._found.posterior

    @property
    def selection(self) -> tuple[Trial, ...]:
        """Each model that was tried, in order, with its score and what became of it."""
        return self._found.selection

    def process(self, key: PRNGKeyArray | None = None) -> Process:
        """The process at the posterior mean, as a pytree; or with a JAX key, at one draw.

        It is in the record's units, and is what the fit's own scores use. But past the fitted
        window it holds a drift at its last level, where the fit follows that through the events.
        """
        return as_process(self._found, key)

    def background_at(self, times: Any, *, target: Any = None) -> Estimate:
        """The background at each time on the fitted record's clock, of one type or of all.

        If that clock restarts with each sequence, the times count from a sequence's start. It takes
        in what any inputs add; where those differ by sequence, in the first.
        """
        array, index = self._clock.read(times, "times"), self._frame.index(target, "target")
        centre, draws = (in_float64(process.only(index).background_at) for process in self._both)
        mean = centre(flat := array.ravel()).reshape(array.shape)
        return Estimate(mean, lambda part: draws(flat[part]), is_mode=self._found.is_mode)

    def response(self, name: str, lags: Any, target: Any = None) -> Estimate:
        """The change in rate that an input makes at each lag, before any triggering.

        It is for one outside event; or for a signal, for one unit that lasts one unit of time.
        With inhibition it is the change at the typical rate. With types, a `target` that is left
        out becomes a first axis.
        """
        if name not in (known := given.inputs_of(self._found.centre)):
            raise InputError(f"the fit has no input {name!r}; its inputs are {list(known)}")
        array, index = self._clock.read(lags, "lags"), self._frame.index(target, "target")
        cell = slice(None) if self.types and index is None else index or 0

        def values(process: FittedProcess) -> np.ndarray:
            found = given.response(process, name, array.ravel())[..., cell, :]
            return found.reshape(found.shape[:-1] + array.shape)

        return self._estimate(values)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Other parameters by name, such as "decay" or "mark_strength"."""
        found = self._found.parameters
        return {name: self._scalar(values[0], values[1:]) for name, values in found.items()}

    def kernel(
        self, lags: Any, *, source: Any = None, target: Any = None, distance: Any = None
    ) -> Estimate:
        """The extra rate of events at each lag after an event; zero outside the support.

        Where kernels may inhibit, it is the change that one event makes at the typical rate.

        With types, a `source` or `target` that is left out becomes an axis, in the order [target,
        source, lag]. With marks, it is for an average one. With places, it is the total over all
        displacements, or else the rate per unit of area at one `distance`.
        """
        array, chosen = self._clock.read(lags, "lags"), {"target": target, "source": source}
        links = np.arange(max(len(self.types), 1) ** 2).reshape(max(len(self.types), 1), -1)
        cell = [self._frame.index(label, name) for name, label in chosen.items()]
        links = links[
            tuple(slice(None) if k is None else k for k in cell) if self.types else (0, 0)
        ]
        where = {}
        if distance is not None:
            if self._frame.plane is None:
                raise InputError("this fit has no locations; leave out distance")
            where["distance"] = validate.positive("distance", distance, or_zero=True)

        def values(process: FittedProcess, part: slice) -> np.ndarray:
            """At a run of the entries, which are by [link, lag]."""
            link, lag = np.divmod(
                np.arange(*part.indices(links.size * array.size)), max(array.size, 1)
            )
            found, kernels = [np.zeros((*process.rates.shape[:-2], 0))], process.linear.kernels
            for k in np.unique(link):
                row, column = divmod(int(links.flat[k]), len(process.mix))
                term, rates = kernels.terms[column], kernels.between(row, column)
                found.append(term._curve(rates, **where)(array.flat[lag[link == k]]))
            return np.concatenate(found, axis=-1)

        count = links.size * array.size
        require_memory(4 * count, f"a kernel at {count:,} lags and links", "ask for fewer")
        runs = (slice(k, k + _RUN) for k in range(0, max(count, 1), _RUN))
        mean = np.concatenate([values(self._found.centre, run) for run in runs])
        mean = mean.reshape(links.shape + array.shape)
        return Estimate(mean, partial(values, self._both[1]), is_mode=self._found.is_mode)

    def draws(self, lags: Any = None) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Joint draws by name, shaped (chain, draw, ...) as ArviZ reads them.

        "kernel" is among them if `lags` is given. Only a sampler has more than one chain.
        """
        named = {"background": self.background, "branching_ratio": self.branching_ratio}
        named |= self.parameters | ({} if lags is None else {"kernel": self.kernel(lags)})
        chains = self._found.hyperparameters.get("chains", 1)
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
        inputs: Any = None,
    ) -> Float[np.ndarray, "..."]:
        """The posterior mean rate at each time, given the events strictly before it.

        With several sequences, `sequence` is the position of the one to use. It is the total over
        the types unless `target` names one, and over the region unless `locations` gives a row for
        each time, or many rows for one time. `inputs` is as for `log_likelihood`.
        """
        events = self._checked(events)
        if sequence is None and events.num_sequences > 1:
            raise InputError(f"the events have {events.num_sequences} sequences; give sequence=")
        fit = self._for(events, inputs)._for(events := events.select(sequence or 0), None)
        array, history = events._clock.read(times, "times"), history_of(fit._found, events, True)
        process = fit._carried(history, target)
        if locations is None:
            at = history.at(array.ravel(), 0)
            return (process.intensity(at) * at.shares).reshape(array.shape)[()]
        if self._frame.plane is None:
            raise InputError("this fit has no locations; leave them out")
        given = as_matrix("locations", np.atleast_2d(locations))
        if given.shape[1] != 2 or array.size not in (1, len(given)):
            raise InputError(
                f"{array.size} times need two coordinates each, not shape {given.shape}"
            )
        queries = history.timeline.at(np.broadcast_to(array.ravel(), len(given)), 0)
        at = Points(history, queries, self._frame.plane.project(given))
        return process.intensity(at) * at.shares

    @in_float64
    def log_likelihood(
        self, events: Events, *, start: Any = None, parts: bool = False, inputs: Any = None
    ) -> Any:
        """The total over (start, end], given all earlier events, at the posterior mean.

        By default it covers each whole window. `start` is one time or one per sequence. With no
        background, each sequence's first event is given, not scored. With `parts` it is split into
        `.time`, `.type` given the time, and `.place` given both.

        `inputs` are those of these events, as `fit` takes them. By default they are the fit's own,
        and any that were given by sequence go to the sequences with the same labels.
        """
        fit = self._for(events, inputs)
        whole, history = fit._history(events, start)
        process = fit._carried(whole)
        rates, scored = process.causes(history)[1], history.scored(fading=process.fading)
        if (impossible := np.count_nonzero((rates <= 0) & (scored.weights > 0))) > 0:
            warn(
                f"{impossible} events have no earlier event within the support and there is no "
                "background at their times, so the log-likelihood is -inf; refit with a longer "
                'support, or with a background that stays above 0, such as "constant"'
            )
            return Parts(-np.inf, 0.0, 0.0) if parts else -np.inf
        total = float(scored.log_probabilities(rates).sum())
        if history.reports is None:
            early, late = map(process.compensator, history.ends())
            total -= float(np.sum(late - early))
        if history.margins is not None and parts:
            raise InputError("the likelihood of counts has no parts; leave out parts")
        return split(total, process, history, rates) if parts else total

    @in_float64
    def next_event(self, events: Events, *, inputs: Any = None) -> NextEvent:
        """For each sequence, the wait from its window's end to the next event, and its type."""
        fit, record = self._for(events, inputs), self.record
        history, rng = fit._history(events)[0], np.random.default_rng(record.seed)
        return next_event(fit._carried(history), history, record.events / record.duration, rng)

    @in_float64
    def goodness_of_fit(
        self, events: Events, *, start: Any = None, target: Any = None, inputs: Any = None
    ) -> checks.GoodnessOfFit:
        """The time-rescaling test of the events after `start`: all of them, or one type's."""
        return self._for(events, inputs)._residuals(events, start, target).test()

    def _residuals(self, events: Events, start: Any, target: Any) -> Residuals:
        whole, history = self._history(events, start)
        scored = history.scored(self._frame.index(target, "target"))
        rng = np.random.default_rng(self.record.seed)
        if isinstance(scored, Reports):
            return checks.of_reports(self._carried(whole), scored, rng)
        if history.margins is not None:
            return checks.of_counts(
                self._carried(whole, target),
                history,
                events,
                start,
                self._frame.index(target, "target"),
                rng,
            )
        return checks.of_times(self._carried(whole, target), scored)

    @in_float64
    def checks(
        self, events: Events, *, level: float = 0.05, start: Any = None, inputs: Any = None
    ) -> Checks:
        """One verdict on whether the fit explains the events after `start`, and why not.

        Besides time rescaling, kernel tests ask whether the residuals depend on the clock, on the
        past, on the sequence, or on the type. A sound fit fails with a chance of at most `level`.
        """
        central(level)  # raises unless it is between 0 and 1
        fit = self._for(events, inputs)
        whole, history = fit._history(events, start)
        rescaled = fit._residuals(events, start, None)
        rng = np.random.default_rng(self.record.seed)
        return residual_checks(fit._carried(whole), history, rescaled, level, rng)

    @in_float64
    def parents(self, events: Events, *, inputs: Any = None) -> Parents:
        """The probability of each cause of each event, at the posterior mean."""
        moved, order = self._spread(events)
        if moved.counts is not None:
            raise InputError("parents are of single events, and these are counts")
        fit = self._for(events, inputs)
        history = history_of(fit._found, moved, self.record.has_background)
        process = fit._carried(history).linear
        return Parents(replace(process, rates=np.maximum(process.rates, 0)), history, order)

    @in_float64
    def forecast(
        self,
        events: Events,
        *,
        horizon: Any,
        draws: int = 1000,
        seed: int = 0,
        max_events: int | None = None,
        max_mark: float | None = None,
        inputs: Any = None,
    ) -> Forecast:
        """Simulate what follows the window's end, given the events, each time from a new draw.

        Counts are totals over the sequences, and the forecast's `by_sequence` has each one's.

        Args:
            horizon: how far ahead to look, in the events' unit or as a duration. For cascades,
                `np.inf` gives all that are still to come: the final size, less the events so far.
            inputs: as `fit` takes them. One that begins after the window continues the fit's own.
            max_events: where an explosive draw stops. By default 100,000 events, or ten times
                the fitted record's rate over the horizon if that is more; for counts, 10^12.
            max_mark: the largest mark that is possible. By default their tail has no end.
        """
        is_final = isinstance(horizon, float) and horizon == np.inf
        length = (
            horizon
            if is_final
            else validate.positive("horizon", self._clock.read(horizon, "horizon"))
        )
        fit = self._for(events, inputs)
        now = events.windows.max() + self._frame.offset(events)
        given.warn_if_inputs_end(fit._found.centre, now, now + length, inputs)
        draws = validate.integer("draws", draws)
        require_memory(
            (400 + events.num_sequences) * draws, f"a forecast of {draws:,} draws", "ask for fewer"
        )
        return forecasting.forecast(
            fit._found,
            fit._history(events)[0],
            length,
            draws,
            None if max_events is None else validate.integer("max_events", max_events),
            np.random.default_rng(validate.seed(seed)),
            self.record,
            np.inf if max_mark is None else validate.finite("max_mark", max_mark),
            events,
            self._options is None or not self._options.keys().isdisjoint({"support", "model"}),
        )

    @in_float64
    def simulate(
        self,
        *,
        end: float,
        start: float = 0.0,
        sequences: int = 1,
        seed: int = 0,
        max_events: int = simulation.MAX_EVENTS,
        inputs: Any = None,
    ) -> Events:
        """New events from the posterior mean. The arguments are those of `hawkes.simulate`.

        If sequences differ, each new one draws its own effects. `inputs` is as for `fit`; by
        default, sequence k gets those of the fit's own sequence k.
        """
        options = self.record.unit, validate.integer("sequences", sequences), seed, max_events
        process = given.for_simulation(self._found, start, end, sequences, inputs)
        return simulation.simulate_process(process, start, end, *options)

    @in_float64
    def update(self, events: Events, **options: Any) -> "Fit":
        """A new fit to the same record grown longer, started from this one.

        While the record has grown by at most a tenth since its model was chosen, and the new events
        are as this fit expects, only they are passed over. Otherwise the model is chosen again, as
        it always is with a drift, inhibition, places, counts, a saved fit or another method.

        Args:
            options: for `fit`, in place of those that this fit was made with. Give any covariates
                or inputs again, with their later values.
        """
        return type(self)._update(self, events, options)

    def summary(self) -> str:
        """The estimates with their 90% intervals, and what was chosen, as a small table."""
        return describe(self._report)

    def __repr__(self) -> str:
        return (
            f"<Hawkes fit ({self.method}) of {self.record.events:,} events: "
            f"{'spectral radius' if self.types else 'branching ratio'} {self.spectral_radius!r}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_options": self._plain_options, "_start": None}

    @property
    def _plain_options(self) -> dict[str, Any] | None:
        """With `...` in place of each that is not a plain value, such as a function."""
        return self._options and {
            name: value if isinstance(value, str | int | float | None) else ...
            for name, own in self._options.items()
            for value in [own.item() if isinstance(own, np.number | np.bool_) else own]
        }

    @property
    def _frame(self) -> Frame:
        return self._found.centre.frame

    @cached_property
    def _both(self) -> tuple[FittedProcess, FittedProcess]:
        """The estimate and the draws; if sequences differ, of their population's mean."""
        centre, draws, effects = self._found.centre, self._found.draws, self._frame.effects
        sizes = self.record.sequences, self.record.events
        return centre, effects.typical(draws, *sizes) if effects else draws

    def _for(self, events: Events, inputs: Any) -> "Fit":
        """With the inputs of these events; and if they are times, without the noise of counts."""
        found = given.for_record(self._found, self._checked(events), inputs)
        if events.counts is None and (frame := found.centre.frame).reporting is not None:
            if frame.ratio is not None and len(frame.ratio.logs) > 1:
                raise InputError(
                    "each type's ratio moves by bin, and these events are times; give counts"
                )
            frame = replace(frame, reporting=None)
            found = replace(
                found,
                centre=replace(found.centre, frame=frame),
                draws=replace(found.draws, frame=frame),
            )
        return replace(self, _found=found)

    @property
    def _clock(self) -> Clock:
        return Clock(self.record.unit, None if self._frame.restarts else self._frame.origin)

    @property
    def _report(self) -> Report:
        estimates = {"background": self.background, "branching_ratio": self.branching_ratio}
        estimates |= {"spectral_radius": self.spectral_radius} if self.types else {}
        return Report(self.method, self.record, self._found, estimates | self.parameters)

    def _estimate(self, quantity: Callable[[Any], Any]) -> Estimate:
        found = self._found
        draws = np.asarray(quantity(self._both[1]), float)
        flat = draws.reshape(len(draws), -1)
        return Estimate(quantity(found.centre), lambda part: flat[:, part], is_mode=found.is_mode)

    def _typical_ratio_at(self, times: np.ndarray, target: int | None) -> Estimate:
        """A typical event's children through time; or one type's from one event of each type."""
        weights = self._found.centre.mix if target is None else np.ones(len(self.types))
        links = [process.links() @ weights[:, None] for process in self._both]
        draws = ratio_filter.through_time(links, self._both[1], times, self.record.seed).draws[
            :, :, 0
        ]
        draws = draws.sum(axis=1) if target is None else draws[:, target]
        return Estimate(draws.mean(axis=0), lambda part: draws[:, part])

    def _carried(self, history: History, target: Any = None) -> FittedProcess:
        """The mean, of one type or of all, with any drift followed through a history."""
        walk, process = Walk.of(self._found), self._found.centre
        process = process if walk is None else walk.follow(process, history)[0]
        return process.only(self._frame.index(target, "target"))

    def _scalar(self, centre: Any, draws: np.ndarray) -> Estimate:
        return Estimate.scalar(centre, draws, is_mode=self._found.is_mode)

    def _checked(self, events: Events) -> Events:
        events = require_events(events)
        if len({events.unit, self.record.unit} - {None}) > 1:
            raise InputError(
                f"the events are in {events.unit}s but the fit is in {self.record.unit}s; "
                f'read them with unit="{self.record.unit}"'
            )
        return events

    def _spread(self, events: Events) -> tuple[Events, np.ndarray | None]:
        events, known, seed = self._checked(events), self.record.resolution, self.record.seed
        events = events._merged() if self.record.merged else events
        rounding = find_rounding(events, only_if_tied=not known, fallback=known)
        if rounding.resolution and not known:
            warn(rounding.note(seed))
        return spread(events, rounding, seed)

    def _history(self, events: Events, start: Any = None) -> tuple[History, History]:
        """The whole of a record, and the part after `start`."""
        history = history_of(self._found, self._spread(events)[0], self.record.has_background)
        if start is None:
            return history, history
        starts = events._per_sequence(start, "start")
        if (starts > events.windows[:, 1]).all():
            raise InputError(f"start {start} is after the window's end, {events.end}")
        if (starts < events.windows[:, 0]).all():
            return history, history
        return history, history.after(events.until(starts))
