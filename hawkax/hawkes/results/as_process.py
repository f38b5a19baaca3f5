"""A fit's estimate, or one of its draws, as the pure `Process`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from hawkax.core.compiling import namespace
from hawkax.hawkes.likelihood.links import IDENTITY, Softplus
from hawkax.hawkes.model.design import with_shapes_held
from hawkax.hawkes.model.model import Model, Observation
from hawkax.hawkes.model.process import Process
from hawkax.hawkes.results.marks import Marks
from hawkax.hawkes.terms.fitted import SCORING_POINTS, FittedPosterior, FittedProcess
from hawkax.hawkes.terms.trigger import reshaped

_MARKS = 4096  # quantiles, which stand for the distribution of each type's marks


def as_process(found: FittedPosterior, key: PRNGKeyArray | None) -> Process:
    """At the estimate, or at the draw that a key picks. The key may be traced."""
    centre, frame = found.centre, found.centre.frame
    rates, shape = centre.rates, {name: np.asarray(value) for name, value in centre.shape.items()}
    if key is not None:
        index: Any = jax.random.randint(key, (), 0, len(found.draws.rates))
        xp: Any = jnp if isinstance(index, jax.core.Tracer) else np
        index, both = xp.asarray(index), (found.draws.rates, found.draws.shape)
        rates, shape = jax.tree.map(lambda a: xp.asarray(xp.asarray(a)[index], float), both)
    link = (
        IDENTITY
        if centre.link is None or centre.is_renewal
        else Softplus(centre.link.scale, SCORING_POINTS)
    )
    model = Model(
        reshaped(centre.layout, shape),
        link,
        Observation._of(frame, False),
        links=np.ones(2 * centre.mix.shape, bool),
    )
    return Process(with_shapes_held(model), _dense(centre, rates), marks=_marks(centre))


def _dense(centre: FittedProcess, rates: Any) -> Any:
    """With columns for every source, where a fit of very many types keeps only those in use."""
    if centre.slots is None:
        return rates
    xp, first, count = namespace(rates), len(centre.levels), len(centre.mix)
    owners = (centre.slots[:, None] == np.arange(count)[:, None]).astype(float)
    kernels = owners @ rates[:, first:].reshape(*centre.slots.shape, -1)
    return xp.hstack([rates[:, :first], kernels.reshape(count, -1)])


def _marks(centre: FittedProcess) -> Float[np.ndarray, "types marks"] | None:
    if (marks := Marks.of(centre, 1)) is None:
        return None
    shares = (np.arange(_MARKS) + 0.5) / _MARKS
    return np.array([law.at(shares, np.zeros(_MARKS, int)) for law in marks.laws])
