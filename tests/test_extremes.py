"""Requests that are far too large are refused at once, and two runs do not share a folder."""

import os
import stat

import numpy as np
import pytest

import hawkax as hx
from hawkax.cli import cache, main, survey
from hawkax.core import memory
from hawkax.runner.journal import held_alone

PROCESS = {"background": 1, "kernel": lambda s: 2.5 * np.exp(-5 * s)}
PLAIN = hx.hawkes.simulate(**PROCESS, end=200)


def test_absurd_sizes_are_named(monkeypatch):
    with pytest.raises(hx.InputError, match="period is 1e-07"):
        hx.hawkes.fit(PLAIN, period=1e-7)
    with pytest.raises(hx.InputError, match="too many to simulate"):
        hx.hawkes.fit(PLAIN, method="exponential").forecast(PLAIN, horizon=1e300)
    monkeypatch.setattr(memory, "available_bytes", lambda _: 8e9)
    with pytest.raises(hx.InputError, match=r"simulating 1e\+09 events.*max_events"):
        hx.hawkes.simulate(**PROCESS, end=1e9, max_events=10**10)


def test_reading_does_not_count_a_devices_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_free_on", lambda _: 1e6)
    np.savetxt(tmp_path / "a.csv", np.arange(200_000) / 7, "%.4f")
    assert len(hx.read_events(tmp_path / "a.csv")) == 200_000


def test_a_new_cache_is_private_whatever_the_umask(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "new" / "cache"))
    monkeypatch.setattr(cache.jax.config, "update", lambda *_: None)
    before = os.umask(0o002)
    try:
        cache.enable()
    finally:
        os.umask(before)
    assert [stat.S_IMODE(own.stat().st_mode) for own in tmp_path.rglob("*")] == [0o700] * 3


def test_a_second_run_in_one_folder_is_refused(tmp_path):
    with held_alone(tmp_path), pytest.raises(hx.InputError, match="another run"):
        held_alone(tmp_path).__enter__()
    with held_alone(tmp_path):
        assert list(tmp_path.iterdir()) == []


def test_the_command_prints_the_fit_before_it_forecasts(monkeypatch, tmp_path, capsys):
    printed = []
    monkeypatch.setattr(
        survey, "describe_forecast", lambda *_: printed.append(capsys.readouterr().out)
    )
    np.savetxt(tmp_path / "a.csv", PLAIN.times)
    assert main(["fit", str(tmp_path / "a.csv"), "--method", "exponential"]) == 0
    assert "branching ratio" in printed[0]
