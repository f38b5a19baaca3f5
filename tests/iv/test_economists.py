"""Clusters, weights, fixed effects, arms and average effects."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hawkax as hx
from experiments import dependent_rows
from hawkax import iv
from hawkax.cli import main
from hawkax.iv import averaging

RNG = np.random.default_rng(0)
CODES, YEARS = RNG.integers(40, size=800), RNG.integers(5, size=800)
LEVELS, (HIDDEN, AGE, NOISE) = 2 * RNG.normal(size=40), RNG.normal(size=(3, 800))
Z = LEVELS[CODES] / 2 + RNG.normal(size=800)
X = Z + HIDDEN
Y = X + LEVELS[CODES] + YEARS / 2 + AGE + HIDDEN + NOISE / 3
TEXT = pd.DataFrame({"state": [f"s{k}" for k in CODES], "year": pd.Categorical(YEARS), "age": AGE})
WEIGHTS = RNG.uniform(0.2, 3, 800)


def test_two_stage_least_squares_is_the_textbooks():
    others = np.column_stack([AGE, np.eye(40)[CODES], np.eye(5)[YEARS][:, 1:]])
    x, z = (np.sqrt(WEIGHTS)[:, None] * np.column_stack([own, others]) for own in (X, Z))
    influence, y = np.linalg.solve(z.T @ x, z.T), np.sqrt(WEIGHTS) * Y
    scores = influence * (y - x @ (influence @ y)) @ np.eye(40)[CODES]
    fit = iv.fit(X, Y, Z, controls=TEXT, clusters=CODES, weights=WEIGHTS, method="2sls")
    found = np.transpose(list(fit.coefficients.values()))
    np.testing.assert_allclose(found, [(influence @ y)[:2], np.sum(scores**2, axis=1)[:2]], 1e-7)
    fitted = x @ (influence @ y) / np.sqrt(WEIGHTS)
    np.testing.assert_allclose(fit.predict(X, TEXT), fitted, atol=1e-7)


def test_card_matches_linearmodels(data_folder):
    """Version 7.1, clustered by years of experience and with the survey's weights."""
    card = pd.read_csv(next(data_folder.rglob("card.csv")))
    controls = card[["exper", "expersq", "black", "smsa", "south"]]
    for weights, expected in (
        (None, (0.13228884, 0.05419612)),
        ("weight", (0.17185456, 0.06305958)),
    ):
        fit = iv.fit(
            card[["educ"]],
            card["lwage"],
            card["nearc4"],
            controls=controls,
            clusters=card["exper"],
            weights=weights and card[weights],
            method="2sls",
        )
        slope = fit.coefficients["educ"]
        assert (slope.mean, slope.std) == pytest.approx(expected, rel=1e-6)


def test_text_controls_are_fixed_effects_and_codes_get_a_warning(tmp_path):
    fit = iv.fit(X, Y, Z, controls=TEXT, weights=WEIGHTS)
    effect = fit.average_effect(1.0, 0.0)
    assert abs(effect.mean - 1) < 3 * effect.std < 0.5
    assert effect.draws.shape == (2000,)
    assert np.std(Y - fit.predict(X, TEXT)) < 1.2
    hx.save(fit, tmp_path / "fit")
    assert hx.load(tmp_path / "fit").average_effect(1.0, 0.0).interval() == effect.interval()
    with pytest.raises(hx.InputError, match="'state' has s99 in row 0"):
        fit.predict([0.0], {"state": ["s99"], "age": [0.0]})
    with pytest.warns(hx.HawkaxWarning, match="'state' looks like a code for 40 groups"):
        iv.fit(X, Y, Z, controls={"state": CODES, "year": YEARS}, method="2sls")


@pytest.mark.parametrize("method", ["auto", "2sls"])
def test_a_treatment_with_three_arms(method):
    offer = RNG.integers(3, size=800)
    arm = np.where(np.abs(HIDDEN) < 1, offer, 2 * (HIDDEN > 0))
    y, names = np.array([0, 1, 3])[arm] + HIDDEN + NOISE / 3, np.array(list("abc"))
    fit = iv.fit(names[arm], y, names[offer], method=method)
    effects = fit.average_effect(["b", "c"], "a")
    assert np.all(np.abs(effects.mean - [1, 3]) < 3 * effects.std)
    assert np.all(effects.std < 0.2)


def test_the_average_effect_is_over_the_samples_controls():
    x, age = X[:400] - LEVELS[CODES[:400]] / 2, AGE[:400]
    z = x - HIDDEN[:400]
    fit = iv.fit(x, x * (1 + age**2) + HIDDEN[:400] / 3, z, controls=age)
    each, mean = fit.effect(np.ones(400), [0.0], controls=age), fit.average_effect(1.0, 0.0)
    assert mean.mean == pytest.approx(each.mean.mean())
    assert mean.mean > fit.effect([1.0], [0.0]).mean[0] + 0.5
    assert mean.std < each.std.mean()


def test_the_reported_objective_is_the_public_evidence(monkeypatch, x64):
    calls, original = [], averaging._average
    monkeypatch.setattr(
        averaging, "_average", lambda *given: calls.append(given) or original(*given)
    )
    fit = iv.fit(X[:200], Y[:200], Z[:200])
    (template, candidates, moments, noise), terms = calls[-1], []
    for own in candidates:
        given = noise, template.loadings, own.covariance, own.component.variances
        terms.append(np.exp(own.odds + averaging._PRIOR + iv.log_evidence(moments, *given)))
    total = np.exp(averaging._PRIOR).sum() * sum(np.exp(own.odds) for own in candidates)
    assert fit.diagnostics.trace[-1] == pytest.approx(np.log(np.sum(terms) / total))
    dense = noise + given[1] @ given[1].T + given[3][9] * given[2]
    expected = stats.multivariate_normal(cov=dense, allow_singular=True).logpdf(moments)
    assert iv.log_evidence(moments, *given)[9] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clusters": CODES[:5]}, "clusters has 5 values"),
        ({"weights": 0 * WEIGHTS}, "weights has 0 in row 0"),
        ({"clusters": CODES, "method": "neural"}, "clusters and weights need"),
        ({"controls": {"id": np.char.add("r", np.arange(800).astype(str))}}, "nearly every row"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(hx.InputError, match=words):
        iv.fit(X, Y, Z, **options)


def test_the_command_takes_them_too(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TEXT.assign(x=X, y=Y, z=Z, w=WEIGHTS).to_csv("a.csv", index=False)
    line = "iv a.csv -x x -y y -z z --controls state,age --clusters state --weights w --method 2sls"
    assert main([*line.split(), "--save", "fit", "--json"]) == 0
    controls = TEXT[["state", "age"]]
    fit = iv.fit(X, Y, Z, controls=controls, clusters=CODES, weights=WEIGHTS, method="2sls")
    printed = json.loads(capsys.readouterr().out)["coefficients"]["x"]
    assert printed["std"] == pytest.approx(fit.coefficients["x"].std)
    assert main(["predict", "fit", "a.csv", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["prediction"]
    np.testing.assert_allclose(printed, fit.predict(X, controls), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "2sls"])
def test_clustered_intervals_cover(method):
    runs = [dependent_rows.clustered(method=method, seed=seed) for seed in range(30)]
    assert sum(run["covered"] for run in runs) >= 22  # three standard errors below 27
