"""The lattice of priors for a list of terms: every family's axes together."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.terms.base import Family, Setting
from hawkax.hawkes.terms.kernel_priors import Kernels


class Priors:
    """The priors on offer for some backgrounds and kernels, whose columns lie in that order."""

    def __init__(self, backgrounds: list[Family], kernels: Kernels) -> None:
        self.backgrounds, self.kernels = backgrounds, kernels
        self.families = [*backgrounds, kernels]
        self.terms = [term for family in self.families for term in family.terms]
        self.axes = {k: v for family in self.families[::-1] for k, v in family.axes.items()}
        self.widths = [len(family.terms) * family.terms[0].size for family in self.families]
        self._made: dict[tuple[int, ...], np.ndarray] = {}

    def starts(self) -> list[Setting]:
        """Every combination of the families' own starts."""
        ways = itertools.product(*(family.starts() for family in self.families))
        return [Setting({k: v for part in way for k, v in part.items()}) for way in ways]

    def split(self, rates: Float[np.ndarray, "... p"]) -> list[np.ndarray]:
        """Each family's entries."""
        return np.split(rates, np.cumsum(self.widths)[:-1], axis=-1)

    def factor(self, setting: Setting) -> Float[np.ndarray, "p q"]:
        """The matrix that maps independent normal weights to the roots of the rates."""
        return self._diagonal(self._factors(setting))

    @cached_property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """For each family, the number of its terms, and the columns and the weights of each."""
        some = Setting({name: values[-1] for name, values in self.axes.items()})
        pairs = zip(self.families, self._factors(some), strict=True)
        return tuple((len(family.terms), *factor.shape) for family, factor in pairs)

    @cached_property
    def groups(self) -> Float[np.ndarray, "variances q"]:
        """For each variance that is learned, which weights have it."""
        pairs = zip(self.families, self.blocks, strict=True)
        return self._diagonal([family.groups(block[2]) for family, block in pairs])

    def surprise(self, setting: Setting, rates: Float[np.ndarray, " p"]) -> float:
        """Minus the log prior of a setting, given the rates of all types together."""
        return sum(
            family.surprise(setting, own.reshape(len(family.terms), -1).sum(axis=0))
            for family, own in zip(self.families, self.split(rates), strict=True)
        )

    def describe(self, setting: Setting, variance: float) -> dict[str, Any]:
        """The hyperparameters of a setting, as plain values."""
        parts = (family.describe(setting, variance) for family in self.families[::-1])
        return {name: value for part in parts for name, value in part.items()}

    def _factors(self, setting: Setting) -> list[np.ndarray]:
        keys = [(k, *(setting[name] for name in f.axes)) for k, f in enumerate(self.families)]
        for key, family in zip(keys, self.families, strict=True):
            if key not in self._made:
                self._made[key] = family.factor(setting)
        return [self._made[key] for key in keys]

    def _diagonal(self, parts: list[np.ndarray]) -> np.ndarray:
        """A block-diagonal matrix, with a family's part for each of its terms."""
        blocks = [p for p, family in zip(parts, self.families, strict=True) for _ in family.terms]
        ends = np.cumsum([block.shape for block in blocks], axis=0)
        whole = np.zeros(ends[-1])
        for block, (row, column) in zip(blocks, ends, strict=True):
            whole[row - block.shape[0] : row, column - block.shape[1] : column] = block
        return whole
