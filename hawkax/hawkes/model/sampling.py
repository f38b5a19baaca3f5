"""Sampling into arrays of a fixed size, by thinning (Ogata, 1981), as one JAX loop."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkax.core import validate
from hawkax.core.compiling import is_known
from hawkax.core.constraints import frozen, unwrapped
from hawkax.core.errors import InputError
from hawkax.core.precision import exact_products
from hawkax.hawkes.model.design import checked
from hawkax.hawkes.model.host_design import plane_of
from hawkax.hawkes.model.model import Model
from hawkax.hawkes.records.bins import SLICES
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.records.ratio_path import RatioPath
from hawkax.hawkes.records.reporting import Reporting
from hawkax.hawkes.rows.traced import flattened, traced_points
from hawkax.hawkes.terms.base import Instants, require_time_alone
from hawkax.hawkes.terms.hazard import Hazard
from hawkax.hawkes.terms.inputs import Input
from hawkax.hawkes.terms.trigger import Triggering

_ROUNDING = 1.01  # by which a rate may pass its bound, before the sample is flagged
_SLACK = 1e-4  # of a bin, so that rounding cannot hold time at its end
_MOST_CANDIDATES = 10_000  # for each place in the arrays; more means that time has ceased to pass


class _Events(NamedTuple):
    """The past and then the new events, with times counted from the start of the sample."""

    times: Float[Array, " n"]
    types: Int[Array, " n"]
    marks: Float[Array, " n"]
    weights: Float[Array, " n"]  # 0 where there is no event
    stands: Float[Array, " n"]  # where each is as a parent


class _State(NamedTuple):
    events: _Events
    now: Float[Array, ""]
    ahead: Float[Array, ""]  # how long the next bound is to hold
    born: Int[Array, ""]
    candidates: Int[Array, ""]
    is_sound: Any


def sample(
    model: Model, rates: Array, marks: Any, key: PRNGKeyArray, end: Any, size: int, history: Any
) -> PaddedEvents:
    """`Process.sample`."""
    size, plain = validate.integer("size", size), unwrapped(model)
    if plane_of(plain) is not None or plain.observation.detection is not None:
        raise InputError("places and unrecorded events are not sampled in JAX; use fit.simulate")
    if plain.observation.effects is not None or any(isinstance(t, Input) for t in plain.terms):
        raise InputError("sequence effects and inputs are not sampled in JAX; use fit.simulate")
    if (
        history is not None
        and is_known(history.counts)
        and np.any(history.counts != history.counts)
    ):
        raise InputError("a history with unknown counts is not sampled in JAX; use fit.forecast")
    for term in (term for term in plain.terms if not isinstance(term, Triggering)):
        require_time_alone(term)
    if history is None and isinstance(plain.terms[-1], Hazard):
        raise InputError("a hazard runs from the last event; give a history that has one")
    if history is None and not plain._has_background:
        raise InputError("with no background nothing starts a cascade; give a history that does")
    if marks is None and any(getattr(term, "strength", None) is not None for term in plain.terms):
        pools = {t.source or 0: t.typical_marks for t in plain.terms if isinstance(t, Triggering)}
        if any(pools.get(kind) is None for kind in range(plain.types)):
            raise InputError("new events need marks; give the process marks=, to draw them from")
        marks = [pools[kind] for kind in range(plain.types)]
    if history is None:
        counts = None if plain.observation.reporting is None else jnp.zeros(1)
        kinds, sizes = jnp.zeros(1, int), None if marks is None else jnp.zeros(1)
        history = PaddedEvents(
            jnp.zeros(1), 0.0, 0.0, jnp.zeros(1, bool), kinds, sizes, counts=counts
        )
    model, (batch, leading) = checked(model, history), flattened(history)
    if is_known(end, batch.end) and not np.all(
        np.isfinite(end) & (np.asarray(end) >= np.asarray(batch.end).reshape(leading))
    ):
        raise InputError(f"end must be finite, and not before the sample starts, but is {end}")
    ends = jnp.broadcast_to(jnp.asarray(end, float), leading).ravel()
    model, rates, marks, batch, ends = frozen((model, rates, marks, batch, ends))
    found = _sample(model, rates, marks, batch, ends, key, size)
    return jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]), found)


@eqx.filter_jit
@exact_products
def _sample(
    model: Model, rates: Array, marks: Any, batch: PaddedEvents, ends: Array, key: Array, size: int
) -> PaddedEvents:
    one = partial(_continue, model, rates, marks, size)
    return jax.vmap(one)(batch, ends, jax.random.split(key, len(ends)))


def _continue(
    model: Model, rates: Array, pools: Any, size: int, history: PaddedEvents, end: Array, key: Array
) -> PaddedEvents:
    start, (key, mark_key) = jnp.asarray(history.end, float), jax.random.split(key)
    reporting, ratio = model.observation.reporting, model.observation.ratio
    noise_key = jax.random.split(mark_key, model.types + 1)[-1]
    blocks = list(zip(model.terms, jnp.split(rates, np.cumsum(model._sizes)[:-1], 1), strict=True))
    backgrounds = [block for block in blocks if not isinstance(block[0], Triggering)]
    kernels = [block for block in blocks if isinstance(block[0], Triggering)]
    clock = start - model.observation.restarts * history.start
    highest = sum(term._ceiling(own, clock, clock + end - start) for term, own in backgrounds)
    past = _past(model, history)
    # The mark that each new event would have, were it of each type.
    marks = jnp.zeros((model.types, size + 1))
    if pools is not None:
        keys = jax.random.split(mark_key, model.types)
        pools = jnp.atleast_2d(pools) if eqx.is_array(pools) else pools
        marks = jnp.stack(
            [jax.random.choice(keys[k], pools[k], (size + 1,)) for k in range(model.types)]
        )

    # By [type, place in the arrays], found before the loop because it is costly.
    every = jnp.hstack([jnp.tile(past.marks, (model.types, 1)), marks])
    productivities = [
        None if term.strength is None else term.productivity(every.ravel()).reshape(every.shape)
        for term, _ in kernels
    ]

    def from_events(events: _Events, now: Array, ahead: Array) -> Any:
        """What the kernels add to each type's predictor now, and a bound so far ahead."""
        lags, totals = jnp.maximum(now - events.stands, 0), 2 * (jnp.zeros(model.types),)
        for (term, own), table in zip(kernels, productivities, strict=True):
            weights = events.weights * (
                True if term.source is None else events.types == term.source
            )
            ends_it = events.weights if getattr(term, "by_any", True) else weights
            last = jnp.arange(len(lags)) == jnp.argmin(jnp.where(ends_it > 0, lags, jnp.inf))
            latest = (last & (weights > 0)).astype(lags.dtype)
            if table is not None:
                weights = weights * table[events.types, jnp.arange(len(lags))]
            totals = jax.tree.map(jnp.add, totals, term._at_lags(own, lags, ahead, weights, latest))
        return totals

    def rates_at(events: _Events, now: Array, ahead: Array) -> Array:
        predictor = sum(
            own @ term.rows(Instants(clock + now[None]))[0] for term, own in backgrounds
        )
        return model.link(
            predictor + _ratio_at(ratio, clock + now) * from_events(events, now, ahead)[0]
        )

    def advance(state: _State) -> _State:
        events, now, ahead, count, candidates, _ = state
        waiting, choosing = jax.random.split(jax.random.fold_in(key, candidates))
        if reporting is None:
            most = 1.0 if ratio is None else np.exp(ratio.logs.max())
            bound = jnp.sum(model.link(highest + most * from_events(events, now, ahead)[1]))
        else:  # the rate stays as it is until its bin ends
            place = jnp.floor(now / reporting.step + _SLACK)
            middle, ahead = (place + 0.5) * reporting.step, (place + 1) * reporting.step - now
            factor = _factors(reporting, clock + place * reporting.step)
            noise = _noise(reporting, jax.random.fold_in(noise_key, place.astype(int)))
            each = factor * noise * rates_at(events, middle, ahead)
            bound = jnp.sum(each)
        wait = jax.random.exponential(waiting) / bound
        now = now + jnp.minimum(wait, ahead)
        inside = jnp.minimum(now, end - start)
        running = jnp.cumsum(each if reporting else rates_at(events, inside, ahead))
        kind = jnp.sum(running <= bound * jax.random.uniform(choosing))
        is_kept = (kind < model.types) & (wait < ahead) & (now <= end - start)
        mark, stands = (
            marks[jnp.minimum(kind, model.types - 1), count],
            (middle if reporting else inside),
        )
        new = _Events(inside, kind, mark, is_kept / (factor if reporting else 1.0), stands)
        events = jax.tree.map(lambda a, b: a.at[len(past.times) + count].set(b), events, new)
        is_sound = jnp.isfinite(bound) & (running[-1] <= bound * _ROUNDING + 1e-30)
        # The next bound looks on for about two candidates.
        ahead = jnp.minimum(jnp.sqrt(2 * ahead / bound), 4 * ahead)
        return _State(events, now, ahead, count + is_kept, candidates + 1, is_sound)

    def goes_on(state: _State) -> Array:
        has_room = (state.born <= size) & (state.candidates // _MOST_CANDIDATES <= size)
        return has_room & state.is_sound & (state.now <= end - start)

    room, zero = jax.tree.map(lambda a: jnp.pad(a, (0, size + 1)), past), jnp.zeros((), int)
    last = jax.lax.while_loop(
        goes_on,
        advance,
        _State(room, 0 * start, (end - start) / size + 1e-30, zero, zero, zero == 0),
    )
    new = jax.tree.map(lambda a: a[len(past.times) : -1], last.events)
    mask = jnp.arange(size) < last.born
    return PaddedEvents(
        jnp.where(mask, jnp.minimum(start + new.times, end), end),
        start,
        end,
        mask,
        new.types * mask if model._reads_types else None,
        None if pools is None else new.marks * mask,
        truncated=~(last.is_sound & (last.now > end - start)),
    )


def _past(model: Model, history: PaddedEvents) -> _Events:
    """A history's events as parents. A bin's stand at even places within it, as in a fit."""
    events = traced_points(history)[0].events
    times, weights = events.times - events.end, events.mask.astype(float)
    types = events.types.astype(int) if model._reads_types else jnp.zeros(len(times), int)
    marks = 0 * times if events.marks is None else events.marks * 1.0
    found = _Events(times, types, marks, weights, times)
    if events.counts is None:
        return found
    widths = jnp.append(times, 0)[jnp.searchsorted(times, times, "right")] - times
    if (reporting := model.observation.reporting) is not None:
        weights = weights * events.counts / _factors(reporting, events.times)
        return found._replace(weights=weights, stands=times + widths / 2)
    places = (times[:, None] + jnp.outer(widths, (jnp.arange(SLICES) + 0.5) / SLICES)).ravel()
    found = found._replace(weights=weights * events.counts / SLICES)
    return jax.tree.map(lambda a: jnp.repeat(a, SLICES), found)._replace(stands=places)


def _ratio_at(ratio: RatioPath | None, time: Array) -> Any:
    if ratio is None:
        return 1.0
    return jnp.exp(jnp.asarray(ratio.logs)[:, jnp.searchsorted(ratio.edges[1:-1], time)])


def _factors(reporting: Reporting, starts: Array) -> Any:
    return (
        1.0
        if reporting.weekdays is None
        else jnp.asarray(reporting.weekdays)[reporting.days(starts)]
    )


def _noise(reporting: Reporting, key: PRNGKeyArray) -> Float[Array, " types"]:
    """Gamma factors of mean 1, one for each type."""
    if reporting.correlation:
        raise InputError("noise that the types share is not sampled in JAX; use fit.simulate")
    return jax.random.gamma(key, 1 / reporting.dispersion) * reporting.dispersion
