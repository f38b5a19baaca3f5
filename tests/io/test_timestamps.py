import datetime as dt

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hawkax import InputError
from hawkax.io.timestamps import parse_dates, parse_durations

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)


def parse(*cells, order=None):
    return parse_dates(pl.Series(cells), order).tolist()


SAME_MOMENT = [
    "2013-02-25T15:04:05",
    "2013-02-25 15:04:05.000Z",
    "2013-02-25T16:04:05+01:00",
    "2013-02-25 09:34:05 -0530",
    "2013-02-26T00:04:05+09",
    "2013-02-25 15:04:05 UTC",
    "2013/2/25 3:04:05 PM",
    "2013年2月25日 15:04:05",
    "20130225T150405Z",
    "25/02/2013 15:04:05",
    "2/25/13 3:04:05 p.m.",
    "25.02.2013, 15:04:05",
    "25-FEB-13 15:04:05",
    "25th February 2013 at 15:04:05",
    "Monday, February 25, 2013 3:04:05 pm",
    "Mon, 25 Feb 2013 10:04:05 EST",
    "Mon Feb 25 15:04:05 +0000 2013",
    "Mon Feb 25 2013 16:04:05 GMT+0100 (Central European Time)",
]


@pytest.mark.parametrize("text", SAME_MOMENT)
def test_spellings_of_one_moment(text):
    assert parse(text) == [dt.datetime(2013, 2, 25, 15, 4, 5)]


def test_mixed_spellings_stay_in_their_rows():
    cells = ["3 Jan 2020", "2020-01-02T00:00:00", "nonsense", "2020-01-01"]
    days = [stamp and stamp.day for stamp in parse(*cells)]
    assert days == [3, 2, None, 1]


def test_offsets_may_differ_but_not_be_absent():
    first, second = parse("2020-10-25T02:30+02:00", "2020-10-25T02:30+01:00")
    assert second - first == dt.timedelta(hours=1)
    with pytest.raises(InputError, match="no time zone"):
        parse("2020-10-25T02:30+02:00", "2020-10-25T02:30")


def test_noon_and_midnight():
    cells = ["2020-01-01 12:00 AM", "2020-01-01 12:00 PM", "2020-01-01 24:00"]
    assert [(t.day, t.hour) for t in parse(*cells)] == [(1, 0), (1, 12), (2, 0)]


def test_two_digit_years():
    assert [stamp.year for stamp in parse("25/12/49", "26/12/50")] == [2049, 1950]


def test_nanoseconds_are_kept():
    cells = ["2020-01-01T00:00:00.000000001", "2020-01-01T00:00:00.000000002"]
    np.testing.assert_array_equal(parse_dates(pl.Series(cells)), np.array(cells, "datetime64[ns]"))


def test_early_years_do_not_overflow_nanoseconds():
    assert parse("0869-07-13 01:02:03.000004005") == [dt.datetime(869, 7, 13, 1, 2, 3, 4)]


def test_one_unambiguous_date_settles_the_column():
    assert parse("01/02/2020", "13/02/2020")[0] == dt.datetime(2020, 2, 1)
    assert parse("01/02/2020", "02/13/2020")[0] == dt.datetime(2020, 1, 2)


@pytest.mark.parametrize("cells", [["01/02/2020", "03/04/2020"], ["24/01/15", "24/01/16"]])
def test_an_ambiguous_order_names_the_option(cells):
    with pytest.raises(InputError, match=r"date_order= \(--date-order\)"):
        parse(*cells)


@pytest.mark.parametrize(
    ("order", "date"), [("dmy", (2003, 2, 1)), ("mdy", (2003, 1, 2)), ("ymd", (2001, 2, 3))]
)
def test_a_given_order(order, date):
    assert parse("01/02/03", order=order) == [dt.datetime(*date)]


@pytest.mark.parametrize(
    "text",
    [
        "2021-02-29",
        "2021-02-29T00:00:00",
        "2020-13-01",
        "0000-01-01",
        "2020-01-01T25:00:00",
        "2020-01-01 24:00:01",
        "2020-01-01 10:60",
        "2020-01-01 13:00 PM",
        "2020-01-01 10",
        "2020-01-01 10:00+25:00",
        "2020-01-01 10:00+01:75",
        "2020-01-01 10:00 IST",
        "",
    ],
)
def test_impossible_dates_are_not_read(text):
    assert parse(text) == [None]


def test_durations():
    found = parse_durations(pl.Series(["36:00:01.5", "0:30", "1:75"])).tolist()
    assert found == [dt.timedelta(hours=36, seconds=1.5), dt.timedelta(minutes=30), None]


@seeded
@given(st.datetimes())
def test_both_routes_agree_with_the_standard_library(moment):
    assert parse(moment.isoformat()) == parse(moment.isoformat() + "+00:00") == [moment]


@seeded
@given(
    st.sampled_from(SAME_MOMENT),
    st.integers(0, 30),
    st.integers(0, 3),
    st.text("019:-+/. Tz٣", max_size=12),
)
def test_malformed_timestamps_give_only_input_errors(text, at, cut, junk):
    try:
        stamps = parse("2020-01-01T00:00Z", text[:at] + junk + text[at + cut :])
    except InputError:
        return
    assert stamps[0] == dt.datetime(2020, 1, 1)
