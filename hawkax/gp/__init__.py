"""Gaussian processes for labels, counts and real values, by quantile or expectation propagation."""

from hawkax.gp.fitting import fit
from hawkax.gp.likelihoods import (
    Gaussian,
    Laplace,
    Likelihood,
    LogDensity,
    Logit,
    NegativeBinomial,
    PoissonExp,
    PoissonSquare,
    Probit,
    StudentT,
)
from hawkax.gp.multiclass import MulticlassFit
from hawkax.gp.projections import Projection, project
from hawkax.gp.propagation import Posterior, propagate
from hawkax.gp.result import Fit
from hawkax.gp.sized import Sized
from hawkax.gp.wasserstein import wasserstein_distance

__all__ = [
    "Fit",
    "Gaussian",
    "Laplace",
    "Likelihood",
    "LogDensity",
    "Logit",
    "MulticlassFit",
    "NegativeBinomial",
    "PoissonExp",
    "PoissonSquare",
    "Posterior",
    "Probit",
    "Projection",
    "Sized",
    "StudentT",
    "fit",
    "project",
    "propagate",
    "wasserstein_distance",
]
