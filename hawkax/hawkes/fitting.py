"""`fit`: check the input, then hand it to a method."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkax.core import validate
from hawkax.core.diagnostics import Progress, silent
from hawkax.core.errors import InputError, warn
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.processes import Processes
from hawkax.core.team import Team
from hawkax.hawkes.drift import KINDS
from hawkax.hawkes.em import fit_em
from hawkax.hawkes.events import Events, require_events
from hawkax.hawkes.gibbs import fit_gibbs
from hawkax.hawkes.joint import fit_joint, lay_out
from hawkax.hawkes.joint_exponential import fit_joint_exponential
from hawkax.hawkes.model import Inference, Problem, Record
from hawkax.hawkes.nonparametric import PriorOptions
from hawkax.hawkes.parametric import fit_exponential, fit_power_law, fit_sum_exponential
from hawkax.hawkes.result import Fit
from hawkax.hawkes.ties import spread
from hawkax.hawkes.timeline import Timeline
from hawkax.hawkes.variational import fit_variational

METHODS: dict[str, Callable[..., Inference]] = {
    "variational": fit_variational,
    "gibbs": fit_gibbs,
    "em": fit_em,
    "exponential": fit_exponential,
    "sum_exponential": fit_sum_exponential,
    "power_law": fit_power_law,
}
_COLUMNS = ("types", "marks", "locations")
_FEW_EVENTS = 20


@in_float64
def fit(
    events: Events,
    *,
    method: str = "variational",
    support: Any = None,
    background: bool | str = True,
    period: Any = None,
    ties: str = "spread",
    seed: int = 0,
    max_steps: int = 500,
    progress: Progress | None = None,
    devices: Any = None,
    **options: Any,
) -> Fit:
    """Learn how events trigger one another.

    The intensity is `background + sum_{t_j < t} kernel(t - t_j)`, in each sequence separately.
    "variational" also learns from the events' types, marks and locations, and "exponential" from
    their types. A method that cannot use what the events have refuses them.

    Args:
        method: "variational" (Zhang, Walder and Rizoiu, 2020), "gibbs" and "em" (Zhang, Walder,
            Rizoiu and Xie, 2019) assume no shape for the kernel.
            "exponential", "sum_exponential" and "power_law" are maximum-likelihood baselines.
        support: the lag beyond which the kernel is zero; by default the method's choice.
        background: "constant" (or True), "smooth" in time, or "periodic" with a given `period`.
            False is for cascades, where each sequence's first event starts all the others.
        ties: "spread" moves tied and rounded times within their resolution; "error" refuses ties.
        seed: for spreading ties and for the draws behind intervals.
        progress: called with a line of text at each stage.
        devices: JAX devices among which "variational" shards its design. If they belong to
            several processes, each makes this call, with the whole record or its own sequences.

    Options of the prior in the first three, each chosen from the data unless given:
        axis: "auto", "linear" or "log"; `lag_offset` fixes where the log axis bends.
        covariance: "rbf", "matern52", "matern32" or "cosine"; or a `Kernel`, to be used as it is.
            By default "rbf" for "variational", and "cosine" for the other two.
        lengthscale, variance: the covariance's, on an axis that runs from 0 to 1.
        num_nodes: between which the kernel is linear; 48 by default.

    Options of "variational":
        criterion: "marginal" averages over priors by the marginal ELBO; "celbo" and "telbo" pick
            the one that is best by that bound.
        corrected: False reports the raw mean-field posterior, whose bands are too narrow.
        radius: with locations, the distance beyond which nothing is triggered.

    Options of "gibbs":
        sweeps, warmup, chains: 1,500 sweeps in each of 4 chains by default, a fifth discarded.
        background_prior: "conjugate", or "paper" for Gamma(2M, 2T), which counts the data twice.

    Options of "em":
        samples: branching structures to sample in each E step; by default the step is exact.

    Options of the baselines:
        decay: fixes the decay rate of "exponential".
        components, decays: the number of terms of "sum_exponential", or their fixed rates.
    """
    team = Team.of(devices)
    with team.processes.together():
        events = require_events(events)
        kind, period = _drift(events, background, period)
        features = [name for name in _COLUMNS if getattr(events, name) is not None]
        features += [f"a {kind} background"] * (kind != "constant")
        run = _method(method, features, options, sharded=devices is not None)
        if support is not None:
            support = validate.positive("support", events._clock.read(support, "support"))
        seed, max_steps = validate.seed(seed), validate.integer("max_steps", max_steps)
        if validate.choice("ties", ties, ("spread", "error")) == "error":
            events._refuse_ties()
    settings = (support, background, period, ties, seed, max_steps, options, features, events.unit)
    team = team.given([getattr(events, name) for name in ("times", "windows", *_COLUMNS)], settings)
    if team.apart:
        _check_apart(features, options)
    sizes = _checked_sizes(events, bool(background), team.holders)
    moved, resolution, note, _ = spread(
        events, seed, only_if_tied=ties == "error", holders=team.holders
    )
    if note:
        warn(note)
    timeline = Timeline.of(moved, background=bool(background), holders=team.holders)
    _check_support(timeline, support, bool(background))
    layouts = [lay_out(moved, kind, period, bool(background))] if features else []
    timeline = layouts[0].attach(timeline, moved) if features else timeline
    rng = np.random.default_rng([seed, 1])
    problem = Problem(timeline, support, bool(background), max_steps, rng, progress or silent, team)
    record = Record(*sizes, events.unit, bool(background), resolution, seed)
    with one_blas_thread():
        return Fit(method, record, run(problem, *layouts, **options))


def _method(
    method: str, features: list[str], options: dict[str, Any], *, sharded: bool
) -> Callable[..., Inference]:
    """The function that fits these features by this method, if it takes the options."""
    run = METHODS[validate.choice("method", method, METHODS)]
    lacking = [name for name in features if (method, name) != ("exponential", "types")]
    if method != "variational" and (lacking := lacking + ["devices"] * sharded):
        raise InputError(
            f'method {method!r} cannot use {" or ".join(lacking)}; use "variational", or do without'
        )
    if features:
        run = fit_joint if method == "variational" else fit_joint_exponential
    prior = [PriorOptions] if "prior" in inspect.signature(run).parameters else []
    owner = f"method {method!r}" + (f" with {' and '.join(features)}" if features else "")
    validate.options(owner, options, run, *prior)
    return run


def _check_apart(features: list[str], options: dict[str, Any]) -> None:
    mean_field = options.get("criterion", "marginal") != "marginal"
    if mean_field or not options.get("corrected", True):
        features = ["the mean-field posterior"]
    if features:
        raise InputError(
            f"a fit with {' and '.join(features)} needs the whole record in every process; "
            "they still share the design"
        )


def _drift(events: Events, background: Any, period: Any) -> tuple[str, float | None]:
    """The background's kind, and its period. A period alone implies the kind."""
    if isinstance(background, bool | np.bool_):
        kind = "periodic" if background and period is not None else "constant"
    elif isinstance(background, str):
        kind = validate.choice("background", background, KINDS)
    else:
        raise InputError(f"background must be True or False, or one of {KINDS}, not {background!r}")
    if (kind == "periodic") != (period is not None):
        raise InputError('background="periodic" and period= go together; give both or neither')
    if period is None:
        return kind, None
    return kind, validate.positive("period", events._clock.read(period, "period"))


def _checked_sizes(events: Events, background: bool, holders: Processes) -> tuple[int, int, float]:
    """The whole record's events, sequences and duration."""
    roots = 0 if background else np.count_nonzero(np.diff(events.offsets))
    own = (len(events), roots, events.num_sequences, events.duration)
    total, roots, sequences, duration = holders.sum(own)
    count = int(total - roots)
    counted = f"{count} event{'s' * (count != 1)}" + ("" if background else " after the first")
    if count < 2:
        raise InputError(f"a fit needs at least two events, but the record has {counted}")
    if not duration:
        raise InputError("the windows have no length; give start and end, or check the times")
    if count < _FEW_EVENTS:
        warn(f"with only {counted}, the fit reflects its assumptions more than the data")
    return int(total), int(sequences), float(duration)


def _check_support(timeline: Timeline, support: float | None, background: bool) -> None:
    if support is None:
        return
    if not background and (gap := timeline.holders.max(timeline.gaps)) >= support:
        raise InputError(
            f"with no background, the support ({support:g}) must exceed the longest gap between "
            f"events ({gap:g}); raise it or leave it out"
        )
    if support > 2 * timeline.longest:
        warn(
            f"the support ({support:g}) is far longer than the longest window "
            f"({timeline.longest:g}), so most of the kernel is not informed by the data"
        )
