"""The difference between two fits, such as those of two conditions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hawkax.core.errors import InputError
from hawkax.core.estimate import Estimate
from hawkax.core.summary import columns, one_line
from hawkax.hawkes.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Estimates of a quantity in fit `a` less the same in fit `b`.

    Their arguments and shapes are those of `Fit`'s own. The two records must be independent.
    """

    a: Fit
    b: Fit

    @property
    def branching_ratio(self) -> Estimate:
        """The difference in the direct children of an event, by [target, source]."""
        return _difference(self.a.branching_ratio, self.b.branching_ratio)

    @property
    def background(self) -> Estimate:
        """The difference in the mean rate of events that nothing triggered, by [target]."""
        return _difference(self.a.background, self.b.background)

    def kernel(
        self, lags: Any, *, source: Any = None, target: Any = None, distance: Any = None
    ) -> Estimate:
        """The difference in the kernel at each lag."""
        which = {"source": source, "target": target, "distance": distance}
        return _difference(self.a.kernel(lags, **which), self.b.kernel(lags, **which))

    def response(self, name: str, lags: Any, target: Any = None) -> Estimate:
        """The difference in the response to an input that both fits have."""
        return _difference(*(fit.response(name, lags, target) for fit in (self.a, self.b)))

    def background_at(self, times: Any, *, target: Any = None) -> Estimate:
        """The difference in the background at each time, which each fit reads on its own clock."""
        return _difference(*(fit.background_at(times, target=target) for fit in (self.a, self.b)))

    def summary(self) -> str:
        """The differences in the backgrounds and the ratios, with their 90% intervals."""
        labels, rows = [one_line(label) for label in self.a.types], []
        for name, found in (("background", self.background), ("ratio", self.branching_ratio)):
            lower, upper = map(np.asarray, found.interval())
            for cell in np.ndindex(lower.shape):
                words = " ".join([name, " -> ".join(labels[k] for k in cell[::-1])]).strip()
                verdict = "differs" * bool(lower[cell] > 0 or upper[cell] < 0)
                span = f"{lower[cell]:.3g} to {upper[cell]:.3g}"
                rows.append([words, f"{np.asarray(found.mean)[cell]:.3g}", span, verdict])
        table = columns([["", "a less b", "90% interval", ""], *rows])
        return "\n".join("   ".join(row).rstrip() for row in table)

    def __repr__(self) -> str:
        return (
            f"<Comparison of fits of {self.a.record.events:,} and {self.b.record.events:,} events>"
        )


def compare(a: Fit, b: Fit) -> Comparison:
    """Estimates of how the fit of one record differs from that of another: `a` less `b`."""
    if not (isinstance(a, Fit) and isinstance(b, Fit)):
        names = " and ".join(type(fit).__name__ for fit in (a, b))
        raise InputError(f"compare takes two results of hawkes.fit, not {names}")
    if a.types != b.types:
        raise InputError(
            f"the fits have the types {a.types} and {b.types}; give both the same type_labels"
        )
    if len({a.record.unit, b.record.unit} - {None}) > 1:
        raise InputError(
            f"one fit is in {a.record.unit}s and the other in {b.record.unit}s; use one unit"
        )
    return Comparison(a, b)


def _difference(a: Estimate, b: Estimate) -> Estimate:
    """Each draw of `a` is paired with one of `b` at random, in the same way for every quantity."""

    def draw(part: slice) -> np.ndarray:
        first, second = a._draw(part), b._draw(part)
        order = np.random.default_rng(0).permutation(len(second))
        return first - second[np.resize(order, len(first))]

    return Estimate(a.mean - b.mean, draw, is_mode=a._is_mode and b._is_mode)
