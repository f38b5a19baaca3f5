"""Productivity that changes from one swarm of events to the next, beyond the fitted window.

Events differ in their children by more than any marks explain. So a factor on the triggering is
given a Gamma distribution, which the last few events update and later ones discount (Smith and
Miller, 1986). Some priors and memories are averaged, each by how well it has predicted so far.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from hawkax.hawkes.records.timeline import Queries
from hawkax.hawkes.results.drift_filter import continues, decisive
from hawkax.hawkes.rows.gains import Gains
from hawkax.hawkes.rows.history import History
from hawkax.hawkes.rows.points import Points
from hawkax.hawkes.terms.fitted import FittedPosterior

_SHAPES, _MEMORIES = np.array([3.0, 10.0, 30.0]), (10, 40)  # both in events


def with_productivity(found: FittedPosterior, history: History) -> History:
    """The history with that factor, from when it has predicted decisively better than none."""
    process = found.centre
    if process.link is not None or history.has_gains or not continues(found.window, history):
        return history
    assert found.window is not None
    scored = history.scored()
    if not len(at := Points(history, scored.take(scored.times > found.window[1]).queries)):
        return history

    def children(queries: Queries) -> np.ndarray:
        return history.recorded(process.children, [Points(history, queries)])[0][:, 0]

    shares = np.clip(1 - process.background_at(at.times) / (process.intensity(at) + 1e-300), 0, 1)
    due = np.maximum(np.diff(children(at.queries)), 0)
    # Aftershocks show already that events differ. Otherwise the lead must be twice that of a level,
    # as most of a fit's own error is in its kernel, which this factor makes up for.
    needed = 2 * decisive(found.window, at.times) * (found.unchecked is None) - 1e-9
    if (factors := _filtered(shares[1:], due, needed)) is None:
        return history
    # A first edge opens the window, and each factor holds from one event until the next.
    ones, later = Gains.ones(history.timeline), at.queries.take(slice(-len(factors[0]), None))
    levels, decays = (
        np.vstack([first, np.column_stack([0 * own + first[0, 0], own])])
        for first, own in zip((ones.levels, ones.decays), factors, strict=True)
    )
    edges = Queries.join([ones.edges, later])
    gains = Gains(history.timeline, edges, np.zeros(len(levels), int), levels, decays, children)
    return replace(history, gains=gains)


def _filtered(
    shares: Float[np.ndarray, " n"], due: Float[np.ndarray, " n"], needed: Float[np.ndarray, " n+1"]
) -> tuple[np.ndarray, np.ndarray] | None:
    """After each event, the factor's mean, and how fast that falls while no child comes.

    They begin where its lead over a factor of 1 first passes what is `needed`, if it ever does.

    Args:
        shares: the chance that each event was triggered.
        due: the children that were expected in the wait before each.
    """
    seen, expected = (
        np.vstack([np.add.outer(_SHAPES, _discounted(own, memory)) for memory in _MEMORIES])
        for own in (shares, due)
    )
    shapes, rates = seen[:, :-1], expected[:, :-1]
    gains = np.log1p(shares[None] * (shapes / (rates + due[None]) - 1))
    gains += due[None] - shapes * np.log1p(due[None] / rates)
    leads = np.cumulative_sum(gains, axis=1, include_initial=True)
    if not (is_decisive := logsumexp(leads, axis=0) > needed + np.log(len(leads))).any():
        return None
    weights, later = softmax(leads, axis=0), slice(np.argmax(is_decisive), None)
    means, decays = (np.sum(weights * own / expected, axis=0)[later] for own in (seen, 1))
    return means, decays


def _discounted(values: Float[np.ndarray, " n"], memory: int) -> Float[np.ndarray, " n+1"]:
    """The sum of none, and of the values up to each, with weights that fall with their age."""
    weights = np.exp(-np.arange(1, 8 * memory) / memory)
    return np.convolve(np.append(0, values), weights)[: len(values) + 1]
