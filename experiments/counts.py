"""Counts in bins: noise that is not triggering, epidemics, and forecasts.

Simulated records come from a simulator apart from the library's. EpiEstim and surveillance are run
in R, if `Rscript` is on the path and has them.
"""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import hawkax as hx
from experiments import datasets, timing
from experiments.synthetic import stream, with_descendants

# Serial intervals by day from 0. Influenza's is that of EpiEstim's Flu1918. That of COVID-19 is a
# Gamma distribution with the mean of 4.7 days and the spread of 2.9 in Nishiura et al. (2020).
FLU = np.array([0, 0.233, 0.359, 0.198, 0.103, 0.053, 0.027, 0.014, 0.007, 0.003, 0.002, 0.001])
COVID = np.diff(stats.gamma.cdf([0, 0, *np.arange(1.5, 21)], 2.63, scale=1.79), prepend=0)[1:]
WEEKDAYS = np.array([1.2, 1.15, 1.1, 1.1, 1.05, 0.8, 0.6])
_REAL = {"flu": ("baltimore_flu_1918", FLU), "italy": ("italy_covid_2020", COVID)}
_EPIESTIM = """
library(EpiEstim)
found <- estimate_R(scan("cases"), method = "non_parametric_si",
                    config = make_config(list(si_distr = scan("interval"))))$R
cat(sprintf("[%s]", paste(t(found[c("t_end", "Mean(R)", "Quantile.0.05(R)", "Quantile.0.95(R)")]),
                          collapse = ",")), file = "result")
"""
_HHH4 = """
suppressMessages(library(surveillance))
counts <- as.matrix(read.table("counts"))
others <- 1 - diag(ncol(counts))
model <- list(ar = list(f = ~1), ne = list(f = ~1, weights = others),
              end = list(f = ~ -1 + fe(1, unitSpecific = TRUE)), family = "NegBin1")
record <- sts(counts, neighbourhood = others)
cat(sprintf("[%f]", system.time(hhh4(record, model))[["elapsed"]]), file = "result")
"""
_HHH4_AHEAD = """
suppressMessages(library(surveillance))
counts <- as.matrix(read.table("counts"))
weeks <- scan("weeks")
others <- 1 - diag(ncol(counts))
later <- (weeks + 1):nrow(counts)
loss <- function(end, ne) {
  model <- list(ar = list(f = ~1), ne = list(f = ne, weights = others), end = list(f = end),
                family = "NegBin1", subset = 2:weeks)
  fit <- hhh4(sts(counts, neighbourhood = others), model)
  -mean(dnbinom(counts[later, ], mu = predict(fit, newSubset = later),
                size = 1 / coef(fit)[["overdisp"]], log = TRUE))
}
season <- addSeason2formula(~1, period = 52)
losses <- c(loss(~1, ~ -1), loss(~1, ~1), loss(season, ~ -1), loss(season, ~1))
cat(sprintf("[%s]", paste(losses, collapse = ",")), file = "result")
"""


def daily(counts: Any, **columns: Any) -> hx.Events:
    """Counts in bins of length 1 from 0; by [bin, type] if there are several types."""
    if np.ndim(counts) == 1:
        return hx.Events(np.arange(len(counts)), counts=counts, **columns)
    bins, types = np.indices(np.shape(counts)).reshape(2, -1)
    return hx.Events(bins, counts=np.ravel(counts), types=types, **columns)


def noisy(means: Any, dispersion: float, rng: np.random.Generator) -> np.ndarray:
    """Negative binomial counts, or Poisson ones if the dispersion is 0."""
    if not dispersion:
        return rng.poisson(means)
    return rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * np.asarray(means)))


def reproduction(shape: str, days: int) -> np.ndarray:
    """A true R on each day: a "step" down, a "wave", or a "decline"."""
    share = np.arange(days) / days
    return {
        "step": np.where(share < 0.4, 1.4, 0.85),
        "wave": 1.05 + 0.35 * np.sin(3.5 * np.pi * share),
        "decline": 1.5 - 0.8 * share,
    }[shape]


def infections(
    ratios: np.ndarray, interval: np.ndarray, first: Any, rng: np.random.Generator, imports: Any = 0
) -> np.ndarray:
    """By the renewal equation with Poisson noise, after days with `first` cases each."""
    found = np.zeros((len(interval) + len(ratios), *np.shape(ratios)[1:]), int) + first
    for day, ratio in enumerate(ratios, len(interval)):
        earlier = found[day - 1 : day - len(interval) : -1]
        found[day] = rng.poisson(imports + ratio * (interval[1:] @ earlier) / interval.sum())
    return found[len(interval) :]


def outbreak(shape: str, seed: int, days: int = 120, first: int = 30) -> hx.Events:
    """An epidemic whose reports have a weekday pattern, and a dispersion of 0.05."""
    rng = np.random.default_rng(stream("outbreak", shape, seed))
    cases = infections(reproduction(shape, days), COVID, first, rng)
    return daily(noisy(cases * np.resize(WEEKDAYS, days), 0.05, rng))


def switching(
    seed: int, end: float = 2000, ratios: tuple[float, float] = (0.15, 0.75)
) -> hx.Events:
    """Event times whose ratio changes half way, with a background of 1 and a mean lag of 0.2."""
    rng = np.random.default_rng(stream("switching", ratios, seed))
    halves = (rng.uniform(0, end / 2, rng.poisson(end / 2)) for _ in ratios)
    early, late = (
        with_descendants(*own, 0.2, end / 2, rng) for own in zip(halves, ratios, strict=True)
    )
    return hx.Events(np.append(early, end / 2 + late), start=0, end=end)


def cori(counts: np.ndarray, interval: np.ndarray, window: int = 7) -> Any:
    """The posterior of Cori et al. (2013) for each day, from a window that is centred on it."""
    pressure = np.convolve(counts, interval / interval.sum())[: len(counts)]
    cases, due = (np.convolve(own, np.ones(window), "same") for own in (counts, pressure))
    return stats.gamma(1 + cases, scale=1 / (0.2 + due))


def independent(*, mean: float, dispersion: float, seed: int) -> dict[str, Any]:
    """The ratio of 200 independent counts, and its interval's lower end."""
    rng = np.random.default_rng(stream("independent", mean, dispersion, seed))
    ratio = hx.hawkes.fit(daily(noisy(np.full(200, mean), dispersion, rng))).branching_ratio
    return {
        "ratio": float(ratio.mean),
        "is_low": bool(ratio.mean < 0.15),
        "reaches_0": bool(ratio.interval()[0] < 0.005),
    }


def epidemic(*, shape: str, seed: int) -> dict[str, float]:
    """The mean error in R(t) and how much of it the 90% band covers, beside Cori's estimator."""
    events, days = outbreak(shape, seed), np.arange(14, 117)
    truth = reproduction(shape, 120)[days]
    ours = hx.hawkes.fit(events, kernel=COVID).branching_ratio_at(days)
    theirs, found = cori(events.counts, COVID), {}  # type: ignore[arg-type]
    ways = {"": (ours.mean, *ours.interval())}
    ways["cori_"] = tuple(own[days] for own in (theirs.mean(), *theirs.interval(0.9)))
    for name, (mean, lower, upper) in ways.items():
        found[f"{name}mean_error"] = float(np.mean(np.abs(mean - truth)))
        found[f"{name}covered"] = float(np.mean((lower <= truth) & (truth <= upper)))
    return found


def moving(*, seed: int) -> dict[str, float]:
    """For event times with no options, the ratio's mean error, and how much its band covers."""
    times = np.linspace(0, 2000, 200)
    found, truth = (
        hx.hawkes.fit(switching(seed)).branching_ratio_at(times),
        np.where(times < 1000, 0.15, 0.75),
    )
    lower, upper = found.interval()
    return {
        "mean_error": float(np.mean(np.abs(found.mean - truth))),
        "covered": float(np.mean((lower <= truth) & (truth <= upper))),
    }


def real(name: str) -> hx.Events:
    """The "flu" of 1918 in Baltimore, or COVID-19 in "italy"."""
    return hx.read_events(datasets.path_of(_REAL[name][0], "counts"), counts="cases")


def flu(*, seed: int) -> dict[str, float]:
    """How often the 90% intervals of R meet EpiEstim's, over its weeks that end on days 21 to 70.

    Each of its estimates is of a week, so it is set beside this fit's mean over the same days.
    """
    events = real("flu")
    table = in_r(_EPIESTIM, cases=events.counts, interval=FLU / FLU.sum()).reshape(-1, 4)
    ends, theirs, low, high = table[(table[:, 0] >= 21) & (table[:, 0] <= 70)].T
    days = ends[:, None] - np.arange(7)
    draws = hx.hawkes.fit(events, kernel=FLU, seed=seed).branching_ratio_at(days).draws.mean(axis=2)
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return {
        "overlap": float(np.mean((lower <= high) & (low <= upper))),
        "distance": float(np.mean(np.abs(draws.mean(axis=0) - theirs))),
    }


def backtest(
    *, record: str, kernel: bool, horizon: int, seed: int, periods: int = 20
) -> dict[str, float]:
    """Forecasts from the fourth week on, beside the period before carried forward."""
    events = real(record)
    options: dict[str, Any] = {"kernel": _REAL[record][1]} if kernel else {}
    found = hx.hawkes.backtest(
        events, horizon=horizon, start=events.start + 21, periods=periods, seed=seed, **options
    )
    return {
        "covered": found.coverage(),
        "last_covered": found.coverage(model="last"),
        "interval_score": found.interval_score() / found.interval_score(model="last"),
        "weighted": found.weighted_interval_score() / found.weighted_interval_score("last"),
    }


def measles(*, seed: int, weeks: int = 52, rival: bool = True) -> dict[str, float]:
    """The mean log loss of each district's count, one week ahead, after the fitted weeks.

    hhh4 fits four models: with and without a season, and links between districts.
    """
    path = datasets.path_of("weser_ems_measles", "counts")
    events = hx.read_events(path, time="week", types="district", counts="cases")
    past = events.until(weeks + 1)
    score = hx.hawkes.fit(past, seed=seed).log_likelihood(events, start=weeks + 1)
    found = {"log_loss": -score / (len(events) - len(past))}
    if rival:
        week, district, cases = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
        counts = cases[np.lexsort([district, week])].reshape(len(np.unique(week)), -1)
        losses = in_r(_HHH4_AHEAD, counts=counts, weeks=[weeks])
        found |= {"hhh4_best": float(losses.min()), "hhh4_worst": float(losses.max())}
    return found


def cost(*, mean: float, seed: int) -> dict[str, float]:
    """Seconds to fit 100 days at a ratio of 0.5 and to forecast 14; and the peak memory."""
    return timing.in_fresh_process(_cost, mean, seed)


def _cost(mean: float, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(stream("cost", seed))
    events = daily(noisy(infections(np.full(100, 0.5), FLU, int(mean), rng, mean / 2), 0.02, rng))
    found = timing.first_and_repeat(lambda: hx.hawkes.fit(events).forecast(events, horizon=14), 2)
    return found | {"peak_gb": timing.peak_gigabytes()}


def regions(
    *, count: int, days: int, kernel: bool, seed: int, rival: bool = True
) -> dict[str, Any]:
    """Seconds to fit and forecast regions whose ratios swing apart, beside those of hhh4."""
    rng = np.random.default_rng(stream("regions", seed))
    ratios = 0.8 + 0.2 * np.sin(np.arange(days)[:, None] / 30 + rng.uniform(0, 7, count))
    cases = infections(ratios, COVID, 20, rng, rng.uniform(1, 30, count))
    counts = noisy(cases * np.resize(WEEKDAYS, days)[:, None], 0.05, rng)
    events, began = daily(counts), time.perf_counter()
    fit = hx.hawkes.fit(events, kernel=COVID if kernel else None)
    middle = time.perf_counter()
    fit.forecast(events, horizon=14)
    found = {
        "fit": middle - began,
        "forecast": time.perf_counter() - middle,
        "peak_gb": timing.peak_gigabytes(),
    }
    found["false_links"] = float(np.sum(fit.link_probability * (1 - np.eye(count)) > 0.5))
    return found | ({"hhh4": float(in_r(_HHH4, counts=counts)[0])} if rival else {})


def in_r(program: str, **tables: Any) -> np.ndarray:
    """What an R program writes to "result" as a JSON list, given a file for each table."""
    if shutil.which("Rscript") is None:
        raise hx.InputError("put Rscript on the path, with the packages EpiEstim and surveillance")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, values in tables.items():
            np.savetxt(folder / file, values)
        (folder / "program.R").write_text(program)
        subprocess.run(["Rscript", "program.R"], cwd=folder, check=True, capture_output=True)
        return np.array(json.loads((folder / "result").read_text()))
