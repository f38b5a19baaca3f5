"""The experiments of Flaxman, Sejdinovic, Cunningham and Filippi (2016), and the tests' speed."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hawkax as hx
from experiments import datasets, timing
from experiments.synthetic import stream
from hawkax import embeddings

_CHOICES = ("combined", "median", "learned")


def blob_samples(ratio: float, rng: np.random.Generator, each: int = 100) -> list[np.ndarray]:
    """Nine round blobs 15 apart, and nine with `ratio` times the variance along a diagonal."""
    centres = np.repeat(15.0 * np.array(list(np.ndindex(3, 3))), each, axis=0)
    shapes = (np.eye(2), np.eye(2) + (ratio - 1) / 2)
    return [centres + rng.multivariate_normal([0, 0], shape, len(centres)) for shape in shapes]


def blobs(
    *, ratio: float, seed: int, each: int = 100, kernels: Any = ("learned", "median", "combined")
) -> dict[str, float]:
    """Whether each choice of kernel rejects at level 0.05."""
    x, y = blob_samples(ratio, np.random.default_rng(stream("blobs", ratio, seed)), each)
    learned = embeddings.learn_kernel(np.vstack([x, y]), seed=seed).lengthscale
    return {"lengthscale": learned, "in_range": 0.5 <= learned <= 1.5} | {
        kernel: embeddings.mmd_test(x, y, kernel=kernel, seed=seed).p_value <= 0.05
        for kernel in kernels
    }


def rejections(
    *, test: str, kernel: str, effect: float, seed: int, rows: int = 100, repeats: int = 1000
) -> dict[str, float]:
    """The share rejected at 0.05, for 2-d normals with one mean shifted or one pair correlated."""
    rng, rejected = np.random.default_rng(stream(test, effect, seed)), 0
    for _ in range(repeats):
        x, y = rng.normal(size=(2, rows, 2))
        y[:, 0] += effect * (1 if test == "mmd" else x[:, 0])
        run = embeddings.mmd_test if test == "mmd" else embeddings.hsic_test
        rejected += run(x, y, kernel=kernel, permutations=199, seed=seed).p_value <= 0.05
    return {"rejected": rejected / repeats}


def laplace(*, rows: int, seed: int, draws: int = 400) -> dict[str, Any]:
    """The witness between a normal and a Laplace sample of one variance, over NUTS draws."""
    rng, grid = np.random.default_rng(seed), np.linspace(-3, 3, 121)
    x, y = rng.normal(size=rows), rng.laplace(0, 0.5**0.5, rows)
    posterior = embeddings.sample_kernel(np.append(x, y), draws=draws, seed=seed)
    lower, upper = embeddings.witness(x, y, kernel=posterior, seed=seed)(grid).interval(0.8)
    return {
        "lengthscale": float(posterior.lengthscale.mean),
        "r_hat": posterior.diagnostics.r_hat,
        "excludes_zero": float(np.mean(lower * upper > 0)),
        "band": [grid.tolist(), lower.tolist(), upper.tolist()],
    }


def draw_laplace(rows: list[dict[str, Any]], folder: Path) -> str:
    """Draw witness.png, for the first seed."""
    figure, ax = plt.subplots(layout="constrained")
    for row in (row for row in rows if row["seed"] == rows[0]["seed"]):
        ax.fill_between(*row["band"], alpha=0.4, label=f"{row['rows']} rows, 80% band")
    ax.axhline(0, color="k", linewidth=0.7)
    ax.legend()
    figure.savefig(folder / "witness.png", dpi=110)
    plt.close(figure)
    return "![The witness function](witness.png)"


def ozone(*, kernel: str, seed: int, columns: int = 9) -> dict[str, Any]:
    """The graph of the pre-whitened ozone data, and the edge from temperature to ozone."""
    data = datasets.table("ozone")
    graph = embeddings.pc_search(
        data[:, :columns], time=data["day"], method="residuals", kernel=kernel, seed=seed
    )
    edges = [" ".join(edge) for edge in graph.edges]
    warm = [edge for edge in edges if "sbtp" in edge and "upo3" in edge]
    return {"count": len(edges), "temperature_and_ozone": "".join(warm) or "none", "edges": edges}


def speed(*, case: list[Any], test: str, seed: int) -> dict[str, Any]:
    """`case` is a choice of kernel or "hyppo", the rows a sample, and the permutations."""
    return timing.in_fresh_process(_measure, test, *case, seed)


def _measure(test: str, task: str, rows: int, permutations: int, seed: int) -> dict[str, Any]:
    x, y = np.random.default_rng(seed).normal(size=(2, rows, 2))
    if task == "hyppo":
        from hyppo import independence, ksample

        rival = ksample.MMD() if test == "mmd" else independence.Hsic()
        first = timing.seconds(lambda: rival.test(x, y, reps=2, auto=False))  # Numba compiles here
        again = timing.seconds(lambda: rival.test(x, y, reps=permutations, auto=False))
        times = {"first": first + again, "repeat": again}
    else:
        run = hx.embeddings.mmd_test if test == "mmd" else hx.embeddings.hsic_test
        repeats = 5 if rows < 10_000 else 1
        times = timing.first_and_repeat(
            lambda: run(x, y, kernel=task, permutations=permutations), repeats
        )
    return times | {"gigabytes": timing.peak_gigabytes()}


def power(*, change: str, seed: int, repeats: int = 200, rows: int = 100) -> dict[str, float]:
    """The share rejected at 0.05 by each choice of kernel and by MMD-FUSE, on the same samples."""
    rng, found = np.random.default_rng(stream(change, seed)), []
    for _ in range(repeats):
        x, y = rng.normal(size=(2, rows, 2))
        y = {"shift": y + np.array([0.4, 0]), "scale": 1.3 * y}.get(change, y)
        x, y = blob_samples(4, rng, rows // 3) if change == "blobs" else (x, y)
        tests = (embeddings.mmd_test(x, y, kernel=k, permutations=499, seed=seed) for k in _CHOICES)
        found.append([*(test.p_value for test in tests), mmd_fuse(x, y, rng)])
    return dict(
        zip((*_CHOICES, "fuse"), np.mean(np.less_equal(found, 0.05), 0).tolist(), strict=True)
    )


def mmd_fuse(x: np.ndarray, y: np.ndarray, rng: np.random.Generator, count: int = 499) -> float:
    """The p-value of Biggs, Schrab and Gretton (2023), for samples of one size."""
    from scipy.spatial.distance import pdist, squareform
    from scipy.special import logsumexp

    size, scores = len(x), []
    signs = np.tile(np.repeat([1.0, -1.0], size), (count + 1, 1))
    signs[1:] = rng.permuted(signs[1:], axis=1)
    for metric, order in (("euclidean", 2), ("cityblock", 1)):
        distances = pdist(np.vstack([x, y]), metric)
        low, high = np.quantile(distances, [0.05, 0.95])
        for width in np.linspace(low / 2, 2 * high, 10):
            gram = squareform(np.exp(-((distances / width) ** order) / order))
            signed, total = np.vecdot(signs @ gram, signs), gram.sum()
            statistic = (total + signed) / (2 * size * (size - 1)) - (total - signed) / (
                2 * size**2
            )
            scores.append(statistic * size * (size - 1) / np.linalg.norm(gram))
    fused = logsumexp(scores, axis=0)
    return float(np.mean(fused >= fused[0]))


def dependence(*, design: str, seed: int, rows: int = 300) -> dict[str, float]:
    """Whether the default HSIC test rejects at 0.05."""
    x, e = np.random.default_rng(stream(design, seed)).normal(size=(2, rows))
    y = {"none": e, "line": 0.3 * x + 0.954 * e, "wave": 0.5 * np.sin(6 * x) + e}[design]
    return {"rejected": embeddings.hsic_test(x, y, seed=seed).p_value <= 0.05}


def conditional(*, design: str, seed: int, rows: int = 300) -> dict[str, float]:
    """Whether the conditional test rejects at 0.05. Only "line" and "square" are dependent."""
    rng = np.random.default_rng(stream(design, seed))
    z, e = rng.normal(size=(rows, 3 if design == "rough" else 1)), rng.normal(size=(2, rows))
    first = z[:, 0]
    x, y = {
        "rough": np.sin(3 * first) + 0.3 * e,
        "binary": rng.random(e.shape) < 1 / (1 + np.exp(-2 * first)),
        "counts": rng.poisson(np.exp(first), e.shape),
        "uneven": first + np.exp(first / 2) * e,
        "step": np.sign(first) + 0.5 * e,
        "line": np.sin(first) + np.array([e[0], 0.2 * e[0] + e[1]]),
        "square": np.sin(first) + np.array([e[0], 0.3 * e[0] ** 2 + e[1]]),
    }[design]
    return {"rejected": embeddings.conditional_test(x, y, z, seed=seed).p_value <= 0.05}


def graph(*, seed: int, rows: int = 300) -> dict[str, float]:
    """The share of the edges that PC finds in p -> c <- q, c -> d -> f, and how many others."""
    p, q, *noise = np.random.default_rng(stream("graph", seed)).normal(size=(5, rows))
    d = 0.4 * (c := 0.4 * (p + q) + noise[0]) + noise[1]
    edges = embeddings.pc_search({"p": p, "q": q, "c": c, "d": d, "f": 0.4 * d + noise[2]}).edges
    found, true = {"".join(sorted(a + b)) for a, _, b in edges}, {"cp", "cq", "cd", "df"}
    return {"found": len(found & true) / 4, "others": len(found - true)}
