"""Where a rate may jump: the edges of the best steps through some counts (Scargle et al., 2013)."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy


def find_jumps(
    counts: Float[np.ndarray, " cells"],
    expected: Float[np.ndarray, " cells"],
    neg_log_prior: float,
    most: int,
    shortest: int = 1,
    closed: bool = False,
) -> Int[np.ndarray, " jumps"]:
    """The cells at which a step begins, strongest first.

    Args:
        neg_log_prior: of a step, in nats.
        shortest: the fewest cells in a step, unless it is a lull. A short peak is a burst.
        closed: whether the last cell is next to the first.
    """
    # A circle is opened at its quietest stretch, which is seldom at a jump.
    turn = int(np.argmin(np.convolve(np.tile(counts, 2), np.ones(64), "valid")) + 32) * closed
    seen, due = (
        np.cumulative_sum(np.roll(a, -turn), include_initial=True) for a in (counts, expected)
    )

    def gain(start: np.ndarray, end: np.ndarray | int) -> np.ndarray:
        count = seen[end] - seen[start]
        return xlogy(count, count / np.maximum(due[end] - due[start], 1e-9))

    best, previous = np.zeros(len(seen)), np.zeros(len(seen), int)
    for end in range(1, len(seen)):
        starts = np.arange(end)
        lull = seen[end] - seen[:end] < (due[end] - due[:end]) / 4
        scores = np.where(
            lull | (end - starts >= shortest), best[:end] + gain(starts, end), -np.inf
        )
        best[end], previous[end] = scores.max() - neg_log_prior, scores.argmax()
    found = [len(counts)]
    while found[0]:
        found.insert(0, previous[found[0]])
    edges = np.array(found)
    before, at, after = edges[:-2], edges[1:-1], edges[2:]
    strength = gain(before, at) + gain(at, after) - gain(before, after)
    return (at[np.argsort(-strength)][:most] + turn) % len(counts)
