"""Kernel embeddings: Bayesian kernel learning, permutation tests, and kernel Bayes' rule."""

from hawkax.embeddings.bayes import KernelBayes, kernel_bayes, likelihood_free
from hawkax.embeddings.causal import Graph, pc_search
from hawkax.embeddings.conditional import conditional_test, residuals
from hawkax.embeddings.filtering import FilterModel, KernelFilter, kernel_filter
from hawkax.embeddings.learning import KernelPosterior, LearnedKernel, learn_kernel, sample_kernel
from hawkax.embeddings.model import (
    PriorCovariance,
    embedding_posterior,
    log_jacobian,
    log_pseudolikelihood,
    shrinkage_weights,
)
from hawkax.embeddings.permutation import TestResult, hsic_test, mmd_test
from hawkax.embeddings.rule import posterior_weights
from hawkax.embeddings.statistics import hsic, mmd
from hawkax.embeddings.witnesses import Witness, witness

__all__ = [
    "FilterModel",
    "Graph",
    "KernelBayes",
    "KernelFilter",
    "KernelPosterior",
    "LearnedKernel",
    "PriorCovariance",
    "TestResult",
    "Witness",
    "conditional_test",
    "embedding_posterior",
    "hsic",
    "hsic_test",
    "kernel_bayes",
    "kernel_filter",
    "learn_kernel",
    "likelihood_free",
    "log_jacobian",
    "log_pseudolikelihood",
    "mmd",
    "mmd_test",
    "pc_search",
    "posterior_weights",
    "residuals",
    "sample_kernel",
    "shrinkage_weights",
    "witness",
]
