"""The exponential baseline with types: a weight for each pair, and one decay for all."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hawkax.core import validate
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.memory import require_memory
from hawkax.hawkes import profile
from hawkax.hawkes.axis import LagAxis
from hawkax.hawkes.joint import DRAWS, process
from hawkax.hawkes.layout import Layout, Rows, hat_masses
from hawkax.hawkes.model import Inference, Problem, normal_draws
from hawkax.hawkes.timeline import Timeline
from hawkax.hawkes.triggering import Exponentials

_NODES, _LIFETIMES = 64, 16


def fit_joint_exponential(
    problem: Problem, layout: Layout, *, decay: float | None = None
) -> Inference:
    """Maximum likelihood, which is concave at each decay. The kernels are kept as tables."""
    timeline, support = problem.timeline, problem.support or np.inf
    work = f"an exponential fit of {layout.types:,} types"
    floats = layout.types * (3 * timeline.size + 2 * DRAWS * _NODES * layout.types)
    require_memory(floats, work, "use fewer types, or part of the record")
    rows = Rows(replace(layout, nodes=np.array([0.0, 1])), timeline, 0)
    parts = [(s, _own_timeline(timeline, s.sums.timeline.times, s.ranks)) for s in rows.sources]
    found: list[tuple[float, np.ndarray, np.ndarray, bool]] = []

    def evaluate(log_decay: float) -> tuple[float, np.ndarray]:
        problem.progress(f"trying a decay of {np.exp(log_decay):.3g}")
        kernel, scored = Exponentials(np.ones(1), np.exp([log_decay]), support), timeline.scored
        design = np.zeros((len(scored.times), 1 + layout.types))
        exposure = np.zeros(1 + layout.types)
        design[:, 0], exposure[0] = problem.background, timeline.duration * problem.background
        for source, part in parts:
            design[:, 1 + source.kind] = kernel.excitation(part, source.view(scored))
            exposure[1 + source.kind] = kernel.offspring(part, source.view(timeline.closes)).sum()
        types = rows.columns.types[scored.stop]
        found[:] = [
            _maximise(design[types == k], exposure, problem.max_steps) for k in range(layout.types)
        ]
        return sum(part[0] for part in found), np.array([part[1] for part in found])

    deviation, shift = 0.0, np.zeros((layout.types, 1 + layout.types))
    if decay is None:
        quickest = np.quantile(timeline.gaps[timeline.gaps > 0], 0.01)
        grid = np.linspace(-np.log(timeline.longest), -np.log(quickest), 9)
        best = grid[np.argmax([evaluate(point)[0] for point in grid])]
        best, deviation, shift = profile.climb(evaluate, best, 0.2, 2.0)
    else:
        evaluate(best := np.log(validate.positive("decay", decay)))
    total, estimate = sum(part[0] for part in found), np.array([part[1] for part in found])
    diagnostics = Diagnostics(
        all(part[3] for part in found), 1, "log-likelihood", np.array([total])
    )
    diagnostics.check()

    along = normal_draws(problem.rng, 1)[:DRAWS]
    noise = [normal_draws(problem.rng, 1 + layout.types)[:DRAWS] @ part[2].T for part in found]
    draws = np.maximum(estimate + np.stack(noise, axis=1) + along[..., None] * shift, 0)
    decays = np.exp(best + deviation * np.append(0, along))
    reach = min(support, _LIFETIMES / decays[0], timeline.longest)
    nodes = LagAxis(reach, 1 / decays[0]).nodes(_NODES)
    shapes = np.exp(-np.outer(decays, nodes))
    shapes *= (-np.expm1(-decays * reach) / (shapes @ hat_masses(nodes)))[:, None]
    weights = np.concatenate([estimate[None], draws])
    kernels = (weights[..., 1:, None] * shapes[:, None, None]).reshape(*weights.shape[:2], -1)
    rates = np.concatenate([weights[..., :1], kernels], axis=-1)
    centre = process(problem, replace(layout, nodes=nodes), rates[0], 0.0)
    sample = replace(centre, rates=rates[1:].astype(np.float32), strength=np.zeros(DRAWS))
    return Inference(centre, sample, True, diagnostics, {}, {"decay": decays})


def _own_timeline(whole: Timeline, times: np.ndarray, ranks: np.ndarray) -> Timeline:
    return replace(whole, times=times, offsets=ranks[whole.offsets])


def _maximise(
    design: Float[np.ndarray, "n k"], exposure: Float[np.ndarray, " k"], max_steps: int
) -> tuple[float, np.ndarray, np.ndarray, bool]:
    """The maximum of sum log(design @ w) - exposure @ w over w >= 0; w; a root of its covariance;
    and whether it converged."""
    from scipy.optimize import minimize

    count, used = len(design), exposure > 0
    if not count:
        return 0.0, np.zeros(len(exposure)), np.zeros((len(exposure),) * 2), True
    unit = np.where(used, count / np.where(used, exposure, 1), 0)  # weights become shares of events
    scaled = design * unit

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        rates = scaled @ shares + 1e-150
        return used @ shares - np.log(rates).mean(), used - (1 / rates) @ scaled / count

    options = {"maxiter": max_steps, "ftol": 1e-13, "gtol": 1e-7}
    best = minimize(
        loss, used / used.sum(), jac=True, bounds=[(1e-12, 1)] * len(used), options=options
    )
    parts = scaled / (scaled @ best.x + 1e-150)[:, None]
    # One event's worth of information keeps a weight finite where the data say nothing.
    root = unit[:, None] * np.linalg.cholesky(np.linalg.inv(parts.T @ parts + np.eye(len(used))))
    return -count * best.fun, unit * best.x, root, best.status != 1
