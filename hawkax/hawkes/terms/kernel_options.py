"""What a user may fix about the kernels' prior, and the grid that their nodes lie on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.constraints import unwrapped
from hawkax.core.errors import InputError
from hawkax.hawkes.poisson.bases import CosineCovariance
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.stationary import NAMED

SCALES = range(-2, 11)  # lengthscale 2^(-scale / 2): from 2 down to 1.5 node spacings
_TYPICAL_LENGTHSCALE = 0.5
_MAX_NODES = 512
_COVARIANCES: dict[str, Callable[..., Kernel]] = {**NAMED, "cosine": CosineCovariance}


@dataclass(frozen=True)
class PriorOptions:
    """What the user fixed about the prior. `fit` documents the fields."""

    axis: str = "auto"
    lag_offset: float | None = None
    covariance: str | Kernel = "rbf"
    lengthscale: float | None = None
    variance: float | None = None
    num_nodes: int = 48

    def __post_init__(self) -> None:
        validate.choice("axis", self.axis, ("auto", "linear", "log"))
        if validate.integer("num_nodes", self.num_nodes, least=8) > _MAX_NODES:
            raise InputError(f"num_nodes must be at most {_MAX_NODES}, not {self.num_nodes}")
        for name in ("lag_offset", "lengthscale", "variance"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, validate.positive(name, value))
        if self.lag_offset is not None and self.axis == "linear":
            raise InputError('lag_offset sets the log axis, so cannot go with axis="linear"')
        if isinstance(unwrapped(self.covariance), Kernel):
            object.__setattr__(self, "covariance", require_kernel(self.covariance))
        if not isinstance(self.covariance, Kernel):
            validate.choice("covariance", self.covariance, _COVARIANCES)
        elif (self.lengthscale, self.variance) != (None, None):
            raise InputError("a covariance object is used as it is; set its own hyperparameters")

    def learns(self, name: str) -> bool:
        """Whether the lengthscale, or the variance, is left to the data."""
        return isinstance(self.covariance, str) and getattr(self, name) is None

    def kernel(self, scale: int | None) -> Kernel:
        """The covariance at an index of `SCALES`, with variance 1 if that is learned."""
        if isinstance(self.covariance, Kernel):
            return self.covariance
        length = self.lengthscale if scale is None else lengthscale(scale)
        return _covariance(self.covariance, length, self.variance or 1.0)


class Grid(NamedTuple):
    """Nodes up to `reach`, of which a share is spaced evenly and the rest on a log axis.

    If the kernel lies between the two lags of a `focus`, most of the nodes go there.
    """

    reach: float
    offset: float
    even_share: float
    focus: tuple[float, float] | None = None

    def nodes(self, count: int) -> Float[np.ndarray, " count"]:
        """The lags of the nodes."""
        bend = np.log1p(self.reach / self.offset)
        lags = self.offset * np.expm1(np.linspace(0, bend, 4096))
        share = self.even_share * lags / self.reach
        position = share + (1 - self.even_share) * np.linspace(0, 1, len(lags))
        if self.focus is not None:
            lags, position = (both := np.union1d(lags, self.focus)), np.interp(both, lags, position)
            position = 0.25 * position + 0.75 * np.interp(lags, self.focus, [0, 1])
        return np.append(np.interp(np.linspace(0, 1, count)[:-1], position, lags), self.reach)


@lru_cache(256)
def _covariance(name: str, length: float, variance: float) -> Kernel:
    return _COVARIANCES[name](np.asarray(length), np.asarray(variance))


def default_nodes(has_types: bool, has_places: bool) -> int:
    """The nodes in the lag. Types and places multiply the columns, so they get fewer."""
    return ((48, 24), (16, 12))[has_places][has_types]


def lengthscale(scale: int) -> float:
    """The lengthscale at an index of `SCALES`."""
    return 2 ** (-scale / 2)


def scale_neg_log_prior(scale: int) -> float:
    """Minus the log of its log-normal prior."""
    return float(np.log(lengthscale(scale) / _TYPICAL_LENGTHSCALE) ** 2 / 2)
