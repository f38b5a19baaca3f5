import json

import numpy as np
import pytest
from scipy import stats

import hawkax as hx
from experiments.backgrounds import END, record
from hawkax import hawkes
from hawkax.cli.app import main
from hawkax.hawkes.backtesting import Backtest
from hawkax.hawkes.records.clock import Clock


def made(observed, draws):
    return Backtest(1.0, np.arange(len(observed)), np.array(observed), {"hawkes": draws}, Clock())


def test_the_scores_match_their_definitions():
    draws = np.random.default_rng(0).poisson(5, (3, 400)).astype(float)
    found = made([2, 5, 14], draws)
    apart = np.abs(draws[:, None] - draws[..., None]).mean()
    assert found.crps() == pytest.approx(np.abs(draws - [[2], [5], [14]]).mean() - apart / 2)
    lower, upper = found.interval()
    assert found.interval_score() == pytest.approx(
        np.mean(upper - lower) + 20 * (14 - upper[2]) / 3
    )


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_true_forecasts_of_small_counts_cover_at_their_level(level):
    rng = np.random.default_rng(0)
    found = made(rng.poisson(0.7, 3000), rng.poisson(0.7, (3000, 500)))
    assert found.coverage(level) == pytest.approx(level, abs=0.02)


@pytest.mark.slow
def test_a_backtest_sees_only_the_past_and_beats_baselines_that_lack_the_cycle():
    times = record("sine", 0.3, 0, 4000)
    events = hx.Events(times[np.abs(times - 1000) > 50], start=0, end=END, gaps=[(950, 1050)])
    found = hawkes.backtest(events, horizon=7.0, periods=6, draws=300)
    assert found.observed.tolist() == [
        np.sum((times > t) & (times <= t + 7)) for t in found.origins
    ]
    assert not np.any((found.origins > 943) & (found.origins < 1050))
    assert found.crps() < found.crps("poisson")
    alone = hawkes.fit(events.until(found.origins[0])).forecast(
        events.until(found.origins[0]), horizon=7.0
    )
    assert stats.ks_2samp(alone.counts, found.draws["hawkes"][0]).pvalue > 0.001
    assert len(hx.plot.backtest(found).collections) == 2


def test_the_command_reports_every_model(tmp_path, capsys):
    np.savetxt(file := tmp_path / "times.txt", record("steady", 0.3, 0, 300))
    flags = ["--horizon", "50", "--periods", "2", "--since", "900", "--plot", f"{tmp_path}/b.png"]
    assert main(["backtest", str(file), *flags, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (list(found["scores"]), found["origins"][0]) == (
        ["hawkes", "exponential", "poisson"],
        900,
    )
    assert (tmp_path / "b.png").exists()


def test_a_horizon_that_does_not_fit_is_named():
    with pytest.raises(hx.InputError, match="shorten the horizon"):
        hawkes.backtest(hx.Events(np.arange(100.0)), horizon=60)


@pytest.mark.slow
def test_forecasts_widen_for_shocks_that_the_model_cannot_make():
    rng = np.random.default_rng(0)
    starts = rng.uniform(0, 4000, 4000)
    sizes = np.where(rng.random(4000) < 0.005, 60, 0)
    events = hx.Events(
        np.append(starts, np.repeat(starts, sizes) + rng.exponential(1, sizes.sum())), end=4010
    )
    counts = (
        hawkes.fit(events, background="constant").forecast(events, horizon=40, draws=4000).counts
    )
    assert np.mean(counts > 90) > 0.05  # the truth is 0.17
