"""The fit of a model that the user states: its leaves are learned, and no other is proposed."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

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
from hawkax.hawkes.rows.unseen import Unseen
from hawkax.hawkes.terms.base import Family
from hawkax.hawkes.terms.fitted import FittedPosterior, Trial
from hawkax.hawkes.terms.link import Link
from hawkax.hawkes.terms.trigger import SHAPE_NAMES, Trigger, Triggering

_COPIES = 8  # of the design, under differentiation
_NAME = "the model that was given"


def require_stated(model: Any) -> Model:
    """`model`, if the results of a fit can describe it."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a hawkes.Model, not {type(model).__name__}")
    kernels = _kernels(unwrapped(model))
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
    found = _findings(jax.device_get(unwrapped(model)), solution.params, problem, diagnostics)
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
        if (
            isinstance(term, Triggering)
            and history.marks is not None
            and term.typical_marks is None
        ):
            pool = problem.kernels.sources[term.source or 0]["typical_marks"]
            terms[k] = eqx.tree_at(
                lambda t: t.typical_marks, terms[k], pool, is_leaf=lambda x: x is None
            )
    links = np.pad(model.links, (0, history.targets - plain.types), constant_values=True)
    variances = model.variances
    if variances is None and history.targets > 1:
        variances = tuple(problem.shares[:, None] for _ in terms)
    return Model(terms, model.link, model.observation, links=links, variances=variances)


def _findings(
    model: Model, posterior: Any, problem: Problem, diagnostics: Diagnostics
) -> FittedPosterior:
    """With the backgrounds first, and then a kernel from every source, which may be zero."""
    rates = np.zeros((1 + problem.draws, model.types, sum(model._sizes)))
    for target, own in enumerate(model._by_type(posterior)):
        prior = model._prior(on := model._on(target), target)
        weights = (
            own.mean + normal_draws(problem.rng, len(own.mean), count=problem.draws) @ own.factor.T
        )
        latent = np.asarray(prior.mean) + weights @ np.asarray(prior.factor).T
        rates[1:, target, model._columns(on)] = (
            latent if isinstance(model.link, Softplus) else latent**2
        )
    rates[0] = model.rates(posterior)
    blocks = list(
        zip(model.terms, np.split(rates, np.cumsum(model._sizes)[:-1], axis=-1), strict=True)
    )
    backgrounds = [block for block in blocks if not isinstance(block[0], Triggering)]
    given = {term.source: (term, own) for term, own in blocks if isinstance(term, Triggering)}
    like = (
        next(iter(given.values()))[0] if given else Trigger(np.array([0, 1 / problem.census.rate]))
    )
    none = np.zeros((*rates.shape[:2], like.size))
    kernels = [
        given.get(own["source"]) or (replace(like, **own), none) for own in problem.kernels.sources
    ]
    values = {
        name: value for name in SHAPE_NAMES if (value := getattr(like, name, None)) is not None
    }
    shape = {name: np.full(len(rates), value) for name, value in values.items()}
    seen, history = model.observation, problem.history
    unseen = None if seen.unseen is None else np.atleast_1d(seen.unseen)
    problem = replace(
        problem,
        frame=replace(problem.frame, detection=seen.detection, unseen=unseen),
        history=replace(
            history,
            detection=seen.detection,
            unseen=None if unseen is None else Unseen.of(history.timeline, unseen),
        ),
        backgrounds=[Family(term) for term, _ in backgrounds],
        shapes=[],
    )
    settings = {"terms": [type(term).__name__ for term in model.terms]} | {
        SHAPE_NAMES[k]: float(v) for k, v in values.items()
    }
    whole = np.concatenate([own for _, own in backgrounds + kernels], axis=-1)
    found = problem.posterior(
        [term for term, _ in kernels], whole, shape, diagnostics, settings, {}, False
    )
    if not isinstance(model.link, Softplus):
        return found
    link = Link(
        np.broadcast_to(model.link.scale, model.types).copy(), problem.shares * problem.census.rate
    )
    return replace(
        found, centre=replace(found.centre, link=link), draws=replace(found.draws, link=link)
    )
