"""Instrumental-variable regression, and other conditional moment models."""

from hawkax.iv.evidence import log_evidence
from hawkax.iv.fitting import fit
from hawkax.iv.networks import CNN, MLP
from hawkax.iv.result import Fit
from hawkax.iv.risks import instrument_kernel, mmr_risk, sandwich_covariance
from hawkax.iv.rkhs import Posterior, leave_out_error, posterior

__all__ = [
    "CNN",
    "MLP",
    "Fit",
    "Posterior",
    "fit",
    "instrument_kernel",
    "leave_out_error",
    "log_evidence",
    "mmr_risk",
    "posterior",
    "sandwich_covariance",
]
