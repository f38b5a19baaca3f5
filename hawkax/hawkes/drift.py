"""The background's basis in time."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from hawkax.hawkes.triggering import PiecewiseLinear

KINDS = ("constant", "smooth", "periodic")


@dataclass(frozen=True, eq=False)
class Drift:
    """`size` hat functions that sum to 1, evenly spaced over `length` from `start`.

    Periodic ones wrap around. Smooth ones hold their end values outside that span.
    """

    kind: str
    size: int
    start: float
    length: float

    def __call__(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
        if self.kind == "constant":
            return np.ones((len(times), self.size))
        return self._hats()(self._within(times)).T

    def integral(self, times: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
        """Each function's integral from `start`."""
        if self.kind == "constant":
            return self(times) * (times - self.start)[:, None]
        hats, within = self._hats(), self._within(times)
        outside = (times - self.start - within)[:, None]
        rate = 1 / self.size if self.kind == "periodic" else hats(within).T
        return hats.integral(within).T + outside * rate

    def distances(self) -> Float[np.ndarray, "size size"]:
        """Between the hats' peaks, as a share of the span; across the circle if it is periodic."""
        apart = np.abs(np.subtract.outer(*2 * [np.arange(self.size)])) / self.size
        return np.sin(np.pi * apart) / np.pi if self.kind == "periodic" else apart

    def _within(self, times: np.ndarray) -> np.ndarray:
        elapsed = times - self.start
        return elapsed % self.length if self.kind == "periodic" else elapsed.clip(0, self.length)

    def _hats(self) -> PiecewiseLinear:
        values = np.eye(self.size)
        if self.kind == "periodic":
            values = np.column_stack([values, values[:, 0]])
        return PiecewiseLinear(np.linspace(0, self.length, values.shape[1]), values)
