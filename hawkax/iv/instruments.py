"""Orthonormal functions of the instruments, with the controls partialled out."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hawkax.core.team import SOLO, Team
from hawkax.iv.problem import MANY_TREATMENTS, Problem, Rows
from hawkax.iv.risks import instrument_kernel
from hawkax.kernels.base import Kernel
from hawkax.kernels.host import times_gram, whitening
from hawkax.kernels.landmarks import cluster_centres
from hawkax.kernels.relevance import LONGEST, learn_scales
from hawkax.kernels.stationary import RBF, Matern

_LANDMARKS, _SAMPLE = 160, 8192
_PER_COLUMN, _MOST, _ROWS_EACH = 20, 80, 15  # bound the number of non-linear functions
_INTERACTING, _MOST_CONTROL_TERMS = 4, 160
_LEARNING_ROWS, _MOST_SCALED = 400, 30
_IDLE = 0.1  # the least weight of an instrument, which may still move the treatment's spread


@dataclass(frozen=True, eq=False)
class Basis:
    """A constant, the columns themselves if `linear`, then a kernel's leading eigenfunctions.

    `straight` is how much of the leading plain terms is taken out of each eigenfunction. Left
    in, it can be hundreds of times the rest, and the posterior's variance then loses its digits.
    """

    linear: bool
    kernel: Kernel
    points: Float[np.ndarray, "m d"]
    mixing: Float[np.ndarray, "m k"]
    straight: Float[np.ndarray, "plain k"] | None = None

    def __call__(self, rows: Rows, team: Team = SOLO) -> Float[np.ndarray, "n terms"]:
        plain = np.hstack([np.ones((len(rows), 1)), rows[:, : None if self.linear else 0]])
        if not self.mixing.size:
            return plain
        curves = times_gram(self.kernel, rows, self.points, self.mixing, team)
        if self.straight is not None:
            curves = curves - plain[:, : len(self.straight)] @ self.straight[:, : curves.shape[1]]
        return np.hstack([plain, curves])


class Instruments(NamedTuple):
    """Orthonormal columns: `fixed` for the controls, `linear` for z itself, then the rest.

    `spectrum` has an entry for each of the rest, and falls from 1 as they get rougher. `scales`
    are the controls' lengthscales, if anything is seen to curve in them.
    """

    values: Float[np.ndarray, "n k"]
    fixed: int
    linear: int
    spectrum: Float[np.ndarray, " rest"]
    controls: Basis
    scales: Float[np.ndarray, " controls"] | None


def build(problem: Problem, kernel: Kernel | None = None) -> Instruments:
    """Functions of z, and a few products of those with the controls, less their mean given these.

    No function of the controls alone is left to act as an instrument, so an unknown effect of
    the controls cannot pass for one of the treatment.
    """
    scales = _control_scales(problem)
    controls = _control_basis(problem, scales)
    fixed, _ = _orthonormal(problem, controls(problem.controls, problem.team), problem.z[:, :0])
    basis, spectrum = _eigenbasis(
        problem, problem.z, kernel, _instrument_weights(problem, fixed, kernel)
    )
    free, kept = _orthonormal(problem, basis(problem.z, problem.team)[:, 1:], fixed)
    straight = len(kept) - len(spectrum)
    linear, spectrum = int(kept[:straight].sum()), spectrum[kept[straight:]]
    values = np.hstack([fixed, free])
    if fixed.shape[1] > 1 and free.size and problem.count > 2 * _ROWS_EACH * _INTERACTING**2:
        pairs = free[:, :_INTERACTING, None] * fixed[:, None, 1 : 1 + _INTERACTING]
        products, _ = _orthonormal(problem, pairs.reshape(len(values), -1), values)
        values = np.hstack([values, products])
        more, _ = _orthonormal(problem, free[:, :1] * fixed[:, 1 + _INTERACTING :], values)
        more = more[:, : _useful(problem, more, problem.x[:, :MANY_TREATMENTS], values, 3.0)]
        values = np.hstack([values, more])
        spectrum = np.append(spectrum, np.full(products.shape[1] + more.shape[1], 0.3))
    return Instruments(values, fixed.shape[1], linear, spectrum, controls, scales)


def _control_scales(problem: Problem) -> np.ndarray | None:
    """For each control, the shortest that the outcome, a treatment or an instrument needs."""
    if not 0 < problem.controls.shape[1] <= _MOST_SCALED:
        return None
    targets = problem.within(np.column_stack([problem.y, problem.x[:, :2], problem.z[:, :2]]))
    points, targets = (problem.take(part, _LEARNING_ROWS) for part in (problem.controls, targets))
    scales = np.min([learn_scales(points, target) for target in targets.T], axis=0)
    return None if scales.min() >= LONGEST else scales


def _instrument_weights(problem: Problem, fixed: Rows, kernel: Kernel | None) -> Any:
    """How much each instrument moves the treatment, as a share of the most that any does."""
    if kernel is not None or not 1 < problem.z.shape[1] <= MANY_TREATMENTS:
        return 1.0
    left = problem.within(problem.x[:, :2]) - fixed @ problem.total(fixed.T @ problem.x[:, :2])
    points, left = (problem.take(part, _LEARNING_ROWS) for part in (problem.z, left))
    scales = np.min([learn_scales(points, target, linear=False) for target in left.T], axis=0)
    return np.maximum(scales.min() / scales, _IDLE)


def _eigenbasis(
    problem: Problem, columns: Rows, kernel: Kernel | None, weights: Any = 1.0, most: int = 0
) -> tuple[Basis, np.ndarray]:
    """Eigenfunctions of the part of the kernel that is not linear, and their eigenvalues."""
    count, width = problem.count, columns.shape[1]
    sample, linear = problem.take(columns, _SAMPLE), width <= max(min(count // 10, 100), 1)
    kernel = kernel or _stretched(instrument_kernel(sample * weights), weights)
    points = cluster_centres(sample * weights, max(_LANDMARKS, 2 * most), problem.seed) / weights
    whiten = whitening(kernel, points)
    features = times_gram(kernel, sample, points, whiten)
    plain = Basis(linear, kernel, points, whiten[:, :0])(sample)
    straight = np.linalg.lstsq(plain, features)[0]
    features -= plain @ straight
    spectrum, directions = (
        a[..., ::-1] for a in np.linalg.eigh(features.T @ features / len(sample))
    )
    size = min(
        most or min(_PER_COLUMN * width, _MOST),
        (count if most else problem.replicates) // _ROWS_EACH,
        int(np.sum(spectrum > 1e-9)),
    )
    axes = directions[:, :size] / np.sqrt(spectrum[:size])
    basis = Basis(linear, kernel, points, whiten @ axes, straight @ axes)
    return basis, spectrum[:size] / spectrum[0]


def _stretched(kernel: Kernel, weights: Any) -> Kernel:
    """A sum of RBF kernels that acts on columns times these weights."""
    return jax.tree.map(
        lambda part: replace(part, lengthscale=part.lengthscale / weights),
        kernel,
        is_leaf=lambda part: isinstance(part, RBF),
    )


def _control_basis(problem: Problem, scales: np.ndarray | None) -> Basis:
    """As many terms as help to predict the outcome, the treatment or the instruments."""
    if not problem.controls.size:
        return Basis(True, instrument_kernel([0]), np.zeros((0, 0)), np.zeros((0, 0)))
    learned = () if scales is None else (Matern(scales), 1 / scales, _MOST_CONTROL_TERMS)
    basis, spectrum = _eigenbasis(problem, problem.controls, *learned or (None,))
    basis = replace(basis, linear=True)
    terms, kept = _orthonormal(problem, basis(problem.controls, problem.team), problem.z[:, :0])
    plain = int(kept[: len(kept) - len(spectrum)].sum())
    targets = np.column_stack(
        [problem.y, *(v[:, :MANY_TREATMENTS] for v in (problem.x, problem.z))]
    )
    size = _useful(problem, terms[:, plain:], targets, terms[:, :plain], 2.0)
    size = np.append(0, 1 + np.flatnonzero(kept[len(kept) - len(spectrum) :]))[size]
    return replace(basis, mixing=basis.mixing[:, :size])


def _useful(problem: Problem, terms: Rows, targets: Rows, known: Rows, price: float) -> int:
    """How many leading orthonormal terms help any target. At a price of 2 this is Akaike's rule."""
    targets = problem.within(targets)
    squares, before, gains = problem.total(
        (np.sum(targets**2, axis=0), known.T @ targets, terms.T @ targets)
    )
    explained = np.sum(before**2, axis=0) + np.cumulative_sum(
        gains**2, axis=0, include_initial=True
    )
    left = np.maximum(squares - explained, 1e-12)
    return int(
        (problem.count * np.log(left) + price * np.arange(len(left))[:, None]).argmin(0).max()
    )


def _orthonormal(problem: Problem, columns: Rows, known: Rows) -> tuple[Rows, np.ndarray]:
    """Gram-Schmidt in order, against `known` too; and which columns added a direction."""
    sizes, columns = np.sum(columns**2, axis=0), problem.within(columns)
    squares, overlap = problem.total((sizes, known.T @ columns))
    columns = (columns - known @ overlap) / np.maximum(np.sqrt(squares), 1e-300)
    products, factor = problem.total(columns.T @ columns), np.zeros((columns.shape[1],) * 2)
    for k in range(len(factor)):
        rest = products[k:, k] - factor[k:, :k] @ factor[k, :k]
        factor[k:, k] = rest / np.sqrt(rest[0]) if rest[0] > 1e-9 else 0
    kept = np.diag(factor) > 0
    mixing = np.zeros((len(factor), kept.sum()))
    mixing[kept] = np.linalg.inv(factor[np.ix_(kept, kept)]).T
    return columns @ mixing, kept
