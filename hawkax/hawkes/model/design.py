"""A model's design on a padded batch, and the objective that each type of event gets from it."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, Float

from hawkax.core.compiling import is_known
from hawkax.core.constraints import is_wrapped, unwrapped
from hawkax.core.errors import InputError
from hawkax.core.host import on_host
from hawkax.hawkes.likelihood.expansion import Likelihood, Rows
from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.model import host_design
from hawkax.hawkes.model.elbo import Objective
from hawkax.hawkes.model.leaves import by_role
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.rows import term_design
from hawkax.hawkes.rows.traced import between_events, flattened, traced_points
from hawkax.hawkes.terms.hazard import Hazard
from hawkax.hawkes.terms.inputs import Input


class Design(NamedTuple):
    """For each sequence, the rows at its events and then at any points of quadrature.

    If each type has gains of its own, `rows` and `exposure` have an axis of types after the first.

    Attributes:
        counts, types: the events that each row stands for, and their type.
        weights: each row's weight in the rate's integral, under a softplus.
        exposure: each column's integral, under the identity link.
        constant: the part of the log-likelihood that no coefficient changes.
        dispersion: for overdispersed counts, each row's. Its weight is then for its own type alone.
    """

    rows: Float[Array, "sequences n p"]
    counts: Float[Array, "sequences n"]
    types: Float[Array, "sequences n"]
    weights: Float[Array, "sequences n"] | None
    exposure: Float[Array, "sequences p"]
    constant: Float[Array, " sequences"]
    dispersion: Float[Array, "sequences n"] | None = None

    def likelihood(self, target: Any, columns: Any = slice(None)) -> Likelihood:
        """One type's, in some of the columns, with any sequences joined."""
        rows, exposure = self.rows[..., columns], self.exposure[..., columns]
        if rows.ndim > self.counts.ndim + 1:
            rows, exposure = rows[..., target, :, :], exposure[..., target, :]
        weights = None if self.weights is None else self.weights.ravel()
        counts = (self.counts * (self.types == target)).ravel()
        width, dispersion = rows.shape[-1], None
        if self.dispersion is not None:
            weights, dispersion = weights * (self.types == target).ravel(), self.dispersion.ravel()  # type: ignore[operator]
        found = Rows(rows.reshape(-1, width), counts, weights, dispersion)
        return Likelihood(found, exposure.reshape(-1, width).sum(0))


def checked(model: Model, batch: PaddedEvents) -> Model:
    """The model with its constraints applied and its structure held, if it can read the batch."""
    if not isinstance(model, Model):
        raise InputError(f"expected a hawkes.Model, not {type(model).__name__}")
    batch, model = flattened(batch)[0], by_role(_unwrapped(model), structure=_held)
    term_design.require_marks(model.terms, batch)
    if model._reads_types and batch.types is None:
        raise InputError("the model has types or sources, but the events have no types")
    if model._reads_types and is_known(batch.types, batch.mask):
        seen = np.asarray(batch.types)[np.asarray(batch.mask)]
        if len(strange := seen[(seen < 0) | (seen >= model.types)]):
            raise InputError(
                f"an event has type {strange[0]}, but the model has {model.types} types; give it "
                "a Trigger from each source, or links"
            )
    for term in (term for term in model.terms if isinstance(term, Input) and term.series.labels):
        if len(term.series.labels or ()) != len(batch.mask):  # type: ignore[arg-type]
            raise InputError(
                f"input {term.name!r} was given for each fitted sequence, so the batch must hold "
                "those; for others, use the fit's own methods with inputs="
            )
    if (batch.locations is None) != (host_design.plane_of(model) is None):
        has, remedy = ("has", "give them") if batch.locations is None else ("has no", "drop them")
        raise InputError(f"the model {has} locations, unlike these events; {remedy}")
    if batch.counts is not None and isinstance(model.link, Softplus):
        raise InputError("counts need the identity link")
    if batch.counts is None and model.observation.reporting is not None:
        raise InputError("the model is of overdispersed counts, but these events are times")
    if is_known(batch.start, batch.end) and not is_read_on_host(model, batch):
        term_design.check_integrals(model.terms, batch.start, batch.end)
    return model


def design(model: Model, batch: PaddedEvents, *, is_scored: bool = False) -> Design:
    """For a `checked` model. Unless it `is_scored`, sums over places are those of a fit.

    Event times are reduced in JAX. Counts, places, inputs, sequence effects and events that went
    unseen are reduced on the host, where the arrays' sizes depend on the values.
    """
    batch = flattened(batch)[0]
    if not is_read_on_host(model, batch):
        return _traced(model, batch)
    shapes = host_design.shapes(model, batch)
    found = on_host(partial(host_design.design, is_scored, shapes), shapes, _for_host(model), batch)
    return Design(*(None if part is None else jnp.asarray(part) for part in found))  # type: ignore[arg-type]


def rows_at(model: Model, batch: PaddedEvents, times: Float[Array, "sequences m"]) -> Array:
    """Each column at some times, as `host_design.rows` has it."""
    if is_read_on_host(model, batch):
        types = model.types if host_design.rates_differ_by_type(model) else 1
        shape = (*times.shape, types, sum(model._sizes))
        return jnp.asarray(on_host(host_design.rows, shape, _for_host(model), batch, times))

    def rows(events: PaddedEvents, times: Array) -> Array:
        return term_design.traced_rows(model.terms, traced_points(events)[0].moved(times))

    return jax.vmap(rows)(batch, times)[:, :, None]


def objective_of(model: Model, data: Design, on: tuple[int, ...], target: Any) -> Objective:
    """The ELBO of one type, which has these terms. Its value leaves out the design's constant."""
    likelihood = data.likelihood(target, model._columns(on))
    return Objective(model._prior(on, target), model._link_of(target), likelihood)


def is_read_on_host(model: Model, batch: PaddedEvents | None = None) -> bool:
    """Whether the design is built outside JAX, so that it has no gradient in what shapes it."""
    seen = model.observation
    found = seen.unseen, seen.detection, seen.effects, seen.reporting, seen.ratio
    hidden = any(part is not None for part in found) or bool(seen.outages)
    hidden |= seen.restarts or any(isinstance(term, Input | Hazard) for term in model.terms)
    counted = batch is not None and batch.counts is not None
    return hidden or counted or host_design.plane_of(model) is not None


def with_shapes_held(model: Model) -> Model:
    """With whatever shapes the rows wrapped as not trainable, if those are built outside JAX."""
    if not is_read_on_host(model):
        return model
    return by_role(
        model, shape=lambda leaf: leaf if is_wrapped(leaf) else paramax.non_trainable(leaf)
    )


@eqx.filter_jit
def _traced(model: Model, batch: PaddedEvents) -> Design:
    terms, scores_first = (
        model.terms,
        model._has_background and not model.observation.first_is_given,
    )

    def of(events: PaddedEvents) -> Design:
        at, ends = traced_points(events)
        rows, exposure, mask = term_design.traced_design(terms, events, at, ends, scores_first)
        counts = mask.astype(rows.dtype)
        types = at.events.types.astype(rows.dtype) if model._reads_types else 0 * counts
        found = Design(
            jnp.where(mask[:, None], rows, 0), counts, types, None, exposure, 0 * counts[0]
        )
        if not isinstance(model.link, Softplus):
            return found
        points, weights = between_events(at, ends, model.link.points, host_design.finest_lag(model))
        after = 0, len(weights)
        return Design(
            jnp.vstack([found.rows, term_design.traced_rows(terms, points)]),
            jnp.pad(counts, after),
            jnp.pad(types, after),
            jnp.append(0 * counts, weights),
            jnp.where(term_design.is_resolved(terms, events, rows.dtype), 0 * rows[0], jnp.nan),
            found.constant,
        )

    return jax.vmap(of)(batch)


def _unwrapped(model: Model) -> Model:
    """A held array that is not being traced keeps all its 64 bits."""

    def plain(part: Any) -> Any:
        is_plain = isinstance(part, paramax.NonTrainable) and isinstance(part.tree, np.ndarray)
        return part.tree if is_plain else part

    return unwrapped(jax.tree.map(plain, model, is_leaf=is_wrapped))


def _for_host(model: Model) -> Model:
    return by_role(model, shape=lambda leaf: leaf if is_known(leaf) else _refusing(leaf))


def _held(leaf: Any) -> Any:
    return leaf if is_known(leaf) else jax.lax.stop_gradient(leaf)


@jax.custom_jvp
def _refusing(leaf: Array) -> Array:
    return leaf


@_refusing.defjvp
def _refuse(*_: Any) -> Any:
    raise InputError(
        "with counts, places, inputs, sequence effects, a moving ratio, a hazard, outages, or "
        "unseen or unrecorded events, there is no gradient in what shapes a term's rows, "
        "such as a mark's strength; wrap those arrays in paramax.non_trainable"
    )
