import pytest

from experiments import paper_tables
from hawkax import hawkes


@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
@pytest.mark.parametrize(
    ("options", "is_said"),
    [({}, False), ({"method": "em"}, True), ({"method": "em", "support": 1.5}, False)],
)
def test_a_fit_that_chose_one_end_for_the_kernel_says_its_interval_is_too_narrow(options, is_said):
    events = paper_tables.draw(paper_tables.SINGLE_KERNELS["cos"], 1, 0)
    fit = hawkes.fit(events, background="constant", **options)
    assert fit.branching_ratio.mean > 1
    assert ("too narrow" in " ".join(fit.summary().split())) == is_said


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hawkax.HawkaxWarning")
@pytest.mark.parametrize("record", [0, 4])
def test_the_quiet_start_of_a_critical_process_is_no_outage(record):
    """Under a drift these records' first waits look like one, and without them the drift wins."""
    seed = paper_tables.stream("singles", "exp", record)
    fit = hawkes.fit(paper_tables.draw(paper_tables.SINGLE_KERNELS["exp"], 1, seed))
    lower, upper = fit.branching_ratio.interval(0.9)
    assert lower < 1 < upper
    assert "outage" not in next(own.model for own in fit.selection if own.outcome == "chosen")
