"""The scorecard's comparison, and that its configs, baseline and rules keep up with the code."""

import copy
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from experiments.scorecard import comparing, measuring, records
from experiments.scorecard.__main__ import main
from experiments.scorecard.rules import RULES

ROOT = Path(__file__).parent.parent
BASELINE = comparing.read(comparing.BASELINE)
KEY = "kernel: exp", 0


def grid(name):
    return tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text())["grid"]


def test_the_config_and_the_baseline_hold_every_case():
    assert sorted(grid("scorecard")["case"]) == sorted(measuring.CASES)
    assert sorted(BASELINE) == sorted((case, 0) for case in measuring.CASES)


def test_every_rule_can_be_switched_off():
    assert grid("ablation")["rule"] == list(RULES)
    for name, (file, text, replacement, cases) in RULES.items():
        source = (ROOT / "hawkax" / "hawkes" / file).read_text("utf-8")
        assert source.count(text) == 1, name
        compile(source.replace(text, replacement), file, "exec")
        assert set(cases) <= set(measuring.CASES)


def shifted(measure, by):
    run = {KEY: copy.deepcopy(BASELINE[KEY])}
    run[KEY][measure] = list(np.add(run[KEY][measure], by))
    return run


def moved(run):
    return [(c.measure, c.verdict) for c in comparing.changes(BASELINE, run) if c.has_moved]


def test_a_change_is_judged_by_its_paired_standard_error():
    noise = np.random.default_rng(0).normal(0, 0.02, len(BASELINE[KEY]["error"]))
    noise, error = noise - noise.mean(), stats.sem(noise)
    assert moved(shifted("held_out", noise + 0.9 * error)) == []
    assert moved(shifted("held_out", noise - 1.5 * error)) == [("held_out", "moved")]
    assert moved(shifted("held_out", noise - 2.1 * error)) == [("held_out", "worse")]
    assert moved(shifted("error", noise - 2.1 * error)) == [("error", "better")]
    assert moved(shifted("error", 1e-5)) == []
    assert moved(shifted("error", 0.5 * (np.arange(len(noise)) == 0))) == [("error", "moved")]


def as_folder(run, folder):
    lines = (
        json.dumps(
            {"trial": {"case": case, "seed": seed}, "results": {"values": own} if own else {}}
        )
        for (case, seed), own in run.items()
    )
    (folder / "trials.jsonl").write_text("\n".join(lines))
    return str(folder)


def test_the_command_fails_on_a_loss_or_a_failed_case(tmp_path, capsys):
    assert main([as_folder(BASELINE, tmp_path)]) == 0
    run = shifted("held_out", -0.01)
    run[KEY]["selected"][0], run[KEY]["repeat"] = "a drift", [1e3]
    assert main([as_folder(run, tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("worse", 'chose "a drift"', "takes 1000.00 s"))
    assert main([as_folder(BASELINE | {KEY: {}}, tmp_path)]) == 1
    assert "failed at seed 0" in capsys.readouterr().out


def test_recording_adds_to_a_baseline(tmp_path):
    comparing.write(BASELINE, path := tmp_path / "baseline.jsonl")
    main([as_folder({("new", 0): BASELINE[KEY]}, tmp_path), "--record", "--baseline", str(path)])
    assert comparing.read(path) == BASELINE | {("new", 0): BASELINE[KEY]}


def test_blocks_score_each_held_out_event_once():
    events = hx.Events(np.random.default_rng(0).uniform(0, 100, 200), start=0, end=100)
    record = records.split_in_time(events, 70, 4)
    fit = hx.hawkes.fit(record.fitted)
    expected = fit.log_likelihood(events, start=70) / np.sum(events.times > 70)
    assert np.mean(measuring.held_out_scores(fit, record)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
@pytest.mark.parametrize("case", ["kernel: omori", "inhibition"])
def test_the_fit_is_level_with_the_baseline(case):
    run = {(case, 0): measuring.measure(case, 0, repeat=False)}
    assert comparing.is_level(BASELINE, run), comparing.describe(BASELINE, run)
