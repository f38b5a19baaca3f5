"""A time course that repeats from trial to trial, such as the response to a stimulus.

In one record a short peak may be a burst, so a drift's steps are long. A peak at the same time in
many trials is no burst, so here a step may be as short as the counts resolve.
"""

from collections.abc import Sequence

import numpy as np

from hawkax.hawkes.backgrounds.jumps import find_jumps
from hawkax.hawkes.backgrounds.shapes import FEWEST_EVENTS, CandidateShape, doubted, jump_cost
from hawkax.hawkes.backgrounds.tally import Tally
from hawkax.hawkes.records.census import Census
from hawkax.hawkes.terms.drift import Drift, Drifts

_TRIALS = 5  # watched at a typical time
_NODES, _MOST_JUMPS = 24, 20


def are_trials(census: Census) -> bool:
    """Whether several sequences are watched through the same times."""
    return bool(census.duration > 0.9 * _TRIALS * np.ptp(census.extent))


def time_course(tallies: Sequence[Tally], rate: float) -> CandidateShape | None:
    """A drift with a jump wherever any of these tallies has one, if there is any.

    The first tally is of all the events, and any others are of single types.
    """
    whole, found = tallies[0], []
    if not (tallies := [tally for tally in tallies if tally.counts.sum() >= FEWEST_EVENTS]):
        return None
    even = Drift(np.linspace(whole.edges[0], whole.edges[-1], _NODES), rate)
    for tally in tallies:
        edges, counts, expected = tally.along(even)
        cost = jump_cost(counts, dispersion := tally.dispersion()) + 1 + np.log(len(tallies))
        found.append(find_jumps(counts, expected, dispersion * cost, _MOST_JUMPS))
    # Each tally's strongest come first.
    cells = np.concatenate(found)[np.argsort(np.concatenate([np.arange(len(f)) for f in found]))]
    cells = cells[np.sort(np.unique(cells, return_index=True)[1])][:_MOST_JUMPS]
    if not len(cells):
        return None
    family = Drifts(even, edges[cells], edges[1] - edges[0], jump_cost(counts, 1.0))
    return doubted(CandidateShape("a time course", family, whole.rough(family.terms[0]), 0), whole)
