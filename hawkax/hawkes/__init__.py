"""Hawkes processes: `fit` and `simulate`, and the pure functions beneath them."""

from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.bases import CosineBasis, NystromBasis
from hawkax.hawkes.bounds import MeanField, celbo, parent_probabilities, poisson_elbo, telbo
from hawkax.hawkes.fitting import fit
from hawkax.hawkes.laplace import laplace_poisson
from hawkax.hawkes.likelihood import log_likelihood
from hawkax.hawkes.mean_field import maximize_celbo
from hawkax.hawkes.priors import Prior, SparseProcess
from hawkax.hawkes.result import Fit
from hawkax.hawkes.simulation import simulate
from hawkax.hawkes.statistics import design, pairs

__all__ = [
    "CosineBasis",
    "Fit",
    "LagAxis",
    "MeanField",
    "NystromBasis",
    "Prior",
    "SparseProcess",
    "celbo",
    "design",
    "fit",
    "laplace_poisson",
    "log_likelihood",
    "maximize_celbo",
    "pairs",
    "parent_probabilities",
    "poisson_elbo",
    "simulate",
    "telbo",
]
