"""The lattice of priors for a list of terms: every family's axes together."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.hawkes.terms.base import Family, Setting
from hawkax.hawkes.terms.kernel_priors import Kernels


class Priors:
    """The priors on offer for some backgrounds and kernels, whose columns lie in that order.

    A type of event has every background, and as many kernels as it has `links` that are on.
    """

    def __init__(self, backgrounds: list[Family], kernels: Kernels) -> None:
        self.backgrounds, self.kernels = backgrounds, kernels
        self.families = [*backgrounds, kernels]
        self.terms = [term for family in self.families for term in family.terms]
        self.axes = {k: v for family in self.families[::-1] for k, v in family.axes.items()}
        self.widths = [len(family.terms) * family.terms[0].size for family in self.families]
        self.first, self.size = sum(self.widths[:-1]), kernels.terms[0].size
        self._made: dict[tuple[int, ...], np.ndarray] = {}

    def starts(self) -> list[Setting]:
        """Every combination of the families' own starts."""
        ways = itertools.product(*(family.starts() for family in self.families))
        return [Setting({k: v for part in way for k, v in part.items()}) for way in ways]

    def allows(self, setting: Setting) -> bool:
        """Whether every family does."""
        return all(family.allows(setting) for family in self.families)

    def split(self, rates: Float[np.ndarray, "... p"]) -> list[np.ndarray]:
        """Each family's entries."""
        return np.split(rates, np.cumsum(self.widths)[:-1], axis=-1)

    def run(self, kernel: int) -> slice:
        """The columns of the kernel at this position."""
        return slice(self.first + kernel * self.size, self.first + (kernel + 1) * self.size)

    def columns(self, sources: Sequence[int]) -> Int[np.ndarray, " own"]:
        """Those of the backgrounds, and of the kernels from these sources."""
        return np.r_[(slice(0, self.first), *map(self.run, sources))]

    def factor(self, setting: Setting, links: int) -> Float[np.ndarray, "own q"]:
        """The matrix that maps independent normal weights to the roots of the rates."""
        return _diagonal(self._factors(setting), links)

    def held(self, links: int) -> Float[np.ndarray, " own"]:
        """The prior mean of the roots."""
        widths = [*self.widths[:-1], links * self.size]
        return np.repeat([family.terms[0]._held for family in self.families], widths)

    def groups(self, links: int) -> Float[np.ndarray, "variances q"]:
        """For each variance that is learned, which weights have it. The kernels' come last."""
        pairs = zip(self.families, self._shapes, strict=True)
        return _diagonal([family.groups(shape[1]) for family, shape in pairs], links)

    def blocks(self, links: int) -> tuple[tuple[int, ...], ...]:
        """For each family in use, the number of its terms, and the columns and weights of each."""
        counts = [1] * len(self.backgrounds) + [links]
        return tuple((n, *shape) for n, shape in zip(counts, self._shapes, strict=True) if n)

    def neg_log_prior(self, setting: Setting, rates: Float[np.ndarray, " p"]) -> float:
        """Minus the log prior of a setting, given the rates of all types together."""
        return sum(
            family.neg_log_prior(setting, own.reshape(len(family.terms), -1).sum(axis=0))
            for family, own in zip(self.families, self.split(rates), strict=True)
        )

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        """The hyperparameters of a setting, as plain values."""
        parts = (family.describe(setting, variance) for family in self.families[::-1])
        return {name: value for part in parts for name, value in part.items()}

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [factor.shape for factor in self._factors(self.starts()[0])]

    def _factors(self, setting: Setting) -> list[np.ndarray]:
        keys = [(k, *(setting[name] for name in f.axes)) for k, f in enumerate(self.families)]
        for key, family in zip(keys, self.families, strict=True):
            if key not in self._made:
                self._made[key] = family.factor(setting)
        return [self._made[key] for key in keys]


def _diagonal(parts: list[np.ndarray], links: int) -> np.ndarray:
    """A block-diagonal matrix, with the last part once for each link."""
    blocks = [*parts[:-1], *parts[-1:] * links]
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(ends[-1])
    for block, (row, column) in zip(blocks, ends[1:], strict=True):
        whole[row - block.shape[0] : row, column - block.shape[1] : column] = block
    return whole
