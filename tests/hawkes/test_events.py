import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkax as hx
from hawkax.hawkes.records import census, ties

DAYS = np.array([0, 1, 4, 9])
DATES = np.datetime64("2013-03-29") + DAYS.astype("m8[D]")


def spread(events, seed, only_if_tied):
    rounding = census.find_rounding(events, only_if_tied=only_if_tied)
    return ties.spread(events, rounding, seed)[0], rounding


@given(st.permutations(range(8)))
def test_marks_types_and_locations_follow_their_events(order):
    t = np.array(order)
    events = hx.Events(t, types=[f"k{v}" for v in t], marks=10 * t, locations=np.c_[t, -t])
    assert events.times.tolist() == list(range(8))
    part = events.until(4)
    assert part.types.tolist() == [f"k{v}" for v in range(5)]
    assert part.marks.tolist() == [0, 10, 20, 30, 40]
    assert part.locations[:, 1].tolist() == [0, -1, -2, -3, -4]


@pytest.mark.parametrize(
    "times",
    [
        DAYS.tolist(),
        DAYS,
        DAYS.astype(np.float32),
        DAYS.astype(np.uint8),
        DAYS[:, None],
        DAYS.astype("timedelta64[D]"),
        DATES,
        DATES.astype("datetime64[ns]"),
        DATES.astype(dt.date).tolist(),
        [str(date) for date in DATES],
        pd.Series(DAYS, index=[7, 5, 3, 1]),
        pd.Series(DAYS, dtype="Int64"),
        pd.Series(DATES),
        pd.Series(DATES).dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
        pl.Series(DAYS),
        pl.Series(DATES),
        pl.Series(DATES).cast(pl.Datetime).dt.replace_time_zone("UTC"),
    ],
)
def test_every_container_gives_the_same_times(times):
    events = hx.Events(times)
    assert events.times.dtype == np.float64
    assert events.times.tolist() == DAYS.tolist()
    assert (events.start, events.end) == (0, 9)


@pytest.mark.parametrize("dtype", ["int64", "datetime64[ns]"])
def test_nanosecond_stamps_gain_no_false_ties(dtype):
    stamps = (1_600_000_000_000_000_000 + np.array([0, 1, 2, 10**15])).astype(dtype)
    events = hx.Events(stamps, ties="error")
    assert len(np.unique(events.times)) == 4
    assert len(events.until(stamps[1])) == 2


def test_dates_take_a_unit_and_dated_windows():
    events = hx.Events(DATES, start="2013-03-28", end=dt.date(2013, 4, 8), unit="hours")
    assert (events.unit, events.start, events.end) == ("hour", -24, 240)
    assert len(events.until("2013-03-30T00:00+00:00")) == 2


def test_sequences_of_unequal_length_and_an_empty_one():
    events = hx.Events([[3, 1], [], [5, 6, 9]], marks=[[30, 10], [], [1, 2, 3]])
    assert events.windows.tolist() == [[1, 3], [1, 9], [5, 9]]
    assert (len(events), events.duration) == (5, 14)
    assert events.select([2, 0]).marks.tolist() == [1, 2, 3, 10, 30]
    assert events.until(4).windows.tolist() == [[1, 3], [1, 4], [5, 5]]


def test_events_at_the_window_edges_are_accepted_and_until_includes_its_time():
    events = hx.Events([0, 2, 5], start=0, end=5)
    assert (len(events), len(events.until(2)), events.until(3).end) == (3, 2, 3)


def test_the_record_does_not_share_or_change_the_callers_array():
    times = np.array([1.0, 2.0])
    events = hx.Events(times)
    times[0] = 0
    assert events.times[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        events.times[0] = 5


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, np.nan, 3], {}, "nan at position 1"),
        ([1, 2, -np.inf], {}, "-inf at position 2"),
        ([[1], [2, np.inf]], {}, r"times\[1\] is inf at position 1"),
        ([1, None], {}, "None at position 1"),
        (np.array(["2013-01-01", "NaT"], "datetime64[D]"), {}, "NaT at position 1"),
        (["soon"], {}, "'soon' at position 0"),
        ([7, 1, 2], {"start": 0, "end": 5}, r"event at 7 \(position 0\) is outside"),
        ([[1], [2, -1]], {"start": 0}, r"-1 \(position 1 in sequence 1\)"),
        ([1], {"start": 5, "end": 0}, "end 0 is before start 5"),
        ([1], {"end": np.nan}, "end is nan"),
        ([1], {"end": "2013-01-01"}, "end is a date"),
        ([[1], [2]], {"end": [3, 4, 5]}, "one for each of 2"),
        ([], {}, "no events"),
        (np.zeros((3, 2)), {}, "shape"),
        ([1, 2], {"marks": [1]}, "marks has lengths"),
        ([1, 2], {"marks": [1, np.inf]}, "marks is inf at position 1"),
        ([1, 2], {"types": ["a", None]}, "types is None at position 1"),
        ([1, 2], {"types": ["a", "b"], "type_labels": ["a"]}, "'b'"),
        ([1, 1, 1, 2], {"ties": "error"}, "2 events are tied"),
        ([1], {"unit": "fortnight"}, "unit must be one of"),
    ],
)
def test_bad_input_names_the_value_and_its_position(times, options, message):
    with pytest.raises(hx.InputError, match=message):
        hx.Events(times, **options)


@given(st.lists(st.integers(0, 30), min_size=2, max_size=40), st.integers(0, 9))
def test_spreading_removes_ties_and_keeps_each_event_in_its_step(steps, seed):
    events = hx.Events(0.1 * np.array([*steps, 3, 4, 4]))
    moved, rounding = spread(events, seed, only_if_tied=True)
    assert rounding.resolution == pytest.approx(0.1)
    assert np.all(np.diff(moved.times) > 0)
    assert np.all((moved.times <= events.times) & (moved.times > events.times - 0.1))
    assert moved.start <= moved.times[0]


def test_spreading_follows_the_seed():
    a, b, c = (spread(hx.Events([1, 1, 1, 2]), s, only_if_tied=True)[0] for s in (0, 0, 1))
    assert a.times.tolist() == b.times.tolist() != c.times.tolist()


def test_continuous_times_are_left_alone_apart_from_duplicates():
    times = np.sort(np.random.default_rng(0).random(500))
    assert spread(hx.Events(times), 0, only_if_tied=False)[1].resolution == 0
    moved, rounding = spread(hx.Events([*times, times[9]]), 0, only_if_tied=False)
    assert "duplicate" in rounding.note(0)
    assert len(np.setdiff1d(moved.times, times)) == 1
