import json
from pathlib import Path

import pytest

import hawkax as hx
from hawkax.cli import main
from tests.oracles import exp_kernel

RATES = {"../north": 0.5, "._north": 1.0, ">=south": 2.0}
TIMES = {
    label: hx.hawkes.simulate(background=rate, kernel=exp_kernel, end=150).times
    for label, rate in RATES.items()
}
FIT = ["fit", "e.csv", "--by", "site", "--method", "exponential", "--where", "site!=test"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = sorted((time, label) for label, times in TIMES.items() for time in times.tolist())
    lines = [f"{time!r},{label}" for time, label in [*rows, (1.0, "lone"), (2.0, "test")]]
    Path("e.csv").write_text("\n".join(["time,site", *lines]))


def test_each_group_gets_its_own_fit_and_file_and_a_failure_stops_no_other(capsys):
    assert main([*FIT, "--save", "f.npz", "--json"]) == 1
    out, err = capsys.readouterr()
    *fitted, lone = json.loads(out)["groups"]
    assert "at least two events" in lone["error"]
    assert "group lone" in err
    assert [row["group"] for row in fitted] == list(RATES)
    assert len(list(Path().glob("f-*.npz"))) == 3
    for row in fitted:
        alone = hx.hawkes.fit(hx.Events(TIMES[row["group"]]), method="exponential")
        assert row["estimates"]["branching_ratio"]["mean"] == alone.branching_ratio.mean
        summary = hx.load(row["saved"]).summary()
        assert summary.replace("time from        time\n", "") == alone.summary()
        assert main(["forecast", row["saved"], "e.csv", "--horizon", "1", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["events"] == len(TIMES[row["group"]])


@pytest.mark.slow
def test_a_worker_gives_the_same_table(capsys):
    tables = []
    for options in ([], ["--workers", "1"]):
        assert main([*FIT, "--where", "site!=lone", *options]) == 0
        tables.append(capsys.readouterr().out)
    assert tables[0] == tables[1]
    assert tables[0].count("converged") == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--by sight", "did you mean 'site'"),
        ("--by site --method gibs", "did you mean 'gibbs'"),
        ("--workers 2", "--by"),
    ],
)
def test_a_mistake_gets_one_line(capsys, line, message):
    assert main(["fit", "e.csv", *line.split()]) == 2
    assert message in (said := capsys.readouterr().err)
    assert said.count("\n") == 1
