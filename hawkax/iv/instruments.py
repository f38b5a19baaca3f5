"""Orthonormal functions of the instruments, with the controls partialled out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hawkax.core.team import SOLO, Team
from hawkax.iv.problem import Problem, Rows
from hawkax.iv.risks import instrument_kernel
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import times_gram, whitening
from hawkax.kernels.landmarks import cluster_centres

_LANDMARKS, _SAMPLE = 160, 8192
_PER_COLUMN, _MOST, _ROWS_EACH = 20, 80, 15  # bound the number of non-linear functions
_INTERACTING = 4


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, the columns themselves if `linear`, then a kernel's leading eigenfunctions."""

    linear: bool
    kernel: Kernel
    points: Float[np.ndarray, "m d"]
    mixing: Float[np.ndarray, "m k"]

    def __call__(self, rows: Rows, team: Team = SOLO) -> Float[np.ndarray, "n terms"]:
        parts = [np.ones((len(rows), 1)), rows[:, : None if self.linear else 0]]
        if self.mixing.size:
            parts.append(times_gram(self.kernel, rows, self.points, self.mixing, team))
        return np.hstack(parts)


class Instruments(NamedTuple):
    """Orthonormal columns: `fixed` for the controls, `linear` for z itself, then the rest.

    `spectrum` has an entry for each of the rest, and falls from 1 as they get rougher.
    """

    values: Float[np.ndarray, "n k"]
    fixed: int
    linear: int
    spectrum: Float[np.ndarray, " rest"]
    controls: Basis


def build(problem: Problem, kernel: Kernel | None = None) -> Instruments:
    """Functions of z, and a few products of those with the controls, less their mean given these.

    No function of the controls alone is left to act as an instrument, so an unknown effect of
    the controls cannot pass for one of the treatment.
    """
    controls = _control_basis(problem)
    fixed, _ = _orthonormal(problem, controls(problem.controls, problem.team), problem.z[:, :0])
    basis, spectrum = _eigenbasis(problem, problem.z, kernel)
    free, kept = _orthonormal(problem, basis(problem.z, problem.team)[:, 1:], fixed)
    straight = len(kept) - len(spectrum)
    linear, spectrum = int(kept[:straight].sum()), spectrum[kept[straight:]]
    values = np.hstack([fixed, free])
    if fixed.shape[1] > 1 and free.size and problem.count > 2 * _ROWS_EACH * _INTERACTING**2:
        pairs = free[:, :_INTERACTING, None] * fixed[:, None, 1 : 1 + _INTERACTING]
        products, _ = _orthonormal(problem, pairs.reshape(len(values), -1), values)
        values = np.hstack([values, products])
        spectrum = np.append(spectrum, np.full(products.shape[1], 0.3))
    return Instruments(values, fixed.shape[1], linear, spectrum, controls)


def _eigenbasis(problem: Problem, columns: Rows, kernel: Kernel | None) -> tuple[Basis, np.ndarray]:
    """Eigenfunctions of the part of the kernel that is not linear, and their eigenvalues."""
    count, width = problem.count, columns.shape[1]
    sample, linear = problem.take(columns, _SAMPLE), width <= max(min(count // 10, 100), 1)
    kernel = kernel or instrument_kernel(sample)
    points = cluster_centres(sample, _LANDMARKS, problem.seed)
    whiten = whitening(kernel, points)
    features = times_gram(kernel, sample, points, whiten)
    plain = Basis(linear, kernel, points, whiten[:, :0])(sample)
    features -= plain @ np.linalg.lstsq(plain, features)[0]
    spectrum, directions = (
        a[..., ::-1] for a in np.linalg.eigh(features.T @ features / len(sample))
    )
    size = min(_PER_COLUMN * width, _MOST, count // _ROWS_EACH, int(np.sum(spectrum > 1e-9)))
    mixing = whiten @ directions[:, :size] / np.sqrt(spectrum[:size])
    return Basis(linear, kernel, points, mixing), spectrum[:size] / spectrum[0]


def _control_basis(problem: Problem) -> Basis:
    """As many terms as help to predict the outcome or the treatment, by Akaike's criterion."""
    if not problem.controls.size:
        return Basis(True, instrument_kernel([0]), np.zeros((0, 0)), np.zeros((0, 0)))
    basis, spectrum = _eigenbasis(problem, problem.controls, None)
    basis = Basis(True, basis.kernel, basis.points, basis.mixing)
    terms, kept = _orthonormal(problem, basis(problem.controls, problem.team), problem.z[:, :0])
    targets = np.column_stack([problem.y, problem.x[:, :10]])
    gains = np.zeros((len(kept), targets.shape[1]))
    gains[kept] = problem.total(terms.T @ targets) ** 2
    left = np.maximum(problem.total(np.sum(targets**2, axis=0)) - np.cumsum(gains, axis=0), 1e-12)
    scores = problem.count * np.log(left) + 2 * np.cumsum(kept)[:, None]
    size = scores[-1 - len(spectrum) :].argmin(axis=0).max()
    return Basis(True, basis.kernel, basis.points, basis.mixing[:, :size])


def _orthonormal(problem: Problem, columns: Rows, known: Rows) -> tuple[Rows, np.ndarray]:
    """Gram-Schmidt in order, against `known` too; and which columns added a direction."""
    squares, overlap = problem.total((np.sum(columns**2, axis=0), known.T @ columns))
    columns = (columns - known @ overlap) / np.maximum(np.sqrt(squares), 1e-300)
    products, factor = problem.total(columns.T @ columns), np.zeros((columns.shape[1],) * 2)
    for k in range(len(factor)):
        rest = products[k:, k] - factor[k:, :k] @ factor[k, :k]
        factor[k:, k] = rest / np.sqrt(rest[0]) if rest[0] > 1e-9 else 0
    kept = np.diag(factor) > 0
    mixing = np.zeros((len(factor), kept.sum()))
    mixing[kept] = np.linalg.inv(factor[np.ix_(kept, kept)]).T
    return columns @ mixing, kept
