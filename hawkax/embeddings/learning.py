"""A kernel's lengthscale from one unlabelled sample: its best value, and its posterior."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hawkax.core import mcmc, validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError, warn
from hawkax.core.estimate import Estimate
from hawkax.core.precision import in_float64, one_blas_thread
from hawkax.core.summary import tabulate
from hawkax.core.tabular import as_matrix
from hawkax.embeddings.model import Frames, PriorCovariance, log_normal
from hawkax.kernels.bandwidth import median_distance
from hawkax.kernels.host import Rows
from hawkax.kernels.stationary import RBF

_MOST_ROWS, _MOST_FEATURES, _GRID = 2000, 32, 16
_LOG_RANGE = np.linspace(np.log(1e-3), np.log(4), 3 * _GRID)  # of the lengthscale over the spread


class UnlearnableError(InputError):
    """The sample is too small, too discrete or too wide for the pseudolikelihood."""


@dataclass(frozen=True, eq=False, repr=False)
class LearnedKernel:
    """The result of `learn_kernel`. The tests take it as their `kernel`.

    Attributes:
        modes: the lengthscale at each local maximum, best first.
        lengthscales, log_pseudolikelihoods: the objective on a grid, up to a constant.
    """

    lengthscale: float
    modes: Float[np.ndarray, " k"]
    landmarks: int
    lengthscales: Float[np.ndarray, " grid"]
    log_pseudolikelihoods: Float[np.ndarray, " grid"]
    diagnostics: Diagnostics

    @property
    def kernel(self) -> RBF:
        """The RBF kernel at the best lengthscale."""
        return RBF(self.lengthscale)

    def summary(self) -> str:
        """The result as text."""
        rows = {"lengthscale": self.lengthscale, "other modes": self.modes[1:].tolist() or None}
        return tabulate(
            "Learned RBF kernel", rows | {"landmarks": self.landmarks}, self.diagnostics
        )

    def __repr__(self) -> str:
        return f"<Learned RBF kernel: lengthscale {self.lengthscale:.4g}>"


@dataclass(frozen=True, eq=False, repr=False)
class KernelPosterior:
    """The result of `sample_kernel`. `draws` holds the lengthscale, then the noise variance."""

    draws: Float[np.ndarray, "draws chains 2"]
    divergences: int
    diagnostics: Diagnostics

    @property
    def lengthscale(self) -> Estimate:
        """In the sample's units."""
        return Estimate.scalar(self.draws[..., 0].mean(), self.draws[..., 0].ravel())

    @property
    def noise(self) -> Estimate:
        """The variance of a kernel value about the embedding."""
        return Estimate.scalar(self.draws[..., 1].mean(), self.draws[..., 1].ravel())

    def summary(self) -> str:
        """The result as text."""
        rows = {
            "lengthscale": self.lengthscale,
            "noise": self.noise,
            "divergences": self.divergences,
        }
        return tabulate("Posterior of an RBF kernel", rows, self.diagnostics)

    def __repr__(self) -> str:
        return f"<Posterior of an RBF kernel: lengthscale {self.lengthscale}>"


class _Split(NamedTuple):
    """A sample of unit spread, as frames about its held-out landmarks."""

    frames: Frames
    squares: Float[Array, "n m"]
    landmarks: Float[Array, "m d"]

    def objective(self, log_lengthscale: Array, noise: Any) -> Array:
        """The log pseudolikelihood. With no `noise`, at the noise that suits the lengthscale."""
        lengthscale = jnp.exp(log_lengthscale)
        gram, prior = self.gram(log_lengthscale), PriorCovariance(lengthscale)(self.landmarks)
        normal = log_normal(gram, prior, gram.var(axis=0).mean() if noise is None else noise)
        return normal + self.frames.log_volumes(lengthscale).sum()

    def gram(self, log_lengthscale: Any) -> Float[Array, "n m"]:
        """The kernel between the rows and the landmarks."""
        return jnp.exp(-self.squares * jnp.exp(-2 * log_lengthscale) / 2)


@in_float64
def learn_kernel(
    x: Any, *, landmarks: int | None = None, noise: float = 1.0, seed: int = 0
) -> LearnedKernel:
    """The RBF lengthscale that maximises the marginal pseudolikelihood of a sample.

    The result does not depend on the order of the rows, so a permutation test may use it. At
    most 2,000 rows are used. A sample too small, too discrete or too wide to learn on gets the
    median distance, with a warning.

    Args:
        landmarks: how many rows to hold out as evaluation points; by default a ninth, up to 100,
            or 10 on one feature. More landmarks favour shorter lengthscales.
        noise: the variance of a kernel value about the embedding.
    """
    points, noise = as_matrix("x", x), validate.positive("noise", noise)
    try:
        return best_mode(points, landmarks, noise, validate.seed(seed))
    except UnlearnableError as error:
        warn(f"{error}; the lengthscale is the median distance instead")
    width, none = median_distance(in_fixed_order(points)), np.zeros(0)
    diagnostics = Diagnostics(True, 0, "median distance", np.array([width]))
    return LearnedKernel(width, np.array([width]), 0, none, none, diagnostics)


def best_mode(points: Rows, landmarks: int | None, noise: float, seed: int) -> LearnedKernel:
    """`learn_kernel` on checked arguments, which raises where that would fall back."""
    with one_blas_thread():
        split, spread = _split(points, landmarks, seed)
        profile = _profile(split, _LOG_RANGE, noise)
        peaks = _peaks(profile)
        if not peaks:
            raise UnlearnableError("the pseudolikelihood has no maximum")
        refined = [_refine(split, peak, noise) for peak in peaks[:3]]
    values, places = np.array(sorted(refined, reverse=True)).T
    diagnostics = Diagnostics(True, 2, "pseudolikelihood", np.array([profile[peaks[0]], values[0]]))
    modes, grid = spread * np.exp(places), spread * np.exp(_LOG_RANGE)
    return LearnedKernel(float(modes[0]), modes, len(split.landmarks), grid, profile, diagnostics)


@in_float64
def sample_kernel(
    x: Any, *, landmarks: int | None = None, draws: int = 400, chains: int = 4, seed: int = 0
) -> KernelPosterior:
    """NUTS over the lengthscale and the noise, each Gamma(1, 1) for a sample of unit spread.

    With the noise free, the pseudolikelihood rises without end as the kernel flattens. The
    chains explore its best mode short of that, and start two standard deviations around it.
    By default there are as few landmarks as give such a mode.
    """
    points, seed = as_matrix("x", x), validate.seed(seed)
    draws, chains = validate.integer("draws", draws, least=8), validate.integer("chains", chains)
    mcmc.require_room(draws, chains, 2)
    with one_blas_thread():
        for count in [landmarks] if landmarks else [points.shape[1] + 4 * 2**k for k in range(5)]:
            split, spread = _split(points, count, seed)
            if peaks := _peaks(_profile(split, _LOG_RANGE, None)):
                break
        else:
            raise UnlearnableError("with the noise free there is no mode; use learn_kernel")
        mode = np.asarray(_refine(split, peaks[0], None)[1])
        logs, trace, divergences = jax.device_get(
            _sample(split, mode, jax.random.key(seed), draws, chains)
        )
    diagnostics = mcmc.diagnose(logs, draws, "log posterior", trace)
    diagnostics.check("draws")
    if divergences:
        warn(f"{divergences} transitions diverged, so the draws may be biased; try more landmarks")
    return KernelPosterior(np.exp(logs) * [spread, 1], int(divergences), diagnostics)


def in_fixed_order(points: Rows) -> Rows:
    """Rows sorted by value. What is computed from them cannot depend on labels or pairing."""
    return points[np.lexsort(points.T[:_MOST_FEATURES])]


def _split(points: Rows, count: int | None, seed: int) -> tuple[_Split, float]:
    sample = np.random.default_rng(seed).permutation(in_fixed_order(points))[:_MOST_ROWS]
    sample = sample - sample.mean(axis=0)
    _, lengths, axes = np.linalg.svd(sample, full_matrices=False)
    # A constant or repeated column would leave the Jacobian no volume.
    used = lengths > 1e-7 * lengths[0]
    features, spread = int(used.sum()), float(np.linalg.norm(lengths) / np.sqrt(len(sample)))
    if features > _MOST_FEATURES:
        raise UnlearnableError(f"a kernel is learned on at most {_MOST_FEATURES} features")
    least = 2 * features + 2
    count = (
        int(np.clip(len(sample) // 9, least, 10 if features == 1 else 100))
        if count is None
        else validate.integer("landmarks", count, least=features + 1)
    )
    distinct = np.sort(np.unique(sample, axis=0, return_index=True)[1])
    if len(distinct) < max(count, least) or len(sample) < 2 * count:
        raise UnlearnableError(
            f"{count} landmarks need as many distinct rows, and twice as many rows"
        )
    sample = sample @ axes[used].T / spread
    return _prepare(np.delete(sample, distinct[:count], axis=0), sample[distinct[:count]]), spread


@jax.jit
def _prepare(x: Array, landmarks: Array) -> _Split:
    squares = jnp.sum((x[:, None] - landmarks[None]) ** 2, axis=2)
    return _Split(Frames.of(x, landmarks), squares, landmarks)


@jax.jit
def _on_grid(split: _Split, places: Array, noise: Any) -> Array:
    return jax.lax.map(lambda place: split.objective(place, noise), places)


def _profile(split: _Split, places: np.ndarray, noise: float | None) -> np.ndarray:
    values = np.concatenate([_on_grid(split, row, noise) for row in places.reshape(-1, _GRID)])
    return np.where(np.isfinite(values), values, -np.inf)


def _peaks(values: np.ndarray) -> list[int]:
    """Interior local maxima, highest first."""
    inner, before, after = values[1:-1], values[:-2], values[2:]
    found = 1 + np.flatnonzero((inner > before) & (inner >= after) & np.isfinite(before + after))
    return sorted(found.tolist(), key=lambda k: -values[k])


def _refine(split: _Split, peak: int, noise: float | None) -> tuple[float, float]:
    """The value and the place of a maximum, by a finer grid and a parabola."""
    places = np.linspace(_LOG_RANGE[peak - 1], _LOG_RANGE[peak + 1], _GRID)
    values = _profile(split, places, noise)
    k = int(np.clip(values.argmax(), 1, _GRID - 2))
    bend, slope, _ = np.polyfit(places[k - 1 : k + 2] - places[k], values[k - 1 : k + 2], 2)
    place = float(np.clip(places[k] - slope / (2 * bend), *places[[0, -1]]))
    return float(_profile(split, np.full(_GRID, place), noise)[0]), place


@eqx.filter_jit
def _sample(split: _Split, mode: Any, key: Array, draws: int, chains: int) -> tuple[Array, ...]:
    def density(logs: Array) -> Array:
        return split.objective(logs[0], jnp.exp(logs[1])) + jnp.sum(logs - jnp.exp(logs))

    centre = jnp.stack([mode, jnp.log(split.gram(mode).var(axis=0).mean())])
    root = jnp.linalg.cholesky(jnp.linalg.inv(-jax.hessian(density)(centre)))
    first, rest = jax.random.split(key)
    start = jax.random.uniform(first, (chains, 2), minval=-2, maxval=2)
    chain, divergences = mcmc.nuts(
        lambda u: density(centre + root @ u), start, rest, draws=draws, warmup=200
    )
    logs = centre[None, None] + chain @ root.T
    return logs, jax.lax.map(density, logs[:, 0]), divergences
