"""Rows that come in groups, or in a series."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hawkax.core.errors import InputError
from hawkax.core.tabular import one_column

Codes = Int[np.ndarray, " n"]


def group_codes(name: str, labels: Any, rows: int) -> Codes:
    """Each row's position among the sorted labels, which may be numbers, text or dates."""
    values = one_column(name, np.asarray(labels))
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} values, but there are {rows:,} rows")
    text = values.astype(str) if values.dtype.kind in "OfMm" else np.zeros(0, str)
    if (missing := np.flatnonzero(np.isin(text, ("nan", "None", "<NA>", "NaT")))).size:
        raise InputError(f"{name} is missing in row {missing[0]}; fill it in, or drop the row")
    try:
        return np.unique(values, return_inverse=True)[1]
    except TypeError:  # numbers among text
        return np.unique(text, return_inverse=True)[1]


def group_sums(codes: Codes, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "groups k"]:
    """Of each column, within each group."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))) @ values


def autocorrelations(values: Float[np.ndarray, "n k"], lags: int) -> Float[np.ndarray, "lags k"]:
    """Of each column, from lag 1. A constant has none."""
    centred = values - values.mean(axis=0)
    power = np.abs(np.fft.rfft(centred, 2 * len(values), axis=0)) ** 2
    sums = np.fft.irfft(power, axis=0)[: lags + 1]
    return sums[1:] / np.where(np.ptp(values, axis=0) > 0, sums[0], np.inf)


def correlation_time(values: Float[np.ndarray, "n k"]) -> float:
    """The most rows that are worth one independent row, in any column.

    It sums the autocorrelations until they first fall within their noise of zero.
    """
    found = autocorrelations(values, len(values) // 2)
    leading = np.cumprod(found > len(values) ** -0.5, axis=0)
    return float(1 + 2 * np.max(np.sum(found * leading, axis=0), initial=0))
