"""What the three non-parametric methods share: from rates at the nodes to a posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import ConvergenceWarning, warn
from hawkax.hawkes.inference import edges, reshaping
from hawkax.hawkes.inference.kernel_end import HEAVY
from hawkax.hawkes.inference.observation import Learned
from hawkax.hawkes.inference.problem import Problem, normal_draws
from hawkax.hawkes.inference.stage import Stage
from hawkax.hawkes.inference.targets import as_model
from hawkax.hawkes.records.ratio_path import DRAWS_KEY
from hawkax.hawkes.terms.fitted import FittedPosterior


def conclude(
    stage: Stage,
    parts: list[Float[np.ndarray, "1+draws own"]],
    diagnostics: Diagnostics,
    settings: dict[str, Any],
    is_mode: bool = False,
) -> FittedPosterior:
    """A method's posterior, from each type's estimate and draws.

    Those are given the kernels' shape and the links that are on, whose uncertainty is added.
    """
    search, best, peak = stage.search, stage.found[0], stage.peak
    problem, priors = search.problem, search.priors
    if not peak.converged:
        names = " and ".join(each.name for each in problem.shapes)
        warn(f"the search for {names} did not settle; treat it with care", ConvergenceWarning)
    on = reshaping.chances(peak, np.array([each.spread for each in problem.shapes]))
    along = reshaping.offsets(peak, on, len(parts[0]) - 1, problem.rng)
    middle = reshaping.offsets(peak, on, 20_000, np.random.default_rng(0)).mean(axis=0) * (
        on.min(initial=1) < 1
    )
    values = peak.point + np.vstack([middle, along]) @ peak.root
    values[np.abs(values) < 1e-9 * np.abs(peak.point)] = 0
    settings = settings | {
        f"{each.name}_probability": float(p) for each, p in zip(problem.shapes, on, strict=True)
    }
    shape = {each.field: values[:, k] for k, each in enumerate(problem.shapes)}
    variances = []
    if stage.learned is not None:
        shape |= _with_path(stage.learned, parts, problem)
    for k, (target, own) in enumerate(zip(search.targets, best.posteriors, strict=True)):
        if problem.shapes:
            shift = peak.shift[:, k, target.columns]
            parts[k] = (np.sqrt(parts[k]) + np.vstack([middle, along]) @ shift) ** 2
            parts[k][0] += (not is_mode) * np.var(along @ shift, axis=0)
        exposure, chances = target.exposure, stage.chances[k, target.sources]
        factors, watched = _understated(stage, k, parts[k][0]), exposure * (target.held == 0)
        parts[k] = edges.switched(parts[k], watched, priors.first, chances, factors, problem.rng)
        variances += list(own.variance[len(priors.groups(0)) :])
    kernels, kept = stage.kernels.trimmed([candidate.setting for candidate in stage.found])
    slots, most = None, max(len(target.sources) for target in search.targets)
    if problem.has_many_types:
        slots = np.array([t.sources + [-1] * (most - len(t.sources)) for t in search.targets])
        width = priors.first + most * priors.size
        rates = np.stack([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in parts], 1)
    else:
        rates, most = search.whole(parts), len(kernels)
    rates = rates[..., np.append(np.ones(priors.first, bool), np.tile(kept, most))]
    chosen = priors.describe(best.setting, float(np.mean(variances)) if variances else np.nan)
    found = problem.posterior(
        kernels, rates, shape, diagnostics, chosen | settings, {}, is_mode, slots
    )
    model, posterior = as_model(
        problem, search.targets, best.setting, search.shape, best.posteriors
    )
    return replace(found, chances=stage.chances, model=model, posterior=posterior)


def _understated(stage: Stage, k: int, rates: np.ndarray) -> Float[np.ndarray, " links"]:
    """By what factor each link in doubt to one type falls short of the size that its evidence has.

    Near zero a squared weight cannot trade with the background, so large counts, which fix their
    total so closely, shrink it far below what they allow.
    """
    search, sources = stage.search, stage.search.targets[k].sources
    if search.problem.frame.reporting is None or not search.priors.backgrounds:
        return np.ones(len(sources))
    kernels = rates[search.priors.first :].reshape(len(sources), search.priors.size)
    masses = np.array([stage.kernels.mass(own) for own in kernels])
    return np.maximum(search.sizes[k, sources] / np.maximum(masses, 1e-300), 1)


def _with_path(
    learned: Learned, parts: list[np.ndarray], problem: Problem
) -> dict[str, np.ndarray]:
    """Any moving ratio's estimate and draws. Each type's rates in `parts` move with those."""
    if not learned.converged:
        name = "dispersion" if learned.path is None else "moving ratio"
        warn(f"the search for the {name} did not settle; treat it with care", ConvergenceWarning)
    if (path := learned.path) is None:
        return {}
    noise = normal_draws(problem.rng, *path.ratio.logs.shape, count=len(parts[0]) - 1)
    moves = np.pad(noise.swapaxes(0, 1) @ path.root, ((0, 0), (1, 0), (0, 0)))
    for k, shift in enumerate(path.slopes.shifts):
        parts[k] = (np.sqrt(parts[k]) + (own := moves[k % len(moves)] @ shift)) ** 2
        parts[k][0] += np.var(own, axis=0)
    return {DRAWS_KEY: (path.ratio.logs + moves.swapaxes(0, 1)).astype(np.float32)}


def check_one_prior(found: FittedPosterior, problem: Problem) -> list[str]:
    """For a method that holds one prior: say so if the ratio rests on where that ends the kernel.

    Most events of an explosive record are too late for their children at long lags to be seen.
    """
    if "kernel_end" not in found.hyperparameters or problem.kernels.support is not None:
        return []
    if found.centre.spectral_radius() < 1:
        return []
    return [
        "An explosive record says little of where the kernel ends, and this fit holds one end, so "
        "the ratio's interval is too narrow. The default method and criterion average over ends."
    ]


def check_tail(found: FittedPosterior, problem: Problem) -> list[str]:
    """Warn if a kernel of no assumed shape is still well above zero at its support.

    A tail as heavy as Omori's has no end to find, so that is only a note for the summary.
    """
    if "kernel_end" not in found.hyperparameters:
        return []
    support = found.centre.support
    # What another support's length of lags would add, were the kernel to stay at its last value.
    last = found.draws.typical(lambda curve: curve(np.array([support])))
    if support * np.quantile(last, 0.05) < max(0.1 * found.centre.typical(), 0.01):
        return []
    early = found.centre.typical(lambda curve: curve.integral(np.array([support / HEAVY[0]])))
    if problem.kernels.support is None and early[0] > HEAVY[1] * found.centre.typical():
        return ["The kernel's tail is heavy. What is triggered past its support is background."]
    if support < problem.census.longest / 2:
        given = problem.kernels.support is not None
        remedy = "raise support" + (", or omit it to have it chosen" if given else "")
    else:
        remedy = "the record is too short to see it end, or a drifting rate is read as triggering"
    warn(
        "the kernel is cut short: it is still well above zero at the support, "
        f"{support:.4g}; {remedy}"
    )
    return []
