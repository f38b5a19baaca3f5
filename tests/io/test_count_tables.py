"""Tables of counts as people keep them, and the table of quantiles that forecast hubs take."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkax as hx

RNG = np.random.default_rng(0)
DAYS = np.datetime64("2022-01-03") + np.arange(60, dtype="m8[D]")
VALUES = RNG.poisson(20, (60, 3))
MONDAYS = [dt.date(2019, 12, 2) + dt.timedelta(weeks=k) for k in range(60)]  # 2020 has 53 weeks


@pytest.fixture
def read(tmp_path):
    def read(header, rows, **options):
        lines = [header, *(",".join(map(str, row)) for row in rows)]
        (path := tmp_path / "a.csv").write_text("\n".join(lines))
        return hx.read_events(path, **options)

    return read


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("week", "{}-W{:02}"),
        ("week", "{}W{}"),
        ("period", "{}{:02}"),
        ("epiweek", "{}-{:02}"),
        ("year,week", "{},{}"),
    ],
)
def test_weeks_are_the_dates_of_their_mondays(read, header, form):
    labels = (form.format(*day.isocalendar()[:2]) for day in MONDAYS)
    events = read(f"{header},cases", zip(labels, VALUES[:, 0], strict=True), counts="cases")
    assert events.origin == np.datetime64(MONDAYS[0])
    np.testing.assert_array_equal(events.times, 7 * np.arange(60))


def test_a_week_53_that_iso_lacks_is_the_mmwrs(read):
    rows = [(2014, 52, 3), (2014, 53, 4), (2015, 1, 5)]
    events = read("year,week,n", rows, counts="n", time="year+week")
    assert (events.origin, events.times.tolist()) == (np.datetime64("2014-12-21"), [0, 7, 14])
    with pytest.raises(hx.InputError, match="week 53 in 2018"):
        read("year,week,n", [(2018, 53, 1), (2019, 1, 2)], counts="n")


@pytest.mark.parametrize(("header", "form"), [("month", "{}{:02}"), ("year,month", "{},{}")])
def test_months(read, header, form):
    labels = (form.format(2020 + k // 12, 1 + k % 12) for k in range(30))
    events = read(f"{header},n", zip(labels, VALUES[:30, 0], strict=True), counts="n")
    assert (len(events), events.times[:3].tolist()) == (30, [0, 31, 60])


def test_a_running_total_is_differenced_with_a_warning(read):
    rows = list(zip(DAYS, np.cumsum(VALUES[:, 0]), strict=True))
    with pytest.warns(hx.HawkaxWarning, match="cumulative=True"):
        np.testing.assert_array_equal(read("date,n", rows, counts="n").counts, VALUES[:, 0])
    assert read("date,n", rows, counts="n", cumulative=False).counts[-1] == VALUES[:, 0].sum()
    later = read(
        "date,n", rows[20:], counts="n", cumulative=True
    )  # which opens with 20 days' cases
    assert (later.origin, later.counts.tolist()) == (DAYS[21], VALUES[21:, 0].tolist())


def test_a_running_total_on_uneven_dates_counts_back_from_each(read):
    kept = np.array([0, 1, 2, 6, 8, 9, 13])
    totals = np.cumsum(VALUES[:, 0])[kept]
    events = read("date,n", zip(DAYS[kept], totals, strict=True), counts="n", cumulative=True)
    assert (events.times.tolist(), events.end) == ([0, 1, 2, 3, 7, 9, 10], 14)
    assert events.counts[3] == VALUES[3:7, 0].sum()


@pytest.mark.filterwarnings("ignore:the running totals")
@given(st.lists(st.integers(-30, 60), min_size=3, max_size=30))
def test_corrections_keep_the_last_total_and_make_no_count_negative(changes):
    totals = np.abs(np.cumsum([0, *changes]))
    frame = pl.DataFrame({"day": np.arange(len(totals)), "n": totals})
    events = hx.read_events(frame, counts="n", cumulative=True)
    assert events.counts.sum() == totals[-1]
    assert events.counts.min() >= 0


KEPT = np.flatnonzero(np.isin(np.arange(60), [10, 11, 25, 33, 47], invert=True))


def test_days_with_no_row_are_unknown(read):
    with pytest.warns(hx.HawkaxWarning, match="5 bins have no row.*unknown"):
        events = read(
            "date,n",
            zip(DAYS[KEPT], VALUES[KEPT, 0], strict=True),
            counts="n",
            gaps=[("2022-03-10", "2022-03-11")],
        )
    assert (events.duration, events.gaps[0].tolist()) == (55, [10, 12])


def test_days_left_out_for_being_zero_are_zero(read):
    values = RNG.poisson(0.8, 60) + np.isin(np.arange(60), [0, 59])
    with pytest.warns(hx.HawkaxWarning, match="taken as zero"):
        events = read("date,n", zip(DAYS[values > 0], values[values > 0], strict=True), counts="n")
    np.testing.assert_array_equal(events.counts, values)


def test_a_row_may_hold_the_days_before_it_or_after_it(read):
    after = np.add.reduceat(VALUES[:, 0], KEPT)
    events = read("date,n", zip(DAYS[KEPT], after, strict=True), counts="n")
    assert (events.times.tolist(), events.duration) == (KEPT.tolist(), 60)
    before = np.diff(np.cumsum(VALUES[:, 0])[KEPT], prepend=0)
    with pytest.warns(hx.HawkaxWarning, match="in the next row"):
        events = read("date,n", zip(DAYS[KEPT], before, strict=True), counts="n")
    assert (events.times[10:12].tolist(), events.counts[10]) == ([10, 13], VALUES[10:13, 0].sum())


def test_a_blank_count_of_one_type_is_unknown(read):
    rows = [[day, *own] for day, own in zip(DAYS, VALUES.tolist(), strict=True)]
    rows[4][2] = ""
    assert np.flatnonzero(np.isnan(read("date,a,b,c", rows, counts="a,b,c").counts)).tolist() == [
        13
    ]


def test_weekly_totals_in_daily_rows_are_weeks(read):
    values = np.where(np.arange(60) % 7 == 6, 3 * VALUES[:, 0], 0)
    with pytest.warns(hx.HawkaxWarning, match="read by week"):
        events = read("date,n", zip(DAYS, values, strict=True), counts="n")
    assert (events.origin, events.end, events.counts.tolist()) == (
        DAYS[0],
        56,
        values[6::7].tolist(),
    )


def test_long_and_wide_tables_give_one_record(read):
    long = [
        (day, kind, n)
        for day, own in zip(DAYS, VALUES, strict=True)
        for kind, n in zip("abc", own, strict=True)
    ]
    rows = [[day, *own] for day, own in zip(DAYS, VALUES, strict=True)]
    header = ",".join(f"{day.month}/{day.day}/22" for day in DAYS.tolist())
    totals = [
        [kind, 50.5, *own] for kind, own in zip("abc", np.cumsum(VALUES, axis=0).T, strict=True)
    ]
    for events in (
        read("date,place,n", long, counts="n", types="place"),
        read("date,a,b,c", rows, counts=["a", "b", "c"]),
        read(f"place,lat,{header}", totals, cumulative=True),
    ):
        assert (events.origin, events.type_labels) == (DAYS[0], ("a", "b", "c"))
        np.testing.assert_array_equal(events.counts, VALUES.ravel())
    with pytest.warns(hx.HawkaxWarning, match="or a list like"):
        read("date,a,b,c", rows)


def test_rows_of_one_country_add_up_beside_columns_of_dates(read):
    header = "state,country," + ",".join(map(str, DAYS))
    rows = [[*names, *own] for names, own in zip(["xa", "ya", "zb"], VALUES.T, strict=True)]
    with pytest.raises(hx.InputError, match="types="):
        read(header, rows)
    np.testing.assert_array_equal(
        read(header, rows, types="country").counts[::2], VALUES[:, :2].sum(axis=1)
    )


def test_the_quantile_table(read, tmp_path):
    events = read("date,a,b", zip(DAYS, *VALUES.T[:2], strict=True), counts=["a", "b"])
    forecast = hx.hawkes.fit(events, kernel=[0, 1], ratio="constant").forecast(events, horizon=15)
    hx.write_quantiles(forecast, path := tmp_path / "hub.csv", bins=7)
    table = pl.read_csv(path)
    assert len(table) == 3 * 2 * 23
    row = table.filter(location="total", horizon=2, output_type_id=0.5).row(0, named=True)
    assert (row["reference_date"], row["target_end_date"]) == ("2022-03-03", "2022-03-17")
    assert row["value"] == pytest.approx(np.median(forecast.by_bin[:, 7:14].sum(axis=1)), abs=1)
    with pytest.raises(hx.InputError, match="shorter than 30 bins"):
        hx.write_quantiles(forecast, path, bins=30)
