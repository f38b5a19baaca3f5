"""Overdispersed counts, text columns, and three or more classes."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import hawkax as hx
from hawkax.cli import main
from hawkax.core.precision import in_float64
from hawkax.core.tabular import Scaling

RNG = np.random.default_rng(0)
KINDS = RNG.choice(["north", "south", "west"], 90)
MEANS = np.select([KINDS == "north", KINDS == "south"], [3.0, 25.0], 10.0)
COUNTS = RNG.negative_binomial(2, 2 / (2 + MEANS))


@pytest.mark.parametrize("y", [0.0, 7.0, 300.0])
def test_the_negative_binomial_against_scipy(y):
    f = np.linspace(-9, 11, 20_001)
    weights = stats.nbinom.pmf(y, 2.5, 2.5 / (2.5 + np.exp(f))) * stats.norm.pdf(f, 1, 2**0.5)
    found = in_float64(hx.gp.project)(hx.gp.NegativeBinomial(0.4), y, 1.0, 2.0, method="ep")
    assert float(found.log_z) == pytest.approx(np.log(np.trapezoid(weights, f)), abs=1e-5)
    assert float(found.mean) == pytest.approx(np.average(f, weights=weights), abs=1e-5)


@pytest.mark.slow
def test_overdispersed_counts_by_category():
    frame, labels = pl.DataFrame({"region": KINDS}), {"region": ["north", "west", "south"]}
    with pytest.warns(hx.HawkaxWarning, match="overdispersed"):
        hx.gp.fit(frame, COUNTS, likelihood="poisson_exp", method="ep")
    fit = hx.gp.fit(frame, COUNTS, likelihood="negative_binomial")
    own = np.array([COUNTS[name == KINDS].mean() for name in KINDS])
    likeliest = optimize.minimize_scalar(
        lambda d: -stats.nbinom.logpmf(COUNTS, 1 / d, 1 / (1 + d * own)).sum(), bounds=(0.01, 5)
    ).x
    assert float(fit.likelihood.dispersion) == pytest.approx(likeliest, abs=0.05)
    counts = fit.count_distribution(labels)
    seen = np.array([COUNTS[name == KINDS].mean() for name in labels["region"]])
    np.testing.assert_allclose(counts.mean(), seen, rtol=0.1)
    np.testing.assert_allclose(counts.std(), np.sqrt(seen + likeliest * seen**2), rtol=0.15)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame])
def test_text_becomes_indicators_and_strays_are_named(make):
    columns = {"size": [1, 2, 3, 4], "sex": list("fmmf"), "town": list("abca")}
    scaling, rows = Scaling.learn("x", make(columns), standardize=False, text=True)
    assert scaling.columns == ["size", "sex=m", "town=a", "town=b", "town=c"]
    np.testing.assert_array_equal(rows[2], [3, 1, 0, 0, 1])
    one = {"town": ["b"], "size": [9], "sex": ["f"]}
    np.testing.assert_array_equal(scaling.apply("x", make(one)), [[9, 0, 0, 1, 0]])
    with pytest.raises(hx.InputError, match="'town' of x has d in row 0"):
        scaling.apply("x", make(one | {"town": ["d"]}))
    for cells, message in [(["1", "2", "x", "4"], "finite"), (["a", None, "b", "a"], "row 1")]:
        with pytest.raises(hx.InputError, match=message):
            Scaling.learn("x", make({"a": cells}), text=True)


def test_three_classes_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    centres = np.select([KINDS == "north", KINDS == "south"], [-2.5, 2.5], 0)
    pl.DataFrame({"x": centres + RNG.normal(size=90), "kind": KINDS}).write_csv("a.csv")
    assert main(["gp", "a.csv", "--method=ep", "--save=fit", "--plot=a.png", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["classes"] == ["north", "south", "west"]
    fit, at = hx.load("fit"), np.array([-2.5, 2.5, 0])
    exact = stats.norm.pdf(at[:, None], at)
    np.testing.assert_allclose(fit.probability(at), exact / exact.sum(1)[:, None], atol=0.17)
    np.testing.assert_allclose(fit.probability(at).sum(axis=1), 1)
    np.testing.assert_array_equal(fit.predict(at), fit.classes)
    np.testing.assert_allclose(
        np.exp(fit.log_predictive(at, fit.classes)), fit.probability(at).diagonal()
    )
    assert main(["predict", "fit", "a.csv"]) == main(["show", "fit"]) == 0
    assert "prediction,probability_north" in capsys.readouterr().out
    plt.close("all")
