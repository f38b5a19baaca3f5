import csv
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from hawkax.cli import main

EXPERIMENT = """
import os, signal, pathlib
import jax.numpy as jnp, numpy as np

def trial(*, size, seed, fault="none"):
    with open("calls", "a") as log:
        log.write(f"{size},{seed} ")
    if (size, seed) == (2, 1) and pathlib.Path("armed").exists():
        if fault == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        return {"value": np.nan if fault == "blank" else 1 / 0}
    noise = np.random.default_rng(seed).random()
    return {"value": size * seed, "noise": noise, "bits": 8 * jnp.ones(1).itemsize, "text": "=1+1"}

def report(rows, folder):
    return f"largest {max(row['value'] for row in rows)}"
"""
CONFIG = """
experiment = "own_experiment.py:trial"
report = "own_experiment:report"
seeds = 3
grid.size = [1, 2, 3]
"""
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own_experiment", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    Path("own_experiment.py").write_text(EXPERIMENT)
    Path("run.toml").write_text(CONFIG)


def run(*more):
    return main(["run", "run.toml", "--output", "out", *more])


def table(name):
    return list(csv.DictReader(Path(name).read_text().splitlines()))


def test_a_run_writes_its_config_versions_rows_summary_and_figure():
    assert main(["run", "run.toml"]) == 0
    out = Path("results/run")
    assert json.loads((out / "config.json").read_text())["seeds"] == [0, 1, 2]
    assert json.loads((out / "versions.json").read_text())["jax"] == jax.__version__
    rows, last = table(out / "rows.csv"), table(out / "summary.csv")[-1]
    assert [int(row["value"]) for row in rows] == [0, 1, 2, 0, 2, 4, 0, 3, 6]
    assert (rows[0]["text"], rows[0]["bits"]) == ("'=1+1", "64")
    assert (float(last["value_mean"]), float(last["value_se"])) == pytest.approx((3, 3**0.5))
    assert "largest 6" in (out / "summary.md").read_text()
    assert (out / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_precision_is_applied_to_trials():
    assert run("--set", "precision=float32") == 0
    assert table("out/rows.csv")[0]["bits"] == "32"


@pytest.mark.parametrize(
    ("fault", "error"), [("raise", "ZeroDivisionError"), ("blank", "not finite")]
)
def test_a_failed_trial_is_recorded_and_only_it_is_tried_again(fault, error):
    Path("armed").touch()
    assert run("--set", f"fault={fault}") == 1
    assert [error in row["error"] for row in table("out/rows.csv")] == [k == 4 for k in range(9)]
    Path("armed").unlink()
    assert run("--set", f"fault={fault}") == 0
    assert Path("calls").read_text().split()[9:] == ["2,1"]
    assert len(table("out/rows.csv")) == 9


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_run_killed_halfway_resumes_to_the_rows_of_an_unbroken_one():
    arguments = ["run", "run.toml", "--set", "fault=kill", "--output"]
    Path("armed").touch()
    killed = subprocess.run([sys.executable, "-m", "hawkax", *arguments, "broken"], check=False)
    assert killed.returncode == -signal.SIGKILL
    Path("armed").unlink()
    with Path("broken/trials.jsonl").open("a") as journal:
        journal.write('{"trial": {"size": 2, "se')  # as if the kill had come in mid-write
    assert main([*arguments, "broken"]) == 0
    assert Path("calls").read_text() == "1,0 1,1 1,2 2,0 2,1 2,1 2,2 3,0 3,1 3,2 "
    assert main([*arguments, "unbroken"]) == 0
    for name in ("rows.csv", "summary.csv"):
        assert Path("broken", name).read_bytes() == Path("unbroken", name).read_bytes()
    assert len(Path("broken/trials.jsonl").read_text().splitlines()) == 9


def test_more_seeds_extend_a_run_but_other_parameters_are_refused(capsys):
    assert run() == run("--set", "seeds=4") == 0
    assert len(Path("calls").read_text().split()) == len(table("out/rows.csv")) == 12
    assert run("--set", "fault=blank") == 2
    assert "other parameters" in capsys.readouterr().err


def test_a_folder_of_other_files_is_left_alone():
    Path("out").mkdir()
    Path("out/rows.csv").write_text("mine")
    assert run() == 2
    assert Path("out/rows.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("falt=1", "unknown parameter 'falt'; did you mean 'fault'"),
        ("experiment=own_experiment:trail", "did you mean 'trial'"),
        ("experiment=absent:trial", "cannot import absent"),
        ("experiment=absent.py:trial", "no file absent.py"),
        ("experiment=own_experiment:report", "unknown parameter 'size'"),
        ("device=gpu", "asks for a GPU, but JAX finds none"),
    ],
)
def test_mistakes_stop_the_run_before_it_starts(capsys, override, message):
    if "gpu" in override and jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    assert run("--set", override) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
