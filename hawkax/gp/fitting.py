"""`fit`: check the input, choose where to start, learn, and keep the result."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import paramax
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.blocks import padded_rows
from hawkax.core.compiling import quick_jit
from hawkax.core.constraints import unwrapped
from hawkax.core.diagnostics import Diagnostics, Progress, silent
from hawkax.core.errors import InputError, warn
from hawkax.core.memory import require_memory
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.tabular import Scaling, same_length
from hawkax.gp import targets
from hawkax.gp.extension import Extension
from hawkax.gp.learning import in_numpy, learn
from hawkax.gp.likelihoods import (
    LIKELIHOODS,
    Likelihood,
    LogDensity,
    Noise,
    PoissonExp,
    PoissonSquare,
)
from hawkax.gp.multiclass import MulticlassFit
from hawkax.gp.projections import quadrature_floats
from hawkax.gp.propagation import Data, Posterior, Settings
from hawkax.gp.result import Fit
from hawkax.gp.sized import Sized
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.smoothing import lengthscale_ladder
from hawkax.kernels.stationary import NAMED, per_feature

_MATRICES = 12  # of points by points, or by inducing points, alive at once in a gradient
NOISES = ("auto", "constant", "varying")
_QUADRATURE_ERROR = 1e-3


@in_float64
def fit(
    x: Any,
    y: Any,
    *,
    likelihood: Any = "probit",
    method: Any = "qp",
    kernel: Kernel | str = "rbf",
    ard: bool = False,
    optimize: bool = True,
    standardize: bool = True,
    mean: float | None = None,
    inducing: Any = None,
    schedule: str = "parallel",
    damping: float = 0.8,
    negative_sites: bool | None = None,
    max_sweeps: int = 200,
    max_steps: int = 200,
    seed: int = 0,
    progress: Progress | None = None,
    exposure: Any = None,
    trials: Any = None,
    noise: str = "auto",
) -> Any:
    """Fit a Gaussian process to labels, counts or real values.

    Args:
        x: an array or a data frame with one row per point. A frame's text columns are categories.
        y: with three or more labels, the result is a `MulticlassFit`.
        likelihood: "probit", "logit", "poisson_square", "poisson_exp", "negative_binomial",
            "gaussian", "laplace" or "student_t"; a `Likelihood`; or a JAX function of (y, f) that
            gives log p(y | f).
        method: "qp", "ep", "vb" or "laplace", or a projection as `propagate` takes it.
        kernel: a kernel on the standardised features; or "rbf" (the default), "matern52" or
            "matern32", to start from values that suit the data. With up to three features, a
            season or a shorter scale is then added if the evidence favours it.
        ard: give each feature a lengthscale of its own.
        optimize: learn the kernel's and the likelihood's hyperparameters, from those given.
            An array that is wrapped in `paramax.non_trainable` is held, and a constraint is kept.
        standardize: scale each feature to zero mean and unit variance, and centre a real y.
        mean: the prior's constant mean; by default 0 for labels, and otherwise taken from y.
        inducing: a number of inducing points to place by k-means, or the points themselves.
        negative_sites: by default they are allowed, unless the fit then fails to converge.
        schedule, damping, max_sweeps: as in `propagate`.
        max_steps: the limit of the search for hyperparameters.
        seed: for placing inducing points.
        progress: called with a line of text at each step.
        exposure: for counts, what each row's rate is multiplied by, such as its population. The
            likelihood is then "poisson_exp" unless another for counts is given.
        trials: for "probit" or "logit", the number out of which y counts the successes.
        noise: whether the scale of a real y's noise is "constant", or is "varying" smoothly with
            x. "auto" chooses by the evidence, if the likelihood is given by name.
    """
    given = dict(locals())
    settings = Settings(method, schedule, damping, negative_sites is not False, max_sweeps)
    max_steps, seed = validate.integer("max_steps", max_steps), validate.seed(seed)
    scaling, points = Scaling.learn("x", x, standardize=standardize, text=True)
    is_default = isinstance(likelihood, str) and likelihood == "probit"
    chosen = _as_likelihood("poisson_exp" if is_default and exposure is not None else likelihood)
    sizes = targets.sizes(chosen, len(points), exposure, trials)
    if validate.choice("noise", noise, NOISES) == "varying" and not isinstance(chosen, Noise):
        raise InputError('noise="varying" needs a likelihood for real values, such as "gaussian"')
    classes = targets.find_classes(y) if chosen.targets == "labels" and trials is None else None
    if classes is not None and len(classes) > 2:
        codes = targets.positions(y, classes)
        return MulticlassFit(
            classes, [fit(**given | {"y": codes == k}) for k in range(len(classes))]
        )
    values = targets.encode(y, chosen, classes)
    same_length(x=points, y=values)
    observed = targets.with_sizes(values, sizes, chosen)
    sized = chosen if sizes is None else Sized(chosen)
    anchors = _inducing_points(inducing, points, scaling, seed, sized)

    centre, variance = _level(unwrapped(sized), observed, standardize, mean)
    if isinstance(likelihood, str) and isinstance(chosen, Noise):
        sized = chosen = dataclasses.replace(chosen, scale=math.sqrt(variance) / 3)
    kernels = _kernels(kernel, points, variance)
    kernels = [per_feature(k, points.shape[1]) if ard else k for k in kernels]
    starts = [in_numpy((k, sized)) for k in kernels]
    rows, used = padded_rows(len(points))
    data = Data(*jax.device_put((points[rows], observed[rows], used, np.float64(centre), anchors)))

    search = (max_steps if optimize else 0, progress or silent)
    with one_blas_thread():
        found = learn(starts, data, settings, *search)
        if negative_sites is None and not chosen.log_concave and not found.converged:
            settings = dataclasses.replace(settings, negative_sites=False)
            found = learn(starts, data, settings, *search)
        extension = Extension(points, values, centre, seed, settings, search)
        if optimize and found.converged and isinstance(kernel, str):
            found = extension.with_parts(found, data)
        curve, is_free = None, optimize and found.converged and isinstance(likelihood, str)
        if isinstance(chosen, Noise) and (noise == "varying" or (noise == "auto" and is_free)):
            found, curve = extension.with_noise(found, data, is_forced=noise == "varying")
        model, posterior, trace, converged = found
        steps = len(trace) - 1 if optimize and posterior.converged else int(posterior.sweeps)
        diagnostics = Diagnostics(
            converged, steps, "ELBO" if method == "vb" else "log evidence", trace
        )
        diagnostics.check("max_steps" if posterior.converged else "max_sweeps")
        conditional = jax.device_get(quick_jit(Posterior._conditional, light=True)(posterior))
    if float(posterior.error) > _QUADRATURE_ERROR:
        warn(
            f"quadrature could not resolve this likelihood (error up to {posterior.error:.1g}); "
            "subclass Likelihood and list its jumps and narrow modes in `breakpoints`"
        )
    result = Fit(
        method=method if isinstance(method, str) else "custom",
        kernel=model[0],
        likelihood=model[1].one if isinstance(model[1], Sized) else model[1],
        mean=centre,
        classes=classes,
        rows=len(points),
        log_evidence=float(posterior.log_evidence),
        negative_sites=settings.negative_sites,
        diagnostics=diagnostics,
        _scaling=scaling,
        _conditional=conditional.leading(len(points)) if anchors is None else conditional,
        _size=None if sizes is None else "trials" if exposure is None else "exposure",
        _noise=curve,
    )
    if isinstance(chosen, PoissonExp | PoissonSquare):
        _warn_if_overdispersed(result.count_distribution(x, exposure=exposure), values)
    return result


def _warn_if_overdispersed(counts: Any, y: Float[np.ndarray, " n"]) -> None:
    """By the score test of Dean and Lawless (1989)."""
    mean, excess = counts.mean(), (y - counts.mean()) ** 2 - y
    ratio = np.sum((y - mean) ** 2) / counts.var().sum()
    if ratio > 1.25 and excess.sum() > 3 * np.sqrt(2 * mean @ mean):
        warn(
            f"the counts are overdispersed: they vary {ratio:.3g} times as much as a Poisson fit "
            "allows, so its intervals are too narrow; use likelihood='negative_binomial'"
        )


def _as_likelihood(likelihood: Any) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, type):
        raise InputError(f"likelihood must be an instance: write {likelihood.__name__}()")
    if callable(likelihood):
        return LogDensity(likelihood)
    return LIKELIHOODS[validate.choice("likelihood", likelihood, LIKELIHOODS)]()


def _inducing_points(
    inducing: Any, points: Float[np.ndarray, "n d"], scaling: Scaling, seed: int, chosen: Likelihood
) -> Float[np.ndarray, "m d"] | None:
    count = len(points)
    nodes = quadrature_floats(chosen, count)
    if inducing is None:
        remedy = "use the sparse form, with inducing=200 (--inducing 200)"
        require_memory(_MATRICES * count**2 + nodes, f"a dense fit of {count:,} rows", remedy)
        return None
    given = (
        scaling.apply("inducing", inducing)
        if np.ndim(inducing) or isinstance(inducing, dict)
        else None
    )
    size = min(validate.integer("inducing", inducing), count) if given is None else len(given)
    work = f"a fit of {count:,} rows on {size:,} inducing points"
    require_memory(_MATRICES * size * max(size, count) + nodes, work, "use fewer inducing points")
    return cluster_centres(points, size, seed) if given is None else given


def _level(
    likelihood: Likelihood, y: Float[np.ndarray, " n"], standardize: bool, mean: Any
) -> tuple[float, float]:
    """The prior's mean, and a first value for its variance."""
    guess = quick_jit(type(likelihood).guess, light=True)
    location, precision = jax.device_get(guess(likelihood, jax.device_put(y)))
    real = likelihood.targets == "real"
    if mean is None:
        mean = 0.0 if real and not standardize else (np.median if real else np.mean)(location)
    mean = validate.finite("mean", mean)
    noise = 0 if real else 1 / np.mean(precision) if precision.any() else 4
    return mean, float(np.mean((location - mean) ** 2) + noise) or 1.0


def _kernels(kernel: Any, points: Float[np.ndarray, "n d"], variance: float) -> list[Kernel]:
    """The kernels to start from."""
    if not isinstance(kernel, str):
        plain = require_kernel(kernel)  # one that is wrapped whole is held whole
        return [kernel if isinstance(kernel, Kernel) else paramax.non_trainable(plain)]
    family = NAMED[validate.choice("kernel", kernel, NAMED)]
    return [family(width, variance) for width in lengthscale_ladder(points, 3)]
