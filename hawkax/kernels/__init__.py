"""Covariance functions, shared by every family. Combine them with `+` and `*`."""

from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, Product, Sum
from hawkax.kernels.nonstationary import CubicSpline, Trace
from hawkax.kernels.periodic import Periodic
from hawkax.kernels.stationary import RBF, InverseMultiquadric, Laplacian, Matern

__all__ = [
    "RBF",
    "CubicSpline",
    "InverseMultiquadric",
    "Kernel",
    "Laplacian",
    "Matern",
    "Periodic",
    "Product",
    "Sum",
    "Trace",
    "median_distance",
]
