"""Sweeps on real Dask clusters on loopback, against the rows of a run in this process."""

import os
import socket
import sys
from pathlib import Path

import distributed
import pytest

from hawkax.cli import main
from hawkax.runner import cluster

STUDY = """
import os, pathlib, signal, time
import jax.numpy as jnp
import numpy as np
import hawkax as hx

def trial(*, end, seed):
    with open("pids", "a") as log:
        log.write(f"{os.getpid()} ")
    if (end, seed) == (100, 1) and pathlib.Path("armed").exists():
        os.remove("armed")
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.05)
    events = hx.hawkes.simulate(background=1, kernel=lambda t: np.exp(-2 * t), end=end, seed=seed)
    return {"events": len(events) // (end - 200), "last": jnp.asarray(events.times[-1])}
"""
CONFIG = 'experiment = "cluster_study.py:trial"\nseeds = 4\ngrid.end = [50, 100, 150, 200]'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "cluster_study", raising=False)
    Path("cluster_study.py").write_text(STUDY)
    Path("run.toml").write_text(CONFIG)


def rows(output, *options):
    """The trials at the last point of the grid divide by zero, so every run exits with 1."""
    assert main(["run", "run.toml", "--output", output, *options]) == 1
    return [Path(output, name).read_text() for name in ("rows.csv", "summary.csv")]


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_local_workers_give_the_same_rows_though_one_is_killed_midway():
    here = rows("here")
    Path("pids").unlink()
    Path("armed").touch()
    assert rows("there", "--workers", "2") == here
    assert here[0].count("ZeroDivisionError") == 4
    assert not Path("armed").exists()
    pids = set(Path("pids").read_text().split())
    assert len(pids) >= 2
    assert str(os.getpid()) not in pids
    assert len(Path("there/trials.jsonl").read_text().splitlines()) == 16


@pytest.mark.slow
def test_a_scheduler_gets_the_file_as_it_is_now_and_reports_what_a_worker_cannot_run():
    with cluster._local_cluster(1) as running:
        address = ["--scheduler", running.scheduler_address]
        assert (first := rows("first", *address)) == rows("here")
        Path("cluster_study.py").write_text(STUDY.replace("times[-1]", "times[0]"))
        del sys.modules["cluster_study"]
        assert rows("edited", *address) == rows("edited_here") != first
        with distributed.Client(running) as client:
            client.run(exec, "import hawkax.runner.cluster as c; c.version = lambda _: '0.0'")
        assert rows("old", *address)[0].count("a worker has hawkax 0.0") == 16


def test_mistakes_get_one_line(capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for options, message in [
            (["--scheduler", address], "cannot reach a Dask scheduler"),
            (["--scheduler", address, "--workers", "2"], "not both"),
            (["--workers", "0"], "at least 1"),
        ]:
            assert main(["run", "run.toml", *options]) == 2
            assert message in (said := capsys.readouterr().err)
            assert said.count("\n") == 1
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["run", "run.toml", "--workers", "2"]) == 2
    assert '"dask" extra' in capsys.readouterr().err
