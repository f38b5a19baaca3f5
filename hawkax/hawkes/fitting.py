"""`fit`: check the input, then hand it to a method."""

import contextlib
import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.constraints import unwrapped
from hawkax.core.diagnostics import Progress, silent
from hawkax.core.errors import HawkaxWarning, InputError, warn
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.team import Team
from hawkax.hawkes import planning, stated, updating
from hawkax.hawkes.inference.maximum_likelihood import require_room
from hawkax.hawkes.inference.nonparametric import check_one_prior, check_tail
from hawkax.hawkes.methods import (
    beyond_default,
    check_apart,
    method_named,
    not_defaults,
    require_default,
)
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.omissions import missed_inhibition, missed_links
from hawkax.hawkes.options import checked, with_triggering
from hawkax.hawkes.records.census import (
    Census,
    are_batches,
    checked_sizes,
    find_rounding,
    warn_if_windows_are_guessed,
)
from hawkax.hawkes.records.events import COLUMNS, TIES, Events, columns_of, require_events
from hawkax.hawkes.records.frame import Record
from hawkax.hawkes.records.outages import warn_if_events_stray
from hawkax.hawkes.records.padded import padded
from hawkax.hawkes.records.ties import scatter, spread
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.selection.description import described
from hawkax.hawkes.selection.loop import Selection
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.fitted import FittedPosterior
from hawkax.hawkes.terms.kernel_options import PriorOptions
from hawkax.hawkes.terms.mixtures import mixture

_CHECKED = 16_384  # events; a quarter as many under a softplus or with places, which are slow
_REPORTED = 2  # failed checks, the clearest first; one fault often fails several


@in_float64
def fit(
    events: Events,
    *,
    method: str = "variational",
    support: Any = None,
    background: Any = True,
    period: Any = None,
    covariates: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    inhibition: bool | str = "auto",
    sequence_effects: bool = True,
    kernel: Any = None,
    ratio: str = "auto",
    overdispersion: bool | str = "auto",
    links: Any = None,
    terms: Sequence[Term] = (),
    ties: str = "spread",
    seed: int = 0,
    max_steps: int = 500,
    progress: Progress | None = None,
    devices: Any = None,
    model: Model | None = None,
    **options: Any,
) -> Fit:
    """Learn how events trigger one another.

    The intensity is `background + sum_{t_j < t} kernel(t - t_j)`, in each sequence separately.
    Every method also learns from the events' types and marks, and the first three and "etas"
    from their locations, which the others refuse.

    Args:
        method: "variational" (Zhang, Walder and Rizoiu, 2020), "gibbs" and "em" (Zhang, Walder,
            Rizoiu and Xie, 2019) assume no shape for the kernel.
            "exponential", "sum_exponential", "power_law" and "etas" (Ogata, 1998) are
            maximum-likelihood baselines.
        support: the lag beyond which the kernel is zero; by default the method's choice.
        background: True weighs a constant, a drift and cycles. "constant", "smooth", or "periodic"
            with a `period`, forces one; and "rough" a hidden rate that takes the place of slow
            triggering. A number, a function of time, or a (times, values) series is a known rate.
            False is for cascades, where each sequence's first event starts all
            the others; and for an epidemic's counts with no imported cases.
        period: of a cycle that is known to be there. Others, and a drift, are still weighed.
        covariates: (times, values) series by name. The background is a smooth function of each.
        inputs: by name, the times of outside events or a `Signal`; or a list of those, with one
            for each sequence. Each acts on the rate through a filter that is learned.
        inhibition: whether kernels may be negative. "auto" chooses by the evidence, for the default
            method and criterion. With any other, the fit says so if the events seem to inhibit.
        sequence_effects: whether the first three methods weigh that the sequences differ in their
            background or their triggering. False holds them all alike, and a hazard's level steady.
        kernel: a known shape, such as a serial interval, which is scaled to sum to 1. It is a
            function of the lag; or weights by bin from lag 0, where for times a bin is one unit.
        ratio: whether the branching ratio is "constant", or is "smooth" through time. "auto"
            chooses by the evidence, for the default method and events with no places.
        overdispersion: for counts, whether variance beyond Poisson's is noise, or else triggering
            within a bin. "auto" takes it for noise, unless the bins are fine enough to tell.
        links: booleans by [target, source]. False rules a link out.
        terms: your own `Term`s of time, which are added to the background with their priors.
            Cycles and a drift are still weighed.
        ties: "spread" moves tied and rounded times within their resolution, "merge" makes tied
            events of one type one, and "error" refuses ties. Where many rows share each of some
            scattered instants, "spread" merges them, with a warning, and "separate" does not.
        seed: for spreading ties and shared locations, and for the draws behind intervals.
        progress: called with a line of text at each stage.
        devices: JAX devices among which "variational" shards its design. If they belong to
            several processes, each makes this call, with the whole record or its own sequences.
        model: a `Model` to fit as it stands, in place of the options that describe one. Its float
            arrays are learned by the ELBO's gradient, unless wrapped in `paramax.non_trainable`.

    Options of the prior in the first three, each chosen from the data unless given:
        axis: "auto", "linear" or "log"; `lag_offset` fixes where the log axis bends.
        covariance: "rbf", "matern52", "matern32" or "cosine"; or a `Kernel`, to be used as it is.
            By default "rbf" for "variational", and "cosine" for the other two.
        lengthscale, variance: the covariance's, on an axis that runs from 0 to 1.
        num_nodes: between which the kernel is linear; 48 by default, 24 with types, 16 with
            locations, and 12 with both.
        radius: with locations, the distance beyond which nothing is triggered.

    Options of "variational":
        criterion: "marginal" averages over priors by the marginal ELBO; "celbo" and "telbo" pick
            the one that is best by that bound.
        corrected: False reports the raw mean-field posterior, whose bands are too narrow.

    Options of "gibbs":
        sweeps, warmup, chains: 1,500 sweeps in each of 4 chains by default, a fifth discarded.
        background_prior: "conjugate", or "paper" for Gamma(2M, 2T), which counts the data twice.

    Options of "em":
        samples: branching structures to sample in each E step; by default the step is exact.

    Options of the baselines:
        decay: fixes the decay rate of "exponential".
        components, decays: the number of terms of "sum_exponential", or their fixed rates.
    """
    asked = _options_given(dict(locals()))
    team, radius = Team.of(devices), options.pop("radius", None)
    with team.processes.together():
        events = require_events(events)
        run = method_named(method, options, sharded=devices is not None)
        options = not_defaults(options, run, events)
        if model is not None:
            given = {"method": method, "support": support, "background": background}
            given |= {"period": period, "covariates": covariates, "inhibition": inhibition}
            given |= {"links": links, "terms": terms, "devices": devices, "radius": radius}
            given |= {"inputs": inputs, "sequence_effects": sequence_effects}
            given |= {"kernel": kernel, "ratio": ratio, "overdispersion": overdispersion}
            _refuse_beside_model(given | options)
            background = unwrapped(stated.require_stated(model))._has_background
        plan = checked(
            events,
            support,
            background,
            period,
            terms,
            covariates,
            links,
            inhibition,
            radius,
            inputs,
        ).under(method)
        if not isinstance(sequence_effects, bool | np.bool_):
            raise InputError(f"sequence_effects must be True or False, not {sequence_effects!r}")
        plan = plan._replace(may_differ=bool(sequence_effects) and not plan.is_baseline)
        plan = with_triggering(plan, events, kernel, ratio, overdispersion)
        if kernel is not None or ratio == "smooth":
            require_default('kernel= and ratio="smooth" need', method, options)
        if kernel is not None and options:
            raise InputError(f"kernel= leaves no shape to learn; leave out {next(iter(options))}=")
        if plan.known is not None:
            require_default("a known background= needs", method, options)
        if events.counts is not None:
            require_default("counts need", method, options)
            if devices is not None:
                raise InputError("counts are fitted in one process; leave out devices=")
        if changed := beyond_default(method, options):
            plan = plan.without_inhibition(changed[0], "the default method and criterion")
            plan = plan._replace(ratio="constant")
        if links is not None and method not in ("variational", "gibbs", "em"):
            raise InputError(f"method {method!r} keeps every link; leave out links")
        seed, max_steps = validate.seed(seed), validate.integer("max_steps", max_steps)
        if validate.choice("ties", ties, (*TIES, "separate")) == "error":
            events._refuse_ties()
        events = events._merged() if ties == "merge" else events
    shared = plan._replace(inputs={}), list(plan.inputs)
    settings = (shared, ties, seed, max_steps, options, columns_of(events), events.unit)
    team = team.given(
        [getattr(events, name) for name in ("times", "windows", "gaps", *COLUMNS)], settings
    )
    if team.apart:
        check_apart(events, options, plan)
    if ties == "spread" and are_batches(events, team.holders):
        ties, rows, events = "merge", len(events), events._merged()
        warn(
            f"{rows:,} rows share {len(events):,} scattered instants, so each batch counts as one "
            'event; if every row is an event, give ties="separate" (--ties separate)'
        )
    sizes = checked_sizes(events, plan.has_background, team.holders)
    rounding = find_rounding(events, only_if_tied=ties == "error", holders=team.holders)
    if rounding.resolution:
        warn(rounding.note(seed))
    ends = team.holders.min(events.windows[:, 0]), team.holders.max(events.windows[:, 1])
    told = ties == "merge", " to ".join(map(events._clock.describe, ends)), events._time_from
    record = Record(*sizes, events.unit, plan.has_background, rounding.resolution, seed, *told)
    warn_if_windows_are_guessed(events, record)
    if plan.has_background:
        warn_if_events_stray(events)
    moved, rng = spread(events, rounding, seed)[0], np.random.default_rng([seed, 1])
    moved = scatter(moved, seed)
    with one_blas_thread():
        problem = planning.problem_of(moved, plan, max_steps, rng, progress or silent, team)
        try:
            if model is not None:
                found = stated.fit_stated(model, problem, padded(moved, None))
                return Fit(method, record, found, asked)
            if plan.is_baseline:  # at its narrowest, before any time goes on weighing backgrounds
                require_room(problem, len(problem.kernels.sources))
            prior = {k: v for k, v in options.items() if k in PriorOptions.__dataclass_fields__}
            selection = planning.select(problem, plan, prior, partial(run, **options), moved)
            # Only the default averages; the other methods are defined under one prior.
            found = _concluded(selection, averages=not beyond_default(method, options))
            start, (first, *rivals) = None, selection.weighted()
            if not (rivals or beyond_default(method, options)):
                start = updating.start_of(first.model, found, events)
        finally:
            problem.history.forget()
    if selection.leader.fit.problem.has_many_types and found.centre.link is None:
        shapes = {"background": background, "period": period, "covariates": covariates}
        pooled = partial(fit, inhibition=False, terms=terms, inputs=inputs, **shapes)
        missed = missed_links(moved, found, pooled)
        found = replace(found, notes=(*found.notes, *missed))
    result = Fit(method, record, found.shuffled(_fingerprint(problem.census)), asked, start)
    return result if team.apart else _with_failed_checks(result, moved)


def _options_given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a call to `fit` that say what to fit, and are not at their defaults."""
    given = arguments.pop("options") | arguments
    return {
        name: value
        for name, value in given.items()
        if name not in ("events", "progress", "devices") and not _is_default(name, value)
    }


def _is_default(name: str, value: Any) -> bool:
    default = getattr(inspect.signature(fit).parameters.get(name), "default", None)
    value = tuple(value) if isinstance(value, list) else value
    return type(value) is type(default) and value == default


def _update(old: Fit, events: Events, options: dict[str, Any]) -> Fit:
    """`Fit.update`."""
    if not options.keys() - {"progress"} and (found := updating.resumed(old, events)):
        return _with_failed_checks(found, found._spread(events)[0])
    if (known := old._options) is None:
        known = {"method": old.method, "background": old.record.has_background}
        if not options:
            warn("this fit was saved without its options; give update any that it was made with")
    if missing := [k for k, value in known.items() if value is Ellipsis and k not in options]:
        raise InputError(f"a saved fit does not keep {missing[0]}=; give it to update again")
    return fit(events, **known | options)


Fit._update = _update  # results stand below this module, so they cannot import it


def _with_failed_checks(result: Fit, events: Events) -> Fit:
    """With the reason of each check that fails on the record, or on its first events."""
    most = _CHECKED // (1 if result._found.centre.link is None and events.locations is None else 4)
    if len(events) > most:
        events = events.select(slice(max(np.searchsorted(events.offsets, most), 1)))
        events = events.until(np.quantile(events.times, min(most / max(len(events), 1), 1)))
    reasons: tuple[str, ...] = ()
    # There is nothing to check if every event opens its window.
    with (
        warnings.catch_warnings(action="ignore", category=HawkaxWarning),
        contextlib.suppress(InputError),
    ):
        reasons = tuple(check.reason for check in result.checks(events).failed[:_REPORTED])
    return replace(result, _found=replace(result._found, failed=reasons))


def _fingerprint(census: Census) -> np.random.Generator:
    """A stream that differs from one record to another, but not with a record's unit of time."""
    share = max(census.longest_gap, 0) / census.duration
    return np.random.default_rng([census.events, round(1e4 * share**0.25)])


def _concluded(selection: Selection, averages: bool) -> FittedPosterior:
    """The posterior of the models that were selected, as one."""
    models, setup = selection.weighted(), selection.leader.setup
    holds_one_prior = not averages
    if not (averages := averages and not selection.leader.fit.problem.has_many_types):
        models = planning.for_one(models)
    used, first = models[: None if averages else 1], models[0].model
    if setup.plan.is_baseline:  # with no prior, a floor is not told from the cycle above it
        parts = [first.changed(has_floor=False).posterior]
    else:
        parts = [own.model.posterior for own in used]
    problem, notes = first.fit.problem, []
    if setup.plan.obstacle and not setup.has_aftershocks:
        notes += missed_inhibition(problem, parts[0], setup.plan)
    notes += check_tail(parts[0], problem)
    notes += check_one_prior(parts[0], problem) if holds_one_prior else []
    found = mixture(parts, [own.chance for own in used], [own.share for own in used], problem.rng)
    # Where no evidence was needed and none is at hand, the method's own objective is the score.
    has_evidence = averages and problem.frame.plane is None
    trials = selection.trials(
        used, first.score if has_evidence else float(found.diagnostics.trace[-1])
    )
    return replace(described(found, models, len(parts), notes), selection=trials)


def _refuse_beside_model(options: dict[str, Any]) -> None:
    """Raise if a model comes with an option that would describe another, unless at its default."""
    for name, value in options.items():
        if not _is_default(name, value):
            raise InputError(f"model= is fitted as it stands, on one device; leave out {name}=")
