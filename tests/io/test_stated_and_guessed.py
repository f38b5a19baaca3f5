"""What a format or the user states comes before a guess. Some columns are not what they seem."""

import datetime as dt
import io
import json
import warnings
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkax as hx
from hawkax.io.atomic import replacing
from hawkax.plot.style import write_figure

RNG = np.random.default_rng(0)
SECONDS = np.sort(RNG.integers(0, 40 * 86_400, 60))
STAMPS = np.datetime64("2021-03-09", "s") + SECONDS.astype("m8[s]")
DAYS, MAGS = (SECONDS - SECONDS[0]) / 86_400, RNG.uniform(2, 5, 60).round(1)
FRAME = pd.DataFrame({"mag": MAGS}, index=pd.DatetimeIndex(STAMPS))


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (path := tmp_path / "a").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return hx.read_events(path, **options)

    return run


def dates(events):
    return events._clock.dates(events.times).astype("M8[ms]").tolist()


def zmap(width):
    rows = (
        [
            -117.5,
            34.1,
            t.year + 0.2,
            t.month,
            t.day,
            m,
            k % 20,
            t.hour,
            t.minute,
            t.second,
            1,
            1,
            0.1,
            3,
        ]
        for k, (t, m) in enumerate(zip(STAMPS.tolist(), MAGS, strict=True))
    )
    return "".join("\t".join(map(str, row[:width])) + "\n" for row in rows)


@pytest.mark.parametrize("width", [10, 13, 14])
@pytest.mark.parametrize("name", ["column 6", "mag", "magnitude"])
def test_zmaps_columns_are_known_by_place_and_named(read, width, name):
    events = read(zmap(width), marks=name)
    assert (dates(events), events.marks.tolist()) == (STAMPS.tolist(), MAGS.tolist())


PARTS = "".join(f"{t:%Y,%m,%d,%H,%M,%S},{k % 3},{k % 7}\n" for k, t in enumerate(STAMPS.tolist()))
TABLES = {
    "zmap": (zmap(10), [f"column {k}" for k in range(1, 11)]),
    "unnamed parts": (PARTS, [f"column {k}" for k in range(1, 9)]),
    "named parts": (
        "yr,mo,dy,hr,min,sec,a,b\n" + PARTS,
        ["yr", "mo", "hr", "min", "sec", "a", "b"],
    ),
    "two dates": (
        "time,updated,a\n"
        + "".join(f"{t},{t + np.timedelta64(99, 's')},{k}\n" for k, t in enumerate(STAMPS)),
        ["a"],
    ),
}


@given(name=st.sampled_from(list(TABLES)), data=st.data())
def test_the_times_do_not_depend_on_the_other_columns_asked_for(tmp_path_factory, name, data):
    text, columns = TABLES[name]
    roles = st.sampled_from(["marks", "types", "sequence"])
    options = data.draw(st.dictionaries(roles, st.sampled_from(columns)))
    (path := tmp_path_factory.getbasetemp() / "columns.csv").write_text(text)
    assert sorted(dates(hx.read_events(path, **options))) == STAMPS.tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("form", ["epoch", "iso"])
def test_the_index_of_pandas_json_is_a_column(read, orient, form):
    form = "iso" if orient == "table" else form
    events = read(FRAME.to_json(orient=orient, date_format=form), marks="mag")
    assert (dates(events), events.marks.tolist()) == (STAMPS.tolist(), MAGS.tolist())
    assert dates(
        read(FRAME["mag"].to_json(orient=orient.replace("columns", "index"), date_format=form))
    ) == dates(events)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pandas_json_with_no_index_or_with_durations(read):
    with pytest.raises(hx.InputError, match="'mag', which is no time"):
        read(FRAME.to_json(orient="records"))
    elapsed = pd.DataFrame({"time": pd.to_timedelta(SECONDS, "s"), "mag": MAGS})
    np.testing.assert_allclose(read(elapsed.to_json(date_format="iso")).times, SECONDS / 86_400)
    by_index = elapsed.set_index("time").to_json(date_format="iso")
    np.testing.assert_allclose(read(by_index).times, SECONDS / 86_400)
    assert read(elapsed.to_json(date_format="epoch")).times.tolist() == (1000 * SECONDS).tolist()


def geojson(stamps):
    rows = [{"time": int(t), "mag": 3.0} for t in stamps.astype("M8[ms]").astype(int)]
    return json.dumps({"features": [{"geometry": None, "properties": row} for row in rows]})


def test_a_formats_unit_and_the_users_come_before_the_size(read):
    early = STAMPS - np.timedelta64(20_800, "D")
    assert dates(read(geojson(early))) == early.tolist()
    elapsed = 10**9 + 100 * SECONDS
    events = read(json.dumps([{"time": int(t)} for t in elapsed]), unit="us")
    assert (events.times.tolist(), events.origin) == (elapsed.tolist(), None)


def test_counts_since_1970_are_filtered_by_dates(read):
    later = np.sum(SECONDS >= 11 * 86_400)
    assert len(read(geojson(STAMPS), where={"time": ">=2021-03-20"})) == later


def test_counts_since_1970_under_a_times_name_have_their_dates(read):
    text = "timestamp\n" + "".join(f"{t}\n" for t in STAMPS.astype(int))
    events = read(text, start="2021-03-09")
    assert (dates(events), events.unit) == (STAMPS.tolist(), "second")
    assert events.windows[0, 0] == np.datetime64("2021-03-09", "s").astype(int)
    np.testing.assert_allclose(read(text, dates=True).times, DAYS)
    assert read(text, dates=False).origin is None
    assert read(text.replace("timestamp", "time_us")).origin is None


def test_quakeml_says_what_it_leaves_out(read):
    kinds = ["<type>earthquake</type>", "", "<type>not existing</type>", "<type>earthquake</type>"]
    events = "".join(
        f"<event>{kind}<origin><time><value>{t}</value></time></origin></event>"
        for kind, t in zip(kinds, STAMPS, strict=False)
    )
    text = f"<quakeml><eventParameters>{events}</eventParameters></quakeml>"
    with pytest.warns(hx.HawkaxWarning, match='1 events.*"not existing".*event 3'):
        assert len(read(text)) == 3
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(read(text, where={"type": "earthquake"})) == 2
    assert "state no type" in str(caught[1].message)


def test_six_digits_are_asked_about_and_serial_numbers_pointed_out(read):
    text = "date\n030101\n030102\n030105\n"
    with pytest.raises(hx.InputError, match="date_order="):
        read(text)
    assert dates(read(text, date_order="ymd"))[2] == dt.datetime(2003, 1, 5)
    with pytest.raises(hx.InputError, match="date_order="):
        read("Date,Time\n" + "".join(f"21/03/09,1{k}:00:00\n" for k in range(9)))
    serials = "time\n44264.5\n44265.25\n44270\n"
    assert "dates=True" in read(serials)._time_from
    assert dates(read(serials, dates=True))[0] == dt.datetime(2021, 3, 9, 12)


@pytest.mark.parametrize("form", ["pandas", "polars", "text"])
@pytest.mark.parametrize("first", ["2021-03-26", "2021-10-29"])
def test_a_zoned_day_with_its_hour_apart_over_a_change_of_the_clocks(read, form, first):
    local = pd.date_range(f"{first} 00:30", periods=16, freq="7h").tz_localize("Europe/Berlin")
    frame = pd.DataFrame({"date": local.normalize(), "hour": local.hour, "minute": local.minute})
    if form == "polars":
        frame = pl.DataFrame({name: list(frame[name]) for name in frame})
    events = read(frame.to_csv(index=False)) if form == "text" else hx.read_events(frame)
    assert dates(events) == local.tz_convert(None).to_numpy().astype("M8[ms]").tolist()


def test_a_zip_member_in_the_current_folder_and_names_in_utf8(read):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("./a.csv", "time\n1\n2\n")
    assert read(packed.getvalue()).times.tolist() == [1, 2]
    array = np.array([(1.0, 5.0), (2.0, 6.0)], [("time", float), ("震级", float)])
    np.lib.format.write_array(stored := io.BytesIO(), array, (3, 0))
    assert read(stored.getvalue(), marks="震级").marks.tolist() == [5, 6]


def test_rows_that_lack_their_last_cells(read):
    text = "id,time,mag,note\na,1,2.5,x\nb,2\nc,3,3.5\nd,4,4.5,y\n"
    events = read(text, marks="mag")
    np.testing.assert_array_equal(events.marks, [2.5, np.nan, 3.5, 4.5])
    assert "2 short rows are blank, from line 3" in events._time_from
    with pytest.raises(hx.InputError, match="line 3: the row has 2 of 3 cells"):
        read("id,time,mag\na,1.25,2\nb,2.")


@pytest.mark.parametrize("name", ["time_since_last_event", "ISI (ms)", "waiting", "dt"])
def test_waits_between_events_are_added_up(read, name):
    waits = np.diff(SECONDS, prepend=0)
    assert read(f"{name}\n" + "\n".join(map(str, waits))).times.tolist() == SECONDS.tolist()


def test_waits_add_up_in_each_sequence_and_over_rows_that_are_left_out(read):
    text = "user,gap,ok\na,,1\nb,4,1\na,3,0\nb,1,1\na,2,1\n"
    events = read(text, time="gap", sequence="user", where={"ok": 1}, intervals=True)
    assert events.times.tolist() == [0, 5, 4, 5]
    bare = "\n".join(map(str, RNG.exponential(size=200)))
    with pytest.warns(hx.HawkaxWarning, match="intervals=True"):
        read(bare)
    assert read(bare, intervals=True).times[-1] > 100 > read(bare, intervals=False).times[-1]


def test_batches_of_rows_do_not_trigger_one_another():
    instants = np.sort(RNG.choice(5000, 60, replace=False))
    events = hx.Events(np.repeat(instants, RNG.integers(2, 60, 60)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = hx.hawkes.fit(events)
    assert 'ties="separate"' in str(caught[0].message)
    assert fit.record.events == 60
    assert fit.branching_ratio.mean < 0.1


@pytest.mark.parametrize(
    "labels",
    [[b"a", b"\xff"], np.array(["2021-01-01", "2021-01-02"], "M8[D]"), [dt.date.min, dt.date.max]],
)
def test_types_as_bytes_or_dates_are_saved(tmp_path, labels):
    events = hx.Events(SECONDS / 1e5, types=np.array(labels)[SECONDS % 2])
    hx.save(fit := hx.hawkes.fit(events, method="exponential"), tmp_path / "fit")
    assert (loaded := hx.load(tmp_path / "fit")).types == fit.types == np.array(labels).tolist()
    assert loaded.log_likelihood(events) == pytest.approx(fit.log_likelihood(events))


def test_an_escape_code_in_a_label_leaves_an_svg_well_formed(tmp_path):
    events = hx.Events(SECONDS / 1e5, types=np.array(["\x1b[31ma", "b"])[SECONDS % 2])
    figure = hx.plot.kernels(hx.hawkes.fit(events, method="exponential"))
    write_figure(getattr(figure, "figure", figure), tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_a_read_only_file_is_kept_and_a_failed_write_is_named(tmp_path):
    (path := tmp_path / "fit").write_text("kept")
    with pytest.raises(OSError, match=r"No space.*fit"), replacing(path):
        raise OSError(28, "No space left on device")
    path.chmod(0o444)
    with pytest.raises(hx.InputError, match="read-only"), replacing(path):
        pass
    assert path.read_text() == "kept"
