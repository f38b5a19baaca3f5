"""The kernel Bayes filter beside Kalman filters that know the true dynamics."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

import hawkax as hx
from experiments import timing
from experiments.synthetic import stream

Move = Callable[[np.ndarray], np.ndarray]


def _turning(step: float, swing: float) -> Move:
    def move(state: np.ndarray) -> np.ndarray:
        angle = np.arctan2(state[1], state[0]) + step
        return (1 + swing * np.sin(8 * angle)) * np.array([np.cos(angle), np.sin(angle)])

    return move


# Each with the standard deviations of its state noise and its observation noise.
DYNAMICS: dict[str, tuple[Move, float, float]] = {
    "linear": (lambda state: np.array([[0.9, -0.3], [0.3, 0.9]]) @ state, 0.3, 0.6),
    "rotation": (_turning(0.3, 0), 0.2, 0.2),
    "oscillating": (_turning(0.4, 0.4), 0.2, 0.2),
}


def run(dynamics: str, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """States and observations."""
    (move, shake, blur), states = DYNAMICS[dynamics], [np.array([1.0, 0])]
    for noise in rng.normal(0, shake, (steps, 2)):
        states.append(move(states[-1]) + noise)
    return np.array(states[1:]), states[1:] + rng.normal(0, blur, (steps, 2))


def kalman(dynamics: str, observations: np.ndarray, *, unscented: bool = False) -> np.ndarray:
    """The extended or the unscented filter. Both are exact on the linear dynamics."""
    (move, shake, blur), identity = DYNAMICS[dynamics], np.eye(2)
    mean, covariance, means = np.array([1.0, 0]), 1e-6 * identity, []
    for observation in observations:
        if unscented:
            arms, weights = np.linalg.cholesky(3 * covariance).T, np.array([2, 1, 1, 1, 1]) / 6
            points = np.array([move(mean + arm) for arm in (np.zeros(2), *arms, *-arms)])
            mean, covariance = weights @ points, np.cov(points.T, aweights=weights, ddof=0)
        else:
            slope = np.array([move(mean + h) - move(mean - h) for h in 1e-6 * identity]).T / 2e-6
            mean, covariance = move(mean), slope @ covariance @ slope.T
        covariance = covariance + shake**2 * identity
        gain = covariance @ np.linalg.inv(covariance + blur**2 * identity)
        mean, covariance = mean + gain @ (observation - mean), covariance - gain @ covariance
        means.append(mean)
    return np.array(means)


def trial(*, dynamics: str, steps: int, seed: int) -> dict[str, float]:
    """The mean squared distance from the true state, over 300 new steps."""
    rng = np.random.default_rng(stream("filter", dynamics, seed))
    states, observations = run(dynamics, 300, rng)
    estimates = {
        "kernel": hx.embeddings.kernel_filter(*run(dynamics, steps, rng)).filter(observations),
        "extended": kalman(dynamics, observations),
        "unscented": kalman(dynamics, observations, unscented=True),
    }
    return {name: float(np.sum((e - states) ** 2, axis=1).mean()) for name, e in estimates.items()}


def step_time(*, steps: int, seed: int) -> dict[str, float]:
    """Milliseconds a step at rank 64, with the cost of factorising spread over 300 steps."""
    rng, kernel = np.random.default_rng(seed), hx.kernels.RBF(0.5)
    training, new = run("oscillating", steps, rng), run("oscillating", 300, rng)[1]
    fit = hx.embeddings.kernel_filter(*training, kernel_x=kernel, kernel_y=kernel, epsilon=1e-3)
    return {"milliseconds": timing.first_and_repeat(lambda: fit.filter(new), 3)["repeat"] / 0.3}


def simulated_camera(*, noise: float, seed: int, steps: int = 900) -> dict[str, float]:
    """A stand-in for the paper's camera, whose frames we lack: 10 x 10 views of a random sky.

    Errors are Frobenius norms from the true rotation. The baseline is a Kalman filter on the nine
    entries, with its matrices fitted by least squares.
    """
    rng, turn, rotations = np.random.default_rng(seed), np.zeros(3), []
    for _ in range(2 * steps):
        turn = 0.95 * turn + rng.normal(0, 0.12, 3)
        rotations.append(Rotation.from_rotvec(turn).as_matrix())
    states = np.array(rotations)
    rays = np.array(
        [(u, v, 1) for u in np.linspace(-0.6, 0.6, 10) for v in np.linspace(-0.6, 0.6, 10)]
    )
    waves, phases = rng.normal(0, 2, (3, 30)), rng.uniform(0, 2 * np.pi, 30)
    frames = np.cos(rays @ states.mT @ waves + phases).mean(axis=2)
    frames += rng.normal(0, noise, frames.shape)
    estimates = {
        "kalman": _fitted_kalman(states[:steps].reshape(-1, 9), frames[:steps], frames[steps:])
    }
    for name, kernel in (("gaussian", None), ("trace", hx.kernels.Trace())):
        fit = hx.embeddings.kernel_filter(states[:steps], frames[:steps], kernel_x=kernel, rank=128)
        estimates[name] = fit.filter(frames[steps:], estimate="preimage" if kernel else "mean")
    truth = states[steps:].reshape(-1, 9)
    return {
        k: float(np.linalg.norm(e.reshape(-1, 9) - truth, axis=1).mean())
        for k, e in estimates.items()
    }


def _fitted_kalman(states: np.ndarray, frames: np.ndarray, new: np.ndarray) -> np.ndarray:
    centre, level = states.mean(axis=0), frames.mean(axis=0)
    x, y = states - centre, frames - level
    move, view = np.linalg.lstsq(x[:-1], x[1:])[0].T, np.linalg.lstsq(x, y)[0].T
    shake, blur = np.cov((x[1:] - x[:-1] @ move.T).T), np.cov((y - x @ view.T).T)
    mean, covariance, means = np.zeros(9), np.cov(x.T), []
    for frame in new - level:
        mean, covariance = move @ mean, move @ covariance @ move.T + shake
        gain = (
            covariance @ view.T @ np.linalg.pinv(view @ covariance @ view.T + blur, hermitian=True)
        )
        mean = mean + gain @ (frame - view @ mean)
        covariance = covariance - gain @ view @ covariance
        means.append(mean + centre)
    return np.array(means)
