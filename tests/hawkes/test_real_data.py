import numpy as np
import pytest

import hawkax as hx

pytestmark = pytest.mark.filterwarnings(
    "ignore:times are rounded", "ignore:the kernel is cut short"
)


@pytest.mark.parametrize(
    ("name", "where", "published"),
    [
        (
            "usgs_comcat_2013_raw",
            {"type": "earthquake"},
            {"exponential": 0.736, "power_law": 0.748},
        ),
        ("ogata_1988_tohoku", None, {"exponential": -5.001, "power_law": -4.873}),
    ],
)
def test_held_out_earthquakes(data_folder, name, where, published):
    events = hx.read_events(data_folder / "events" / f"{name}.csv", where=where)
    cut = events.times[int(0.7 * len(events)) - 1]
    past = events.until(cut)
    # The published figures are for a constant background.
    fits = {
        method: hx.hawkes.fit(past, method=method, background="constant") for method in published
    }
    fits["variational"] = hx.hawkes.fit(past)
    score = {
        k: f.log_likelihood(events, start=cut) / (len(events) - len(past)) for k, f in fits.items()
    }
    assert {method: score[method] for method in published} == pytest.approx(published, abs=1e-3)
    assert score["variational"] > max(score["exponential"], score["power_law"] - 0.01)


@pytest.mark.parametrize("name", ["miyagi_2003_aftershocks", "cockroach_spikes", "coal_disasters"])
@pytest.mark.slow
def test_default_fit_beats_a_poisson_process(data_folder, name):
    events = hx.read_events(data_folder / "events" / f"{name}.csv")
    poisson = len(events) * (np.log(len(events) / events.duration) - 1)
    assert hx.hawkes.fit(events).log_likelihood(events) > poisson + 10


@pytest.mark.slow
def test_retweet_cascades_held_out_whole(data_folder):
    path = data_folder / "events" / "seismic_cascades.csv"
    events = hx.read_events(path, sequence="cascade", start=0, end=604_800)
    fitted, held = events.select(slice(0, None, 2)), events.select(slice(1, None, 2))
    ours, exponential = (
        hx.hawkes.fit(fitted, method=method, background=False).log_likelihood(held) / len(held)
        for method in ("variational", "exponential")
    )
    assert ours > exponential + 0.1


@pytest.mark.xfail(strict=True, reason="a process under way wins a near tie, and scores -4.869")
@pytest.mark.slow
def test_the_power_law_with_no_options_has_the_published_score(data_folder):
    events = hx.read_events(data_folder / "events" / "ogata_1988_tohoku.csv")
    past = events.until(cut := events.times[int(0.7 * len(events)) - 1])
    score = hx.hawkes.fit(past, method="power_law").log_likelihood(events, start=cut)
    assert score / (len(events) - len(past)) == pytest.approx(-4.873, abs=1e-3)
