"""Cycles, as lines in the spectrum of the counts (Bartlett, 1963).

Triggering and bursts raise the spectrum smoothly, and only a cycle makes a line. So each line is
set against its own neighbours, and no kernel has to be fitted. Frequencies are in turns per record.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from hawkax.hawkes.backgrounds.tally import Tally

_PADDING, _NEIGHBOURS, _HARMONICS = 4, 16, 6
_FEWEST_TURNS, _FEWEST_BINS = 2.5, 4
_STRENGTHS = np.geomspace(2, 2e5, 11)  # of a line, over the level about it
_CLEAR = 9.0  # the same ratio, above which a line is taken to be there


class Line(NamedTuple):
    """A cycle's frequency, and the log of its odds."""

    frequency: float
    odds: float


class Spectrum:
    """Of a tally's residuals. `known` frequencies, and their multiples, are passed over."""

    def __init__(self, tally: Tally, known: list[float]) -> None:
        self.known, self.events = known, tally.counts.sum()
        residuals, bins = tally.counts - tally.expected, len(tally.counts)
        # With time counted from the middle, the transform is smooth enough to interpolate.
        padded = np.zeros(_PADDING * bins)
        padded[: bins // 2], padded[-bins // 2 :] = residuals[bins // 2 :], residuals[: bins // 2]
        self._transform, self.highest = np.fft.rfft(padded), bins / _FEWEST_BINS
        self.highest = min(self.highest, tally.length / 2.01 / (tally.step or 1e-300))
        self._power = self._transform.real**2 + self._transform.imag**2
        if (
            strong := self._power[: int(_PADDING * self.highest)] > (0.85 * self.events) ** 2
        ).any():
            # Times that are rounded make a line whose harmonics are as strong as itself.
            lowest = self._refined(np.argmax(strong) / _PADDING + 0.2)
            if (
                4 * lowest > self.highest
                or self._at(np.array(4 * lowest)) > (0.8 * self.events) ** 2
            ):
                self.highest = lowest / 2

    def line(self, frequency: float, neg_log_prior: float = 0.0) -> Line:
        """The evidence of a frequency's first harmonics, by the likelihood of Whittle (1953)."""
        if not _FEWEST_TURNS <= frequency <= self.highest or self._is_known(np.array(frequency)):
            return Line(frequency, -np.inf)
        orders = np.arange(1.0, _HARMONICS + 1)
        power, level, count = self._about(frequency * orders)
        strengths = _STRENGTHS[:, None, None] / orders ** np.array([[0.0], [2.0]])
        # The level is itself estimated, so the ratio has an F distribution.
        ratios = np.log1p(power / level / count) - np.log1p(power / level / count / (1 + strengths))
        logs = np.logaddexp((count + 1) * ratios - np.log1p(strengths), 0) - np.log(2)
        logs = np.sum(logs * ~self._is_known(frequency * orders), axis=-1)
        return Line(frequency, float(logsumexp(logs) - np.log(logs.size) - neg_log_prior))

    def strongest(self, highest: float) -> Line:
        """The best line at any frequency up to this, which pays for the search."""
        power = self._power[: int(_PADDING * min(self.highest, max(highest, 64)))]
        if len(power) < 64 * _PADDING:
            return Line(1.0, -np.inf)
        ends = np.unique(
            np.geomspace(8, len(power) // _PADDING, 48).astype(int) // 8 * 8 * _PADDING
        )
        parts = np.split(power[: ends[-1]], ends[:-1])
        levels = [np.median(part[:: _PADDING + len(part) // 512]) for part in parts]
        frequencies = np.arange(len(power)) / _PADDING
        ratios = power / np.interp(
            np.arange(len(power)), ends - np.diff(ends, prepend=0) / 2, levels
        )
        scores = (ratios * np.log(2) - np.log1p(frequencies)) * (frequencies >= 4)
        top = np.argpartition(-scores, 200)[:200]
        top = top[np.argsort(-scores[top])]
        peaks = [k for k in top if scores[k] > 0 and power[k] >= power[k - 2 : k + 3].max()]
        lines = [Line(1.0, -np.inf)]
        for peak in [f for f in frequencies[peaks] if not self._is_known(f, 3)][:4]:
            frequency = self._refined(self._fundamental(self._refined(peak)))
            lines.append(self.line(frequency, np.log(frequency * np.log(self.highest))))
        return max(lines, key=lambda line: line.odds)

    def finest(self, frequency: float) -> int:
        """The highest harmonic that is clearly there."""
        orders = np.arange(1, 25)
        power, level, _ = self._about(frequency * orders)
        return int(
            orders[(power > _CLEAR * level) & ~self._is_known(frequency * orders)].max(initial=1)
        )

    def dispersion(self, frequency: float) -> float:
        """How much noisier than Poisson the counts are, about a frequency's first harmonics."""
        return max(
            float(self._about(frequency * np.arange(1, _HARMONICS + 1))[1].mean()) / self.events, 1
        )

    def _fundamental(self, frequency: float) -> float:
        """The strongest line may be a harmonic, as with two rush hours a day."""
        for parts in (2, 3, 4, 5):
            others = frequency / parts * np.array([k for k in range(1, 2 * parts) if k % parts])
            power, level, _ = self._about(others)
            excess = np.minimum(power / level, 100) * ~self._is_known(others)
            if others[0] >= 4 and np.sum(np.logaddexp(excess - np.log(_CLEAR), 0) - np.log(2)) > 5:
                return self._fundamental(others[0])
        return frequency

    def _refined(self, frequency: float) -> float:
        """Higher harmonics fix a frequency more closely, and a sharp cycle needs that."""
        for most in (1, 4, 16):
            orders = np.arange(1, most + 1)
            power, level, _ = self._about(frequency * orders)
            if len(orders := orders[(clear := power > _CLEAR * level)]):
                trials = frequency + np.linspace(-0.4, 0.4, 161) / orders.max()
                totals = self._at(np.outer(trials, orders)) @ (1 / level[clear])
                frequency = float(trials[np.argmax(totals)])
        return frequency

    def _about(
        self, frequencies: Float[np.ndarray, " h"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The power at each frequency, the level about it, and how many values that is worth."""
        # A line leaks nothing at whole steps from itself. Even sides cancel the spectrum's slope.
        steps = np.append(np.arange(-_NEIGHBOURS, 0), np.arange(1, _NEIGHBOURS + 1))
        near = np.abs(steps) <= np.maximum(frequencies[:, None] - 0.5, 1)
        around = np.where(near, self._at(np.abs(frequencies[:, None] + steps)), np.nan)
        level = np.maximum(np.nanmedian(around, axis=1) / np.log(2), self.events / 4)
        return self._at(frequencies), level, near.sum(axis=1) / 2

    def _at(self, frequencies: np.ndarray) -> np.ndarray:
        """The power, by cubic interpolation; zero beyond what the bins resolve."""
        inside = frequencies * _PADDING < len(self._transform) - 3
        cell, x = np.divmod(np.where(inside, frequencies * _PADDING, 1), 1)
        a, b, c, d = (self._transform[np.abs(cell.astype(int) + k)] for k in (-1, 0, 1, 2))
        value = (x + 1) * (x - 2) * ((x - 1) * b - x * c) / 2 + x * (x - 1) * (
            (x + 1) * d - (x - 2) * a
        ) / 6
        return inside * np.abs(value) ** 2

    def _is_known(self, frequencies: np.ndarray, within: float = 0.5) -> np.ndarray:
        found = np.zeros(np.shape(frequencies), bool)
        for known in self.known:
            found |= (
                np.abs(frequencies - known * np.maximum(np.rint(frequencies / known), 1)) < within
            )
        return found
