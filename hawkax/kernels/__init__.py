"""Covariance functions, shared by every family. Combine them with `+` and `*`."""

from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.base import Kernel, Product, Sum
from hawkax.kernels.stationary import RBF, InverseMultiquadric, Laplacian, Matern

__all__ = [
    "RBF",
    "InverseMultiquadric",
    "Kernel",
    "Laplacian",
    "Matern",
    "Product",
    "Sum",
    "median_distance",
]
