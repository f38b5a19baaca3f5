"""The benchmark table and the variance plot of Zhang, Walder, Bonilla, Rizoiu and Xie (2020)."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import hawkax as hx
from experiments import datasets


def trial(
    *, data: str, seed: int, methods: Sequence[str] = ("ep", "qp", "vb"), folds: int = 10
) -> dict[str, float]:
    """Each method's error and negative log-likelihood per row, over the first `folds` of ten."""
    results: dict[str, float] = {"unconverged": 0}
    for method in methods:
        scores = []
        for fit, x, y in _fits(data, method, seed, folds):
            results["unconverged"] += not fit.diagnostics.converged
            if data == "coal":  # as in the paper: the negative binomial, and its mode
                counts = fit.count_distribution(x)
                mode = counts.pmf(np.arange(30)[:, None]).argmax(axis=0)
                scores.append([np.abs(mode - y).mean(), -counts.logpmf(y).mean()])
            else:
                scores.append([np.mean(fit.predict(x) != y), -fit.log_predictive(x, y).mean()])
        results[f"{method}_error"], results[f"{method}_nll"] = np.mean(scores, axis=0).tolist()
    if "ep" in methods and "qp" in methods:
        results["qp_less_ep_nll"] = results["qp_nll"] - results["ep_nll"]
    return results


def variances(*, data: str, seed: int, folds: int = 10) -> dict[str, Any]:
    """Held-out latent variances, each method with the hyperparameters that it learned."""
    ep, qp = (
        np.concatenate([fit.latent(x).variance for fit, x, _ in _fits(data, method, seed, folds)])
        for method in ("ep", "qp")
    )
    summary = {"qp_below": float(np.mean(qp <= ep)), "median_ratio": float(np.median(qp / ep))}
    return summary | {"ep": ep.tolist(), "qp": qp.tolist()}


def draw_variances(rows: list[dict[str, Any]], folder: Path) -> str:
    """Draw variances.png."""
    figure, axes = plt.subplots(1, len(rows), figsize=(4 * len(rows), 4), squeeze=False)
    for ax, row in zip(axes[0], rows, strict=True):
        ax.loglog(row["ep"], row["qp"], ".")
        ax.plot(*2 * [[min(row["ep"]), max(row["ep"])]], "k--", linewidth=0.8)
        ax.set(xlabel="EP's variance", ylabel="QP's variance", title=row["data"])
    figure.tight_layout()
    figure.savefig(folder / "variances.png", dpi=110)
    plt.close(figure)
    return "![QP's latent variances against EP's](variances.png)"


def _fits(data: str, method: str, seed: int, folds: int) -> Iterator[tuple[hx.gp.Fit, Any, Any]]:
    """Fits with their held-out rows. The folds are those of scikit-learn's shuffled KFold."""
    rng = np.random.RandomState(seed)
    if data == "coal":  # each disaster goes to either side with equal chances
        dates, years = datasets.load("coal_disasters").times, np.arange(1851, 1964)
        for _ in range(folds):
            kept = rng.rand(len(dates)) < 0.5
            fitted, held = (np.histogram(dates[side], years)[0] for side in (kept, ~kept))
            x = years[:-1]
            yield hx.gp.fit(x, fitted, likelihood="poisson_square", method=method), x, held
        return
    x, y = datasets.classification(data)
    for held in np.array_split(rng.permutation(len(y)), 10)[:folds]:
        yield hx.gp.fit(np.delete(x, held, 0), np.delete(y, held), method=method), x[held], y[held]


def classes(*, data: str, seed: int) -> dict[str, float]:
    """The loss with every class over five folds, beside scikit-learn's with its kernel learned."""
    from sklearn.gaussian_process import GaussianProcessClassifier, kernels
    from sklearn.model_selection import StratifiedKFold

    table, losses = datasets.table(data).to_numpy().astype(float), []
    x, y = (table[:, :-1] - table[:, :-1].mean(axis=0)) / table[:, :-1].std(axis=0), table[:, -1]
    for fitted, held in StratifiedKFold(5, shuffle=True, random_state=seed).split(x, y):
        rival = GaussianProcessClassifier(1.0 * kernels.RBF(3.0)).fit(x[fitted], y[fitted])
        chances = rival.predict_proba(x[held])[rival.classes_ == y[held, None]]
        ours = hx.gp.fit(x[fitted], y[fitted]).log_predictive(x[held], y[held])
        losses.append([-ours.mean(), -np.log(chances).mean()])
    return dict(zip(("loss", "sklearn_loss"), np.mean(losses, axis=0).tolist(), strict=True))


def absences(*, likelihood: str, method: str, seed: int) -> dict[str, float]:
    """The loss, and the coverage of 90% intervals for the count, over five folds of `quine`."""
    table, scores = datasets.table("quine"), []
    x, y = table.select("Eth", "Sex", "Age", "Lrn"), table["Days"].to_numpy()
    for held in np.array_split(np.random.default_rng(seed).permutation(len(y)), 5):
        fitted = np.setdiff1d(np.arange(len(y)), held)
        fit = hx.gp.fit(x[fitted], y[fitted], likelihood=likelihood, method=method)
        lower, upper = fit.count_distribution(x[held]).interval(0.9)
        inside = (lower <= y[held]) & (y[held] <= upper)
        scores.append([-fit.log_predictive(x[held], y[held]).mean(), inside.mean()])
    return dict(zip(("loss", "covered"), np.mean(scores, axis=0).tolist(), strict=True))
