"""The command of the Gaussian-process family."""

from typing import Annotated, Any

import numpy as np
from typer import Option

from hawkax import gp as family
from hawkax.cli import options as o
from hawkax.cli import tables
from hawkax.cli.output import Report
from hawkax.core import validate
from hawkax.core.errors import InputError
from hawkax.core.summary import hyperparameters, line
from hawkax.gp.likelihoods import LIKELIHOODS
from hawkax.plot import curves


def gp(
    report: Report,
    formats: o.Formats,
    file: o.Table,
    target: o.Target = None,
    features: o.Features = None,
    exclude: o.Exclude = None,
    where: o.Where = None,
    likelihood: Annotated[
        str | None, Option(help=", ".join(LIKELIHOODS) + "; by default probit or gaussian.")
    ] = None,
    exposure: Annotated[str | None, Option(help="A column that multiplies the rate.")] = None,
    trials: Annotated[str | None, Option(help="A column of trials, for successes.")] = None,
    noise: Annotated[str, Option(help="auto, constant or varying.")] = "auto",
    method: Annotated[str, Option(help="qp, ep, vb or laplace.")] = "qp",
    kernel: o.KernelName = None,
    ard: Annotated[bool, Option(help="A lengthscale for each feature.")] = False,
    inducing: Annotated[int | None, Option(help="Inducing points, for a large table.")] = None,
    holdout: Annotated[
        float | None, Option(help="Also score this random share of rows by a fit to the rest.")
    ] = None,
    max_steps: o.MaxSteps = 200,
    plot: o.Plot = None,
    save: o.Save = None,
    seed: o.Seed = 0,
) -> None:
    """Fit a Gaussian process to a table's labels, counts or real values."""
    from hawkax.io.columns import labels

    report.check_outputs(plot, save)
    o.check_share("--holdout", holdout)
    table = tables.open_table(file, [target, *(features or ())], where, formats)
    sized = {
        k: table.find(n, f"--{k}") for k, n in o.given(exposure=exposure, trials=trials).items()
    }
    if target is None:
        target = [name for name in table.names if name not in sized.values()][-1]
    target, names = tables.target_and_features(
        table, target, features, [*(exclude or ()), *sized.values()]
    )
    sizes: dict[str, Any] = {role: table.numbers(name) for role, name in sized.items()}
    likelihood = likelihood or ("poisson_exp" if exposure else "probit" if trials else None)
    (x, levels), y = tables.inputs(table, names, "--features"), labels(table, target)
    likelihood = validate.choice("--likelihood", likelihood or _usual(y, target), LIKELIHOODS)
    if LIKELIHOODS[likelihood].targets != "labels" or trials:
        y = table.numbers(target)
    if LIKELIHOODS[likelihood].targets == "counts":
        table.require(target, (y >= 0) & (y % 1 == 0), "is not a count")
    settings = o.given(likelihood=likelihood, method=method, ard=ard, inducing=inducing)
    settings |= o.given(kernel=kernel, max_steps=max_steps, seed=seed, progress=report.progress)
    settings["noise"] = noise
    result = family.fit(x, y, **settings, **sizes)
    describe(report, result)
    report.add(line("target", target), target=target, features=list(x))
    report.save(result, save, {"x": levels, "target": target})
    if holdout is not None:
        _hold_out(report, x, y, holdout, settings, sizes)
    if plot is not None:
        report.figure(
            curves.draw_fit(result, x, y / next(iter(sizes.values())) if sizes else y, target), plot
        )


def describe(report: Report, result: Any) -> None:
    """Report a fit. With three or more classes, its hyperparameters are by class."""
    fits = result.fits if isinstance(result, family.MulticlassFit) else [result]
    learned = [hyperparameters(fit.kernel) | hyperparameters(fit.likelihood) for fit in fits]
    report.add(
        result.summary(),
        method=fits[0].method,
        likelihood=type(fits[0].likelihood).__name__,
        rows=fits[0].rows,
        classes=None if result.classes is None else result.classes.tolist(),
        hyperparameters=learned if len(fits) > 1 else learned[0],
        log_evidence=sum(fit.log_evidence for fit in fits),
        converged=result.diagnostics.converged,
        steps=result.diagnostics.steps,
    )


def _usual(y: np.ndarray, target: str) -> str:
    if y.dtype.kind == "U" or len(np.unique(y)) <= 2:
        return "probit"
    if np.all((y >= 0) & (y % 1 == 0)):
        raise InputError(
            f"column {target!r} could hold counts, measurements or more than two classes; give "
            "--likelihood negative_binomial, poisson_square, gaussian or probit"
        )
    return "gaussian"


def _hold_out(
    report: Report,
    x: dict[str, Any],
    y: np.ndarray,
    share: float,
    settings: dict[str, Any],
    sizes: dict[str, Any],
) -> None:
    order = np.random.default_rng(settings["seed"]).permutation(len(y))
    scored, fitted = np.split(order, [round(share * len(y))])
    if not len(scored) or not len(fitted):
        raise InputError(f"--holdout {share:g} leaves no rows on one side")
    result = family.fit(
        tables.rows_of(x, fitted), y[fitted], **settings, **tables.rows_of(sizes, fitted)
    )
    held, own = tables.rows_of(x, scored), tables.rows_of(sizes, scored)
    score = float(result.log_predictive(held, y[scored], **own).mean())
    predicted = result.predict(held, **own)
    real = result.classes is None
    error = float(np.mean(np.abs(predicted - y[scored]) if real else predicted != y[scored]))
    text = f"mean absolute error {error:.4g}" if real else f"error {error:.1%}"
    report.add(
        line("held out", f"{text}, log-likelihood {score:.4f} per row, on {len(scored):,} rows"),
        held_out={"rows": len(scored), "error": error, "log_likelihood_per_row": score},
    )
