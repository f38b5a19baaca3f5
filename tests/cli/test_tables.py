import csv
import json
from pathlib import Path

import numpy as np
import pytest

import hawkax as hx
from experiments.iv_designs import low_dimensional
from hawkax.cli import main

RNG = np.random.default_rng(0)
SIZE, GROUP = RNG.normal(size=60).round(3), RNG.integers(0, 2, 60)
UP = SIZE + GROUP + 0.7 * RNG.normal(size=60) > 0.5


@pytest.fixture(autouse=True)
def _table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = zip(range(60), SIZE, GROUP, UP, strict=True)
    lines = [
        f"n{k},{size},{'ab'[group]},{'=up' if up else '$down'}\n" for k, size, group, up in rows
    ]
    Path("t.csv").write_text("name,size,group,class\n" + "".join(lines))


def test_gp_fits_saves_shows_and_predicts(capsys):
    command = ["gp", "t.csv", "--exclude", "name", "--save", "fit", "--plot", "a.png", "--json"]
    assert main(command) == 0
    printed, direct = json.loads(capsys.readouterr().out), hx.gp.fit(np.c_[SIZE, GROUP], UP)
    assert printed["features"] == ["size", "group=b"]
    assert printed["log_evidence"] == pytest.approx(direct.log_evidence)
    assert main(["show", "fit", "--plot", "b.png"]) == 0
    assert "=up (positive)" in capsys.readouterr().out
    assert main(["predict", "fit", "t.csv", "--where", "group=b", "--output", "out.csv"]) == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert {row["prediction"] for row in rows} == {"'=up", "$down"}
    assert [int(row["line"]) for row in rows] == list(np.flatnonzero(GROUP) + 2)
    expected = direct.probability(np.c_[SIZE, GROUP][GROUP == 1])
    np.testing.assert_allclose([float(row["probability"]) for row in rows], expected)
    assert main(["forecast", "fit", "t.csv", "--horizon", "1"]) == 2
    assert "not a Hawkes fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "'name' of t.csv is text with 60 values"),
        (["--target", "clas"], "did you mean 'class'"),
        (["--features", "size,class"], "both the target and a feature"),
        (["--features", "group", "--target", "size", "--likelihood", "poisson_exp"], "line 2"),
        (["--features", "size", "--holdout", "2"], "between 0 and 1"),
    ],
)
def test_gp_mistakes_get_one_line(capsys, arguments, message):
    assert main(["gp", "t.csv", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_iv_fits_saves_and_predicts(capsys):
    x, y, z, _ = low_dimensional("linear", 200, np.random.RandomState(0))
    np.savetxt("iv.csv", np.c_[x, y, z], delimiter=",", header="dose,cure,coin,age", comments="")
    roles = ["-y", "cure", "-x", "dose", "-z", "coin", "--controls", "age"]
    assert (
        main(["iv", "iv.csv", *roles, "--method=2sls", "--save=fit", "--plot=a.png", "--json"]) == 0
    )
    direct = hx.iv.fit(x, y, z[:, 0], controls=z[:, 1], method="2sls")
    slope = json.loads(capsys.readouterr().out)["coefficients"]["dose"]["mean"]
    assert slope == pytest.approx(direct.coefficients["x"].mean)
    assert main(["predict", "fit", "iv.csv", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(printed["upper"], direct.interval(x, controls=z[:, 1])[1])
    assert main(["iv", "iv.csv", *roles, "--controls", "dose"]) == 2
    assert "two roles" in capsys.readouterr().err


def test_kernel_tests_take_groups_files_and_columns(capsys):
    def p_value(*arguments):
        assert main(["test", *arguments, "--kernel", "median", "--json"]) == 0
        return json.loads(capsys.readouterr().out)["p_value"]

    for name, rows in (("a.csv", GROUP == 0), ("b.csv", GROUP == 1)):
        np.savetxt(name, SIZE[rows], header="size", comments="")
    samples = hx.embeddings.mmd_test(SIZE[GROUP == 0], SIZE[GROUP == 1], kernel="median").p_value
    assert p_value("t.csv", "--by", "group", "--features", "size") == samples
    assert p_value("a.csv", "b.csv", "--plot", "null.png") == samples
    assert (
        p_value("t.csv", "-x", "size", "-y", "class")
        == hx.embeddings.hsic_test(SIZE, UP, kernel="median").p_value
    )
    assert main(["test", "t.csv", "--by", "name"]) == main(["test", "t.csv"]) == 2


def test_robust_names_the_outlying_line(capsys):
    y = np.sin(SIZE) + 0.1 * UP + 9 * (np.arange(60) == 7)
    np.savetxt("r.csv", np.c_[SIZE, y], delimiter=",", header="a,b", comments="")
    assert main(["robust", "r.csv", "--loss=huber", "--save=fit", "--plot=a.png", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["outlying_lines"][0] == 9
    assert main(["predict", "fit", "r.csv", "--json"]) == 0
    assert np.abs(json.loads(capsys.readouterr().out)["prediction"] - np.sin(SIZE)).max() < 0.2
