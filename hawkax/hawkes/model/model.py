"""A Hawkes model as three choices, like a generalised linear model: terms, link and observation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from hawkax.core.constraints import hyperparameter, is_wrapped, unwrapped
from hawkax.core.distributions import Whitened
from hawkax.core.errors import InputError
from hawkax.hawkes.likelihood.links import IDENTITY, Identity, LinkFunction, Moments, Softplus
from hawkax.hawkes.model.elbo import LatentPrior
from hawkax.hawkes.records.frame import Frame
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.hazard import Hazard
from hawkax.hawkes.terms.trigger import Triggering

_AS_FOUND = ("effects", "restarts", "reporting", "ratio", "outages")


class Observation(eqx.Module):
    """How the rate is seen. By default every event in a window is, at its time or in its bin.

    Attributes:
        first_is_given: whether each sequence's first event is conditioned on and not scored. It
            always is in a model with no background.
        unseen: each type's rate before a window and in its gaps, if the process went on there.
        detection: how large events hide small ones, as a fit found it.
        effects: how the sequences differ, as a fit found it.
        restarts: whether the terms' clock counts from the start of each sequence.
        reporting: the noise and the weekday factors of counts, as a fit found them.
        ratio: how the branching ratio moves through time, as a fit found it.
        outages: the (start, end) of each stretch in which a fit found that nothing was recorded.
    """

    first_is_given: bool = eqx.field(default=False, static=True)
    unseen: Any = eqx.field(default=None, converter=hyperparameter)
    detection: Any = None
    effects: Any = eqx.field(default=None, static=True, kw_only=True)
    restarts: bool = eqx.field(default=False, static=True, kw_only=True)
    reporting: Any = eqx.field(default=None, static=True, kw_only=True)
    ratio: Any = eqx.field(default=None, static=True, kw_only=True)
    outages: Any = eqx.field(default=(), static=True, kw_only=True)

    @classmethod
    def _of(cls, frame: Frame, first_is_given: bool) -> "Observation":
        own = {name: getattr(frame, name) for name in _AS_FOUND}
        return cls(first_is_given, frame.unseen, frame.detection, **own)

    def _on(self, frame: Frame) -> Frame:
        """A frame that reads records in this way."""
        unseen = None if self.unseen is None else np.atleast_1d(self.unseen)
        own = {name: getattr(self, name) for name in _AS_FOUND}
        return replace(frame, detection=self.detection, unseen=unseen, **own)


class Model(eqx.Module):
    """The rate of type k is `link(sum over terms of term.rows(t) @ coefficients[k])`.

    Each type has its own coefficients for each term, with the term's prior. A model is a pytree,
    whose float arrays are hyperparameters. Nodes, and whatever else places a term's columns, are
    structure: they are never learned, and their gradient is zero.

    Args:
        terms: backgrounds such as `Constant`, `Drift` and `Cycle`; and a `Trigger` for each source.
        link: "identity", under which events only excite; or a `Softplus`.
        links: booleans by [target, source]. False leaves that kernel out. By default all are in.
        variances: for each term, what multiplies the prior variance of its weights, by [target] or
            by [target, weight]. By default 1.

    Attributes:
        types: how many there are, from `links`, `variances` or the terms' sources. With one type
            and no term that names a source, the events' own types are ignored.
    """

    terms: tuple[Any, ...]
    link: LinkFunction
    observation: Observation
    variances: tuple[Any, ...] | None
    links: tuple[tuple[bool, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        terms: Sequence[Term],
        link: str | LinkFunction = "identity",
        observation: Observation | None = None,
        *,
        links: Any = None,
        variances: Sequence[Any] | None = None,
    ) -> None:
        self.terms = tuple(terms) if isinstance(terms, list | tuple) else (terms,)
        if not self.terms or not all(isinstance(t, Term) or is_wrapped(t) for t in self.terms):
            raise InputError("terms must be a list of one or more Terms, such as Constant()")
        is_named = isinstance(link, str) and link == "identity"
        if not (is_named or isinstance(link, Identity | Softplus) or is_wrapped(link)):
            raise InputError(f'link must be "identity" or a hawkes.Softplus(scale), not {link!r}')
        if not isinstance(observation, Observation | None):
            raise InputError(f"observation must be a hawkes.Observation, not {observation!r}")
        self.link = IDENTITY if is_named else link  # type: ignore[assignment]
        self.observation = observation or Observation()
        if variances is not None and len(variances) != len(self.terms):
            raise InputError(f"variances has {len(variances)} entries for {len(self.terms)} terms")
        self.variances = None if variances is None else tuple(map(hyperparameter, variances))
        count = 1 + max(getattr(term, "source", None) or 0 for term in unwrapped(self.terms))
        count = max(
            [count, *(len(np.shape(own)) and len(own) for own in unwrapped(self.variances or ()))]
        )
        mask = np.ones((count, count), bool) if links is None else np.atleast_2d(links)
        if mask.shape != 2 * (max(count, len(mask)),) or not np.isin(mask, (0, 1)).all():
            raise InputError(f"links must be {count} by {count} booleans, by [target, source]")
        self.links = tuple(map(tuple, mask.astype(bool).tolist()))

    @property
    def types(self) -> int:
        """The number of types of event."""
        return len(self.links)

    def rates(self, posterior: Any, key: PRNGKeyArray | None = None) -> Float[Array, "types p"]:
        """The posterior mean of every term's coefficients, end to end; or with a key, one draw.

        Args:
            posterior: as `infer` or `fit.posterior` gives it.
        """
        model, found = unwrapped(self), []
        width = sum(term.size for term in model.terms)
        for target, own in enumerate(model._by_type(posterior)):
            prior = model._prior(on := model._on(target), target)
            if key is None:
                latent = prior.latent(own)
            else:
                shape, dtype = own.mean.shape, prior.factor.dtype
                noise = jax.random.normal(jax.random.fold_in(key, target), shape, dtype)
                draw = prior.mean + prior.factor @ (own.mean + own.factor @ noise)
                latent = Moments(draw, jnp.zeros(2 * draw.shape, dtype))
            mean = model.link._coefficients(latent).mean
            found.append(jnp.zeros(width, mean.dtype).at[model._columns(on)].set(mean))
        return jnp.stack(found)

    @property
    def _has_background(self) -> bool:
        return any(
            not isinstance(term, Triggering) or isinstance(term, Hazard) for term in self.terms
        )

    @property
    def _reads_types(self) -> bool:
        return self.types > 1 or any(getattr(t, "source", None) is not None for t in self.terms)

    def _on(self, target: int) -> tuple[int, ...]:
        """The positions of the terms that one type has."""
        return tuple(
            k
            for k, term in enumerate(self.terms)
            if not isinstance(term, Triggering) or self.links[target][term.source or 0]
        )

    def _alike(self) -> dict[tuple[int, ...], list[int]]:
        """The types that have each set of terms."""
        found: dict[tuple[int, ...], list[int]] = {}
        for target in range(self.types):
            found.setdefault(self._on(target), []).append(target)
        return found

    def _columns(self, on: tuple[int, ...]) -> np.ndarray:
        """Where those terms' columns stand among all."""
        return np.flatnonzero(np.repeat(np.isin(range(len(self.terms)), on), self._sizes))

    @property
    def _sizes(self) -> list[int]:
        return [term.size for term in self.terms]

    def _prior(self, on: tuple[int, ...], target: Any) -> LatentPrior:
        """Of one type's latent values."""
        if not on:
            raise InputError("links leaves a type with no term, so nothing could cause its events")
        factors = []
        for k in on:
            factor = self.link._latent_factor(jnp.asarray(self.terms[k].factor(), float))
            if self.variances is not None:
                own = jnp.asarray(self.variances[k], float)
                own = jnp.reshape(own[target] if own.ndim else own, (1, -1))
                factor = factor * jnp.where(own == 0, 0, jnp.sqrt(jnp.where(own == 0, 1, own)))
            factors.append(factor)
        held = np.repeat([term._held for term in self.terms], self._sizes)[self._columns(on)]
        return LatentPrior(block_diag(*factors), jnp.asarray(held, float))

    def _link_of(self, target: Any) -> LinkFunction:
        """With that type's scale alone."""
        return jax.tree.map(lambda scale: jnp.broadcast_to(scale, self.types)[target], self.link)

    def _by_type(self, posterior: Any) -> list[Whitened]:
        each = list(posterior) if isinstance(posterior, list | tuple) else [posterior]
        if len(each) != self.types or not all(isinstance(own, Whitened) for own in each):
            raise InputError(f"posterior must be a Whitened for each of {self.types} types")
        return each
