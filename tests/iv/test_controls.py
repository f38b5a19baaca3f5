"""Designs that the paper did not try."""

import numpy as np
import pytest

from experiments import iv_controls, iv_tables
from hawkax.kernels.relevance import LONGEST, learn_scales


def test_a_rough_column_is_found_among_idle_ones():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(200, 4)), 0.3 * rng.normal(size=200)
    scales = learn_scales(x, np.sin(3 * x[:, 2]) + x[:, 0] + noise)
    assert 0.4 < scales[2] < 1.2
    assert np.delete(scales, 2).min() > 5


def test_a_straight_line_seldom_gets_a_curve():
    draws = np.random.default_rng(0).normal(size=(20, 200, 5))
    scales = [learn_scales(rows[:, :4], rows[:, 0] + 0.3 * rows[:, 4]) for rows in draws]
    assert np.mean(np.min(scales, axis=1) == LONGEST) >= 0.8


def test_a_curved_control_does_not_pass_for_an_effect():
    assert iv_controls.controls(seed=0)["effect"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_the_error_on_the_demand_design_falls_with_the_rows():
    few, many = (iv_controls.demand(seed=0, rows=rows) for rows in (1000, 8000))
    assert many["mse"] < few["mse"] / 2 < 50
    assert min(few["covered"], many["covered"]) > 0.8


@pytest.mark.slow
def test_the_leave_out_estimators_intervals_allow_for_its_bias():
    runs = [
        iv_tables.trial(function="sin", method="leave_out", seed=s, rows=1000) for s in range(3)
    ]
    assert np.mean([run["covered"] for run in runs]) > 0.8
