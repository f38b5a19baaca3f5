"""What the three non-parametric methods share: from rates at the nodes to findings."""

from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import ConvergenceWarning, warn
from hawkax.hawkes.inference.problem import Problem
from hawkax.hawkes.inference.zoom import Stage
from hawkax.hawkes.terms.process import Findings


def conclude(
    stage: Stage,
    centre: Float[np.ndarray, "types p"],
    draws: Float[np.ndarray, "draws types p"],
    diagnostics: Diagnostics,
    settings: dict[str, Any],
    is_mode: bool = False,
) -> Findings:
    """A method's findings. The rates are given the kernels' shape, whose uncertainty is added."""
    search, best, peak = stage.search, stage.found[0], stage.peak
    problem, priors = search.problem, search.priors
    if not peak.converged:
        names = " and ".join(each.name for each in problem.shapes)
        warn(f"the search for {names} did not settle; treat it with care", ConvergenceWarning)
    along = problem.rng.standard_normal((len(draws), len(peak.point)))
    values = np.vstack([peak.point, peak.point + along @ peak.root])
    shape = {each.field: values[:, k] for k, each in enumerate(problem.shapes)}
    if shape:
        draws = (np.sqrt(draws) + np.tensordot(along, peak.shift, 1)) ** 2
        centre = centre + (not is_mode) * np.sum(peak.shift**2, axis=0)
    kernels, kept = stage.kernels.trimmed([candidate.setting for candidate in stage.found])
    kept = np.append(np.ones(sum(priors.widths[:-1]), bool), np.tile(kept, len(kernels)))
    rates = np.concatenate([centre[None], draws])[..., kept]
    variances = [own.variance[len(own.variance) - len(kernels) :] for own in best.posteriors]
    variance = float(np.mean(search.shares @ variances)) if np.size(variances) else np.nan
    chosen = priors.describe(best.setting, variance) | settings
    found = problem.findings(kernels, rates, shape, diagnostics, chosen, {}, is_mode)
    _warn_if_cut_short(found, problem)
    return found


def _warn_if_cut_short(found: Findings, problem: Problem) -> None:
    support = found.centre.support
    # What another support's length of lags would add, were the kernel to stay at its last value.
    last = found.draws.typical(lambda curve: curve(np.array([support])))
    if support * np.quantile(last, 0.05) < max(0.1 * found.centre.typical(), 0.01):
        return
    if support < problem.census.longest / 2:
        given = problem.kernels.support is not None
        remedy = "raise support" + (", or omit it to have it chosen" if given else "")
    else:
        remedy = "the record is too short to see it end, or a drifting rate is read as triggering"
    warn(
        "the kernel is cut short: it is still well above zero at the support, "
        f"{support:.4g}; {remedy}"
    )
