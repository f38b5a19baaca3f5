import matplotlib.pyplot as plt
import numpy as np
import pytest

import hawkax as hx
from experiments import counts
from tests.oracles import exp_kernel

EVENTS = hx.hawkes.simulate(background=1, kernel=exp_kernel, end=200, sequences=2)


@pytest.fixture(scope="module")
def fit():
    yield hx.hawkes.fit(EVENTS, support=1)
    plt.close("all")


def test_kernel_draws_the_mean_inside_its_band(fit):
    ax = hx.plot.kernel(fit, level=0.5)
    lags, values = ax.lines[0].get_data()
    np.testing.assert_allclose(values, fit.kernel(lags).mean)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(fit.kernel(lags).quantile(0.75).max())
    assert ax.get_xscale() == "linear"


def test_a_heavy_tail_gets_log_axes():
    events = hx.hawkes.simulate(background=1, kernel=lambda t: 0.04 / (t + 1e-4), end=600)
    assert hx.plot.kernel(hx.hawkes.fit(events, method="power_law")).get_xscale() == "log"


def test_forecast_fan_joins_the_observed_counts(fit):
    prediction = fit.forecast(EVENTS, horizon=10)
    median, observed = (line.get_ydata() for line in hx.plot.forecast(prediction, EVENTS).lines)
    assert (median[0], median[-1]) == (0, np.median(prediction.counts))
    assert (observed[0], observed[-1]) == (-np.sum(EVENTS.times > 190), 0)


def test_users_text_is_not_read_as_mathematics(fit):
    text = r"$\undefined{x$"
    events = hx.Events([EVENTS.select(0).times, [1.0]], sequence_labels=[text, "b"])
    figure = hx.plot.overview(fit, events, title=text)
    figure.canvas.draw()  # mathtext would raise here
    assert figure.get_suptitle() == text
    assert text in figure.axes[2].get_title("left")


def test_counts_are_drawn_in_bins():
    events = counts.outbreak("decline", 0, 60)
    fit = hx.hawkes.fit(events, kernel=counts.COVID, ratio="smooth")
    figure = hx.plot.overview(fit, events, prediction=fit.forecast(events, horizon=14, draws=100))
    axes = {ax.get_label(): ax for ax in figure.axes}
    heights = [bar.get_height() for bar in axes["kernel"].patches]
    np.testing.assert_allclose(heights, fit.kernel(np.arange(len(heights))).mean)
    np.testing.assert_array_equal(
        axes["intensity"].patches[0].get_data().values[::2], events.counts
    )
    assert axes["forecast"].patches[-1].get_data().edges.tolist() == list(range(60, 75))
    assert axes["ratio"].lines[0].get_ydata()[-1] == pytest.approx(fit.branching_ratio_at(59).mean)
