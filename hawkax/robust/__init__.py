"""Robust kernel regression as Bayesian estimation."""

from hawkax.robust.fitting import fit
from hawkax.robust.losses import L1, L2, Huber, Loss, Vapnik
from hawkax.robust.result import Fit
from hawkax.robust.sampler import Draw, sample
from hawkax.robust.solver import Solution, solve

__all__ = [
    "L1",
    "L2",
    "Draw",
    "Fit",
    "Huber",
    "Loss",
    "Solution",
    "Vapnik",
    "fit",
    "sample",
    "solve",
]
