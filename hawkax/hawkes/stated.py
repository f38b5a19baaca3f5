"""The fit of a model that the user states: its leaves are learned, and no other is proposed."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.constraints import unwrapped
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.core.memory import require_memory
from hawkax.hawkes.inference import learning
from hawkax.hawkes.inference.optimum import infer
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.model.design import checked
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.terms.base import Family, Term, require_time_alone
from hawkax.hawkes.terms.fitted import FittedPosterior, Trial
from hawkax.hawkes.terms.link import Link
from hawkax.hawkes.terms.trigger import SHAPE_NAMES, Trigger, Triggering

_COPIES = 8  # of the design, under differentiation
_NAME = "the model that was given"


def require_stated(model: Any) -> Model:
    """`model`, if the results of a fit can describe it."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a hawkes.Model, not {type(model).__name__}")
    kernels = _kernels(plain := unwrapped(model))
    for term in (term for term in plain.terms if not isinstance(term, Triggering)):
        require_time_alone(term)
    sources = [term.source or 0 for term in kernels]
    if len(set(sources)) < len(sources) or len({term.size for term in kernels}) > 1:
        raise InputError(
            "fit takes one Trigger from each source, all with as many nodes; use infer"
        )
    for term in kernels:
        if not type(term).rows.__module__.startswith("hawkax."):
            raise InputError(
                f"{type(term).__name__} has rows of its own, which fit cannot show as a kernel; "
                "define only its factor or productivity, or use infer"
            )
    return model


def fit_stated(model: Model, problem: Problem, batch: PaddedEvents) -> FittedPosterior:
    """Learn a model's leaves by the gradient of its ELBO, and then find its posterior."""
    model = _completed(model, problem, batch)
    plain = checked(model, batch)
    height = np.size(batch.times) * (1 + getattr(plain.link, "points", 0))
    work = f"a design of {height:,} rows by {sum(plain._sizes):,} columns"
    require_memory(_COPIES * height * sum(plain._sizes), work, "use part of the record")
    problem.progress("learning the model's leaves")
    model, names, settled = learning.learned(model, batch, problem.max_steps)
    solution = jax.device_get(
        infer(model, batch, max_steps=2 * problem.max_steps, tolerance=learning.TOLERANCE)
    )
    steps = int(solution.steps)
    diagnostics = Diagnostics(
        settled and bool(solution.converged), steps, "ELBO", solution.trace[: steps + 1]
    )
    diagnostics.check()
    found = _fitted(jax.device_get(unwrapped(model)), solution.params, problem, diagnostics)
    note = "The intervals take what was learned as known: " + ", ".join(names) + "."
    return replace(
        found,
        model=model,
        posterior=solution.params,
        notes=(note,) * bool(names),
        selection=(Trial(_NAME, float(solution.value), "chosen"),),
    )


def _kernels(model: Model) -> list[Any]:
    return [term for term in model.terms if isinstance(term, Triggering)]


def _completed(model: Model, problem: Problem, batch: PaddedEvents) -> Model:
    """With the record's typical marks, and a variance for each type; if it uses every column."""
    plain, history = unwrapped(model), problem.history
    sources = {term.source for term in _kernels(plain)}
    if history.targets > 1 and (None in sources or plain.types > history.targets):
        raise InputError(
            f"the events have {history.targets} types, so each Trigger needs a source among them"
        )
    if history.targets == 1 and plain._reads_types:
        raise InputError("the model has types or sources, but the events have no types")
    strengths = [term.strength is not None for term in _kernels(plain)]
    if history.marks is not None and not (strengths and all(strengths)):
        raise InputError(
            "the events have marks, so each Trigger needs a strength; or leave them out"
        )
    terms = list(model.terms)
    for k, term in enumerate(plain.terms):
        if history.marks is not None and getattr(term, "typical_marks", ()) is None:
            pool = problem.kernels.sources[term.source or 0]["typical_marks"]
            terms[k] = eqx.tree_at(
                lambda t: t.typical_marks, terms[k], pool, is_leaf=lambda x: x is None
            )
    links = np.pad(model.links, (0, history.targets - plain.types), constant_values=True)
    variances = model.variances
    if variances is None and history.targets > 1:
        variances = tuple(problem.shares[:, None] for _ in terms)
    return Model(terms, model.link, model.observation, links=links, variances=variances)


def _fitted(
    model: Model, posterior: Any, problem: Problem, diagnostics: Diagnostics
) -> FittedPosterior:
    """In the order that results read: the backgrounds, and then a kernel from every source."""
    rates = _mean_and_draws(model, posterior, problem)
    parts = np.split(rates, np.cumsum(model._sizes)[:-1], axis=-1)
    blocks = list(zip(model.terms, parts, strict=True))
    backgrounds = [block for block in blocks if not isinstance(block[0], Triggering)]
    given = {term.source: (term, own) for term, own in blocks if isinstance(term, Triggering)}
    # A source that the model leaves out gets a kernel of zeros.
    like = next(iter(_kernels(model)), Trigger(np.array([0, 1 / problem.census.rate])))
    zeros, sources = np.zeros((*rates.shape[:2], like.size)), problem.kernels.sources
    kernels = [given.get(own["source"]) or (replace(like, **own), zeros) for own in sources]
    values = {k: float(v) for k in SHAPE_NAMES if (v := getattr(like, k, None)) is not None}
    settings: dict[str, Any] = {"terms": [type(term).__name__ for term in model.terms]}
    found = _observed(problem, model, [term for term, _ in backgrounds]).posterior(
        [term for term, _ in kernels],
        np.concatenate([own for _, own in backgrounds + kernels], axis=-1),
        {name: np.full(len(rates), value) for name, value in values.items()},
        diagnostics,
        settings | {SHAPE_NAMES[name]: value for name, value in values.items()},
        parameters={},
        is_mode=False,
    )
    typical = problem.shares * problem.census.rate
    if isinstance(model.link, Softplus):
        return found.through(Link(np.full(model.types, model.link.scale), typical))
    return found.through(Link.linear(typical)) if found.centre.is_renewal else found


def _mean_and_draws(
    model: Model, posterior: Any, problem: Problem
) -> Float[np.ndarray, "1+draws types p"]:
    rates = np.zeros((1 + problem.draws, model.types, sum(model._sizes)))
    rates[0], is_signed = model.rates(posterior), isinstance(model.link, Softplus)
    for target, own in enumerate(model._by_type(posterior)):
        factor, held = jax.device_get(model._prior(on := model._on(target), target))
        noise = normal_draws(problem.rng, len(own.mean), count=problem.draws)
        latent = held + (own.mean + noise @ own.factor.T) @ factor.T
        rates[1:, target, model._columns(on)] = latent if is_signed else latent**2
    return rates


def _observed(problem: Problem, model: Model, backgrounds: list[Term]) -> Problem:
    """The problem with the model's backgrounds and observation."""
    frame = model.observation._on(problem.frame)
    timeline = replace(problem.history.timeline, restarts=frame.restarts)
    history = replace(problem.history, timeline=timeline, detection=frame.detection)
    families = list(map(Family, backgrounds))
    return replace(problem, frame=frame, history=history, backgrounds=families, shapes=[])
