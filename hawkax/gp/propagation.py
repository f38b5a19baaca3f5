"""One loop for every method: update the sites until they stop moving."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hawkax.core import fixed_point, validate
from hawkax.core.constraints import frozen, unwrapped
from hawkax.core.errors import InputError
from hawkax.core.estimate import Normal
from hawkax.core.precision import exact_products
from hawkax.gp import rules
from hawkax.gp.likelihoods import Laplace, Likelihood
from hawkax.gp.priors import Conditional, Dense, LowRank, Marginals, Sites, with_residual
from hawkax.kernels.base import Kernel, as_points, resolves


class Posterior(eqx.Module):
    """The end of `propagate`.

    Attributes:
        sites: each point's precision and precision times mean, for f less the prior's mean.
        marginals: the posterior at the training points.
        residual: the largest change that another sweep would make to a marginal: relative for
            a variance, and in standard deviations for a mean.
        error: the quadrature's worst estimate of its own relative error.
    """

    log_evidence: Float[Array, ""]
    sites: Sites
    marginals: Normal
    converged: Bool[Array, ""]
    sweeps: Int[Array, ""]
    residual: Float[Array, ""]
    error: Float[Array, ""]
    _kernel: Kernel
    _mean: Float[Array, ""]
    _prior: Dense | LowRank

    def _conditional(self) -> Conditional:
        return self._prior.conditional(self.sites)

    @exact_products
    def latent(self, x: Float[ArrayLike, "k ..."]) -> Normal:
        """The posterior at new points."""
        mean, variance = self._conditional()(self._kernel, as_points(x).astype(self.sites.dtype))
        return Normal(mean + self._mean, variance)


class Data(NamedTuple):
    """The arrays of `propagate`, checked and of one dtype."""

    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    used: Bool[Array, " n"]
    mean: Float[Array, ""]
    inducing: Float[Array, "m d"] | None


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `propagate` that shape its computation."""

    method: str | rules.Projector
    schedule: str
    damping: float
    negative_sites: bool
    max_sweeps: int

    def __post_init__(self) -> None:
        if not callable(self.method):
            validate.choice("method", self.method, rules.METHODS)
        validate.choice("schedule", self.schedule, ("parallel", "sequential"))
        validate.integer("max_sweeps", self.max_sweeps)
        if validate.positive("damping", self.damping) > 1:
            raise InputError(f"damping must be above 0 and at most 1, not {self.damping}")


def propagate(
    kernel: Kernel,
    likelihood: Likelihood,
    x: Float[ArrayLike, "n ..."],
    y: Float[ArrayLike, " n"],
    *,
    method: str | rules.Projector = "qp",
    mean: Float[ArrayLike, ""] = 0.0,
    inducing: Float[ArrayLike, "m ..."] | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
    sites: Sites | None = None,
    schedule: str = "parallel",
    damping: float = 0.8,
    negative_sites: bool = True,
    tolerance: float | None = None,
    max_sweeps: int = 200,
) -> Posterior:
    """Approximate the posterior of f ~ GP(mean, kernel), given y_i ~ likelihood(f(x_i)).

    Everything returned is differentiable in the kernel, the likelihood, `mean`, `x` and
    `inducing`, through the fixed point and to any order. Check `converged`: nothing here raises
    or warns for it.

    Args:
        method: "qp", "ep", "vb" or "laplace"; or a projection with the first four arguments and
            the result of `project`, such as `functools.partial(project, p=1)`.
        inducing: points that summarise f, for a cost of n m^2 a sweep in place of n^3.
        mask: False for rows that are only padding. They must still hold valid values.
        sites: where to start; an earlier posterior's, say.
        schedule: "parallel" updates all sites from one posterior. "sequential" refreshes the
            posterior after each.
        damping: the largest share of an update to take. The loop takes less when it must.
        negative_sites: False keeps precisions at zero or above, where a likelihood that is not
            log-concave has no proper fixed point. Those sites still match the mean.
        tolerance: on `residual`; by default 1e-7 in float64 and 1e-3 in float32.
    """
    settings = Settings(method, schedule, damping, negative_sites, max_sweeps)
    x, (kernel, likelihood) = as_points(x), unwrapped((kernel, likelihood))
    y, mean = jnp.asarray(y, x.dtype), jnp.asarray(mean, x.dtype)
    if y.shape != (len(x), likelihood.columns)[: 1 + (likelihood.columns > 1)]:
        raise InputError(f"x has {len(x)} rows but y has shape {y.shape}")
    inducing = None if inducing is None else as_points(inducing).astype(x.dtype)
    tolerance = tolerance or (1e-7 if x.dtype == jnp.float64 else 1e-3)
    limit = jnp.asarray(tolerance, x.dtype)
    data = Data(x, y, jnp.ones(len(x), bool) if mask is None else jnp.asarray(mask), mean, inducing)
    resolved = resolves(kernel, x)
    found = solve(kernel, likelihood, data, sites, (limit, 10 * limit), settings)
    return dataclasses.replace(found, converged=found.converged & resolved)


@eqx.filter_jit
@exact_products
def solve(
    kernel: Kernel,
    likelihood: Likelihood,
    data: Data,
    sites: Sites | None,
    tolerances: tuple[Any, ...],
    settings: Settings,
    *,
    hold_sites: bool = False,
) -> Posterior:
    """`propagate` on checked arrays, with a tolerance for the sites and one for their derivative.

    With `hold_sites`, gradients take the sites as constants.
    """
    (x, y, used, mean, inducing), tolerance = data, tolerances[0]
    rule = _rule(settings.method, likelihood, y, jnp.broadcast_to(mean, used.shape), used)
    signed = settings.negative_sites and not likelihood.log_concave
    sequential = settings.schedule == "sequential"
    dense = inducing is None and not signed and not sequential
    prior = Dense(kernel, x) if dense else LowRank(kernel, x, inducing)
    still_rule, still_prior = frozen((rule, prior))

    def propose(sites: Sites) -> fixed_point.Move:
        at = still_prior.marginals(sites)
        change = _wanted(still_rule, at, signed) - sites
        proper = jnp.isfinite(at.log_det + change.sum())
        if sequential:
            swept = _sweep(still_rule, still_prior, sites, signed, settings.damping)
            change = (swept - sites) / settings.damping
        return fixed_point.Move(jnp.where(proper, change, jnp.nan), _metric(at))

    found = fixed_point.iterate(
        propose,
        frozen(starting_sites(likelihood, data) if sites is None else sites.astype(y.dtype)),
        damping=settings.damping,
        tolerance=tolerance,
        max_steps=settings.max_sweeps,
        clip=lambda sites: sites if signed else sites.at[:, 0].max(0),
    )
    sites = found.value
    if not hold_sites:
        sites = fixed_point.implicit(
            lambda s: _wanted(rule, prior.marginals(s), signed) - s, found, tolerances[1]
        )
    at = prior.marginals(sites)
    return Posterior(
        rule.log_evidence(at),
        sites,
        Normal(at.mean + mean, at.variance),
        found.residual <= tolerance,
        found.steps,
        found.residual,
        still_rule.error(frozen(at)),
        kernel,
        mean,
        prior,
    )


@eqx.filter_jit
def starting_sites(likelihood: Likelihood, data: Data) -> Sites:
    """The sites of the likelihood's own guesses."""
    location, precision = likelihood.guess(data.y)
    return jnp.stack([precision, precision * (location - data.mean)], axis=1) * data.used[:, None]


def _rule(method: Any, likelihood: Likelihood, y: Array, mean: Array, used: Array) -> rules.Rule:
    if method == "laplace" and isinstance(getattr(likelihood, "one", likelihood), Laplace):
        raise InputError("the Laplace likelihood has no curvature for method='laplace'; use 'ep'")
    if method in rules.BASELINES:
        return rules.BASELINES[method](likelihood, y, mean, used)
    return rules.Propagation(likelihood, y, mean, used, rules.PROJECTIONS.get(method, method))


def _wanted(rule: rules.Rule, at: Marginals, signed: bool) -> Sites:
    """The rule's sites. One whose precision must be raised to zero keeps its marginal's mean."""
    wanted = jnp.where(rule.used[:, None], rule.sites(at), 0)
    if signed:
        return wanted
    lift = jnp.where(wanted[:, 0] < 0, -wanted[:, 0], 0)
    return wanted + jnp.stack([lift, lift * at.mean], axis=1)


def _metric(at: Marginals) -> Float[Array, "n 2 2"]:
    """From a change in a site to the change in its marginal's log variance and scaled mean."""
    deviation = jnp.sqrt(at.variance)
    rows = [[at.variance, jnp.zeros_like(deviation)], [-deviation * at.mean, deviation]]
    return jnp.moveaxis(jnp.array(rows), -1, 0)


def _sweep(rule: rules.Rule, prior: LowRank, sites: Sites, signed: bool, damping: float) -> Sites:
    """Update each site in turn, with a rank-one change to the weights' posterior after each."""

    def update(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
        (mean, covariance), (site, features, residual, y, offset, used) = state, row
        pull = covariance @ features
        location, spread = features @ mean, features @ pull
        at = with_residual(site[None], residual[None], location[None], spread[None])
        one = dataclasses.replace(rule, y=y[None], mean=offset[None], used=used[None])
        new = site + damping * (_wanted(one, at, signed)[0] - site)
        new = jnp.where(jnp.isfinite(new).all(), new, site)  # its cavity may be proper later
        precision, shift = new / (1 + new[0] * residual) - site / (1 + site[0] * residual)
        gain = pull / (1 + precision * spread)
        mean = mean + gain * (shift - precision * location)
        return (mean, covariance - precision * jnp.outer(gain, pull)), new

    mean, root = prior.weight_posterior(sites)
    rows = (sites, prior.features, prior.residual, rule.y, rule.mean, rule.used)
    return jax.lax.scan(update, (mean, root.T @ root), rows)[1]
