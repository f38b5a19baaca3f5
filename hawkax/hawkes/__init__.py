"""Hawkes processes: `fit` and `simulate`, and the pure functions beneath them."""

from hawkax.hawkes.backtesting import backtest
from hawkax.hawkes.fitting import fit
from hawkax.hawkes.inference.optimum import infer, marginal_elbo, maximize_elbo, term_rates
from hawkax.hawkes.likelihood.any_kernel import log_likelihood
from hawkax.hawkes.likelihood.axis import LagAxis
from hawkax.hawkes.likelihood.links import Softplus
from hawkax.hawkes.model.bounds import MeanField, Prior, celbo, parent_probabilities, telbo
from hawkax.hawkes.model.mean_field import maximize_celbo
from hawkax.hawkes.model.model import Model, Observation
from hawkax.hawkes.model.process import Process
from hawkax.hawkes.poisson.bases import CosineBasis, NystromBasis
from hawkax.hawkes.poisson.laplace import laplace_poisson
from hawkax.hawkes.poisson.sparse import SparseProcess, poisson_elbo
from hawkax.hawkes.records.padded import PaddedEvents
from hawkax.hawkes.results.comparison import compare
from hawkax.hawkes.results.fit import Fit
from hawkax.hawkes.results.simulation import simulate
from hawkax.hawkes.rows.statistics import design, pairs
from hawkax.hawkes.rows.term_design import term_design
from hawkax.hawkes.terms.base import Term
from hawkax.hawkes.terms.constant import Constant
from hawkax.hawkes.terms.drift import Cycle, Drift
from hawkax.hawkes.terms.trigger import Trigger

__all__ = [
    "Constant",
    "CosineBasis",
    "Cycle",
    "Drift",
    "Fit",
    "LagAxis",
    "MeanField",
    "Model",
    "NystromBasis",
    "Observation",
    "PaddedEvents",
    "Prior",
    "Process",
    "Softplus",
    "SparseProcess",
    "Term",
    "Trigger",
    "backtest",
    "celbo",
    "compare",
    "design",
    "fit",
    "infer",
    "laplace_poisson",
    "log_likelihood",
    "marginal_elbo",
    "maximize_celbo",
    "maximize_elbo",
    "pairs",
    "parent_probabilities",
    "poisson_elbo",
    "simulate",
    "telbo",
    "term_design",
    "term_rates",
]
