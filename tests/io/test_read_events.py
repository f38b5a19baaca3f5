import datetime as dt
import subprocess
import sys

import numpy as np
import pytest

from hawkax import HawkaxWarning, InputError
from hawkax.io.events import read_events

QUAKES = """time,mag,type,updated
2013-01-03T00:00:00Z,3.0,earthquake,2020-01-01
2013-01-02T12:00:00Z,5.5,quarry blast,2020-01-02
2013-01-01T00:00:00Z,2.5, Earthquake ,2020-01-03
2013-01-05T00:00:00Z,4,explosion,2020-01-04
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "events.csv"
        path.write_text(text, encoding="utf-8")
        return read_events(path, **options)

    return read


def test_dates_become_days_or_the_given_unit(read):
    events = read(QUAKES, marks=" MAG ")
    assert events.times.tolist() == [0, 1.5, 2, 4]
    assert events.marks.tolist() == [2.5, 5.5, 3, 4]
    assert (events.unit, events.origin) == ("day", np.datetime64("2013-01-01"))
    assert read(QUAKES, unit="hours").times.tolist() == [0, 36, 48, 96]


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("onset\n0\n1.5\n", None),
        ("id,Time (s)\n7,0\n8,1.5\n", None),
        ("id,spike_time\n7,0\n8,1.5\n", None),
        ("t,response_time\n0,7\n1.5,8\n", None),
        (",time\n0,0\n1,1.5\n", None),
        ("id,posted\n7,2020-01-01\n8,2020-01-02 12:00\n", None),
        ("2020-01-01\n2020-01-02 12:00\n", None),
        ("2020-01-01 00:00, 2020-01-02 12:00", None),
        ("Jan 1, 2020\nJan 2, 2020 12:00 PM\n", None),
        ("1600-02-28\n1600-02-29T12:00\n", None),
        ("date\n20200131\n202002011200\n", None),
        ("Date,Time\n31/01/2020,12:00 AM\n01/02/2020,12:00 PM\n", None),
        ("date,time\n2020-01-31,00:00\n2020-02-01,12:00\n", "time"),
        ("date time\n2020-01-31 00:00\n2020-02-01 12:00\n", None),
        ("start_date,start_time\n2020-01-31,00:00\n2020-02-01,12:00\n", None),
        ("a,b\n2020-01-31,00:00\n2020-02-01,12:00\n", "a+b"),
        ("elapsed\n0:00:00\n36:00:00\n", None),
        ("time,onset\n7,0\n8,1.5\n", "Onset"),
        ("a,0\nb,1.5\n", "column 2"),
    ],
)
def test_the_time_column(read, text, time):
    assert read(text, time=time).times.tolist() == [0, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        "time,timestamp\n1,2\n",
        "created,closed\n2020-01-01,2020-01-02\n",
        "date,time\n2020-01-01,4567.5\n2020-01-02,77\n",
        "date,call_time\n2020-01-01,12:30\n",
        "day,time\n1,500.5\n1,900.25\n2,80.5\n",
        "start_time,end_time\n2020-01-01 10:00,2020-01-01 11:00\n",
        "mag,timeError\n3,0.5\n2,0.7\n",
        "year,month,time\n2020,1,12:30\n",
        "x,y\n1,2\n",
    ],
)
def test_a_doubtful_time_column_names_the_option(read, text):
    with pytest.raises(InputError, match=r"time= \(--time\)"):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n2020-01-01\n\n2020-02-30\n", "line 4, column 'time': '2020-02-30' is not a date"),
        ("time,x\n2020-01-01,1\n,2\n", "line 3, column 'time': the cell is blank"),
        ("date,time\n2020-01-01,10:00\n2020-01-01,\n", "line 3, column 'time': the cell is blank"),
        ("date,time\n2020-01-01,10:00\n2020-01-32,10:00\n", "line 3, column 'date'"),
        ("time\n01/01/2020\n01/02/2020\n", "line 3, .*'01/02/2020'.*--date-order"),
    ],
)
def test_a_bad_time_is_reported_by_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_an_unknown_column_lists_the_others(read):
    message = r"marks= \(--marks\) is 'magn'.*time, mag, type, updated; did you mean 'mag'"
    with pytest.raises(InputError, match=message):
        read(QUAKES, marks="magn")


@pytest.mark.parametrize("suffix", ["", ".0"])
def test_nanosecond_integers_do_not_tie(read, suffix):
    stamps = "\n".join(f"{1_600_000_000_000_000_000 + k}{suffix}" for k in (1, 2, 4))
    events = read(stamps, ties="error", end="1600000000000000006")
    assert (events.times.tolist(), events.end) == ([0, 1, 3], 5)


def test_ties_can_be_refused(read):
    with pytest.raises(InputError, match="tied"):
        read("1 1 2", ties="error")


@pytest.mark.parametrize(
    ("where", "marks"),
    [
        ({"Type": "earthquake"}, [2.5, 3]),
        ({"type": ["explosion", "quarry blast"]}, [5.5, 4]),
        ({"type": "!=quarry blast"}, [2.5, 3, 4]),
        ({"mag": "3"}, [3]),
        ({"mag": 4.0}, [4]),
        ({"mag": [">=3", "<5"]}, [3, 4]),
        ({"mag": "> 2.5", "type": "earthquake"}, [3]),
        ({"time": ">=2013-01-03"}, [3, 4]),
        ({"time": "2013-01-03"}, [3]),
        ({"updated": dt.date(2020, 1, 2)}, [5.5]),
    ],
)
def test_filters(read, where, marks):
    assert read(QUAKES, where=where, marks="mag").marks.tolist() == marks


def test_filters_apply_before_cells_are_checked(read):
    text = "time,mag,ok\n1,3,y\nbad,?!,n\n2,4,y\n"
    assert read(text, where={"mag": ">1", "ok": "y"}).times.tolist() == [1, 2]
    with pytest.raises(InputError, match="line 3, column 'mag'"):
        read(text, where={"mag": ">1"})


def test_rows_that_a_filter_removes_still_settle_the_order_of_dates(read):
    events = read("time,ok\n01/02/2020,y\n13/02/2020,n\n", where={"ok": "y"})
    assert events.origin == np.datetime64("2020-02-01")


def test_a_filter_compares_long_integers_exactly(read):
    text = f"time,id\n1,{2**60}\n2,{2**60 + 1}\n"
    assert read(text, where={"id": 2**60 + 1}).times.tolist() == [2]


def test_a_filter_announces_rows_that_it_may_drop_by_accident(read):
    with pytest.warns(HawkaxWarning, match="leaves out 1 of the rows.*line 3"):
        assert len(read("time,mag\n1,3\n2,\n", where={"mag": ">1"})) == 1
    with pytest.warns(HawkaxWarning, match=r"does not match 'main\.'"):
        assert len(read("time,type\n1,main\n2,main.\n", where={"type": "main"})) == 1


def test_a_filter_that_cannot_work_says_why(read):
    with pytest.raises(InputError, match=r"keeps no rows.*explosion, quarry blast"):
        read(QUAKES, where={"type": "quake"})
    with pytest.raises(InputError, match="cannot compare '3'"):
        read(QUAKES, where={"time": ">3"})


def test_sequences_are_ordered_by_label_and_keep_their_columns(read):
    text = "run,time,kind,x,y\n10,5,a,1,2\n2,7,b,3,4\n10,1,b,5,6\n"
    events = read(text, sequence="run", types="kind", locations=["x", "y"], end=["8", 9])
    assert events.sequence_labels == (2, 10)
    assert events.times.tolist() == [7, 1, 5]
    assert events.types.tolist() == ["b", "b", "a"]
    assert events.locations.tolist() == [[3, 4], [5, 6], [1, 2]]
    assert events.end.tolist() == [8, 9]


@pytest.mark.parametrize("labels", [("007", "7"), ("aB", "ab"), ("1.1", "1.10")])
def test_distinct_sequence_labels_are_never_merged(read, labels):
    text = "id,time\n" + "".join(f"{label},1\n" for label in labels)
    assert read(text, sequence="id").sequence_labels == labels


def test_types_that_differ_in_case_are_one_type(read):
    with pytest.warns(HawkaxWarning, match="'BUY' is read as 'buy'"):
        events = read("time,side\n1,buy\n2,BUY\n3,buy\n4,sell\n", types="side")
    assert events.types.tolist() == ["buy", "buy", "buy", "sell"]


@pytest.mark.parametrize(
    ("start", "end"),
    [(-1, 5), ("-1", "5.0"), ("31 Dec 2012", "20130106"), (dt.date(2012, 12, 31), "2013-01-06")],
)
def test_the_window(read, start, end):
    assert read(QUAKES, start=start, end=end).windows.tolist() == [[-1, 5]]


@pytest.mark.parametrize(
    ("end", "message"),
    [("2013-01-04", "line 5, .*outside.*--end"), ("soon", "--end"), ("2014", "could be a year")],
)
def test_a_bad_window(read, end, message):
    with pytest.raises(InputError, match=message):
        read(QUAKES, end=end)


def test_importing_the_reader_does_not_load_polars():
    code = "import sys, hawkax.io.events; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.fixture
def real(data_folder):
    return data_folder / "events"


@pytest.mark.parametrize(
    ("name", "count", "duration"),
    [
        ("usgs_comcat_2013_raw", 1_981, 364.3245),
        ("ogata_1988_tohoku", 483, 34_669.9563),
        ("miyagi_2003_aftershocks", 2_305, 18.6774),
        ("seismic_cascades", 192_358, 604_790),
        ("cockroach_spikes", 4_358, 60.4393),
        ("coal_disasters", 191, 111.0171),
    ],
)
def test_real_files_need_no_options(real, name, count, duration):
    events = read_events(real / f"{name}.csv")
    assert (len(events), events.duration) == (count, pytest.approx(duration, abs=1e-4))


def test_real_files_with_options(real):
    assert (
        len(read_events(real / "usgs_comcat_2013_raw.csv", where={"type": "earthquake"})) == 1_896
    )
    assert read_events(real / "seismic_cascades.csv", sequence="cascade").num_sequences == 50
    assert read_events(real / "cockroach_spikes.csv", types="neuron").type_labels == (1, 2, 3, 4)
