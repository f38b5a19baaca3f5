"""Where a kernel ends: short supports, heavy tails, and tails that a sample missed."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.inference.lattice import Candidate
from hawkax.hawkes.inference.stage import Stage
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.curves import mass

HEAVY = 3000, 0.02  # so many times earlier than its end, a heavy tail has this share of its mass
_LONGER, _SPARE_RINGS = 3.0, 2
_SIGNIFICANT = 3.5  # standard errors


def drop_short_supports(stage: Stage, fades: float) -> Candidate:
    """Take the shorter ends out of a search, and return its leader among the rest.

    A support is a bound, not an estimate. The likeliest ones clip the tail, and their bands of zero
    width would miss it: on Omori's law they would cover less than half as often. But where a far
    longer tail is only a rival to a short kernel, both stay.
    """
    search, kernels, axes = stage.search, stage.kernels, stage.search.priors.axes
    least = {axis: stage.quantile(axis, 0.8) for axis in axes if axis.endswith("cut")}
    late, early = kernels.nodes[[least["cut"], stage.quantile("cut", 0.05)]]
    far = (k for k in axes["cut"] if kernels.nodes[k] >= max(min(late, _LONGER * early), fades))
    least["cut"] = next(far, kernels.count - 1)
    if "ring_cut" in least:  # few priors are averaged, and none of those has a wider radius
        least["ring_cut"] = min(least["ring_cut"] + _SPARE_RINGS, axes["ring_cut"][-1])
    leader = next((c for c in stage.found if c.setting["cut"] >= least["cut"]), stage.found[0])
    for axis, k in least.items():
        axes[axis] = axes[axis][axes[axis].index(k) :]
    setting = leader.setting.moved(**{a: max(k, leader.setting[a]) for a, k in least.items()})
    if not kernels.allows(setting):
        setting = setting.moved(start=0)
    if setting == leader.setting:
        return leader
    return search.polish(search.evaluate(setting, leader.guess))


def is_heavy(stage: Stage) -> bool:
    """Whether the kernel's mass is spread over many decades of lag, as under Omori's law."""
    curve = stage.kernels.terms[0]._curve(stage.rates.sum(axis=0))
    return bool(curve.integral(np.array([stage.end / HEAVY[0]]))[0] > HEAVY[1] * mass(curve))


def fades_at(stage: Stage) -> float:
    """How far to carry a heavy tail, which fades from view without ending; or else 0.

    With no support given, it must also be near one power law, and is carried for as long as it can
    be told from drift. That doubles the share of such a tail which its band covers.
    """
    kernels, best = stage.kernels, stage.found[0].setting
    if not is_heavy(stage):
        return 0.0
    if not kernels.learns_support:
        return kernels.limit
    smooth = stage.quantile("scale", 0.5) <= 3 if "scale" in best else False
    return smooth * min(kernels.limit, kernels.census.steady_lag, 20 * stage.end)


def sees_further(stage: Stage) -> bool:
    """Whether all the events show a longer kernel than the pilot's grid allowed for.

    If they do not, the residual count in a run of events is uncorrelated with how many came
    before. That is tested over a ladder of look-backs.
    """
    search, kernels = stage.search, stage.kernels
    if (support := kernels.nodes[-1]) >= kernels.limit:
        return False
    if stage.found[0].setting["cut"] == kernels.count - 1:
        return True
    (skipped, count), total = search.problem.census.span, search.problem.team.holders.sum
    size, timeline = 1 + count // 32768, search.history.timeline
    ends = timeline.scored.take(slice(-skipped % size, None, size))
    rates, same_sequence = search.rates(*stage.found).sum(axis=0), np.diff(ends.first) == 0
    at, history, integrals = [Points(search.history, ends)], search.history, 0
    for term, own in zip(search.terms, _by_term(search.terms, rates), strict=True):
        total_of = partial(lambda term, own, at: term.integral(at) @ own[:, None], term, own)
        integrals += history.gained(total_of, at, history.gain_of(term))[0][:, 0]
    residuals = (size - np.diff(integrals))[same_sequence]
    begins = ends.take(np.flatnonzero(same_sequence))
    near = timeline.reach(begins, support)
    for lag in np.geomspace(support, kernels.limit, 2 + int(np.log(kernels.limit / support)))[1:]:
        counts = near - timeline.reach(begins, lag)
        earlier, runs = total((counts.sum(), len(counts)))
        terms = residuals * (counts - earlier / max(runs, 1))
        score, squares = total((terms.sum(), terms @ terms))
        if score > _SIGNIFICANT * np.sqrt(squares):
            return True
    return False


def _by_term(terms: list[Any], rates: Float[np.ndarray, " p"]) -> list[np.ndarray]:
    return np.split(rates, np.cumsum([term.size for term in terms])[:-1])
