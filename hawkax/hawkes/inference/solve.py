"""One run of the solver on an expansion, from the host, at one of a few compiled widths."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.compiling import padded_width, quick_array_jit
from hawkax.core.distributions import Whitened
from hawkax.core.optimize import Status
from hawkax.core.packing import Packed
from hawkax.hawkes.inference.natural_gradient import TYPICAL_VARIANCE, Variances, ascend
from hawkax.hawkes.likelihood.expansion import Expansion
from hawkax.hawkes.likelihood.links import Moments
from hawkax.hawkes.model.elbo import LatentPrior, Objective

_MAX_STEPS, _SMALL = 300, 100
_NARROWEST = 52  # columns: a constant and one kernel, so that a plain fit compiles one program


class Guess(NamedTuple):
    """Where a solve starts: near these latent values, with these prior variances of the weights."""

    latent: Moments
    variance: Float[np.ndarray, " k"]


class Posterior(NamedTuple):
    """The optimum for one prior, as the distribution of the latent values and of their weights.

    The weights are over their prior standard deviations. `objective` is the expected
    log-likelihood less `penalty`.
    """

    latent: Moments
    weights: Whitened
    variance: Float[np.ndarray, " k"]
    objective: float
    penalty: float
    converged: bool


def solve(objective: Objective, variances: Variances, guess: Guess, tolerance: float) -> Posterior:
    """Maximise the ELBO of an expansion, and any variances that are learned, from near `guess`.

    A column that the prior holds at zero costs nothing, nor does a weight that moves no column.
    """
    (factor, held), groups = objective.prior, np.asarray(variances.groups)
    held = np.broadcast_to(held, len(factor))
    live, used = factor.any(axis=1) | (held != 0), factor.any(axis=0)
    shared, (p, q) = groups[:, used].any(axis=1), (int(live.sum()), int(used.sum()))
    columns = max(padded_width(p), _NARROWEST)
    # Where the matrices are small, dropping weights saves less than another program costs.
    weights = padded_width(max(q, min(len(used), columns, _SMALL), _NARROWEST // 2))
    count = max(weights // 4, int(shared.sum()))

    def wide(values: Any) -> Any:
        return _padded(values, *[columns] * np.ndim(values))

    assert isinstance(objective.likelihood, Expansion)
    arguments = (
        Objective(
            LatentPrior(_padded(factor[live][:, used], columns, weights), wide(held[live])),
            objective.link,
            Expansion(*map(wide, objective.likelihood.restricted(live))),
        ),
        Variances(_padded(groups[shared][:, used], count, weights), float(variances.learned)),
        Moments(wide(guess.latent.mean[live]), wide(guess.latent.covariance[live][:, live])),
        _padded(np.log(guess.variance[shared] / TYPICAL_VARIANCE), count)
        + np.log(TYPICAL_VARIANCE),
        tolerance,
    )
    found, status = quick_array_jit(_ascend)(Packed.of(arguments)).on_host().unpacked()
    variance = guess.variance.copy()
    variance[shared] = np.exp(found.log_variance[: shared.sum()])
    latent = Moments(np.zeros(len(live)), np.zeros(2 * live.shape))
    latent.mean[live] = found.latent.mean[:p]
    latent.covariance[np.ix_(live, live)] = found.latent.covariance[:p, :p]
    mean, root = np.zeros(len(used)), np.eye(len(used))
    mean[used], root[np.ix_(used, used)] = found.posterior.mean[:q], found.posterior.factor[:q, :q]
    value, penalty, converged = float(found.value), float(found.penalty), status == Status.CONVERGED
    return Posterior(latent, Whitened(mean, root), variance, value, penalty, bool(converged))  # type: ignore[arg-type]


def _ascend(arguments: Packed) -> Packed:
    state, _ = ascend(*arguments.unpacked(), _MAX_STEPS)  # type: ignore[call-arg]
    return Packed.of((state.best, state.status))


def _padded(values: Any, *shape: int) -> np.ndarray:
    found = np.zeros(shape)
    found[tuple(map(slice, np.shape(values)))] = values
    return found
