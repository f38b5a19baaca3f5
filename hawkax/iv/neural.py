"""MMR-IV with a network: Adam on minibatches, stopped by the risk on held-out rows."""

import math
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hawkax.core import validate
from hawkax.core.blocks import in_blocks
from hawkax.core.constraints import trainable, unwrapped
from hawkax.core.diagnostics import Diagnostics
from hawkax.core.errors import InputError
from hawkax.iv import risks
from hawkax.iv.networks import CNN, MLP
from hawkax.iv.pretraining import pretrained
from hawkax.iv.problem import Column, Outcome, Problem, Rows
from hawkax.kernels.base import Kernel, require_kernel
from hawkax.kernels.host import times_gram, whitening

_CHECK_EVERY, _MOST_HELD, _LANDMARKS, _WARM_STEPS = 25, 4000, 200, 150
_PIXELS = 100  # instruments, above which they are treated as an image is
_GENTLER = 0.1  # the learning rate after pretraining, as a share of that within it


@dataclass(frozen=True, eq=False)
class Network:
    """A model of one row, and the shape in which it takes that row."""

    model: Any
    row_shape: list[int]

    def mean(self, inputs: Rows) -> Column:
        """The estimate."""
        rows = inputs.reshape(-1, *self.row_shape)
        return in_blocks(lambda block: _apply(self.model, block), rows).astype(float)

    def variance(self, inputs: Rows, baseline: Rows | None) -> Column:
        """Not available."""
        raise InputError("a neural fit has no intervals; use method='auto' on features of x")

    def variance_of_mean(self, inputs: Rows, baseline: Rows) -> float:
        """Not available."""
        return float(self.variance(inputs, baseline).mean())


def fit_neural(
    problem: Problem,
    *,
    model: Any = None,
    instrument_kernel: Kernel | None = None,
    learning_rate: float = 2e-3,
    regularization: float = 1e-6,
    batch_size: int | None = None,
    patience: int = 1000,
    max_steps: int = 10_000,
) -> Outcome:
    """Train on four fifths of the rows, until the risk on the rest stops falling.

    That risk is noisy, and least for a fit that has hardly begun about as often as not. So the
    weights kept are the last that it cannot tell from the best. Where x or z is an image, a new
    network is pretrained instead, and that start is given up only for clearly better weights.
    """
    shape = problem.row_shape if len(problem.row_shape) > 1 else problem.inputs.shape[1:]
    if math.prod(shape) != problem.inputs.shape[1]:
        raise InputError("a network on images takes no controls; flatten x to use them")
    rate = validate.positive("learning_rate", learning_rate)
    penalty = validate.positive("regularization", regularization, or_zero=True)
    size = validate.integer("batch_size", batch_size or (512 if shape[1:] else 4096), least=2)
    patience = validate.integer("patience", patience)
    is_new = not isinstance(model, eqx.Module)
    model, rng = _model(model, shape, problem.seed), np.random.default_rng(problem.seed)
    is_pretrained = is_new and (len(shape) > 1 or problem.z.shape[1] > _PIXELS)
    order = problem.sample(len(problem.y))
    held, fitted = np.split(order, [np.clip(len(order) // 5, 2, _MOST_HELD)])
    x, y = problem.inputs.reshape(-1, *shape).astype(np.float32), problem.y
    features = _features(problem.exogenous, instrument_kernel, order[:_LANDMARKS])

    def batch() -> Any:
        rows = fitted if size >= len(fitted) else rng.choice(fitted, size, replace=False)
        return jax.device_put((x[rows], y[rows], features[rows]))

    def held_residuals() -> Column:
        return y[held] - Network(model, list(shape)).mean(x[held])

    state, data = _adam().init(eqx.filter(model, eqx.is_inexact_array)), batch()
    settings, tests = jnp.array([rate, penalty, 1 / len(fitted)]), features[held].astype(float)
    if is_pretrained:
        model = pretrained(model, x[fitted], y[fitted], features[fitted], rate, rng)
        settings = settings.at[0].multiply(_GENTLER)
    for _ in range(_WARM_STEPS if shape[1:] and not is_pretrained else 0):
        # A few moments cannot teach a network to see, so plain least squares does that first.
        model, state = _step(model, state, settings.at[2].set(1), *batch())
    state = _adam().init(eqx.filter(model, eqx.is_inexact_array))
    kept, kept_step, best, improved = model, 0, held_residuals(), 0
    trace = [float(_held_risk(best, tests))]
    for step in range(1, validate.integer("max_steps", max_steps) + 1):
        model, state = _step(model, state, settings, *(data if size >= len(fitted) else batch()))
        if step % _CHECK_EVERY and step < max_steps:
            continue
        now = held_residuals()
        trace.append(float(_held_risk(now, tests)))
        problem.progress(f"step {step}: held-out risk {trace[-1]:.3g}")
        rise = _shares(now - best, now + best, tests)
        error = 2 * rise.std() / math.sqrt(len(held))
        if rise.mean() <= (-error if is_pretrained else 2 * error):
            kept, kept_step = model, step
        if rise.mean() < 0:
            best, improved = now, step if rise.mean() < -error else improved
        if step - improved >= patience or not np.isfinite(trace[-1]):
            break
    diagnostics = Diagnostics(step - improved >= patience, step, "held-out risk", np.array(trace))
    chosen: dict[str, float | str] = {"model": type(model).__name__, "kept_step": kept_step}
    return Outcome(Network(jax.device_get(kept), list(shape)), chosen, diagnostics)


@jax.jit
def _held_risk(residuals: Array, features: Array) -> Array:
    return risks.mmr_risk(residuals, features, None, statistic="u")


def _features(z: Rows, kernel: Kernel | None, rows: np.ndarray) -> Rows:
    kernel = require_kernel(kernel or risks.instrument_kernel(z), "instrument_kernel")
    whiten = whitening(kernel, z[rows])
    return in_blocks(lambda block: np.float32(times_gram(kernel, block, z[rows], whiten)), z)


def _shares(a: Column, b: Column, features: Rows) -> Column:
    """Each row's term of the U-statistic of a_i b_j k(z_i, z_j), made symmetric."""
    crossed = a * (features @ (b @ features)) + b * (features @ (a @ features))
    return (crossed / 2 - a * b * np.sum(features**2, axis=1)) / (len(a) - 1)


def _model(model: Any, shape: tuple[int, ...], seed: int) -> Any:
    if isinstance(model, eqx.Module):
        return model
    name = validate.choice("model", model or ("cnn" if len(shape) > 1 else "mlp"), ("mlp", "cnn"))
    if name == "mlp":
        return MLP.create(math.prod(shape), jax.random.key(seed))
    if len(shape) < 2:
        raise InputError("model='cnn' needs x of shape (rows, [channels,] height, width)")
    return CNN.create(shape, jax.random.key(seed))


@eqx.filter_jit
def _apply(model: Any, rows: Array) -> Array:
    model = unwrapped(model)
    dtype = jnp.result_type(*jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array)))
    values = jax.vmap(model)(rows.astype(dtype))
    if values.size != len(rows):
        raise InputError(f"the model must give one number for a row, not shape {values.shape[1:]}")
    return values.ravel()


@eqx.filter_jit
def _step(model: Any, state: Any, settings: Array, x: Array, y: Array, features: Array) -> Any:
    (rate, penalty, diagonal), count = settings.astype(features.dtype), len(y)

    def loss(model: Any) -> Array:
        # A batch's own V-statistic would weigh its diagonal, which is plain least squares, far
        # too much. This is unbiased for the V-statistic of all the rows.
        residuals = (y - _apply(model, x)).astype(features.dtype)
        apart, whole = (risks.mmr_risk(residuals, features, None, statistic=s) for s in "uv")
        size = sum(jnp.sum(w**2) for w in jax.tree.leaves(trainable(model)[0]))
        return apart + diagonal * count * (whole - apart) + penalty * size

    moves, state = _adam().update(eqx.filter_grad(loss)(model), state)
    return eqx.apply_updates(model, jax.tree.map(lambda m: -rate.astype(m.dtype) * m, moves)), state


def _adam() -> Any:
    import optax

    return optax.scale_by_adam()
